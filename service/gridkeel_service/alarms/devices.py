"""Alarms on devices and their readings: lost links, bad values, lapsed watchdogs and unconfirmed writes."""

from collections.abc import Iterator, Mapping

from gridkeel.network.model import Network
from gridkeel.network.topology import Outage
from gridkeel.voltvar.curves import curve_units
from gridkeel_service.records import Alarm, device_faults, summarise
from gridkeel_service.scada.device_io import DeviceIO, WriteResult
from gridkeel_service.scada.scan import Scan


def scan_alarms(network: Network, scan: Scan, outage: Outage) -> Iterator[Alarm]:
    """One for each device that cannot be read, each reading that is left out, and each unit that is out."""
    for device, reason in scan.snapshot.faults.items():
        yield Alarm(kind="device", subject=device, message=device_faults({device: reason}))
    yield from reading_alarms(scan.readings.ignored)
    for name in sorted(outage.units - {unit.name for unit in curve_units(network)}):  # those stop at night
        yield Alarm(kind="unit", subject=name, message=f"{name} is out")


def reading_alarms(ignored: Mapping[str, str]) -> list[Alarm]:
    """One for each of these signals, with the reason why it is not used."""
    return [Alarm(kind="reading", subject=signal, message=f"{signal} {reason}") for signal, reason in ignored.items()]


def settings_alarms(devices: DeviceIO, outage: Outage) -> Iterator[Alarm]:
    """One for each device whose settings are in doubt, and each running unit that has reverted to its fallback."""
    for device in devices.unconfirmed:
        message = device_faults({device: "a write was not confirmed, and it has not been read back since"})
        yield Alarm(kind="write", subject=device, message=message)
    for unit in sorted(devices.lapsed() - outage.units):
        message = f"the watchdog of {unit} has run out, so it is on its fallback"
        yield Alarm(kind="watchdog", subject=unit, message=message)


def write_alarms(result: WriteResult) -> Iterator[Alarm]:
    """One for each way in which a write fell short."""
    for what, faults in ("write", result.problems), ("heartbeat", result.unrenewed):
        for device, why in faults.items():
            message = device_faults({device: f"a {what} was not confirmed: {why}"})
            yield Alarm(kind="write", subject=device, message=message)
    if result.write == "unconfirmed" and not result.problems:
        yield Alarm(kind="write", subject="service", message=f"a write stopped half-way: {summarise(result.changed)}")
