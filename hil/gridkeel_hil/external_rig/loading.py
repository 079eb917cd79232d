"""From a rig file to the devices that a scenario is to use, and the point for each of its events."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from pydantic import ValidationError

from gridkeel.errors import GridkeelError, SiteError, quoted
from gridkeel.files.toml import read_document
from gridkeel.sitefile.problems import explain
from gridkeel_drivers.checks import check_devices
from gridkeel_drivers.event_points.base import EventPoint
from gridkeel_drivers.event_points.overlap import overlaps
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.opcua.config import OpcUaDevice, identifier_of
from gridkeel_drivers.signals import owners
from gridkeel_drivers.wiring import Wiring, load_wiring
from gridkeel_hil.events.disturbances import Disturbance
from gridkeel_hil.events.targets import Targets
from gridkeel_hil.external_rig.points import Kind, levels_of, reach_of
from gridkeel_hil.external_rig.schema import DeviceSection, PointSection, RigFile
from gridkeel_hil.scenarios.loading import site_beside

_TO_START = "`gridkeel export SITE rig` writes one to start from"


@dataclass(frozen=True, eq=False)
class MappedEvent:
    section: PointSection
    point: EventPoint
    reach: frozenset[str]  # the plant's names for what it acts on

    def value(self, level: float) -> float:
        """The value to write for a level: a switch's or trigger's `on` or `off`, and otherwise the level itself."""
        return (self.section.on if level else self.section.off) if self.section.two_valued else level

    @property
    def where(self) -> str:
        """The start of a message about it, which names the device and the point."""
        return f"device {quoted(self.point.server.name)}: point {quoted(self.point.label)}"


@dataclass(frozen=True, eq=False)
class ExternalRig:
    path: Path
    file: RigFile
    wiring: Wiring  # the scenario's site, with the rig's devices
    targets: Targets
    points: dict[Kind, list[MappedEvent]]  # the widest first

    def writes(self, disturbance: Disturbance) -> list[tuple[MappedEvent, float]]:
        """The points and their levels, in order. Raises `GridkeelError` unless they do all of it and no more."""
        names, found = self.targets.check(disturbance), list[tuple[MappedEvent, float]]()
        for kind, level in levels_of(disturbance):
            left, before = set(names), len(found)
            for mapped in self.points.get(kind, ()):
                if mapped.reach <= left:
                    found.append((mapped, level))
                    left -= mapped.reach
            if left or len(found) == before:
                shown = ", ".join(quoted(name) for name in names if name in left)
                raise GridkeelError(f'no point has event = "{kind}"{shown and f" for {shown}"}')
        return found


def load_rig(path: Path, wiring: Wiring) -> ExternalRig:
    """For a scenario on `wiring`. It opens no connection. Raises `SiteError` with every problem found."""
    document = read_document(path, _TO_START)
    if "grid" in document or "duration_s" in document:
        raise SiteError(str(path), [f"this is not a rig file: {_TO_START}"])
    try:
        file = RigFile.model_validate(document)
    except ValidationError as error:
        raise SiteError(str(path), explain(error, RigFile, document)) from None
    wiring, problems = _rewired(path, file, wiring), list[str]()
    targets, known = Targets(wiring), owners(wiring.elements)
    found = [mapped for device in file.device for mapped in _mapped(device, path.parent, targets, problems)]
    written = {device.name: device.written_addresses(known) for device in wiring.devices}
    for mapped in found:
        if overlap := next(overlaps(mapped.point, written), None):
            problems.append(f"{mapped.where}: {overlap}, and only the gate may change settings (use another point)")
    if problems := [*problems, *_repeats(found)]:
        raise SiteError(str(path), problems)
    points: dict[Kind, list[MappedEvent]] = {}
    for mapped in sorted(found, key=lambda own: -len(own.reach)):
        points.setdefault(mapped.section.event, []).append(mapped)
    return ExternalRig(path, file, wiring, targets, points)


def _rewired(path: Path, file: RigFile, wiring: Wiring) -> Wiring:
    if file.site:
        wiring = replace(wiring, devices=load_wiring(site_beside(path, file.site)).devices)
        if problems := check_devices(wiring.devices, wiring.elements):
            raise SiteError(f"{path}: site {quoted(file.site)} does not fit the scenario's", problems)
    return wiring.on_loopback(file.plant_port) if file.plant_port else wiring


def _mapped(device: DeviceSection, folder: Path, targets: Targets, problems: list[str]) -> Iterator[MappedEvent]:
    place, keys = f"device {quoted(device.name)}", device.model_dump(exclude_unset=True) | {"points": ()}
    kind = OpcUaDevice if device.protocol == "opcua" else ModbusDevice
    try:
        server = kind.model_validate(keys, context={"folder": folder})
    except ValidationError as error:
        problems += [f"{place}: {problem}" for problem in explain(error, kind, keys)]
        return
    for section in device.points:
        label = " ".join(filter(None, [section.event, section.name]))
        point = EventPoint(label, server, section.address or 0, section.type, section.node or "", section.scale)
        try:
            yield MappedEvent(section, point, frozenset(reach_of(section.event, section.name, targets)))
        except GridkeelError as error:
            problems.append(f"{place}: point {quoted(label)}: {str(error).partition(': ')[2]}")


def _repeats(found: list[MappedEvent]) -> Iterator[str]:
    taken: dict[object, MappedEvent] = {}
    for mapped in found:
        point, server = mapped.point, mapped.point.server
        places: list[object] = [point.label]
        if isinstance(server, OpcUaDevice):
            places.append((server.url, server.namespace, identifier_of(point.node)))
        else:
            places += [(server.endpoint, address) for address in point.span.addresses]
        if other := next((taken[place] for place in places if place in taken), None):
            same = "is mapped twice" if other.point.label == point.label else f"overlaps {quoted(other.point.label)}"
            yield f"{mapped.where}: it {same} (give each event one point of its own)"
        taken |= dict.fromkeys(places, mapped)
