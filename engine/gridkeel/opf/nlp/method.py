"""Method `nlp`: the exact AC model. IPOPT finds the cheapest dispatch, and SQP moves it until the margins hold.

The next solve starts from this one's answer, and needs IPOPT only if that leads nowhere.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridkeel.network.model import Network
from gridkeel.numerics.arrays import Floats
from gridkeel.opf.method import Multipliers, OpfSpec
from gridkeel.opf.nlp import ipopt
from gridkeel.opf.nlp.diagnosis import infeasible
from gridkeel.opf.nlp.elastic import resolve_tiers
from gridkeel.opf.nlp.reduced_space import ControlSpace, Iterate, control_scale
from gridkeel.opf.nlp.sqp import Outcome, Search, Sqp, convexified
from gridkeel.opf.problem import Bounds, cost_scale, opf, parameters
from gridkeel.powerflow.limits import TOLERANCE, limits
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.result import Result

WARM_ROUNDS = 40
COLD_ROUNDS = 300
SOFTENING_STEPS = 8
NEARLY = 1e-2


@dataclass(frozen=True)
class _Warm:
    """The last answer, with the scales that its curvature was learned in."""

    structure: bytes
    cost_scale: float
    control_scale: Floats
    space: ControlSpace
    search: Search


class Nlp:
    def __init__(self) -> None:
        self._warm: _Warm | None = None
        self.nearest: OperatingPoint | None = None  # to margins that could not be met, within the limits

    def propose(self, network: Network, spec: OpfSpec) -> OperatingPoint | Result:
        warm, self._warm = self._warm, None
        warm = warm if warm and warm.structure == network.structure else None
        spec, met = resolve_tiers(network, spec, warm.search.iterate.point if warm else None)
        if warm is not None:
            resumed = self._resume(network, spec, warm)
            if resumed is not None and resumed.search.outcome is Outcome.MET:
                self._warm = resumed
                return resumed.search.iterate.point
        if met and not _breaks_limits(met, spec, NEARLY) and (found := self._from(met, spec)):
            return found
        return self._from_cold(network, spec)

    def _from(self, start: OperatingPoint, spec: OpfSpec) -> OperatingPoint | None:
        """A spec with resolved tiers leaves so little room that a search from outside it may not find the way in."""
        network, scale, bounds = start.network, cost_scale(start.network), spec.bounds(start.network)
        space = ControlSpace(network, parameters(network, scale), bounds, spec.constraints, control_scale(network))
        if (first := space.evaluate(opf(network).lift(start, scale))) is None or first.margin < -NEARLY:
            return None
        curvature = convexified(space.hessian(first, np.zeros(2 * len(start.vm) + len(bounds.row_lower))))
        search = Sqp(space, spec.margin_backoff, curvature).run(first, COLD_ROUNDS)
        if search.outcome is not Outcome.MET:
            return None
        self._warm = _Warm(network.structure, scale, control_scale(network), space, search)
        return search.iterate.point

    def multipliers(self, margins: int) -> Multipliers | None:
        """The multipliers of the latest answer, if that is an optimum. `margins` is how many it was asked to keep."""
        if (warm := self._warm) is None:
            return None
        search, at, scale = warm.search, warm.search.iterate, warm.cost_scale
        network, on_rows = at.point.network, search.multipliers[len(warm.space.controls) :]
        owners = [k for k, cuts in at.whole_cuts for _ in cuts.values]
        return Multipliers(
            objective=at.objective * scale,
            prices=warm.space.prices(at, on_rows, search.on_cuts) * scale,
            limits=_limit_multipliers(network, warm.space, search) / limits(network).size * scale,
            margins=np.bincount(np.array(owners, dtype=int), np.abs(search.on_cuts) * scale, margins).astype(float),
        )

    def _resume(self, network: Network, spec: OpfSpec, warm: _Warm) -> _Warm | None:
        given, bounds = parameters(network, warm.cost_scale), spec.bounds(network)
        space = ControlSpace(network, given, bounds, spec.constraints, warm.control_scale)
        last = replace(warm.search.iterate.point, network=network)
        if (start := space.evaluate(opf(network).lift(last, warm.cost_scale))) is None:
            return None
        search = Sqp(space, spec.margin_backoff, warm.search.curvature, warm.search.penalty).run(start, WARM_ROUNDS)
        return replace(warm, space=space, search=search)

    def _from_cold(self, network: Network, spec: OpfSpec) -> OperatingPoint | Result:
        problem, scale = opf(network), cost_scale(network)
        given, bounds = parameters(network, scale), spec.bounds(network)
        plain = ipopt.cheapest(network, given, bounds, ipopt.midpoint_start(problem, bounds))
        # IPOPT never sees the limits on what it cannot move, such as the voltage of a grid connection.
        if not plain.solved or _breaks_limits(problem.point(network, plain.variables), spec):
            nearest = ipopt.least_violation(network, given, spec.limit_backoff, bounds, spec.allowance)
            if not nearest.solved:
                reason = "No dispatch carries this load: the power flow has no solution, even with every limit lifted."
                return Result(status="infeasible", reason=reason)
            point = problem.point(network, nearest.variables)
            if _breaks_limits(point, spec):
                return infeasible(point, nearest.multipliers, self._steadiest(point, spec), spec.margins)
            # The limits can be met, though perhaps only exactly on one of them, as by an idle unit at p_min.
            bounds = replace(spec, limit_backoff=np.full(len(spec.limit_backoff), -TOLERANCE / 5)).bounds(network)
            plain = ipopt.cheapest(network, given, bounds, problem.lift(point, scale))
            if not plain.solved:
                reason = f"The limits can be met, but IPOPT found no cheapest dispatch ({plain.status})."
                return Result(status="failed", reason=reason)

        space = ControlSpace(network, given, bounds, spec.constraints, control_scale(network))
        cheapest = problem.point(network, plain.variables)
        if (start := space.evaluate(plain.variables)) is None:
            return cheapest  # the gate will say what cannot be computed here
        curvature = convexified(space.hessian(start, plain.multipliers))
        search = Sqp(space, spec.margin_backoff, curvature).run(_softened(space, start, bounds), COLD_ROUNDS)
        point = search.iterate.point
        if search.outcome is Outcome.INFEASIBLE:
            self.nearest = point
            return infeasible(point, _limit_multipliers(network, space, search), point, spec.margins)
        if search.outcome is Outcome.LOST:
            return cheapest
        self._warm = _Warm(network.structure, scale, control_scale(network), space, search)
        return point

    def _steadiest(self, nearest: OperatingPoint, spec: OpfSpec) -> OperatingPoint:
        """As near to the margins as one gets if each limit gives way as far as `nearest` needs."""
        network, scale = nearest.network, cost_scale(nearest.network)
        problem, table = opf(network), limits(network)
        widened = np.minimum(table.room(table.values(nearest)) - 10 * TOLERANCE, spec.limit_backoff)
        given, bounds = parameters(network, scale), replace(spec, limit_backoff=widened).bounds(network)
        space = ControlSpace(network, given, bounds, spec.constraints, control_scale(network))
        if not spec.margins or (start := space.evaluate(problem.lift(nearest, scale))) is None:
            return nearest
        return Sqp(space, spec.margin_backoff, np.eye(len(space.controls))).run(start, COLD_ROUNDS).iterate.point


class PlainOpf(Nlp):
    """Method `opf`: blind to the margins, to show what the gate makes of that."""

    def propose(self, network: Network, spec: OpfSpec) -> OperatingPoint | Result:
        return super().propose(network, replace(spec, margins=(), tiers=()))


def _softened(space: ControlSpace, start: Iterate, bounds: Bounds) -> Iterate:
    """The start, with all adjustable gains moved together towards their lowest values until the margins hold.

    Far from the margin, steps along the eigenvalues' gradients soften some units and not their neighbours, and on
    larger sites that ends at a poor local optimum.
    """
    gains = opf(start.point.network).gains
    if not len(gains) or start.margin >= 0:
        return start
    best, here, lowest = start, start.variables[gains], bounds.variable_lower[gains]
    for part in np.linspace(0, 1, SOFTENING_STEPS + 1)[1:]:
        variables = start.variables.copy()
        variables[gains] = here * (np.maximum(lowest, here / 100) / np.where(here, here, 1)) ** part
        if (trial := space.evaluate(variables)) and trial.margin > best.margin:
            best = trial
        if best.margin >= 0:
            break
    return best


def _breaks_limits(point: OperatingPoint, spec: OpfSpec, tolerance: float = TOLERANCE) -> bool:
    table = limits(point.network)
    room = table.distances(table.values(point)) + (0 if spec.allowance is None else spec.allowance)
    return not (room / table.size >= -tolerance).all()


def _limit_multipliers(network: Network, space: ControlSpace, search: Search) -> Floats:
    """The search's multipliers, one for each limit."""
    problem, controls, bounded = opf(network), len(space.controls), len(space.bounded)
    on_variables = np.zeros(len(problem.scale))
    on_variables[space.controls] = search.multipliers[:controls] / space.scale
    on_variables[space.bounded] = search.multipliers[controls : controls + bounded]
    multipliers = np.zeros(len(problem.table.rows))
    multipliers[problem.direct] = on_variables[problem.limited]
    multipliers[problem.derived] = search.multipliers[controls + bounded :][: len(problem.derived)]
    return multipliers * problem.table.size
