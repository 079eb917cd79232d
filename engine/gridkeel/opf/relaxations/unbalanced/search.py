"""Method `sdp` on an unbalanced feeder (Lin et al.).

    minimise    cost / cost_scale + penalty * (reactive power of all sources) / demand
    subject to  the branch-flow relaxation and its limits
                the voltage-stability margin's inequality, rotated to the centre

The penalty rises until the answer has rank one. The equilibrium of that answer is the next centre.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from gridkeel.errors import ModelError, NoEquilibriumError
from gridkeel.margins.voltage import GROSS_MISS, VoltageStability, jacobian
from gridkeel.network.model import Network
from gridkeel.network.phases import Phases
from gridkeel.numerics.arrays import Floats
from gridkeel.opf.method import OpfSpec
from gridkeel.opf.problem import cost_scale, demand, opf
from gridkeel.opf.relaxations.conic import Conic, Unsolved
from gridkeel.opf.relaxations.opf import LiftedOpf
from gridkeel.opf.relaxations.rounds import tighten_limits
from gridkeel.opf.relaxations.unbalanced.branch_flow import BranchFlow
from gridkeel.opf.relaxations.unbalanced.loads import frozen_loads, nonlinear_loads
from gridkeel.opf.relaxations.unbalanced.radial import Radial
from gridkeel.opf.relaxations.unbalanced.voltage_stability import Rotated
from gridkeel.powerflow.limits import TOLERANCE, limits
from gridkeel.powerflow.newton import flat_start, settle
from gridkeel.powerflow.operating_point import OperatingPoint, layout
from gridkeel.powerflow.setpoints import default_setpoints, setpoints_at
from gridkeel.result import Result

RANK_ONE = 1e-5
# With Clarabel's own, lighter regularisation, its error alone takes a large feeder's rank ratio over RANK_ONE.
SETTINGS = {"static_regularization_constant": 1e-6}
FIRST_PENALTY, MOST_PENALTY = 1 / 64, 64.0
HALVINGS = 3  # of the step between the last penalty that was too low and the first that was not
CENTRES = 12  # for one penalty
MAX_ROUNDS = 60
LOADS_SETTLED = 1e-4  # of the demand
INSIDE = 10 * TOLERANCE  # the plant settles about this far from an answer of rank one


@dataclass(frozen=True)
class Round:
    rank_ratio: float
    point: OperatingPoint | None  # where the plant would settle, if anywhere


class FeederSearch:
    """`rank_ratio` is that of the answer that `run` returned."""

    def __init__(self, network: Network, phases: Phases, spec: OpfSpec, progress: Callable[[str], None]) -> None:
        tree = Radial(network, phases, "method sdp", "use method nlp")
        self._margins = [margin for margin in spec.margins if isinstance(margin, VoltageStability)]
        if len(self._margins) < len(spec.margins):
            needed = "an unbalanced site to have no margin but voltage stability"
            raise tree.refusal(needed, "this one has contingencies")
        self._network, self._phases, self._spec, self._progress = network, phases, spec, progress
        self._flow, self._count = BranchFlow(tree), 0
        self._floor = max((m.floor * m.base_kva / network.base_kva for m in self._margins), default=0.0)
        self._jacobian = self._flow.jacobian(jacobian(network).nodes) if self._floor else None
        self._centre = OperatingPoint(network, flat_start(network, default_setpoints(network)))
        self._backoff = spec.limit_backoff + INSIDE
        self.rank_ratio: float | None = None

    def run(self) -> OperatingPoint | Result:
        """The equilibrium of an answer of rank one that meets the limits and margins, or why there is none."""
        found = self._raising(0.0)
        if isinstance(found, Unsolved) and found.infeasible:
            # Some limits can only be met exactly, as by an idle unit at p_min.
            self._backoff = np.zeros(len(self._backoff))
            found = self._raising(0.0)
        floor = 0.0
        if isinstance(found, Round) and found.point and self._floor and not self._meets(found.point, self._floor):
            found = self._raising(floor := self._floor)
        if isinstance(found, Unsolved):
            return self._unsolved(found, floor)
        self.rank_ratio = found.rank_ratio
        return found.point if found.point and self._will_do(found, floor) else self._short_of(found)

    def _raising(self, floor: float) -> Round | Unsolved:
        """The cheapest answer that will do as the penalty rises, or else the last."""
        low = penalty = 0.0
        while not self._will_do(found := self._recentring(penalty, floor), floor):
            infeasible = isinstance(found, Unsolved) and found.infeasible
            if infeasible or penalty >= MOST_PENALTY or self._count >= MAX_ROUNDS:
                return found
            low, penalty = penalty, max(4 * penalty, FIRST_PENALTY)
        for _ in range(HALVINGS if low else 0):
            trial = self._recentring(middle := float(np.sqrt(low * penalty)), floor)
            if self._will_do(trial, floor):
                penalty, found = middle, min(found, trial, key=_cost)
            else:
                low = middle
        return found

    def _recentring(self, penalty: float, floor: float) -> Round | Unsolved:
        aimed = wanted = floor * (1 + 4 * GROSS_MISS * self._spec.margin_backoff)
        for number in range(CENTRES):
            found = self._round(penalty, aimed)
            if isinstance(found, Unsolved) or found.point is None or found.rank_ratio > RANK_ONE:
                break
            moved = frozen_loads(found.point, self._phases) - frozen_loads(self._centre, self._phases)
            self._centre, still = found.point, np.abs(moved).max() <= LOADS_SETTLED * demand(self._network)
            if (still and self._meets(found.point, floor)) or self._count >= MAX_ROUNDS:
                break
            if number and floor:  # the first miss is the old rotation's; later ones are the solver's error
                aimed += 2 * max(wanted - self._value(found.point), 0)
        return found

    def _will_do(self, found: Round | Unsolved, floor: float) -> bool:
        if isinstance(found, Unsolved) or found.point is None:
            return False
        return found.rank_ratio <= RANK_ONE and self._meets(found.point, floor)

    def _meets(self, point: OperatingPoint, floor: float) -> bool:
        table = limits(self._network)
        inside = bool((table.room(table.values(point)) >= -TOLERANCE).all())
        return inside and (not floor or self._value(point) >= floor * (1 + GROSS_MISS * self._spec.margin_backoff))

    def _value(self, point: OperatingPoint) -> float:
        """The smallest singular value on the network's own base."""
        try:
            return VoltageStability(0.0, self._network.base_kva).value(point)
        except ModelError:
            return 0.0

    def _round(self, penalty: float, floor: float) -> Round | Unsolved:
        network, flow, backoff = self._network, self._flow, self._backoff
        self._count += 1
        bounds, checks = opf(network).bounds(backoff), np.array([row.check for row in limits(network).rows])
        inner = tighten_limits(network, backoff, bounds.variable_lower, bounds.variable_upper)
        w, loads = cp.Variable(flow.size), frozen_loads(self._centre, self._phases)
        problem = LiftedOpf(inner, flow, w, loads, cost_scale(network))
        constraints = [
            *problem.constraints,
            *flow.physics(w),
            *flow.phase_limits(w, *(backoff[checks == name].max(initial=0) for name in ("line-flow", "unbalance"))),
            *flow.switch_limits(w, flow.reach(network, loads)),
        ]
        if floor:
            constraints.append(Rotated.about(self._centre, self._jacobian).at_least(floor, w))
        objective = (problem.cost + penalty * cp.sum(problem.q) / demand(network)) / (1 + penalty)
        conic = Conic(cp.Problem(cp.Minimize(objective), constraints))
        heading = f"round {self._count}: penalty {penalty:.3g}"
        if isinstance(optimum := conic.optimum(SETTINGS), Unsolved):
            self._progress(f"{heading}, no answer ({optimum.status})")
            return optimum
        lifted, p, q = (optimum[0][conic.columns(variable)] for variable in (w, problem.p, problem.q))
        found = Round(flow.rank_ratio(lifted), self._settled(lifted, p, q))
        reached = f", cost {found.point.cost_per_h:.7g}" if found.point else ", no equilibrium"
        if found.point and self._margins:
            reached += f", singular value {self._value(found.point) * network.base_kva / self._margins[0].base_kva:.5g}"
        self._progress(f"{heading}, rank ratio {found.rank_ratio:.1e}{reached}")
        return found

    def _settled(self, w: Floats, p: Floats, q: Floats) -> OperatingPoint | None:
        network, at, x = self._network, layout(self._network), self._centre.x.copy()
        fed = [node for link in self._flow.tree.links for node in link.down]
        x[at.vm][fed] = np.sqrt(w[fed].clip(min=TOLERANCE))
        p_min, p_max, q_min, q_max = np.array([(u.p_min, u.p_max, u.q_min, u.q_max) for u in network.units]).T
        x[at.p], x[at.q] = p.clip(p_min, p_max), q.clip(q_min, q_max)
        try:
            return settle(network, setpoints_at(OperatingPoint(network, x)))
        except NoEquilibriumError:
            return None

    def _unsolved(self, failure: Unsolved, floor: float) -> Result:
        if not failure.primal_infeasible:
            reason = failure.describe(self._count)
        elif floor:
            reason = (
                "The sdp relaxation has no solution with the voltage-stability margin's inequality. That is stricter "
                "than the margin, so a dispatch may still exist: use method nlp, or ask for less."
            )
        elif nonlinear_loads(self._network, self._phases):
            reason = "The sdp relaxation has no solution with each load held at one power: use method nlp."
        else:
            reason = "No dispatch meets all limits: even the sdp relaxation has no solution."
            return Result(status="infeasible", reason=reason)
        return Result(status="failed", reason=reason)

    def _short_of(self, last: Round) -> Result:
        faults = [] if last.point else ["it has no equilibrium"]
        if last.rank_ratio > RANK_ONE:
            faults.append(f"its rank ratio is {last.rank_ratio:.1e}, over {RANK_ONE:.0e}")
        if last.point:
            table = limits(self._network)
            faults += [check.reason for margin in self._margins if (check := margin.assess(last.point)).reason]
            faults += [state.describe() for state in table.violations(table.values(last.point))[:1]]
        reason = (
            f"In {self._count} rounds the sdp relaxation found no answer of rank one that meets the limits and "
            f"margins. Of the last, {'; '.join(faults) or 'the margin has no room to spare'}. Use method nlp."
        )
        return Result(status="failed", reason=reason, rank_ratio=last.rank_ratio)


def _cost(found: Round | Unsolved) -> float:
    return found.point.cost_per_h if isinstance(found, Round) and found.point else np.inf
