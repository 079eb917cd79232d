"""Method `nlp`: SLSQP over the curves' positions, on the exact curves and a network that is linearised anew until it
agrees with the exact power flow.

The corners of the curves are rounded at first and sharpened in stages, since a curve that is level where the plant
sits gives the search nothing to follow.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import minimize

from gridkeel.errors import NoEquilibriumError
from gridkeel.numerics.arrays import Bools, Floats
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.result import Result
from gridkeel.voltvar.curves import VV_V, VW_V, Curves, ieee1547
from gridkeel.voltvar.flow import flow
from gridkeel.voltvar.problem import Problem
from gridkeel.voltvar.surrogate import Evaluation, SlidingCurves, Surrogate

# Smoothing; tolerance on the scaled objective; and how nearly the linearised limits must match the exact ones.
STAGES = ((3e-3, 1e-4, 1e-2), (3e-4, 2e-5, 1e-3), (1e-5, 2e-5, 1e-5))
STRIDE = (0.005, 0.05)  # the least and the most that counts as a large move of a curve, in per unit
REACH = 1.5  # strides, in one call of SLSQP
MOST_CALLS = 12
NEAR = 0.004  # limits with less room than this are given to SLSQP
ROOM_SCALE = 20.0
PENALTY = 50.0
_minimize: Any = minimize  # its stubs know no vector constraints


class _Search:
    def __init__(self, problem: Problem) -> None:
        self._problem, network, self._cases = problem, problem.network, problem.window.distinct[0]
        ours = {network.units[k].name for k in flow(network).units}  # a curve keeps its own unit's limits
        self._rows = np.flatnonzero([not row.regulated and row.element not in ours for row in limits(network).rows])
        # A narrow curve takes short strides, or one would carry it to where it is level and nothing leads back.
        widths = np.append(np.ptp(problem.shape[VV_V], axis=0) / 3, np.ptp(problem.shape[VW_V], axis=0) / 4)
        self._stride = widths.clip(*STRIDE)
        self._curves = SlidingCurves(problem, self._cases)
        self._points: list[OperatingPoint] = []

    def linearised(self, position: Floats, smoothing: float) -> Surrogate:
        network, curves = self._problem.network, self._problem.curves_at(position.reshape(2, -1))
        before, self._points = self._points, []
        for k, case in enumerate(self._cases):
            near = before[k].x if before else self._points[-1].x if k else None
            self._points.append(flow(network).settle(network, case, curves, smoothing, near))
        return Surrogate(self._problem, self._curves, self._points, self._rows)

    def optimum(self, model: Surrogate, position: Floats, smoothing: float, tolerance: float, backoff: float) -> Floats:
        watched = _nearest(model.evaluate(position, smoothing).room)
        for _ in range(MOST_CALLS):
            before, position = position, self._improved(model, position, watched, smoothing, tolerance, backoff)
            room = model.evaluate(position, smoothing).room
            held_back = (np.abs(position - before) > 0.99 * REACH * self._stride).any()
            if not (held_back or room[~watched].min(initial=1) < min(backoff, room[watched].min(initial=1))):
                break
            watched |= _nearest(room)
        return position

    def _improved(
        self, model: Surrogate, position: Floats, watched: Bools, smoothing: float, tolerance: float, backoff: float
    ) -> Floats:
        """The last variable is how far the limits are missed, so that there is an answer even if they cannot be met."""
        stride, slopes, case_of = self._stride, model.room_slope[watched], np.nonzero(watched)[0]

        @lru_cache(1)
        def evaluated(key: bytes) -> Evaluation:
            return model.evaluate(np.frombuffer(key) * stride, smoothing)

        def at(z: Floats) -> Evaluation:
            return evaluated(z[:-1].tobytes())

        def rooms(z: Floats) -> Floats:
            return np.asarray(ROOM_SCALE * (at(z).room[watched] - backoff) + z[-1])

        def room_slopes(z: Floats) -> Floats:
            by_position = np.einsum("ri,rij->rj", slopes, at(z).outputs[case_of])
            return np.column_stack([ROOM_SCALE * stride * by_position, np.ones(len(slopes))])

        first = at(start := np.append(position / stride, 0.0))
        start[-1] = ROOM_SCALE * max(0.0, backoff - first.room.min(initial=1))
        scale = 1 / max(first.objective, 0.01 * self._problem.network.base_kva / 1e3)
        # SLSQP's first steps are blind to curvature, and could carry a curve to where it is level.
        low = np.maximum(self._problem.lowest.ravel(), position - REACH * stride)
        high = np.minimum(self._problem.highest.ravel(), position + REACH * stride)
        found = _minimize(
            lambda z: scale * at(z).objective + PENALTY * z[-1],
            start,
            jac=lambda z: np.append(scale * stride * at(z).gradient, PENALTY),
            method="SLSQP",
            bounds=[*zip(low / stride, high / stride, strict=True), (0, None)],
            constraints=[{"type": "ineq", "fun": rooms, "jac": room_slopes}] if watched.any() else [],
            options={"ftol": tolerance, "maxiter": 60},
        )
        return np.asarray(found.x[:-1] * stride)


def _nearest(room: Floats) -> Bools:
    """Each limit where it is tightest, if that is at all near; and wherever it is about as tight as the tightest."""
    return np.asarray(((room <= room.min(axis=0)) & (room < 5 * NEAR)) | (room < min(room.min(initial=0), 0) + NEAR))


class Nlp:
    def __init__(self) -> None:
        self._last: tuple[Problem, Floats] | None = None

    def propose(self, problem: Problem, backoff: float) -> Curves | Result:
        search, again = _Search(problem), self._last is not None and self._last[0] is problem
        position = self._last[1] if self._last and again else np.clip(1.0, problem.lowest, problem.highest).ravel()
        stages = STAGES[-1:] if again else STAGES
        try:
            model = search.linearised(position, stages[0][0])
            for smoothing, tolerance, agreement in stages:
                for _ in range(MOST_CALLS):
                    position = search.optimum(model, position, smoothing, tolerance, backoff)
                    expected, model = model.evaluate(position, smoothing).room, search.linearised(position, smoothing)
                    near = np.minimum(model.room, expected) < NEAR
                    if np.abs(model.room - expected)[near].max(initial=0) < agreement:
                        break
        except (NoEquilibriumError, np.linalg.LinAlgError):
            return Result(status="infeasible", reason="No design carries this window: the power flow has no solution.")
        self._last = problem, position
        return problem.curves_at(position.reshape(2, -1))


class Defaults:
    """Method `ieee1547`: the standard's default curves, to show what the gate makes of them."""

    def propose(self, problem: Problem, backoff: float) -> Curves:
        return np.where(problem.fixed, problem.shape, ieee1547(problem.network))
