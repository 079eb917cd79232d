"""Problem (10) of the paper in cvxpy. v and f are squared voltage and current; flows are at the sending end."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from gridkeel.numerics.arrays import Bools, Complexes, Floats
from gridkeel.voltvar.convex.feeder import Feeder, Tangents

Term: TypeAlias = Any  # a cvxpy expression
Pair: TypeAlias = tuple[Term, Term]  # active and reactive
PENALTY = 1e3  # on a miss of the limits, for each case; far above what a limit is worth
SWEEPS = 30


@dataclass(frozen=True, eq=False)
class Choices:
    """What is fixed for one solve."""

    curtailing: Bools | None  # the paper's y for each unit and case; None leaves it to the solver
    tangents: Tangents
    bounded: Bools  # the cases that carry the bounds on flow and current, (10.j) and (10.l)
    w_sets: Bools  # for P and for Q, each line and case: whether the lossless flow serves as the lower bound


def _cones(limit: Term, *parts: Term) -> Any:
    return cp.SOC(cp.vec(limit, order="F"), cp.vstack([cp.vec(part, order="F") for part in parts]))


def _current_cones(f: Term, v: Term, flows: Pair) -> Any:
    return _cones(f + v, 2 * flows[0], 2 * flows[1], f - v)


class Model:
    """MAR-OPF if `augmented`, or else R-OPF.

    With y fixed, the limits may be missed at a high price, so that a poor first y still leads to a better one.
    """

    def __init__(self, feeder: Feeder, choices: Choices, backoff: float, *, augmented: bool) -> None:
        self._feeder, self._choices, self._augmented, problem = feeder, choices, augmented, feeder.problem
        self.position = cp.Variable(problem.lowest.shape)
        self.y = cp.Variable(feeder.available.shape)
        self.miss = cp.Constant(0.0) if choices.curtailing is None else cp.Variable(nonneg=True)
        self._inside = backoff - self.miss
        self._inside_power = backoff / feeder.power - self.miss
        self._rules: list[Any] = [
            self.position >= feeder.squared(problem.lowest),
            self.position <= feeder.squared(problem.highest),
        ]
        if choices.curtailing is None:
            self._rules += [self.y >= 0, self.y <= feeder.can_curtail.astype(float)]

        self._f = cp.Variable((len(feeder.fed), len(feeder.cases)))
        self.v, self._net, self._flows = self._branch_flow(self._f)  # (10.h)
        self._rules.append(_current_cones(self._f, feeder.sending @ self.v, self._flows))
        self.v_hat, _, self._lossless = self._branch_flow(None) if augmented else (self.v, None, self._flows)  # (10.i)
        self._rules += [  # (10.k)
            feeder.down @ self.v >= feeder.v_min[feeder.fed] ** 2 + 2 * self._inside,
            feeder.down @ self.v_hat <= feeder.v_max[feeder.fed] ** 2 - 2 * feeder.v_max[feeder.fed] * self._inside,
        ]
        if len(cases := np.flatnonzero(choices.bounded)):
            self._limit_flows(cases)
        self.cost = self._cost()
        self.problem = cp.Problem(cp.Minimize(self.cost + PENALTY * len(feeder.cases) * self.miss), self._rules)

    def excess(self, v: Term) -> Term:
        """How far each unit's voltage is beyond the point where its ceiling meets the available power."""
        feeder = self._feeder
        beyond = feeder.at_units @ v - self.position[1][:, None] - feeder.shift
        return cp.multiply(feeder.can_curtail.astype(float), beyond)

    def _switched(self, v: Term, *, deciding: bool) -> Term:
        """y times the excess: (9) if this voltage decides y, or else (10.g)."""
        feeder, excess, problem = self._feeder, self.excess(v), self._feeder.problem
        if self._choices.curtailing is not None:
            return cp.multiply(self._choices.curtailing.astype(float), excess)
        first, last = (feeder.squared(end)[1][:, None] + feeder.shift for end in (problem.lowest, problem.highest))
        above = np.maximum(feeder.v_max[feeder.nodes] ** 2 - first, 0)
        below = np.maximum(last - feeder.v_min[feeder.nodes] ** 2, 0)
        product = cp.Variable(excess.shape)
        self._rules += [
            product <= cp.multiply(above, self.y),
            product <= excess + cp.multiply(below, 1 - self.y),
            product >= 0,  # the lossless voltage is the higher, so this holds for it too
            product >= (excess if deciding else excess - cp.multiply(above, 1 - self.y)),
        ]
        return product

    def _injections(self, v: Term, *, deciding: bool) -> Pair:
        """(8) and (9), within the limits (10.n)."""
        feeder, fixed, own = self._feeder, self._choices.tangents, self._feeder.at_units @ v
        p = feeder.available * feeder.free[:, None] - cp.multiply(feeder.alpha_p, self._switched(v, deciding=deciding))
        q = cp.multiply(feeder.alpha_q, self.position[0][:, None] - own)
        if len(free := np.flatnonzero(feeder.free)):
            self._rules += [
                p[free] >= -self.miss,
                q[free] >= feeder.q_min[free] - self.miss,
                q[free] <= feeder.q_max[free] + self.miss,
                _cones(feeder.rating[free] * np.ones(len(feeder.cases)) + self.miss, p[free], q[free]),
            ]
        if feeder.free.all():
            return p, q
        return (
            p + fixed.at_zero.real + cp.multiply(fixed.slope.real, own),
            q + fixed.at_zero.imag + cp.multiply(fixed.slope.imag, own),
        )

    def _branch_flow(self, f: Term | None) -> tuple[Term, Pair, Pair]:
        """Voltages, the power drawn at each node, and flows. With no `f` they are the lossless ones."""
        feeder = self._feeder
        fed = cp.Variable((len(feeder.fed), len(feeder.cases)))
        source = np.zeros((feeder.size, len(feeder.cases)))
        source[feeder.grid.node] = feeder.grid.v_set**2
        v = feeder.down.T @ fed + source
        p, q = self._injections(v, deciding=f is not None)
        net = (
            feeder.load.real + cp.multiply(feeder.shunt.real, v) - feeder.at_units.T @ p,
            feeder.load.imag + cp.multiply(feeder.shunt.imag, v) - feeder.at_units.T @ q,
        )
        flows = self._carrying(net, f)
        drop = 2 * (cp.multiply(feeder.r, flows[0]) + cp.multiply(feeder.x, flows[1]))
        if f is not None:
            drop -= cp.multiply(feeder.r**2 + feeder.x**2, f)
        self._rules.append((feeder.sending - feeder.receiving) @ v == drop)
        return v, net, flows

    def _carrying(self, net: Pair, f: Term | None) -> Pair:
        feeder, shape = self._feeder, (len(self._feeder.fed), net[0].shape[1])
        flows = cp.Variable(shape), cp.Variable(shape)
        for flow, drawn, part in zip(flows, net, (feeder.r, feeder.x), strict=True):
            lost = 0 if f is None else cp.multiply(part, f)
            self._rules.append(feeder.balance @ flow == feeder.down @ drawn + lost)
        return flows

    def _limit_flows(self, cases: Any) -> None:
        """(10.j), (10.l) and (10.m), with the lines' and the connection's limits on power."""
        feeder, net = self._feeder, (self._net[0][:, cases], self._net[1][:, cases])
        f, lower = self._f[:, cases], (self._flows[0][:, cases], self._flows[1][:, cases])
        upper = largest = lower
        if self._augmented:
            f = cp.Variable(f.shape)
            upper, largest = self._carrying(net, f), (cp.Variable(f.shape), cp.Variable(f.shape))
            self._rules += [flow <= high for flow, high in zip(lower, upper, strict=True)]  # (10.m)
            w_sets = self._choices.w_sets[:, :, cases].astype(float)
            active, reactive = (
                cp.multiply(chosen, hat[:, cases]) + cp.multiply(1 - chosen, plain)
                for chosen, hat, plain in zip(w_sets, self._lossless, self._carrying(net, None), strict=True)
            )
            lower = active, reactive
            for most, low, high in zip(largest, lower, upper, strict=True):
                self._rules += [most >= high, most >= -low]
            self._rules.append(_current_cones(f, (feeder.sending @ self.v)[:, cases], largest))
        inside, each = self._inside_power, np.ones(len(cases))
        if len(rated := np.flatnonzero(np.isfinite(feeder.i_max))):
            self._rules.append(f[rated] <= feeder.i_max[rated] ** 2 - 2 * feeder.i_max[rated] * inside)
        if len(rated := np.flatnonzero(np.isfinite(feeder.s_max))):
            self._rules.append(_cones(feeder.s_max[rated] * each - inside, largest[0][rated], largest[1][rated]))

        grid, sizes = feeder.grid, []
        ranges = (grid.p_min, grid.p_max), (grid.q_min, grid.q_max)
        for drawn, low, high, (least, most) in zip(net, lower, upper, ranges, strict=True):
            low, high = (self._imported(drawn, flow) for flow in (low, high))
            self._rules += [low >= least / feeder.power + inside] if np.isfinite(least) else []
            self._rules += [high <= most / feeder.power - inside] if np.isfinite(most) else []
            sizes.append(cp.maximum(high, -low, 0))
        if np.isfinite(grid.s_max):
            self._rules.append(cp.norm(cp.vstack(sizes), axis=0) <= grid.s_max / feeder.power - inside)

    def _imported(self, drawn: Term, flow: Term) -> Term:
        root = self._feeder.grid.node
        return drawn[root] + self._feeder.up[:, [root]].toarray()[:, 0] @ flow

    def _cost(self) -> Term:
        """(10.a), over the cases that count. The ceiling's true cut is charged, whatever y says."""
        feeder, rules, fixed = self._feeder, self._feeder.problem.study.rules, self._choices.tangents
        cases = np.flatnonzero(feeder.counts)
        cut = cp.multiply(feeder.alpha_p, self.excess(self.v))
        if not feeder.free.all():
            cut += feeder.available * ~feeder.free[:, None] - fixed.at_zero.real
            cut -= cp.multiply(fixed.slope.real, feeder.at_units @ self.v)
        wasted = rules.weights.curtailment * cp.sum(cp.pos(cut[:, cases]), axis=0)
        wasted += rules.weights.losses * (feeder.r[:, 0] @ self._f[:, cases])
        total = feeder.power * feeder.problem.network.base_kva / 1e3 * wasted
        # A side of the band that lies beyond the limit costs nothing, and needs no variables.
        low, high = rules.band_pu
        for nodes, outside in ((feeder.v_min < low, low**2 - self.v), (feeder.v_max > high, self.v - high**2)):
            if nodes.any():
                total += rules.weights.voltage * cp.sum(cp.pos(outside[np.flatnonzero(nodes)][:, cases]), axis=0)
        return total @ feeder.counts[cases]

    def _solved(self) -> tuple[Complexes, Complexes, Complexes]:
        """The flows, the lossless flows, and the flows' plain lower bound."""
        flows, lossless, net = (p.value + 1j * q.value for p, q in (self._flows, self._lossless, self._net))
        drawn = net[self._feeder.fed]
        return flows, lossless, self._feeder.below(drawn.real) + 1j * self._feeder.below(drawn.imag)

    def w_sets(self) -> Bools:
        """The W-sets of (11) at the solution, as `Choices` has them.

        By (20), their first condition says that the lossless flow is a lower bound.
        """
        flows, lossless, lower = (np.array([s.real, s.imag]) for s in self._solved())
        return np.asarray((lossless <= flows) & (np.abs(lossless) <= np.abs(lower)))

    def overloaded(self) -> Bools:
        """The cases whose bounds on flow and current would be broken at the solution.

        The bounds cost nothing, so a case that meets them unasked has the same optimum without them.
        """
        feeder, grid = self._feeder, self._feeder.grid
        flows, _, lower = self._solved()
        lower = lower if self._augmented else flows
        upper, f, v = lower, self._f.value, np.maximum(feeder.sending @ self.v.value, 1e-3)

        def squared_size(low: Complexes, high: Complexes) -> Floats:
            return np.asarray(np.maximum(low.real**2, high.real**2) + np.maximum(low.imag**2, high.imag**2))

        for _ in range(SWEEPS if self._augmented else 0):
            f = np.clip(squared_size(lower, upper) / v, self._f.value, 1e30)
            upper = lower + feeder.below(feeder.r * f) + 1j * feeder.below(feeder.x * f)
        size, net = squared_size(lower, upper), self._net[0].value + 1j * self._net[1].value
        low, high = (feeder.power * self._imported(net, flow) for flow in (lower, upper))
        near = 0.99  # leaves room for the backoff
        return np.asarray(
            ((f > near * feeder.i_max**2) | (size > near * feeder.s_max**2)).any(axis=0)
            | (squared_size(low, high) > near * grid.s_max**2)
            | (np.minimum(low.real - grid.p_min, grid.p_max - high.real) < (1 - near) * feeder.power)
            | (np.minimum(low.imag - grid.q_min, grid.q_max - high.imag) < (1 - near) * feeder.power)
        )
