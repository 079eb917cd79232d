"""The reserve: an island rides through a sudden loss on its droop alone, before any new setpoint can arrive.

Each loss has rows that are zero at an emergency limit: each unit's current, power and voltage, and the frequency. The
least of them is the loss's level. Protection typically acts near -0.25.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from gridkeel.dynamics.frequency import response
from gridkeel.errors import NoEquilibriumError
from gridkeel.margins import Margin
from gridkeel.network.model import Control, Network, per_structure
from gridkeel.numerics.arrays import Bools, Complexes, Floats, Ints
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint, layout
from gridkeel.powerflow.setpoints import as_available, default_setpoints
from gridkeel.result import Check

SPARE = 0.15  # of a level: what lies between the emergency limits and a likely trip, less an allowance for the model
ALIKE = 0.01  # levels that differ by less are the same
VOLTAGE_BAND = 0.15  # around nominal, which units ride through
UTMOST = 1.5  # of its rating: no unit carries more for even a moment
BLACKOUT = -9.0  # the level of a loss that leaves nothing to hold the voltage
MOST_LOSSES, ROWS = 16, 6  # that an optimisation sees
PV_RETURNS = "the PV returning in full"
NUDGE, UNLIMITED = 1e-6, 1e9


@dataclass(frozen=True, eq=False)
class _Losses:
    """Each takes the output of some units away, and adds some demand."""

    names: list[str]
    lost: Bools
    demand: Complexes

    def only(self, chosen: Ints) -> "_Losses":
        return _Losses([self.names[k] for k in chosen], self.lost[chosen], self.demand[chosen])


@dataclass(frozen=True)
class Reserve(Margin):
    """As a margin of the gate, all of the reserve must be kept."""

    overload: float  # the part of its rating by which a unit may be overloaded
    frequency_tolerance: float
    load_step: float  # a part of the whole load, up or down
    fixed_pv: tuple[tuple[str, float], ...]  # among the loads, each with its rated power
    kept: bool = True  # if not, it only warns
    unattended: bool = False  # no setpoint holds dispatchable PV back, as when every link is lost
    floors: tuple[tuple[str, float], ...] | None = None  # if given, only these losses count, each from this level

    def assess(self, point: OperatingPoint) -> Check:
        losses = self._losses(point.network)
        if not losses.names:
            return Check(name="reserve", passed=True)
        each = zip(losses.names, self._rows(point, losses, point.x), strict=True)
        cases = [self._case(point.network, name, rows) for name, rows in each]
        cases.sort(key=lambda case: case.spare or 0.0)
        return cases[0].model_copy(update={"cases": cases})

    def constrain(self, point: OperatingPoint) -> list[Cuts]:
        blocks = _cuts(replace(self, floors=None), point)
        floors = dict.fromkeys(blocks, 0.0) if self.floors is None else dict(self.floors)
        return [Cuts(cuts.values - floors[name], cuts.gradients) for name, cuts in blocks.items() if name in floors]

    def warnings(self, point: OperatingPoint) -> list[str]:
        """One sentence that names the worst loss, if the island may not ride through it."""
        if (check := self.assess(point)).passed:
            return []
        others = sum(not case.passed for case in check.cases or ()) - 1
        found = f"{check.reason}{f' ({others} more of the losses would pass a limit too)' * bool(others)}"
        if self.kept:
            return [f"The reserve is not held: {found}."]
        return [f"A single loss could black out the site: {found}. Write format = 2 to keep a reserve."]

    def bears_full_sun(self, point: OperatingPoint) -> bool:
        """Whether the island rides through the return of all its PV, with no setpoint to hold that back."""
        return replace(self, unattended=True, floors=((PV_RETURNS, 0.0),)).shortfall(point) == 0

    def attainable(self, network: Network) -> "Reserve":
        """Without the losses that no dispatch can ride through, on which nothing should be spent."""
        losses, units = self._losses(network), network.units
        most = np.zeros((2, len(units)))
        for k, unit in enumerate(unit.rated or unit for unit in units):
            most[:, k] = -UTMOST * unit.rating, UTMOST * unit.rating
            if unit.control is not Control.FORMING:
                most[:, k] = 0 if unit.control is Control.STIFF else (unit.p_min, min(unit.p_max, network.available[k]))
            elif governor := unit.forming.swing.governor:
                most[:, k] = most[:, k].clip(governor.valve_min, governor.valve_max)
        lowest, highest = most.clip(-UNLIMITED, UNLIMITED) @ ~losses.lost.T
        demand = network.loads.s.real.sum() + losses.demand.real
        formed = (~losses.lost[:, network.units_with(Control.FORMING)]).any(axis=1)
        chosen = np.flatnonzero(formed & (lowest <= demand) & (demand <= highest))
        return replace(self, floors=tuple((losses.names[k], 0.0) for k in chosen))

    def on_droop_alone(self, network: Network) -> "Reserve":
        """The part that is not spare: to ride through each loss that the site file's own setpoints ride through."""
        attainable = self.attainable(network)
        try:
            point = settle(network, as_available(network, default_setpoints(network)))
        except NoEquilibriumError:
            return replace(self, floors=())
        levels = attainable._levels(point)
        return replace(self, floors=tuple((name, min(-SPARE, at)) for name, at in levels.items() if at > -2 * SPARE))

    def shortfall(self, point: OperatingPoint) -> float:
        """How far the worst loss is under its floor."""
        floors = dict(self.floors or ())
        return max([0.0, *(floors.get(name, 0.0) - level for name, level in self._levels(point).items())])

    def _levels(self, point: OperatingPoint) -> dict[str, float]:
        losses = self._losses(point.network)
        levels = self._rows(point, losses, point.x).min(axis=-1).tolist() if losses.names else []
        return dict(zip(losses.names, levels, strict=True))

    def _losses(self, network: Network) -> _Losses:
        units, stiff, found = network.units, network.units_with(Control.STIFF), dict[str, tuple[list[int], complex]]()
        if network.units_with(Control.FORMING) and not network.units_with(Control.SLACK) and len(stiff) <= 1:
            largest = sorted(range(len(units)), key=lambda k: -units[k].rating)
            found = {f"the loss of {units[k].name}": ([k], 0j) for k in stiff or largest}
            found = found if stiff else self._steps(network) | found
        lost = np.zeros((len(found), len(units)), dtype=bool)
        for row, (gone, _) in zip(lost, found.values(), strict=True):
            row[gone] = True
        losses = _Losses(list(found), lost, np.array([demand for _, demand in found.values()], dtype=complex))
        if self.floors is None:
            return losses
        return losses.only(np.flatnonzero(np.isin(losses.names, list(dict(self.floors)))))

    def _steps(self, network: Network) -> dict[str, tuple[list[int], complex]]:
        """Of the sun and the load. A grid-following unit with no battery counts as PV."""
        loads, rated, found = network.loads, dict(self.fixed_pv), dict[str, tuple[list[int], complex]]()
        sunny, stored = np.isin(loads.names, list(rated)), {name for b in network.batteries for name in b.units}
        following = [k for k in network.units_with(Control.FOLLOWING) if network.units[k].name not in stored]
        given, full = -loads.s[sunny].sum(), network.weather.daylight * sum(rated.get(n, 0.0) for n in loads.names)
        if following or sunny.any():
            found["the PV falling to nothing"] = following, given
        free = (k for k in following if self.unattended or network.units[k].unreachable)
        clouded = sum(max((network.units[k].rated or network.units[k]).p_max - network.available[k], 0) for k in free)
        if (returning := max(full - given.real, 0) + clouded) > 0:
            found[PV_RETURNS] = [], -returning
        for way, sign in (("rise", 1), ("fall", -1)) if self.load_step else ():
            found[f"a {100 * self.load_step:g}% {way} of the load"] = [], sign * self.load_step * loads.s[~sunny].sum()
        return found

    def _bounds(self, network: Network) -> "list[_Bound]":
        return _limits(network, self.overload, self.frequency_tolerance)

    def _rows(self, point: OperatingPoint, losses: _Losses, x: Floats) -> Floats:
        current, p, vm, w = after(point.network, losses, x)
        values, bounds = np.concatenate([current, p, p, vm, vm, w, w], axis=-1), self._bounds(point.network)
        rows = (np.array([own.limit for own in bounds]) - values) / [own.scale for own in bounds]
        dark = losses.lost[:, point.network.units_with(Control.FORMING)].all(axis=1, keepdims=True)
        return np.where(dark, BLACKOUT, np.nan_to_num(rows, nan=1.0).clip(min=BLACKOUT / 2))

    def _case(self, network: Network, name: str, rows: Floats) -> Check:
        level, own = float(rows.min()), self._bounds(network)[int(rows.argmin())]
        fields: dict[str, Any] = {"name": "reserve", "passed": level >= 0, "event": name, "spare": level}
        if level == BLACKOUT:
            return Check(reason=f"after {name}, nothing would hold the voltage", **fields)
        value, limit = own.shown * (own.limit - level * own.scale), own.shown * own.limit
        unit = "% of its rated current" if own.unit == "%" else f" {own.unit}"
        how = f"reach {value:.4g}{unit}, past {limit:.4g}" if level > -1 else f"go far past {limit:.4g}{unit}"
        reason = f"after {name}, {own.element} would {how}" if level < 0 else None
        return Check(value=value, limit=limit, unit=own.unit, element=own.element, reason=reason, **fields)


@dataclass(frozen=True)
class _Bound:
    element: str
    limit: float
    scale: float  # of its row, negative for a lower limit
    unit: str
    shown: float  # `unit`s in one per unit


@per_structure
def _limits(network: Network, overload: float, band: float) -> list[_Bound]:
    units = [network.units[k] for k in network.units_with(Control.FORMING)]
    kva, hz = network.base_kva, network.frequency_hz
    units = [replace(own := unit.rated or unit, s_max=min(own.s_max, UNLIMITED)) for unit in units]
    sized = [(unit, (1 + overload) * unit.rating, overload * unit.rating) for unit in units]
    return [
        *(_Bound(u.name, most, most, "%", 100 / u.rating) for u, most, _ in sized),
        *(_Bound(u.name, min(u.p_max, u.rating) + more, most, "kW", kva) for u, most, more in sized),
        *(_Bound(u.name, max(min(u.p_min, 0), -u.rating) - more, -most, "kW", kva) for u, most, more in sized),
        *(_Bound(u.name, 1 + way * VOLTAGE_BAND, way / 2, "pu", 1.0) for way in (1, -1) for u in units),
        *(_Bound("the island", 1 + way * band, way * band, "Hz", hz) for way in (1, -1)),
    ]


def after(network: Network, losses: _Losses, x: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """After each loss: each grid-forming unit's highest current, settled power and voltage, and the furthest frequency.

    Reactive power is shared by the units' transient reactances and voltage droops. A unit that is lost has NaN.
    """
    at, forming, x = layout(network), network.units_with(Control.FORMING), x[..., None, :]
    p, q, units = x[..., at.p], x[..., at.q], [network.units[k] for k in forming]
    running, step = ~losses.lost[:, forming], ((p + 1j * q) * losses.lost).sum(axis=-1) + losses.demand
    p, q, m, n = (x[..., part.start + np.array(forming)] for part in (at.p, at.q, at.m, at.n))
    vm, exponents = x[..., [at.vm.start + unit.node for unit in units]], [unit.voltage_exponent for unit in units]
    terminal = np.abs(vm + np.array([unit.coupling for unit in units]) * (p - 1j * q) / vm)
    for k, unit in enumerate(units):
        n[..., k] = unit.forming.voltage_droop(q[..., k], terminal[..., k], n[..., k])
    stiffness = running / (n + np.array([abs(u.coupling + 1j * u.forming.swing.reactance) for u in units]) + NUDGE)
    sag = (step.imag / (stiffness.sum(axis=-1) + NUDGE))[..., None]
    # Impedance loads follow the voltage, but only where that makes the step larger is it counted on.
    follow = -2 * sag[..., 0] * network.loads.s.real[network.loads.impedance].sum()
    demand = step.real + np.sign(step.real) * np.clip(np.sign(step.real) * follow, 0, np.abs(step.real))
    if any(exponents):  # such a unit gives less as its terminal voltage falls, and has a steeper droop
        fallen = (terminal - n * stiffness * sag).clip(min=0.5)
        left = p * (fallen / terminal) ** exponents
        p, m, demand = left, m / fallen**exponents, demand + (p - left).sum(axis=-1)
    moved = response(units, p, m, running, demand)
    vm = vm - sag - 2 * np.maximum(sag, 0) ** 2  # other loads draw more current as the voltage falls
    current = np.hypot(p + moved.peak, q + stiffness * sag) / vm.clip(0.5, 1.0)
    there, w = np.where(running, 1.0, np.nan), (x[..., at.w.start] + moved.w)[..., None]
    return there * current, there * (p + moved.settled), there * vm, w


@lru_cache(4)
def _cuts(reserve: Reserve, point: OperatingPoint) -> dict[str, Cuts]:
    """By finite differences, all at once, since the model is a few small arrays."""
    network, at, losses = point.network, layout(point.network), reserve._losses(point.network)
    if not (losses := losses.only(np.arange(min(len(losses.names), MOST_LOSSES)))).names:
        return {}
    nodes = [at.vm.start + network.units[k].node for k in network.units_with(Control.FORMING)]
    decided = [at.m.start + k for k, unit in enumerate(network.units) if unit.m_range]
    decided += [at.n.start + k for k, unit in enumerate(network.units) if unit.n_range]
    moved = np.unique([*nodes, *range(at.p.start, at.w.stop), *decided])
    nudges = NUDGE * np.where(moved >= at.m.start, np.maximum(point.x[moved], 1e-3), 1.0)
    x = np.tile(point.x, (1 + len(moved), 1))
    x[1 + np.arange(len(moved)), moved] += nudges
    found = {}
    for name, rows in zip(losses.names, reserve._rows(point, losses, x).swapaxes(0, 1), strict=True):
        rows = rows[:, np.argsort(rows[0])[:ROWS]]
        gradients = np.zeros((rows.shape[1], len(point.x)))
        gradients[:, moved] = (rows[1:] - rows[0]).T / nudges
        found[name] = Cuts(rows[0], gradients)
    return found
