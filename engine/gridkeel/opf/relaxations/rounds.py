"""One round of sequential penalisation: the lifted problem, written about a centre.

    minimise    cost + weight * (lifted squares of the move from the centre) + price * (what the margins lack)
    subject to  the lifted power flow and its limits, with W at least v v*
                the lifted Lyapunov inequality, and the other margins' cuts

With v = centre (1 + d), the unknowns are d and the matrix D that stands for d d*. The penalty is linear in D, so a
large enough weight presses D down onto d d*, and the answer then obeys the true power flow.

Machines add their stator and Park relaxations, with the penalties h1 and h3 to h5. The one on D is h2.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from gridkeel.network.model import Network
from gridkeel.numerics.arrays import Complexes, Floats
from gridkeel.opf.problem import GAIN_WEIGHT, cost_scale, demand, opf
from gridkeel.opf.relaxations import Kind
from gridkeel.opf.relaxations.conic import Conic, Unsolved
from gridkeel.opf.relaxations.flow import LiftedFlow, convex_angles
from gridkeel.opf.relaxations.jacobian_norm import JacobianNorm, jacobian_norm
from gridkeel.opf.relaxations.lifting import MOVE, Affine, rank_ratio
from gridkeel.opf.relaxations.lyapunov import SlowModes, lifted_inequality
from gridkeel.opf.relaxations.opf import LiftedOpf, between, nodal_loads
from gridkeel.opf.relaxations.stator import WIDEST_BOX, Stators
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint, layout
from gridkeel.result import RelaxationErrors

NODE_WEIGHT = 0.1  # on a node's own move, beside those across its branches
UNIT_WEIGHT = 0.01  # on moves of outputs and gains, which the state matrix follows only to first order
MACHINE_WEIGHT = 0.1  # on h3 to h5
JACOBIAN_WEIGHT = 0.01  # on log h1. It pulls away from the centre, so it does not grow with the other weights


@dataclass(frozen=True)
class Centre:
    """A point, with the margins as they are seen from it."""

    point: OperatingPoint
    modes: tuple[SlowModes, ...] = ()
    cuts: tuple[Cuts, ...] = ()
    decay: float | None = None  # of the slowest mode, per second
    box: float = WIDEST_BOX  # for the machines' next moves
    errors: RelaxationErrors | None = None  # of the round that led here

    @cached_property
    def h1(self) -> JacobianNorm:
        """The penalty on the Jacobian's norm at this point, with its gradient."""
        return jacobian_norm(self.point)

    @property
    def margin(self) -> float:
        """The least of the margins at this point, on the scale of the cuts. Negative if one is missed."""
        values = [*(modes.margin for modes in self.modes), *(float(cuts.values.min()) for cuts in self.cuts)]
        return min(values, default=np.inf)


@dataclass(frozen=True)
class Answer:
    point: OperatingPoint
    gap: float  # the most power, in per unit, that W and v v* disagree on at any node
    margin_price: float  # the margins' multiplier, which is the whole price if the round left them unmet
    box: float = WIDEST_BOX
    errors: RelaxationErrors | None = None


class Rounds:
    """What the rounds on one network share. `backoff` has an entry for each of its limits."""

    def __init__(self, network: Network, kind: Kind, backoff: Floats) -> None:
        self._network, self._kind, self._scale = network, kind, cost_scale(network)
        self._flow = LiftedFlow(network.nodes, network.branches, kind)
        self._has_machines = any(unit.machine for unit in network.units)
        self._exact = exact = opf(network)
        bounds = exact.bounds(backoff)
        self._low, self._high = bounds.variable_lower, bounds.variable_upper
        self._gain_size = exact.scale[layout(network).m.start : layout(network).size]
        self._inner = tighten_limits(network, backoff, self._low, self._high)

        branches, entries, every = network.branches, self._flow.lifting.entries, np.arange(len(network.nodes.names))
        start, end, strength = branches.start, branches.end, 1 / np.abs(branches.z)
        across = strength @ (entries(start, start) + entries(end, end) - 2 * entries(start, end)).real
        # A very short line ties its ends to each other. It must not also pin them both where they are.
        own = (
            NODE_WEIGHT
            * (across[every].clip(max=np.median(across[every])) + demand(network))
            @ entries(every, every).real
        )
        self._penalty = (across + own) / demand(network)

    def objective(self, centre: Centre) -> float:
        """The true objective at a centre, without the margins: the scaled cost, the gains' moves and h1."""
        moves = self._gains(centre.point.x) - self._gains(self._exact.nominal)
        h1 = JACOBIAN_WEIGHT * centre.h1.log if self._has_machines else 0.0
        return centre.point.cost_per_h / self._scale + GAIN_WEIGHT * float(moves @ moves) + h1

    def solve(self, centre: Centre, weight: float, price: float, room: float) -> Answer | Unsolved:
        """One round's answer about this centre, or Clarabel's status if it has none.

        `weight` is on the move from the centre. The margins are to hold with `room`, and a shortfall costs `price`.
        """
        network, at, x0, lifting = self._network, layout(self._network), centre.point.x, self._flow.lifting
        v0 = x0[at.vm] * np.exp(1j * x0[at.va])
        real, imag, square = cp.Variable(lifting.nodes), cp.Variable(lifting.nodes), cp.Variable(lifting.size)
        gains, shortfall = cp.Variable(at.size - at.m.start), cp.Variable()

        by_real, by_imag, by_square = lifting.around(v0)
        w = lifting.of(v0) + MOVE * (by_real @ real + by_imag @ imag) + MOVE**2 * by_square @ square
        problem = LiftedOpf(self._inner, self._flow, w, nodal_loads(network), self._scale)
        outputs = cp.hstack([problem.p - x0[at.p], problem.q - x0[at.q]])
        gain_moves = gains - self._gains(x0)
        step = cp.hstack(
            [cp.multiply(MOVE * x0[at.vm], real), MOVE * imag, outputs, 0, cp.multiply(self._gain_size, gain_moves)]
        )

        cost = problem.cost + GAIN_WEIGHT * cp.sum_squares(gains - self._gains(self._exact.nominal)) + price * shortfall
        penalty = MOVE**2 * self._penalty @ square
        penalty += UNIT_WEIGHT * (cp.sum_squares(outputs / demand(network)) + cp.sum_squares(gain_moves))
        constraints = [
            shortfall >= 0,  # first, so that its multiplier can be found
            *problem.constraints,
            *lifting.above(square, real, imag),
            *self._angles(x0[at.va] + MOVE * imag),
            *between(self._gains(self._low), gains, self._gains(self._high)),
            *(cuts.values + cuts.gradients @ step >= room - shortfall for cuts in centre.cuts),
        ]
        for modes in centre.modes:
            inequality, trace = lifted_inequality(modes, step, room - shortfall, self._kind)
            constraints += inequality
            cost += price * trace
        if stators := Stators(centre.point, self._kind, centre.box) if self._has_machines else None:
            constraints += stators.constraints(problem.p, problem.q, w, real, imag)
            cost += JACOBIAN_WEIGHT * centre.h1.gradient @ step
            penalty += MACHINE_WEIGHT * stators.penalty

        conic = Conic(cp.Problem(cp.Minimize((cost + weight * penalty) / (1 + weight)), constraints))
        if isinstance(optimum := conic.optimum({}), Unsolved):
            return optimum
        found, multipliers = optimum
        d, x = MOVE * (found[conic.columns(real)] + 1j * found[conic.columns(imag)]).astype(complex), x0.copy()
        x[at.vm], x[at.va], x[at.w] = x0[at.vm] * np.abs(1 + d), x0[at.va] + np.angle(1 + d), 1.0
        x[at.p], x[at.q] = found[conic.columns(problem.p)], found[conic.columns(problem.q)]
        chosen = slice(at.m.start, at.size)
        x[chosen] = np.clip(self._gain_size * found[conic.columns(gains)], self._low[chosen], self._high[chosen])
        excess = by_square @ (MOVE**2 * found[conic.columns(square)] - lifting.of(d))
        gap = max(np.abs(self._flow.drawn @ excess).max(), np.abs(excess).max())
        margin_price = price - (1 + weight) * float(multipliers[conic.inequalities.start])
        answer = Answer(OperatingPoint(network, x), float(gap), margin_price)
        if not stators:
            return answer

        def values(variable: Affine) -> Floats:
            return found[conic.columns(variable)]

        errors = RelaxationErrors(**self._errors(v0 * (1 + d), excess), **stators.errors(values, d))
        return replace(answer, box=stators.next_box(values, d), errors=errors)

    def _errors(self, v: Complexes, excess: Floats) -> dict[str, float]:
        """Of W, which is v v* + `excess`."""
        lifting = self._flow.lifting
        w = lifting.of(v) + excess
        return {
            "voltage_trace_pct": 100 * abs(excess[: len(v)].sum()) / w[: len(v)].sum(),
            "voltage_rank_ratio": max(map(rank_ratio, lifting.blocks(w)), default=0.0),
        }

    def _gains(self, x: Floats) -> Floats:
        """The droop gains of `x`, each over its size."""
        at = layout(self._network)
        return x[at.m.start : at.size] / self._gain_size

    def _angles(self, va: Affine) -> list[Affine]:
        """The references' angles, and to first order those limits that W cannot express."""
        units, branches = [self._network.units[k] for k in self._network.references], self._inner.branches
        wide = np.flatnonzero(~convex_angles(branches))
        fixed = [va[node] == angle for node, angle in {unit.node: unit.angle for unit in units}.items()]
        if not len(wide):
            return fixed
        across = va[branches.start[wide]] - va[branches.end[wide]]
        return fixed + between(branches.angle_min[wide], across, branches.angle_max[wide])


def tighten_limits(network: Network, backoff: Floats, low: Floats, high: Floats) -> Network:
    """The network with narrower limits. Those that are not on plain variables share their group's widest back-off."""
    at, branches, checks = layout(network), network.branches, np.array([row.check for row in limits(network).rows])
    rating, flow, angle = (backoff[checks == name].max(initial=0) for name in ("apparent-power", "line-flow", "angle"))
    ranges = zip(network.units, low[at.p], high[at.p], low[at.q], high[at.q], strict=True)
    return replace(
        network,
        nodes=replace(network.nodes, v_min=low[at.vm], v_max=high[at.vm]),
        units=tuple(
            replace(unit, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max, s_max=max(unit.s_max - rating, 0))
            for unit, p_min, p_max, q_min, q_max in ranges
        ),
        branches=replace(
            branches,
            s_max=branches.s_max - flow,
            i_max=branches.i_max - flow,
            angle_min=branches.angle_min + angle,
            angle_max=branches.angle_max - angle,
        ),
    )
