"""Every operating limit as a named row, for the optimiser to keep and the gate to check."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from gridkeel.network.model import Control, Network, per_structure
from gridkeel.network.phases import Phases
from gridkeel.numerics.arrays import Bools, Floats, dense
from gridkeel.numerics.symbolic import Compiled, Expr, stack
from gridkeel.powerflow.equations import steady
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint, layout, load_parameters
from gridkeel.powerflow.setpoints import M, N, engineering_scale
from gridkeel.result import Check, LimitState

TOLERANCE = 1e-6  # of a row's size: room for floating point, a tenth of a watt on a 100 kVA base
NARROW = 1e-5
FIXED_GAIN_TOLERANCE = 0.01  # a gain with no range may differ from the file's by what its register rounds off


@dataclass(frozen=True)
class Row:
    check: str  # rows are reported in groups
    element: str
    keys: tuple[str, str]  # the site file's names for the lower and the upper limit
    lower: float
    upper: float
    unit: str
    scale: float  # `unit`s in one per unit
    variable: int | None = None  # the row is this entry of the operating point,
    expression: Expr = None  # or else this expression,
    squared: bool = False  # which may be the square of the limited quantity
    size: float = 1.0
    regulated: bool = False  # a local controller keeps it where it is, whatever happens on the network


def _unit_rows(network: Network) -> Iterator[Row]:
    at, x, base = layout(network), steady(network).x, network.base_kva
    for k, unit in enumerate(network.units):
        p, q, name = at.p.start + k, at.q.start + k, unit.name
        following = unit.control is Control.FOLLOWING
        p_row = Row("active-power", name, ("p_min_kw", "p_max_kw"), unit.p_min, unit.p_max, "kW", base, p)
        q_row = Row("reactive-power", name, ("q_min_kvar", "q_max_kvar"), unit.q_min, unit.q_max, "kvar", base, q)
        s_row = Row("apparent-power", name, ("", "s_max_kva"), -np.inf, unit.s_max, "kVA", base, squared=True)
        yield replace(p_row, regulated=following or unit.control is Control.VOLTAGE)
        yield replace(q_row, regulated=following)
        yield replace(s_row, expression=x[p] ** 2 + x[q] ** 2, regulated=following)
        if unit.control is Control.FORMING:
            for check, keys, lower, upper, value in unit.forming.limits(x[p], x[q], x[at.vm][unit.node]):
                yield Row(check, name, keys, lower, upper, "pu", 1.0, expression=value)


def _gain_rows(network: Network) -> Iterator[Row]:
    at, scale = layout(network), engineering_scale(network)
    for k in network.units_with(Control.FORMING):
        if (unit := network.units[k]).unreachable:
            continue
        for key, label, gain, allowed, row, start in (
            ("hz_per_kw", "Hz/kW", unit.m, unit.m_range, M, at.m.start),
            ("v_per_kvar", "V/kvar", unit.n, unit.n_range, N, at.n.start),
        ):
            lower, upper = allowed or (gain * (1 - FIXED_GAIN_TOLERANCE), gain * (1 + FIXED_GAIN_TOLERANCE))
            keys = (f"the lowest {key}", f"the highest {key}")
            size = gain or upper or 1.0
            yield Row(
                "droop", unit.name, keys, lower, upper, label, scale[row, k], start + k, size=size, regulated=True
            )


def _grid_rows(network: Network) -> Iterator[Row]:
    at, nodes, band = layout(network), network.nodes, network.frequency_tolerance
    regulated = {network.units[k].node for k in network.units_with(Control.STIFF, Control.SLACK, Control.VOLTAGE)}
    for k, name in enumerate(nodes.names):
        keys, bounds = ("v_min_pu", "v_max_pu"), (nodes.v_min[k], nodes.v_max[k])
        yield Row("voltage", f"bus {name}", keys, *bounds, "pu", 1.0, at.vm.start + k, regulated=k in regulated)
    if network.islanded:
        keys = ("the frequency band", "the frequency band")
        yield Row("frequency", "the island", keys, 1 - band, 1 + band, "Hz", network.frequency_hz, at.w.start)


def _branch_rows(network: Network) -> Iterator[Row]:
    equations, branches, base = steady(network), network.branches, network.base_kva
    va, keys = equations.x[layout(network).va], ("its lowest angle", "its highest angle")
    for k in np.flatnonzero(np.isfinite(branches.angle_min) | np.isfinite(branches.angle_max)).tolist():
        across, bounds = va[branches.start[k]] - va[branches.end[k]], (branches.angle_min[k], branches.angle_max[k])
        yield Row("angle", f"line {branches.names[k]}", keys, *bounds, "degrees", 180 / np.pi, None, across)
    for nodes, flow, current in (
        (branches.start, equations.flow_start.abs2(), equations.current_start.abs2()),
        (branches.end, equations.flow_end.abs2(), equations.current_end.abs2()),
    ):
        for k in np.flatnonzero(np.isfinite(branches.s_max) | np.isfinite(branches.i_max)).tolist():
            name = f"line {branches.names[k]} at bus {network.nodes.names[nodes[k]]}"
            amperes = base / (np.sqrt(3) * (network.nodes.kv[nodes[k]] or 1.0))
            s_max, i_max = branches.s_max[k], branches.i_max[k]
            yield Row("line-flow", name, ("", "s_max_kva"), -np.inf, s_max, "kVA", base, None, flow[k], True)
            yield Row("line-flow", name, ("", "i_max_a"), -np.inf, i_max, "A", amperes, None, current[k], True)


def _phase_rows(network: Network, phases: Phases) -> Iterator[Row]:
    equations, nodes = steady(network), network.nodes
    conductors = ((element, node) for element in phases.elements for node in element.nodes)
    currents = equations.conductor_current.abs2()
    for k, (element, node) in enumerate(conductors):
        if np.isfinite(element.i_max):
            name, amperes = f"line {element.name} at bus {nodes.names[node]}", network.base_kva / nodes.kv[node]
            yield Row("line-flow", name, ("", "i_max_a"), -np.inf, element.i_max, "A", amperes, None, currents[k], True)
    turns = np.exp(2j * np.pi / 3 * np.array([[0, 1, 2], [0, 2, 1]]))
    for bus, members in phases.three_phase_buses().items() if np.isfinite(phases.unbalance_max) else ():
        positive, negative = ca.vertsplit(equations.v[members].mapped(turns).abs2())
        keys = ("", "unbalance_max_pct")
        yield Row(
            "unbalance", f"bus {bus}", keys, -np.inf, phases.unbalance_max, "%", 100, None, negative / positive, True
        )


class Limits:
    """The rows of one network. `room` is the distance to the nearer limit in row sizes, negative outside."""

    def __init__(self, network: Network) -> None:
        every = [*_grid_rows(network), *_unit_rows(network), *_branch_rows(network), *_gain_rows(network)]
        every += _phase_rows(network, network.phases) if network.phases else ()
        self.rows = [row for row in every if np.isfinite(row.lower) or np.isfinite(row.upper)]
        self.lower: Floats = np.array([row.lower for row in self.rows])
        self.upper: Floats = np.array([row.upper for row in self.rows])
        self.size: Floats = np.array([row.size for row in self.rows])
        self.squared: Bools = np.array([row.squared for row in self.rows], dtype=bool)
        equations = steady(network)
        self.expression = stack([r.expression if r.variable is None else equations.x[r.variable] for r in self.rows])
        self._inputs = [equations.x, equations.loads]
        self._evaluate = Compiled(self._inputs, [self.expression])
        groups = np.array([row.check for row in self.rows])
        self.groups = [np.flatnonzero(groups == name) for name in dict.fromkeys(groups.tolist())]
        width = self.upper - self.lower
        one_sided = np.abs(np.where(np.isfinite(self.upper), self.upper, self.lower))
        reach = np.where(np.isfinite(width), width / 2, one_sided)
        self._reach = np.where(reach > NARROW, reach, 1.0)  # what counts as a gross miss of each row
        self._moving = np.flatnonzero((width > NARROW) & np.array([not row.regulated for row in self.rows], dtype=bool))

    def values(self, point: OperatingPoint) -> Floats:
        """Each row's limited quantity at this point, in per unit."""
        values: Floats = self._evaluate(point.x, load_parameters(point.network))[0]
        values[self.squared] = np.sqrt(values[self.squared])
        return values

    def room(self, values: Floats) -> Floats:
        """From `values`, each row's distance to its nearer limit, in row sizes and negative outside."""
        return np.minimum(values - self.lower, self.upper - values) / self.size

    def inwards(self, values: Floats) -> Floats:
        """The slope of `room` in `expression`."""
        slope = np.where(values - self.lower < self.upper - values, 1.0, -1.0) / self.size
        slope[self.squared] /= 2 * np.maximum(values[self.squared], 1e-9)
        return slope

    def state(self, k: int, value: float) -> LimitState:
        """Row `k` against its nearer limit, in the units of the site file."""
        row = self.rows[k]
        low = bool(value - row.lower < row.upper - value)
        limit = row.lower if low else row.upper
        return LimitState(
            check=row.check,
            element=row.element,
            key=row.keys[0 if low else 1],
            value=value * row.scale,
            limit=limit * row.scale,
            excess=max(0.0, (limit - value if low else value - limit) * row.scale),
            unit=row.unit,
        )

    def violations(self, values: Floats) -> list[LimitState]:
        """The rows that are outside their limits, worst first."""
        room = self.room(values)
        outside = np.flatnonzero(~(room >= -TOLERANCE))
        return [self.state(k, values[k]) for k in outside[np.argsort(room[outside])].tolist()]

    def checks(self, values: Floats) -> list[Check]:
        """One check for each group, showing the row with the least room."""
        room = self.room(values)
        return [self._check(int(members[np.argmin(room[members])]), values, room) for members in self.groups]

    def _check(self, k: int, values: Floats, room: Floats) -> Check:
        state, passed = self.state(k, values[k]), bool(room[k] >= -TOLERANCE)
        return Check(
            name=state.check,
            passed=passed,
            value=state.value,
            limit=state.limit,
            unit=state.unit,
            element=state.element,
            reason=None if passed else state.describe(),
            room=room[k],
            spare=room[k] * self.size[k] / self._reach[k],
        )

    def tightest(self, point: OperatingPoint) -> list[Check]:
        """The check on the row that is worst off for its width, among those that a disturbance can move."""
        values = self.values(point)
        room = self.room(values)
        candidates = np.flatnonzero(~(room >= -TOLERANCE)) if not (room >= -TOLERANCE).all() else self._moving
        spare = (room * self.size / self._reach)[candidates]
        return [self._check(int(candidates[np.argmin(spare)]), values, room)] if len(candidates) else []

    def cuts(self, point: OperatingPoint) -> Cuts:
        """The tightest of the rows that a disturbance can move, as a margin."""
        values, moving = self.values(point), self._moving
        spare = (self.room(values) * self.size / self._reach)[moving]
        order = np.argsort(spare)[: 8 + 2 * len(point.network.units)]
        rows = moving[order]
        inwards = self.inwards(values) * self.size / self._reach
        jacobian = self._jacobian(point.x, load_parameters(point.network))[0]
        return Cuts(spare[order], dense(jacobian[rows]) * inwards[rows, None])

    def sides(self, point: OperatingPoint, chosen: Bools) -> Cuts:
        """The distance to some limits, in per unit. `chosen` has a row for the lower ones and one for the upper."""
        (upper, rows), values = np.nonzero(chosen), self.values(point)
        slope = np.where(upper, -1.0, 1.0) / np.where(self.squared, 2 * np.maximum(values, 1e-9), 1.0)[rows]
        jacobian = self._jacobian(point.x, load_parameters(point.network))[0]
        return Cuts(self.distances(values)[chosen], dense(jacobian[rows]) * slope[:, None])

    def distances(self, values: Floats) -> Floats:
        """To each lower limit and to each upper one, in per unit and negative outside."""
        return np.array([values - self.lower, self.upper - values])

    @cached_property
    def _jacobian(self) -> Compiled:
        return Compiled(self._inputs, [], [ca.jacobian(self.expression, self._inputs[0])])


limits = per_structure(Limits)
