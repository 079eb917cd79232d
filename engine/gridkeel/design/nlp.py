"""Method `nlp`: SLSQP over the curves' positions, on the exact power flow and the exact curves.

The corners of the curves are rounded at first and sharpened in stages, since a curve that is level where the plant
sits gives the search nothing to follow.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from gridkeel.arrays import Bools, Floats
from gridkeel.design.curves import VV_V, VW_V, Curves, ieee1547
from gridkeel.design.flow import flow
from gridkeel.design.problem import Problem
from gridkeel.errors import NoEquilibriumError
from gridkeel.limits import limits
from gridkeel.point import layout
from gridkeel.result import Result

STAGES = ((3e-3, 1e-4), (3e-4, 1e-5), (1e-5, 1e-5))  # smoothing, and the tolerance on the scaled objective
STRIDE = (0.005, 0.05)  # the least and the most that counts as a large move of a curve, in per unit
REACH = 1.5  # strides, in one call of SLSQP
MOST_CALLS = 12
NEAR = 0.01  # limits with less room than this are given to SLSQP
ROOM_SCALE = 20.0
PENALTY = 50.0
_minimize: Any = minimize  # its stubs know no vector constraints
START = (1.0, 1.0)


@dataclass(frozen=True)
class _Evaluation:
    objective: float
    gradient: Floats
    room: Floats  # to each limit in each case
    jacobian: Floats


class _Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, network = problem, problem.network
        self._flow, self._table = flow(network), limits(network)
        ours = {network.units[k].name for k in self._flow.units}  # a curve keeps its own unit's limits
        self._rows = np.flatnonzero([not row.held and row.element not in ours for row in self._table.rows])
        # A narrow curve takes short strides, or one would carry it to where it is level and nothing leads back.
        widths = np.append(np.ptp(problem.shape[VV_V], axis=0) / 3, np.ptp(problem.shape[VW_V], axis=0) / 4)
        self.stride = widths.clip(*STRIDE)
        # Cases repeat, through the night above all.
        alike: dict[bytes, list[int]] = {}
        for k, case in enumerate(problem.window.cases):
            alike.setdefault(case.loads.tobytes() + case.available.tobytes(), []).append(k)
        cases = problem.window.cases
        self._cases = [(cases[same[0]], sum(not cases[k].label for k in same)) for same in alike.values()]
        self._last: list[tuple[Floats, Floats, Floats] | None] = [None] * len(self._cases)
        self._kept: tuple[bytes, _Evaluation] | None = None

    def evaluate(self, position: Floats, smoothing: float) -> _Evaluation:
        key = np.append(position, smoothing).tobytes()
        if self._kept is None or self._kept[0] != key:
            self._kept = key, self._evaluate(position, smoothing)
        return self._kept[1]

    def _evaluate(self, position: Floats, smoothing: float) -> _Evaluation:
        problem, table, rows = self._problem, self._table, self._rows
        network, weights, curves = (
            problem.network,
            problem.study.rules.weights,
            problem.curves_at(position.reshape(2, -1)),
        )
        at, megawatts = layout(network), network.base_kva / 1e3
        objective, gradient, rooms, jacobians = 0.0, np.zeros(len(position)), [], []
        for k, (case, count) in enumerate(self._cases):
            start = None
            if last := self._last[k]:
                start = last[0].copy()
                start[: len(last[1])] += last[1] @ (position - last[2])
            point = self._flow.settle(network, case, curves, smoothing, start)
            slopes, values = self._flow.slopes(point, case, curves, smoothing), table.values(point)
            self._last[k] = point.x, slopes.state, position.copy()
            rooms.append(table.room(values)[rows])
            jacobians.append(slopes.rows[rows] * table.inwards(values)[rows, None])
            if count:
                objective += count * problem.objective(point, case)
                wasted = weights.losses * slopes.losses - weights.curtailment * slopes.state[at.p][
                    self._flow.units
                ].sum(0)
                gradient += count * (
                    megawatts * wasted + weights.voltage * problem.deviation(point.vm)[1] @ slopes.state[at.vm]
                )
        return _Evaluation(objective, gradient, np.concatenate(rooms), np.vstack(jacobians))

    def improved(self, position: Floats, watched: Bools, smoothing: float, tolerance: float, backoff: float) -> Floats:
        """The last variable is how far the limits are missed, so that there is an answer even if they cannot be met."""
        stride = self.stride
        first = self.evaluate(position, smoothing)
        scale = 1 / max(first.objective, 0.01 * self._problem.network.base_kva / 1e3)

        def at(z: Floats) -> _Evaluation:
            return self.evaluate(z[:-1] * stride, smoothing)

        def rooms(z: Floats) -> Floats:
            return np.asarray(ROOM_SCALE * (at(z).room[watched] - backoff) + z[-1])

        def room_slopes(z: Floats) -> Floats:
            return np.column_stack([ROOM_SCALE * stride * at(z).jacobian[watched], np.ones(watched.sum())])

        # SLSQP's first steps are blind to curvature, and could carry a curve to where it is level.
        low = np.maximum(self._problem.lowest.ravel(), position - REACH * stride)
        high = np.minimum(self._problem.highest.ravel(), position + REACH * stride)
        bounds = zip(low / stride, high / stride, strict=True)
        constraints = [{"type": "ineq", "fun": rooms, "jac": room_slopes}] if watched.any() else []
        found = _minimize(
            lambda z: scale * at(z).objective + PENALTY * z[-1],
            np.append(position / stride, ROOM_SCALE * max(0.0, backoff - first.room.min(initial=1))),
            jac=lambda z: np.append(scale * stride * at(z).gradient, PENALTY),
            method="SLSQP",
            bounds=[*bounds, (0, None)],
            constraints=constraints,
            options={"ftol": tolerance, "maxiter": 60},
        )
        return np.asarray(found.x[:-1] * stride)


class Nlp:
    def __init__(self) -> None:
        self._last: tuple[Problem, Floats] | None = None

    def propose(self, problem: Problem, backoff: float) -> Curves | Result:
        search, again = _Search(problem), self._last is not None and self._last[0] is problem
        position = np.clip(np.reshape(START, (2, 1)), problem.lowest, problem.highest).ravel()
        position = self._last[1] if self._last and again else position
        try:
            for smoothing, tolerance in STAGES[-1:] if again else STAGES:
                watched = search.evaluate(position, smoothing).room < NEAR
                for _ in range(MOST_CALLS):
                    before, position = position, search.improved(position, watched, smoothing, tolerance, backoff)
                    room = search.evaluate(position, smoothing).room
                    held_back = (np.abs(position - before) > 0.99 * REACH * search.stride).any()
                    if not (held_back or (room[~watched] < backoff).any()):
                        break
                    watched |= room < NEAR
        except (NoEquilibriumError, np.linalg.LinAlgError):
            return Result(status="infeasible", reason="No design carries this window: the power flow has no solution.")
        self._last = problem, position
        return problem.curves_at(position.reshape(2, -1))


class Defaults:
    """Method `ieee1547`: the standard's default curves, to show what the gate makes of them."""

    def propose(self, problem: Problem, backoff: float) -> Curves:
        return np.where(problem.held, problem.shape, ieee1547(problem.network))
