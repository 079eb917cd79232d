"""What units revert to when their watchdogs run out. It may have to last, so it is near to droop alone."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridkeel.errors import NoEquilibriumError
from gridkeel.gate.emergency_limits import Basis
from gridkeel.gate.verify import passes
from gridkeel.gate.write_order import WriteOrder, same_direction_changes
from gridkeel.margins import Margin
from gridkeel.margins.charge import overruns
from gridkeel.margins.reserve import ALIKE, Reserve
from gridkeel.network.model import Control, Network
from gridkeel.numerics.arrays import Floats
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.setpoints import (
    Settings,
    between,
    default_setpoints,
    from_settings,
    overridden_signals,
    quantity_of,
    to_settings,
)

TOWARDS_DEFAULTS = (0.5, 0.25)
RESTING = 0.05  # of a battery's rating


@dataclass(frozen=True)
class Fallbacks:
    """The choice for one island, whose devices are about to hold `end`."""

    network: Network
    margins: Sequence[Margin]
    reserve: Reserve | None
    order: WriteOrder
    stored: Callable[[Settings], Settings]  # the settings that the watchdogs revert, as their registers hold them
    end: Settings

    def choose(self, in_force: Settings | None, goal: Settings, basis: Basis) -> tuple[Settings, Basis]:
        """The island's settings with all units reverted to the best fallback, and the basis on which they may stand.

        `in_force` is the present fallback, `goal` the dispatch that the cycle heads for, and `basis` that of `end`. A
        fallback that passes the gate in full is preferred to one that is only inside the emergency limits.
        """
        stored = {f"{name}.p_set_kw" for battery in self.network.batteries for name in battery.units}
        # What an operator has set stays, but for a battery's power, which cannot last.
        overrides, tried = {name: goal[name] for name in overridden_signals(self.network) if name not in stored}, []
        for candidate in self._candidates(in_force, goal):
            reverted = {**self.end, **self.stored({**candidate, **overrides})}
            if reverted in tried or not self._lasts(reverted):
                continue
            tried.append(reverted)
            verified = reverted == self.end and basis == "limits"
            if (verified or passes(self.network, self.margins, reverted)) and self._safe_in_part(reverted):
                return reverted, "limits"
        for reverted in tried:
            if self.order.margin_of(reverted).margin >= 0 and self._safe_in_part(reverted):
                return reverted, "emergency-limits"
        if self._rests(self._settled(self.end)):
            return self.end, basis
        # No limit is worth running a battery into its protection while nobody is watching.
        margin_of = self.order.margin_of
        stable = [own for own in tried if all(margin_of(state).stable for state in (own, *self._in_part(own)))]
        return (max(stable, key=lambda own: margin_of(own).margin), "resting") if stable else (self.end, basis)

    def _candidates(self, in_force: Settings | None, goal: Settings) -> Iterator[Settings]:
        own = to_settings(self.network, default_setpoints(self.network))
        yield from filter(None, (in_force, own))
        # Where the voltages cannot go all the way back, active power can still be shared as on droop alone.
        active = {name: value for name, value in own.items() if quantity_of(name) == "p_set_kw"}
        yield from ({**between(self.end, own, part), **active} for part in TOWARDS_DEFAULTS)
        if self.network.batteries:
            yield self._with_batteries_idle(goal)
        yield from (between(self.end, own, part) for part in TOWARDS_DEFAULTS)
        yield from (goal, self.end)

    def _with_batteries_idle(self, settings: Settings) -> Settings:
        """On an island, the other grid-forming units share what the batteries gave."""
        network, stored = self.network, {name for battery in self.network.batteries for name in battery.units}
        idle = {f"{unit.name}.p_set_kw": 0.0 for unit in network.units if unit.name in stored and not unit.unreachable}
        others = (u for u in network.units if u.control is Control.FORMING and not (u.name in stored or u.unreachable))
        responses = {unit.name: float(unit.forming.frequency_response(unit.m)) for unit in others}
        shares = {f"{name}.p_set_kw": response for name, response in responses.items() if network.islanded}
        each = sum(settings[name] for name in idle) / (sum(shares.values()) or np.inf)
        return {**settings, **idle, **{name: settings[name] + share * each for name, share in shares.items()}}

    def _lasts(self, settings: Settings) -> bool:
        """It works no battery harder than droop alone does, and rides through every loss that that would."""
        if not (self.network.batteries or self.reserve):
            return True
        if not ((point := self._settled(settings)) and self._rests(point)):
            return False
        return self._reserve_on_droop is None or self._reserve_on_droop.shortfall(point) <= ALIKE

    def _settled(self, settings: Settings) -> OperatingPoint | None:
        with suppress(NoEquilibriumError):
            return settle(self.network, from_settings(self.network, settings))
        return None

    def _rests(self, point: OperatingPoint | None) -> bool:
        if point is None:
            return False
        light = (self._battery_loads(point) <= self._loads_on_droop + RESTING).all()
        return bool(light and not overruns(self.margins, point))

    def _battery_loads(self, point: OperatingPoint) -> Floats:
        """The power of each reachable battery, as a part of its rating."""
        units, groups = self.network.units, map(self.network.units_of, self.network.batteries)
        free = (own for own in groups if not any(units[k].unreachable for k in own))
        return np.array([abs(point.s.real[own].sum()) / sum(units[k].rating for k in own) for own in free])

    @cached_property
    def _loads_on_droop(self) -> Floats | float:
        return self._battery_loads(point) if (point := self._settled({})) else 0.0

    @cached_property
    def _reserve_on_droop(self) -> Reserve | None:
        return replace(self.reserve, unattended=True).on_droop_alone(self.network) if self.reserve else None

    def _safe_in_part(self, reverted: Settings) -> bool:
        margin_of = self.order.margin_of
        return not any(margin_of(state).worse_than(margin_of(self.end)) for state in self._in_part(reverted))

    def _in_part(self, reverted: Settings) -> list[Settings]:
        """The states with any one group reverted, and with all those whose reverting pushes the same way."""
        order, end = self.order, self.end
        changes = [{name: reverted[name] for name in own} for own in order.devices.values()]
        singles = [order.switched(end, group, reverted) for group in order.changing(end, reverted)]
        return [*singles, *({**end, **together} for together in same_direction_changes(end, changes))]
