"""Sequential quadratic programming over the controls, with the margins as cuts.

Each round solves a small dense QP inside a trust region. Margins share one penalised slack, and the penalty rises only
as far as it must, so the path runs from the cheapest dispatch towards the most stable one and stops where the margin
is met. Curvature starts as the OPF's exact Hessian and learns that of the eigenvalues by BFGS updates, which copes
with the kinks where two modes cross. It is kept between solves, so a warm solve takes nearly Newton steps.
"""

from collections import deque
from dataclasses import dataclass, replace
from enum import Enum, auto

import daqp
import numpy as np

from gridkeel.numerics.arrays import Floats, Ints
from gridkeel.opf.method import LIMIT_BACKOFF
from gridkeel.opf.nlp.reduced_space import ControlSpace, Iterate

OPTIMALITY = 2e-8  # the predicted saving, as a part of the cost, below which a feasible point is final
FIRST_PENALTY, LAST_PENALTY = 1e-3, 1e3
FIRST_RADIUS, WIDEST_RADIUS = 0.3, 2.0
PATIENCE, CRAWL = 8, 5e-6  # a search is over when this many rounds have saved less than this
REPAIR_STEPS = 6
LEAST_CURVATURE = 1e-5
STALL = 1e-4  # at the last penalty, a smaller gain than this part of the shortfall means that it will remain
_HUGE = 1e30


class Outcome(Enum):
    MET = auto()
    INFEASIBLE = auto()  # the limits hold, and the iterate has the best margin that was found
    LOST = auto()


@dataclass(frozen=True)
class Search:
    """Where a search ended, and what it learned for the next."""

    outcome: Outcome
    iterate: Iterate
    curvature: Floats
    penalty: float
    multipliers: Floats  # of the controls' bounds, then of the rows
    on_cuts: Floats


@dataclass(frozen=True)
class _Step:
    move: Floats
    shortfall: float  # of the margins after the move, to first order
    on_bounds: Floats  # multipliers
    on_rows: Floats
    on_cuts: Floats
    cut_short: bool  # by the trust region


def convexified(hessian: Floats) -> Floats:
    """The matrix with each eigenvalue replaced by its size, or by `LEAST_CURVATURE` if that is more."""
    values, vectors = np.linalg.eigh(hessian)
    return np.asarray((vectors * np.maximum(np.abs(values), LEAST_CURVATURE)) @ vectors.T)


def _stacked(at: Iterate) -> tuple[Floats, Floats]:
    if not at.cuts:
        return np.zeros(0), np.zeros((0, len(at.gradient)))
    return np.concatenate([cut.values for cut in at.cuts]), np.vstack([cut.gradients for cut in at.cuts])


def _pairs(distance: Floats) -> Ints:
    """A column for each row, nearest pairs first. SciPy's optimal assignment would cost the worker 25 MB to load."""
    chosen = np.zeros(len(distance), dtype=np.int64)
    for _ in range(len(distance)):
        row, column = divmod(int(distance.argmin()), len(distance))
        chosen[row], distance[row], distance[:, column] = column, np.inf, np.inf
    return chosen


def _matching(old: Iterate, new: Iterate, move: Floats) -> Ints:
    """For each cut of `old`, the cut of `new` that continues it."""
    order, offset = [np.zeros(0, dtype=np.int64)], 0
    for before, after in zip(old.cuts, new.cuts, strict=True):
        # Both cuts are carried to the middle of the move, where the same mode agrees with itself to second order.
        ahead, behind = before.values + before.gradients @ move / 2, after.values - after.gradients @ move / 2
        sizes = (before.gradients**2).sum(axis=1)[:, None] + (after.gradients**2).sum(axis=1)
        turn = np.sqrt(np.abs(sizes - 2 * before.gradients @ after.gradients.T))
        distance = np.abs(ahead[:, None] - behind[None]) + turn * np.linalg.norm(move)
        order.append(offset + _pairs(distance))
        offset += len(before.values)
    return np.concatenate(order)


def _learned(curvature: Floats, move: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    pushed = curvature @ move
    expected, seen = move @ pushed, move @ change
    if not expected > 1e-18:
        return curvature
    if seen < 0.2 * expected:
        blend = 0.8 * expected / (expected - seen)
        change, seen = blend * change + (1 - blend) * pushed, 0.2 * expected
    return np.asarray(curvature - np.outer(pushed, pushed / expected) + np.outer(change, change / seen))


class Sqp:
    def __init__(self, space: ControlSpace, target: float, curvature: Floats, penalty: float = FIRST_PENALTY) -> None:
        """`target` is the value that every cut should reach."""
        self._space, self._target, self._curvature, self._penalty = space, target, curvature, penalty
        self._radius = FIRST_RADIUS
        self._row_weight = self._cut_weight = 0.0

    def run(self, at: Iterate, max_rounds: int) -> Search:
        """Search from `at` for the cheapest point that meets the limits and cuts, and return the best one found."""
        best, step, recent = at, None, deque([at], PATIENCE)
        for _ in range(max_rounds):
            if not (step := self._propose(at, at.rows, _stacked(at)[0])):
                break
            gain, shortfall, inside = self._predicted_gain(at, step), self._shortfall(at), self._inside(at)
            met = inside and shortfall <= self._target / 2
            if met and abs(self._saving(at, step)) < OPTIMALITY:
                return self._ended(Outcome.MET, at, step)
            # Where modes merge, eigenvalues have no derivative and the steps promise gains that never come.
            enough = max(CRAWL, 0.02 * self._cut_weight * shortfall)
            crawling = len(recent) == PATIENCE and self._merit(recent[0]) - self._merit(at) < enough
            if step.shortfall > self._target / 4 and self._penalty < LAST_PENALTY:
                if crawling or (not step.cut_short and gain < 0.05 * self._penalty * shortfall):
                    self._penalty, self._radius = 10 * self._penalty, max(self._radius, FIRST_RADIUS / 10)
                    recent.clear()
                    continue
            elif crawling or (
                inside and not met and not step.cut_short and gain < STALL * self._cut_weight * shortfall
            ):
                best = min(self._repaired(at), best, key=self._rank)
                break
            at = self._advance(at, step, gain)
            best = min(at, best, key=self._rank)
            recent.append(at)
        if not self._inside(best):
            return self._ended(Outcome.LOST, best, step)
        met = self._shortfall(best) <= self._target / 2
        step = self._propose(best, best.rows, _stacked(best)[0]) if met else step  # for its multipliers
        return self._ended(Outcome.MET if met else Outcome.INFEASIBLE, best, step)

    def _repaired(self, at: Iterate) -> Iterate:
        """A nearby point that meets the constraints, by the shortest steps and with no regard to cost."""
        mender = Sqp(self._space, 2 * self._target, np.eye(len(at.gradient)), LAST_PENALTY)
        for _ in range(REPAIR_STEPS):
            if self._inside(at) and self._shortfall(at) <= self._target / 2:
                break
            step = mender._propose(replace(at, gradient=0 * at.gradient), at.rows, _stacked(at)[0])
            if not (step and (trial := self._space.evaluate(at.variables + at.tangent @ step.move))):
                break
            at = trial
        return at

    def _ended(self, outcome: Outcome, at: Iterate, step: _Step | None) -> Search:
        multipliers = np.append(step.on_bounds, step.on_rows) if step else np.zeros(len(at.gradient) + len(at.rows))
        on_cuts = step.on_cuts if step else 0 * _stacked(at)[0]
        return Search(outcome, at, self._curvature, self._penalty, multipliers, on_cuts)

    def _propose(self, at: Iterate, rows: Floats, cuts: Floats) -> _Step | None:
        """The QP's step from `at`, with `rows` and `cuts` as the constraints' values there."""
        count, row_count, (low, high) = len(at.gradient), len(rows), self._space.step_bounds(at)
        # The slack is the last variable. DAQP needs curvature on it, so it gets too little to matter.
        hessian = np.zeros((count + 1, count + 1))
        hessian[:count, :count], hessian[count, count] = self._curvature, 1e-2 * self._penalty
        matrix = np.zeros((row_count + len(cuts), count + 1))
        matrix[:row_count, :count] = at.jacobian
        matrix[row_count:, :count], matrix[row_count:, count] = _stacked(at)[1], 1
        linear, weight = np.append(at.gradient, self._penalty), 1 / hessian.diagonal().mean()
        for radius in (self._radius, WIDEST_RADIUS):  # the limits may be further away than the trust region allows
            lower = np.concatenate([np.maximum(low, -radius), [0], self._space.row_lower - rows, self._target - cuts])
            upper = np.concatenate([np.minimum(high, radius), [_HUGE], self._space.row_upper - rows, cuts + _HUGE])
            bounds = upper.clip(max=_HUGE), lower.clip(min=-_HUGE)
            solution, _, flag, info = daqp.solve(hessian * weight, linear * weight, matrix, *bounds, primal_tol=1e-9)
            if flag == 1:
                break
        else:
            return None
        move, multipliers = solution[:count], info["lam"] / weight
        at_radius = np.abs(move) > 0.999 * radius
        on_rows, on_cuts = multipliers[count + 1 : count + 1 + row_count], multipliers[count + 1 + row_count :]
        on_bounds = np.where(at_radius, 0, multipliers[:count])
        return _Step(move, max(solution[count], 0.0), on_bounds, on_rows, on_cuts, bool(at_radius.any()))

    def _advance(self, at: Iterate, step: _Step, gain: float) -> Iterate:
        """Try the step, learn from it, and return the next iterate: `at` itself if the step is turned down."""
        trial = self._space.evaluate(at.variables + at.tangent @ step.move)
        length, quality = float(np.abs(step.move).max(initial=0)), -1.0
        if trial is not None:
            order, (_, old), (values, new) = _matching(at, trial, step.move), _stacked(at), _stacked(trial)
            quality = (self._merit(at) - self._merit(trial)) / max(gain, 1e-300)
            change = trial.gradient - at.gradient + step.on_rows @ (trial.jacobian - at.jacobian)
            change += step.on_cuts @ (new[order] - old)
            if quality < 0.25:
                # A good step along a curved limit looks bad until it is bent back onto it.
                bent = self._propose(at, trial.rows - at.jacobian @ step.move, values[order] - old @ step.move)
                second = bent and self._space.evaluate(at.variables + at.tangent @ bent.move)
                if second and self._merit(second) < self._merit(trial):
                    trial, quality = second, (self._merit(at) - self._merit(second)) / max(gain, 1e-300)
            self._curvature = _learned(self._curvature, step.move, change)
        if quality < 0.1:
            self._radius = min(length, self._radius) / 2
        elif quality > 0.5:
            self._radius = min(max(self._radius, 2.5 * length), WIDEST_RADIUS)
        return trial if trial is not None and quality > 0 else at

    def _saving(self, at: Iterate, step: _Step) -> float:
        return float(-(at.gradient + self._curvature @ step.move / 2) @ step.move)

    def _predicted_gain(self, at: Iterate, step: _Step) -> float:
        """The fall in merit that the QP expects. This also sets the merit's weights, from the QP's multipliers."""
        on_rows, on_cuts = float(np.abs(step.on_rows).sum()), float(np.abs(step.on_cuts).sum())
        self._row_weight = max(1.5 * on_rows, self._row_weight / 2, 1e-3)
        self._cut_weight = on_cuts if step.shortfall > self._target / 4 else max(1.5 * on_cuts, self._cut_weight / 2)
        repaired = self._row_weight * self._excess(at) + self._cut_weight * (self._shortfall(at) - step.shortfall)
        return self._saving(at, step) + repaired

    def _merit(self, at: Iterate) -> float:
        return at.objective + self._row_weight * self._excess(at) + self._cut_weight * self._shortfall(at)

    def _excess(self, at: Iterate) -> float:
        return float(np.maximum(self._space.row_lower - at.rows, at.rows - self._space.row_upper).max(initial=0))

    def _inside(self, at: Iterate) -> bool:
        return self._excess(at) <= LIMIT_BACKOFF / 2

    def _shortfall(self, at: Iterate) -> float:
        return max(0.0, self._target - at.margin)

    def _rank(self, at: Iterate) -> tuple[bool, float, float]:
        return not self._inside(at), max(self._shortfall(at), self._target / 2), at.objective
