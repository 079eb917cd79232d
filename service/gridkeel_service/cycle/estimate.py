"""The estimate stage: from a scan to the islands that can be dispatched, and why the others cannot."""

from collections.abc import Mapping
from dataclasses import replace

from gridkeel.errors import EstimationError, GridkeelError
from gridkeel.estimation import Estimate, estimate, outage_of
from gridkeel.gate.emergency_limits import with_unreachable
from gridkeel.gate.refusal import Refusal
from gridkeel.network.model import Control, Network
from gridkeel.network.topology import islands
from gridkeel.opf.overrides import Override, idle_overrides, overridden, switch_off_margins
from gridkeel.site import Site
from gridkeel_service.alarms.devices import reading_alarms, scan_alarms
from gridkeel_service.cycle.stage_types import StateEstimate
from gridkeel_service.records import Alarm, device_faults, summarise
from gridkeel_service.scada.scan import Scan
from gridkeel_service.workers.jobs import Island


def observe(site: Site, scan: Scan) -> StateEstimate:
    """What shows without a model: the outage, the alarms, and any reason to wait."""
    outage, wait = outage_of(site.network, scan.readings.values), _reason_to_wait(scan)
    alarms = tuple(scan_alarms(site.network, scan, outage))
    return StateEstimate(scan, outage, alarms, (wait.reason,) if wait else (), wait)


def estimate_islands(site: Site, scan: Scan, available: Mapping[str, float]) -> StateEstimate:
    """Each island with its loads estimated. `available` is what earlier cycles found some units to have, per unit."""
    state = replace(observe(site, scan), available=available)
    if state.refusal:
        return state
    parts = [island.network for island in islands(site.network, state.outage)]
    state, found, skipped, alarms = replace(state, split=len(parts) > 1), [], [], list(state.alarms)
    for part in parts:
        if not (commanded := {unit.name for unit in part.units if unit.control is not Control.STIFF}):
            continue
        try:
            own = _estimated(site, part, commanded, scan, available)
        except GridkeelError as error:
            skipped.append(state.about(part, str(error)))
            if isinstance(error, EstimationError):
                alarms.append(Alarm(kind="model", subject=part.nodes.names[0], message=skipped[-1]))
        else:
            alarms += reading_alarms(own.ignored)
            found.append(Island(with_unreachable(own.network, scan.devices.unreachable & commanded, site.emergency)))
    if not (found or skipped):
        skipped.append("no unit that takes setpoints is running")
    refusal = None if found else Refusal(summarise(skipped))
    return replace(state, alarms=tuple(alarms), skipped=tuple(skipped), refusal=refusal, islands=tuple(found))


def apply_overrides(site: Site, state: StateEstimate, overrides: Mapping[str, Override]) -> StateEstimate:
    """The islands under the operators' overrides, each with the margins that those add."""
    alarms = list(state.alarms)
    for island in state.islands:
        idle = idle_overrides(island.network, overrides, island.charge_limits)
        overrides = {**overrides, **idle}
        for name in idle:
            message = f"{name} is kept idle, as its override would pass its limits of charge"
            alarms.append(Alarm(kind="override", subject=name, message=message))

    def under_overrides(island: Island) -> Island:
        network = overridden(island.network, overrides)
        added = tuple(switch_off_margins(network, overrides, site.margins))
        return replace(island, network=network, without_overrides=island.network, override_margins=added)

    return replace(state, islands=tuple(map(under_overrides, state.islands)), alarms=tuple(alarms))


def _reason_to_wait(scan: Scan) -> Refusal | None:
    faults = scan.snapshot.faults
    if awaited := scan.devices.awaited:
        unread = device_faults({device: faults.get(device, "no answer") for device in awaited})
        return Refusal(f"the outcome of a write is unknown until it is read back ({unread})")
    # A reading that has just gone bad may be the first sign of more. If it stays so, the estimate does without it.
    if invalid := scan.readings.newly_invalid:
        return Refusal(device_faults(faults) or summarise([f"{signal} is not a number" for signal in invalid]))
    return None


def _estimated(site: Site, island: Network, units: set[str], scan: Scan, available: Mapping[str, float]) -> Estimate:
    devices, faults = scan.devices, device_faults(scan.snapshot.faults)
    if units <= devices.unreachable | devices.never_read:
        raise GridkeelError(faults or "no unit can be read")
    if unknown := sorted(units & devices.never_read):
        raise GridkeelError(f"the settings of {unknown[0]} have never been read ({faults})")
    return estimate(island, scan.readings.values, devices.present, site.estimation, available)
