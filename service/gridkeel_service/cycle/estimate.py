"""The estimate stage: from a view of the plant to the islands that can be dispatched, and why the others cannot."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from gridkeel.errors import EstimationError, GridkeelError, quoted
from gridkeel.estimation import estimate, outage_of
from gridkeel.gate.emergency_limits import with_unreachable
from gridkeel.margins import Margin
from gridkeel.network.model import Control, Market, Network
from gridkeel.network.topology import Outage, islands
from gridkeel.result import Record
from gridkeel.site import Site
from gridkeel.voltvar.curves import curve_units
from gridkeel_service.scada.device_io import View, device_faults, some


class Alarm(Record):
    """Something that is wrong now.

    `kind` is device, reading, unit, model, forecast, plan, certificate, settings, store, clock, write, watchdog,
    blackout, limit or override.
    """

    kind: str
    subject: str
    message: str


@dataclass
class Situation:
    outage: Outage
    networks: list[Network] = field(default_factory=list)
    without_overrides: list[Network] = field(default_factory=list)
    limits: list[tuple[Margin, ...]] = field(default_factory=list)  # the margins that the plan adds to each island
    held: list[str] = field(default_factory=list)  # the reason for each island that cannot be dispatched
    alarms: list[Alarm] = field(default_factory=list)
    split: bool = False
    market: Market | None = None  # the forecast's prices now

    def about(self, island: Network, reason: str) -> str:
        clause = reason[0].lower() + reason[1:] if reason.startswith(("No ", "The ")) else reason
        return f"on the island of bus {quoted(island.nodes.names[0])}, {clause}" if self.split else reason

    def alarm(self, kind: str, subject: str, message: str) -> None:
        self.alarms.append(Alarm(kind=kind, subject=subject, message=message))


def observed(site: Site, view: View) -> Situation:
    """What shows without a model: the outage, the alarms, and any reason to wait."""
    situation = Situation(outage_of(site.network, view.readings.values))
    for device, reason in view.snapshot.faults.items():
        situation.alarm("device", device, device_faults({device: reason}))
    for signal, reason in view.readings.ignored.items():
        situation.alarm("reading", signal, f"{signal} {reason}")
    for name in sorted(
        situation.outage.units - {unit.name for unit in curve_units(site.network)}
    ):  # those stop at night
        situation.alarm("unit", name, f"{name} is out")
    if wait := _reason_to_wait(view):
        situation.held.append(wait)
    return situation


def assess(site: Site, view: View, available: Mapping[str, float]) -> Situation:
    """`available` is the power that earlier cycles found some units to have, in per unit."""
    if (situation := observed(site, view)).held:
        return situation
    parts = [island.network for island in islands(site.network, situation.outage)]
    situation.split = len(parts) > 1
    for island in parts:
        try:
            situation.networks += _estimated(site, island, view, available, situation)
        except GridkeelError as error:
            situation.held.append(situation.about(island, str(error)))
            if isinstance(error, EstimationError):
                situation.alarm("model", island.nodes.names[0], situation.held[-1])
    if not (situation.networks or situation.held):
        situation.held.append("no unit that takes setpoints is running")
    return situation


def _reason_to_wait(view: View) -> str | None:
    faults = view.snapshot.faults
    if awaited := view.belief.awaited:
        unread = device_faults({device: faults.get(device, "no answer") for device in awaited})
        return f"the outcome of a write is unknown until it is read back ({unread})"
    # A reading that has just gone bad may be the first sign of more. If it stays so, the estimate does without it.
    if invalid := view.readings.newly_invalid:
        return device_faults(faults) or some([f"{signal} is not a number" for signal in invalid])
    return None


def _estimated(
    site: Site, island: Network, view: View, available: Mapping[str, float], situation: Situation
) -> list[Network]:
    """The island as it is now, or nothing if it has no unit to dispatch."""
    belief, commanded = view.belief, {unit.name for unit in island.units if unit.control is not Control.STIFF}
    if not commanded:
        return []
    if commanded <= belief.pinned | belief.never_read:
        raise GridkeelError(device_faults(view.snapshot.faults) or "no unit can be read")
    if unknown := sorted(commanded & belief.never_read):
        raise GridkeelError(
            f"the settings of {unknown[0]} have never been read ({device_faults(view.snapshot.faults)})"
        )
    found = estimate(island, view.readings.values, belief.present, site.estimation, available)
    for signal, reason in found.ignored.items():
        situation.alarm("reading", signal, f"{signal} {reason}")
    return [with_unreachable(found.network, frozenset(commanded & belief.pinned), site.emergency)]
