"""From a record back to the site and the scan that its cycle had."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from gridkeel.errors import GridkeelError, SiteError, quoted
from gridkeel.gate.device_state import DeviceState
from gridkeel.site import Site
from gridkeel.sitefile.loading import build_site
from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.fleet import Fleet, Reading, Snapshot
from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_drivers.protocols import DEFAULT_PROTOCOL, device_class
from gridkeel_drivers.rounding import Rounding
from gridkeel_drivers.signals import STATES, element_of, is_setting, quantity_of
from gridkeel_drivers.wiring import elements_of
from gridkeel_service.records import good_values
from gridkeel_service.replay.archive import StoredCycle, StoredSite
from gridkeel_service.scada.data_quality import QualityFilter, Readings
from gridkeel_service.scada.scan import Scan
from gridkeel_service.store.history import named_files
from gridkeel_service.store.inputs import StoredBelief

NO_FORECAST = "replay reads no forecast"


def site_of(stored: StoredSite, others: Sequence[Path], notes: list[str]) -> Site:
    """Build the site from its stored document. Doubts about the files that it names are added to `notes`.

    Those files are looked for where they were, and in the folders `others`.
    """
    document, kept = dict(stored.document), stored.files or {}
    folders = list(dict.fromkeys([*([stored.path.parent] if stored.path else []), *others]))
    found = {folder: named_files(document, folder) for folder in folders}
    folder = max(folders, key=lambda own: (len(found[own].items() & kept.items()), len(found[own])))
    changed = []
    for name in filter(None, map(document["grid"].get, ("file", "dyr"))):
        if name not in found[folder]:
            raise GridkeelError(
                f"the site's file {quoted(name)} is missing, and the history keeps only its digest: "
                f"put it in {' or '.join(map(str, folders))}"
            )
        if name not in kept:
            notes.append(f"The record does not say whether {folder / name} is still as it was.")
        elif kept[name] != found[folder][name]:
            changed.append(f"{folder / name} has changed since this cycle. Restore it for a true replay.")
    notes += changed
    if document.get("forecast", {}).get("file"):  # what it said is in the record, and today's may not even load
        document["forecast"] = {**document["forecast"], "file": NO_FORECAST}
    try:
        return build_site(folder / (stored.path.name if stored.path else "site.toml"), document)
    except SiteError as error:
        raise GridkeelError("\n".join([*changed, f"the stored site cannot be built: {error}"])) from error


def rounding_of(site: Site, notes: list[str]) -> Rounding:
    """How the site's devices round settings. Links connect on their first read, and these are never read."""

    async def of_links() -> Rounding:
        elements, context = elements_of(site), {"folder": site.path.parent}
        devices = [
            device_class(table.get("protocol", DEFAULT_PROTOCOL)).model_validate(table, context=context)
            for table in site.document.get("device", ())
        ]
        return Fleet(devices or [*default_devices(elements)], elements).rounding

    try:
        return asyncio.run(of_links())
    except (ValidationError, DriverError, OSError):
        notes.append("The site's devices cannot be described here, so the solve does not round as they do.")
        return Rounding({})


def scan_of(stored: StoredCycle, rounding: Rounding) -> Scan:
    """The scan that a stored cycle worked from."""
    inputs = stored.inputs
    readings = {signal: Reading(*fields) for signal, fields in inputs.readings.items()}
    snapshot = Snapshot(stored.dispatch.time.timestamp(), readings, inputs.faults)
    was = inputs.belief or _infer_belief(stored, snapshot)
    values = {s: value for s, value in good_values(snapshot).items() if s not in was.ignored} | was.stand_ins
    settings = [signal for signal in filter(is_setting, values) if signal not in inputs.fixed]
    writable = {device: [s for s in settings if element_of(s) in units] for device, units in was.writable.items()}
    present = {signal: values[signal] for own in writable.values() for signal in own} | inputs.fixed
    unread = frozenset(was.pinned), frozenset(was.never_read)
    devices = DeviceState(present, writable, was.alternatives, rounding.as_stored, *unread, was.awaited)
    usable = Readings(values, was.ignored, was.newly_invalid, frozenset(filter(is_setting, was.stand_ins)))
    return Scan(snapshot, usable, devices)


def _infer_belief(stored: StoredCycle, snapshot: Snapshot) -> StoredBelief:
    """For a record of the first release, which shows the cycles before it only through its alarms and its outage."""
    inputs, screened = stored.inputs, QualityFilter().check(snapshot)
    frozen = {alarm.subject: "is frozen" for alarm in stored.dispatch.alarms if alarm.message.endswith(" is frozen")}
    out = {*inputs.outage.units, *inputs.outage.lines}
    states = {s: 0.0 for s in snapshot.readings if quantity_of(s) in STATES and element_of(s) in out}
    mapped = list(filter(is_setting, snapshot.readings))
    unreachable = {element_of(signal) for signal in mapped if signal in inputs.fixed}
    never_read = {element_of(signal) for signal in mapped if signal not in screened.values} - unreachable
    return StoredBelief(
        ignored=screened.ignored | frozen,
        stand_ins={s: v for s, v in (states | screened.values).items() if snapshot.readings[s].value is None},
        newly_invalid=[] if inputs.loads else screened.newly_invalid,
        writable={unit: [unit] for unit in map(element_of, mapped) if unit not in unreachable | never_read},
        pinned=sorted(unreachable),
        never_read=sorted(never_read),
    )
