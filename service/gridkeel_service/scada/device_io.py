"""The devices as the cycle sees them. `Field.apply` is the only way to a write, and it takes only the gate's word."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from time import perf_counter
from typing import Literal

from gridkeel.gate.transition import DeviceState, Transition, require_margins
from gridkeel.powerflow.setpoints import Settings, default_setpoints, to_settings
from gridkeel.site import Site
from gridkeel_drivers.errors import EncodingError, LinkError
from gridkeel_drivers.fleet import Fleet, Snapshot
from gridkeel_drivers.rounding import Rounding
from gridkeel_drivers.signals import Role, is_state, owners
from gridkeel_drivers.wiring import Wiring
from gridkeel_service.scada.data_quality import Screen, Screened
from gridkeel_service.scada.device_state import Belief, Ledger

NAMED = 2

# none: nothing took effect on any device. unconfirmed: some or all of it may have. confirmed: all read back as sent.
Write = Literal["none", "unconfirmed", "confirmed"]


@dataclass(frozen=True)
class Storage:
    """What the devices would hold if told these settings. It can be sent to the solver's process."""

    rounding: Rounding
    fixed: Settings  # what cannot be written stays as it is, whatever a solver says

    def as_stored(self, settings: Settings) -> Settings:
        stored = self.rounding.as_stored({name: value for name, value in settings.items() if name not in self.fixed})
        return {name: self.fixed[name] if name in self.fixed else stored[name] for name in settings}

    def nearest(self, settings: Settings) -> Settings:
        """The same, but settings that do not fit come back as they are, for the cycle to refuse by name."""
        try:
            return self.as_stored(settings)
        except EncodingError:
            return settings


@dataclass(frozen=True)
class View:
    """One frozen look at the plant."""

    snapshot: Snapshot
    readings: Screened
    belief: Belief
    storage: Storage
    at: float = 0.0  # when the read began, on the monotonic clock

    @property
    def holdings(self) -> DeviceState:
        return DeviceState(self.belief.present, self.belief.writable, self.belief.alternatives, self.storage.as_stored)


@dataclass
class Applied:
    write: Write = "none"
    problems: dict[str, str] = field(default_factory=dict)  # by device, why it did not take its settings
    unrenewed: dict[str, str] = field(default_factory=dict)  # by device, why its heartbeat failed
    changed: list[str] = field(default_factory=list)  # how the plant's states differ from the view's
    write_s: float = 0.0
    confirm_s: float = 0.0

    @property
    def reason(self) -> str | None:
        """What fell short, if anything did."""
        if why := some(self.changed) or device_faults(self.problems):
            return f"{'Nothing written' if self.write == 'none' else 'Written but not confirmed'}: {why}."
        return f"Not renewed: {device_faults(self.unrenewed)}." if self.unrenewed else None


class Field:
    def __init__(
        self,
        wiring: Wiring,
        validity_s: float,
        monotonic: Callable[[], float],
        permit: Callable[[], None],
    ) -> None:
        self._now, self._leads = monotonic, permit
        self._writing: tuple[View, float] | None = None  # from these readings, which may get this old
        self._fleet = Fleet(wiring.devices, wiring.elements, monotonic=monotonic, permit=self._permit)
        self._ledger, self._screen = Ledger(self._fleet.settings, validity_s), Screen()
        self.links, self.settings = self._fleet.links, self._fleet.settings
        known = owners(wiring.elements)
        self.signals = [signal for device in wiring.devices for signal in device.signals(known)]
        # No design rests on whether an inverter on curves runs: the sun starts and stops it.
        self._states = {
            signal: device.name
            for device in wiring.devices
            for signal in device.signals(known)
            if is_state(signal) and known[signal].role is not Role.CURVES
        }
        self.adopt(wiring.site, validity_s)

    def adopt(self, site: Site, validity_s: float) -> None:
        """Go on with the same devices under another version of the site."""
        network, self._margins = site.network, site.margins
        wired, self._ledger.patience_s = {name for own in self._fleet.settings.values() for name in own}, validity_s
        self._unwired = {
            k: value for k, value in to_settings(network, default_setpoints(network)).items() if k not in wired
        }

    async def start(self) -> None:
        await self._fleet.start()

    async def read(self) -> View:
        began, snapshot = self._now(), await self._fleet.read()
        readings = self._screen.sift(snapshot)
        self._ledger.observe(readings.values, self._now())
        belief = self._ledger.belief(self._now())
        belief.present |= self._unwired
        writable = {name for signals in belief.writable.values() for name in signals}
        fixed = {name: value for name, value in belief.present.items() if name not in writable}
        return View(snapshot, readings, belief, Storage(self._fleet.rounding, fixed), began)

    async def peek(self) -> Snapshot:
        """A read between cycles, which neither the screening nor the ledger sees."""
        return await self._fleet.read()

    @property
    def unconfirmed(self) -> list[str]:
        """The devices whose last write has an unknown outcome."""
        return self._ledger.unconfirmed

    def lapsed(self) -> set[str]:
        """The units whose watchdogs have run out."""
        return self._ledger.lapsed(self._now())

    def age_s(self, view: View) -> float:
        return self._now() - view.at

    def _permit(self) -> None:
        """Before each write leaves, since the service can stand still between any two."""
        self._leads()
        if self._writing and (age_s := self.age_s(self._writing[0])) > self._writing[1]:
            raise LinkError(f"its readings had become {age_s:.0f} s old")

    async def apply(self, move: Transition, view: View, oldest_s: float = math.inf) -> Applied:
        """Take the steps in order, then send the heartbeats.

        It stops at a step that is not confirmed, once `view` is `oldest_s` old, or if a breaker or unit has switched.
        """
        if type(move) is not Transition:
            raise TypeError(f"only the gate's Move can be written, not a {type(move).__name__}")
        require_margins(self._margins, move.margins)
        self._writing = view, oldest_s
        try:
            return await self._take_steps(move, view)
        finally:
            self._writing = None

    async def _take_steps(self, move: Transition, view: View) -> Applied:
        outcome = Applied()
        held = {name: value for name, value in view.belief.present.items() if name not in view.readings.presumed}
        for step in move.steps:
            if await self._has_switched(view, outcome):
                return outcome
            report = await self._fleet.write(step.settings, step.waves, held)
            self._ledger.wrote(step.settings, report.done, report.unknown, self._now())
            outcome.write_s, outcome.confirm_s = outcome.write_s + report.write_s, outcome.confirm_s + report.confirm_s
            if not report.confirmed:
                touched = report.touched or outcome.write == "confirmed"
                outcome.write, outcome.problems = "unconfirmed" if touched else "none", dict(report.problems)
                return outcome
            outcome.write = "confirmed"
            held |= step.settings
        if move.renewed and not move.steps and await self._has_switched(view, outcome):
            return outcome
        outcome.unrenewed = await self._fleet.heartbeat(move.renewed)
        self._ledger.renewed(move.renewed, outcome.unrenewed, self._now())
        self._ledger.dispatched(move.result.units.keys() - view.belief.pinned)
        return outcome

    async def _has_switched(self, view: View, outcome: Applied) -> bool:
        """Read again the states that `view` has, past the screening and the ledger, and note changes in `outcome`."""
        started = perf_counter()
        before = {signal: value for signal, value in good_values(view.snapshot).items() if signal in self._states}
        snapshot = await self._fleet.read_states({self._states[signal] for signal in before})
        outcome.write_s += perf_counter() - started
        for signal, was in before.items():
            if (value := snapshot.readings[signal].value) is None:
                device = self._states[signal]
                outcome.problems[device] = snapshot.faults.get(device, f"{signal} can no longer be read")
            elif value != was:
                outcome.changed.append(f"{signal} went from {was:g} to {value:g} after the plant was read")
        if (switched := bool(outcome.changed or outcome.problems)) and outcome.write == "confirmed":
            outcome.write = "unconfirmed"  # only the earlier steps are in force
        return switched

    async def close(self) -> None:
        await self._fleet.close()


def good_values(snapshot: Snapshot) -> dict[str, float]:
    return {signal: reading.value for signal, reading in snapshot.readings.items() if reading.value is not None}


def some(problems: list[str]) -> str:
    return "; ".join(problems[:NAMED]) + (f"; and {len(problems) - NAMED} more" if len(problems) > NAMED else "")


def device_faults(faults: Mapping[str, str]) -> str:
    return some([f'device "{name}": {reason}' for name, reason in faults.items()])
