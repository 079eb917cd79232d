"""Methods `mar-opf` and `r-opf`: fix which inverters curtail, solve the SOCP, and read the next choice off it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from gridkeel.errors import NoEquilibriumError
from gridkeel.result import Result
from gridkeel.voltvar.convex.conditions import conditions
from gridkeel.voltvar.convex.feeder import Feeder
from gridkeel.voltvar.convex.model import Choices, Model
from gridkeel.voltvar.curves import VV_Q, VW_P, Curves, to_settings
from gridkeel.voltvar.problem import Problem
from gridkeel.voltvar.verify import verify

ROUNDS = 12
STALLED = 1e-3  # a smaller relative change of the objective ends the rounds
MISSED = 1e-6
# The gate judges each answer, so more digits would only cost time; so does refining each step.
CLARABEL = {"tol_gap_abs": 1e-6, "tol_gap_rel": 1e-6, "tol_feas": 1e-7, "iterative_refinement_enable": False}


@dataclass(frozen=True, eq=False)
class Iterate:
    number: int
    curves: Curves
    cost: float  # in the model
    miss: float  # of the model's limits
    verdict: Result
    next_choices: Choices

    @property
    def rank(self) -> tuple[bool, float, float]:
        """A sort key that puts verified iterates first, by their true objective, then the others by miss and cost."""
        if self.verdict.status == "accepted":
            return False, 0.0, self.verdict.objective or 0.0
        return True, max(self.miss, MISSED), self.cost

    def __str__(self) -> str:
        missing = f", missing its limits by {self.miss:.2g}" if self.miss > MISSED else ""
        if self.verdict.status == "accepted":
            return f"{self.cost:.4f} in the model{missing}; verified at {self.verdict.objective:.4f}"
        return f"{self.cost:.4f} in the model{missing}; rejected: {self.verdict.reason}"


def _first_choices(feeder: Feeder) -> Choices:
    """Every inverter curtails in the cases in which the uncontrolled feeder is over a limit."""
    problem, idle = feeder.problem, feeder.problem.shape.copy()
    idle[VV_Q], idle[VW_P] = 0, 1
    try:
        vm = feeder.voltages(np.where(problem.fixed, problem.shape, idle))
    except NoEquilibriumError:
        vm = np.ones(feeder.load.shape) * feeder.v_max + 1e-3
    net = feeder.load - feeder.at_units.T @ feeder.available
    p, q = feeder.below(net.real[feeder.fed]), feeder.below(net.imag[feeder.fed])
    congested = (p < 0) & (np.hypot(p, q) > np.minimum(feeder.i_max * vm[feeder.fed], feeder.s_max))
    exporting = -feeder.power * net.real.sum(axis=0) > min(-feeder.grid.p_min, feeder.grid.s_max)
    over = (vm > feeder.v_max).any(axis=0) | congested.any(axis=0) | exporting
    return Choices(feeder.can_curtail & over, feeder.tangents(vm), np.zeros_like(over), np.zeros((2, *p.shape), bool))


def _solved(model: Model) -> bool:
    for options in (CLARABEL, {}):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Solution may be inaccurate")
                model.problem.solve(solver=cp.CLARABEL, warm_start=False, **options)
        except cp.SolverError:
            continue
        if model.problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return True
    return False


class Iterated:
    def __init__(self, name: str, progress: Callable[[str], None]) -> None:
        self._name, self._progress, self._augmented = name, progress, name != "r-opf"

    def propose(self, problem: Problem, backoff: float) -> Curves | Result:
        if not (iterates := self.iterates(Feeder(problem, self._name), backoff)):
            reason = f"Clarabel found no solution of the {self._name} model: use method nlp."
            return Result(status="failed", reason=reason)
        best = iterates[0]
        if best.verdict.status != "accepted" and best.miss > MISSED:
            reason = (
                f"No round of {self._name} met the limits of its model. Method nlp is less conservative. "
                f"For the nearest: {best.verdict.reason}"
            )
            return best.verdict.model_copy(update={"status": "infeasible", "reason": reason})
        return best.curves

    def iterates(self, feeder: Feeder, backoff: float) -> list[Iterate]:
        """The answer of each round, the best first. The rounds need not improve on each other."""
        for condition in conditions(feeder) if self._augmented else ():
            self._progress(str(condition))
        choices, found = _first_choices(feeder), list[Iterate]()
        for number in range(1, ROUNDS + 1):
            if (iterate := self._round(number, feeder, choices, backoff)) is None:
                self._progress(f"round {number}: Clarabel found no solution")
                break
            refined = int(choices.w_sets[:, :, choices.bounded].sum())
            self._progress(f"round {number}{f' ({refined} flows in the W-sets)' if refined else ''}: {iterate}")
            stalled = any(
                np.isclose(iterate.cost, earlier.cost, rtol=STALLED)
                and np.isclose(iterate.miss, earlier.miss, rtol=10 * STALLED, atol=MISSED)
                for earlier in found
            )
            found.append(iterate)
            if stalled or self._repeats(feeder, choices, iterate.next_choices):
                break
            choices = iterate.next_choices
        return sorted(found, key=lambda iterate: iterate.rank)

    def _repeats(self, feeder: Feeder, last: Choices, next_choices: Choices) -> bool:
        same_y = np.array_equal(np.asarray(last.curtailing), np.asarray(next_choices.curtailing))
        same_w = not (last.w_sets != next_choices.w_sets)[:, :, next_choices.bounded].any()
        return same_y and same_w and bool(feeder.free.all())

    def _round(self, number: int, feeder: Feeder, choices: Choices, backoff: float) -> Iterate | None:
        while True:
            if not _solved(model := Model(feeder, choices, backoff, augmented=self._augmented)):
                return None
            if not (overloaded := model.overloaded() & ~choices.bounded).any():
                break
            choices = replace(choices, bounded=choices.bounded | overloaded)
        problem, curves = feeder.problem, feeder.curves(model.position.value)
        curtailing, tangents = model.excess(model.v).value > 0, feeder.tangents(np.sqrt(model.v.value.clip(min=1e-3)))
        next_choices = Choices(curtailing, tangents, choices.bounded, model.w_sets() & self._augmented)
        verdict = verify(problem, to_settings(problem.network, curves)).result
        return Iterate(number, curves, float(model.cost.value), float(model.miss.value), verdict, next_choices)
