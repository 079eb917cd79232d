"""The AC optimal power flow as a problem, apart from any solver.

    minimise    cost / cost_scale + GAIN_WEIGHT * (relative moves of the droop gains)²
    subject to  power balance at every node, at nominal frequency
                lower <= rows <= upper

The variables are the operating point, then one epigraph variable for each piecewise-linear cost.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from gridkeel.network.model import Control, Market, Network, per_structure
from gridkeel.numerics.arrays import Floats
from gridkeel.numerics.symbolic import Expr, Phasor, column, pick, stack
from gridkeel.powerflow.equations import steady
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.newton import flat_start
from gridkeel.powerflow.operating_point import OperatingPoint, layout, load_parameters
from gridkeel.powerflow.setpoints import Setpoints, default_setpoints

# Gains cost nothing in steady state. This is small enough that they move before the cost does (by about one part in
# ten million on four-bus-steep), and large enough that the solver can tell a needless move from a needed one.
GAIN_WEIGHT = 1e-4
LOWEST_VOLTAGE = 0.2  # keeps solvers away from the singularity at zero where a bus has no limit


@dataclass(frozen=True)
class Bounds:
    variable_lower: Floats
    variable_upper: Floats
    row_lower: Floats
    row_upper: Floats


class Opf:
    """The expressions of one structure. `rows` are the limits that are not plain variables, epigraphs, and pins."""

    def __init__(self, network: Network) -> None:
        equations, at, table = steady(network), layout(network), limits(network)
        self._network, self.table = network, table
        self._pieced = [k for k, cost in enumerate(network.costs) if cost.pieces]
        heights, cost_scale = ca.SX.sym("height", len(self._pieced)), ca.SX.sym("cost_scale")
        self.variables = stack([equations.x, heights])
        count = len(network.batteries)
        market = ca.SX.sym("market", 3 + 2 * count if network.market else 0)
        self.parameters = stack([equations.loads, cost_scale, market])
        # The same costs, with symbols for the market's values.
        traded = replace(network, market=Market(market[0], market[1], (), (), 0)) if network.market else network
        costs = traded.costs
        self.balance = equations.mismatch

        self.direct = np.array([k for k, row in enumerate(table.rows) if row.variable is not None], dtype=np.int64)
        self.derived = np.array([k for k, row in enumerate(table.rows) if row.variable is None], dtype=np.int64)
        self.limited = np.array([table.rows[k].variable for k in self.direct], dtype=np.int64)
        # A squared row is divided by twice its limit, so that near the limit it changes as the quantity itself does.
        self.row_weight = np.where(table.squared, 0.5 / table.upper.clip(1e-9, 1e9), 1.0)
        p = equations.x[at.p]
        epigraphs = [
            heights[j] - (slope * p[k] + intercept) / cost_scale
            for j, k in enumerate(self._pieced)
            for slope, intercept in costs[k].pieces
        ]
        self._epigraphs = len(epigraphs)
        # A unit's two control laws each set an expression equal to a mix of its setpoints.
        self._unreachable = [k for k, unit in enumerate(network.units) if unit.unreachable]
        power, voltage, n = equations.terminal_power, equations.terminal_vm, equations.x[at.n]
        firsts = [self._first_law(k, power.re[k], voltage[k]) for k in self._unreachable]
        seconds = [self._second_law(k, power.re[k], power.im[k], voltage[k], n[k]) for k in self._unreachable]
        self._override_p = {k: unit.override[0] for k, unit in enumerate(network.units) if unit.override[0] is not None}
        p_sets = [self._p_set(k, power.re[k], voltage[k]) for k in self._override_p]
        every = range(len(network.units))
        overrides = [law for k in every for law in self._override_laws(k, power[k], voltage[k], n[k])]
        self.pins = stack([*firsts, *seconds, *p_sets, *overrides])
        self.rows = stack([pick(table.expression * column(self.row_weight), self.derived), *epigraphs, self.pins])

        self.fixed_values = np.full(self.variables.numel(), np.nan)
        self.scale = np.ones(self.variables.numel())
        self.scale[self.limited] = table.size[self.direct]
        self._fix_what_is_not_decided()
        self.nominal = self.lift(OperatingPoint(network, flat_start(network, default_setpoints(network))), 1.0)
        self.gains = np.array([k for k in range(at.m.start, at.n.stop) if np.isnan(self.fixed_values[k])], dtype=int)
        moves = (pick(self.variables, self.gains) - column(self.nominal[self.gains])) / column(self.scale[self.gains])
        quadratic, linear = (column([getattr(cost, key) for cost in costs]) for key in ("quadratic", "linear"))
        cost = ca.dot(quadratic * p + linear, p) / cost_scale + ca.sum1(heights)
        for j, battery in enumerate(network.batteries if network.market else ()):
            miss = ca.sum1(pick(p, network.units_of(battery))) - market[3 + j]
            cost += (market[3 + count + j] + market[2] * miss / 2) * miss / cost_scale
        self.objective = cost + GAIN_WEIGHT * ca.sumsqr(moves)

    def _first_law(self, k: int, p: Expr, vm: Expr) -> Expr:
        unit, at, x = self._network.units[k], layout(self._network), steady(self._network).x
        if unit.control is not Control.FORMING:
            return p
        return unit.forming.power_reference(p, vm) + (x[at.w] - 1) * unit.forming.frequency_response(x[at.m][k])

    def _p_set(self, k: int, p: Expr, vm: Expr) -> Expr:
        """The setpoint that gives this output, beside the voltage setpoint that an operator has given or else `vm`."""
        unit = self._network.units[k]
        return self._first_law(k, p, vm) * (unit.override[2] or vm) ** unit.voltage_exponent

    def _second_law(self, k: int, p: Expr, q: Expr, vm: Expr, n: Expr) -> Expr:
        unit = self._network.units[k]
        return unit.forming.voltage_reference(p, q, vm, n) if unit.control is Control.FORMING else q

    def _override_laws(self, k: int, power: Phasor, vm: Expr, n: Expr) -> Iterator[Expr]:
        """Zero when the unit acts on an operator's q or v. One that is given both settles on their droop line."""
        _, q, v = self._network.units[k].override
        if q is not None and v is not None:
            yield self._second_law(k, power.re, power.im, vm, n) - self._second_law(k, power.re, q, v, n)
        elif q is not None or v is not None:
            yield power.im - q if v is None else vm - v

    def _fix_what_is_not_decided(self) -> None:
        network, at, fixed = self._network, layout(self._network), self.fixed_values
        fixed[at.w] = 1.0
        for k, unit in enumerate(network.units):
            if k in network.references:
                fixed[at.va.start + unit.node] = unit.angle
            if unit.control is Control.STIFF:
                fixed[at.vm.start + unit.node] = unit.v_set
            if unit.m_range is None:
                fixed[at.m.start + k] = unit.m
            if unit.n_range is None:
                fixed[at.n.start + k] = unit.n

    def limit_bounds(self, backoff: Floats, allowance: Floats | None = None) -> tuple[Floats, Floats]:
        """The lower and upper bounds on `table.expression * row_weight`.

        They are tightened by `backoff`, in row sizes, and widened by `allowance`, in per unit.
        """
        table = self.table
        inwards = np.minimum(backoff * table.size, (table.upper - table.lower) / 2)
        lower, upper = table.lower + inwards, table.upper - inwards
        if allowance is not None:
            lower, upper = lower - allowance[0], upper + allowance[1]
        return np.minimum(lower, upper), np.where(table.squared, upper**2 * self.row_weight, upper)

    def bounds(
        self,
        backoff: Floats,
        present: Setpoints | None = None,
        allowance: Floats | None = None,
        available: Floats | None = None,
        w: float = 1.0,
    ) -> Bounds:
        """The bounds on all variables and rows, in per unit. `backoff` and `allowance` are those of `limit_bounds`.

        `present` has the setpoints of the unreachable units, which are free without it. `available` is the most active
        power that each unit has, and `w` is the frequency.
        """
        (lower, upper), at = self.limit_bounds(backoff, allowance), layout(self._network)
        low, high = np.full(len(self.scale), -np.inf), np.full(len(self.scale), np.inf)
        low[self.limited], high[self.limited] = lower[self.direct], upper[self.direct]
        low[at.vm] = np.maximum(low[at.vm], LOWEST_VOLTAGE)
        available = self._network.available if available is None else available
        low[at.p], high[at.p] = np.minimum(low[at.p], available), np.minimum(high[at.p], available)
        fixed = ~np.isnan(self.fixed_values)
        low[fixed] = high[fixed] = self.fixed_values[fixed]
        low[at.w] = high[at.w] = w
        zeros, pins = np.zeros(self._epigraphs), np.full((2, self.pins.numel()), [[-np.inf], [np.inf]])
        laws = 2 * len(self._unreachable)
        pins[:, laws:] = 0
        pins[:, laws : laws + len(self._override_p)] = [min(p, available[k]) for k, p in self._override_p.items()]
        if present is not None and self._unreachable:
            p, q, v, m, n = present[:, self._unreachable]
            exponents = [self._network.units[k].voltage_exponent for k in self._unreachable]
            seconds = [float(self._second_law(*own)) for own in zip(self._unreachable, p, q, v, n, strict=True)]
            pins[:, :laws] = np.append(p / v**exponents, seconds)
            for bound in (low, high):
                bound[at.m][self._unreachable], bound[at.n][self._unreachable] = m, n
        row_lower = np.concatenate([lower[self.derived], zeros, pins[0]])
        return Bounds(low, high, row_lower, np.concatenate([upper[self.derived], zeros + np.inf, pins[1]]))

    def lift(self, point: OperatingPoint, cost_scale: float) -> Floats:
        """The variables at an operating point."""
        p, costs = point.s.real, point.network.costs
        heights = [max(slope * p[k] + intercept for slope, intercept in costs[k].pieces) for k in self._pieced]
        return np.append(point.x, np.array(heights) / cost_scale)

    def point(self, network: Network, variables: Floats) -> OperatingPoint:
        """The operating point in these variables, which is the inverse of `lift`."""
        return OperatingPoint(network, variables[: layout(network).size])


opf = per_structure(Opf)


def demand(network: Network) -> float:
    """The sum of the loads' apparent powers, in per unit. It serves as a scale, so it is at least 0.1."""
    return max(float(np.abs(network.loads.s).sum()), 0.1)


def cost_scale(network: Network) -> float:
    """About what it costs per hour to supply the demand, so that objectives are near one."""
    total, count = demand(network), len(network.units)
    prices = [
        abs(cost.linear) + cost.quadratic * total / count + max((abs(slope) for slope, _ in cost.pieces), default=0)
        for cost in network.costs
    ]
    return total * sum(prices) / count or 1.0


def parameters(network: Network, scale: float) -> Floats:
    """The values of `Opf.parameters`: the loads in per unit, the cost scale, and the market if there is one."""
    market = network.market
    traded = [market.buy, market.sell, market.firmness, *market.targets, *market.worths] if market else []
    return np.append(load_parameters(network), [scale, *traded])
