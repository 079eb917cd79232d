"""OpenDSS models: as they are, or cut at a bus, or simplified to the plain sections that a relaxation needs."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridkeel.errors import quoted, suggestion
from gridkeel.netfiles.draft import UnreadableError
from gridkeel.netfiles.opendss.circuit import feeder_of
from gridkeel.netfiles.opendss.feeder import Feeder, Part, Place
from gridkeel.netfiles.opendss.script import solved
from gridkeel.network.model import Control, Network

SHORT_PU = 1e-6  # a line of less impedance is a switch in all but name


def network_of(path: Path, source_bus: str | None, simplify: bool) -> Network:
    """The per-unit network of an OpenDSS script. Raises `UnreadableError`, or `SiteError` for a line of a script.

    `source_bus` and `simplify` are those of `OpenDssOptions`.
    """
    with solved(path) as engine:
        feeder = feeder_of(engine, frozen=simplify)
    if source_bus is not None:
        _cut(feeder, source_bus.lower())
    if simplify:
        _drop_floating(feeder)
        _merge_switches(feeder)
        _fold_regulators(feeder)
    else:
        _anchor_idle_windings(feeder)
    return feeder.network()


def _distances(parts: Iterable[Part], starts: set[str]) -> dict[str, int]:
    """Of each bus that can be reached, in elements."""
    neighbours: defaultdict[str, set[str]] = defaultdict(set)
    for part in parts:
        for bus in part.buses:
            neighbours[bus].update(part.buses)
    found: dict[str, int] = {}
    front, distance = starts, 0
    while front:
        found |= dict.fromkeys(front, distance)
        front, distance = {far for bus in front for far in neighbours[bus] if far not in found}, distance + 1
    return found


def _cut(feeder: Feeder, bus: str) -> None:
    buses = {name for name, _ in feeder.nodes}
    if bus not in buses:
        raise UnreadableError(f"grid.source_bus: no live bus is called {quoted(bus)}{suggestion(bus, sorted(buses))}")
    if bus in feeder.source_buses:
        return
    behind = set(_distances((part for part in feeder.parts if bus not in part.buses), feeder.source_buses))
    name = next(unit.name for _, unit in feeder.units if unit.control is Control.STIFF).rpartition(".")[0]
    feeder.drop(behind)
    if all(name == bus for name, _ in feeder.nodes):
        raise UnreadableError(f"grid.source_bus: nothing is fed only through bus {quoted(bus)}: name one further up")
    feeder.add_source(name, bus)


def _anchor_idle_windings(feeder: Feeder) -> None:
    """Ground the common voltage of a delta winding that feeds nothing.

    OpenDSS holds it at zero by a part in a million, which is too weak for an optimiser. No current flows either way.
    """
    connections, used = Counter(bus for part in feeder.parts for bus in part.buses), feeder.used_buses
    for part in [part for part in feeder.parts if len(part.buses) > 1 and not part.section]:
        for bus in (bus for bus in part.buses if connections[bus] == 1 and bus not in used):
            own = [k for k, place in enumerate(part.places) if place[0] == bus]
            places, size = tuple(part.places[k] for k in own), abs(part.y[own[0], own[0]])
            floats = np.abs(part.y[:, own].sum(axis=1)).max() < 1e-5 * size
            if floats and abs(sum(feeder.nodes[place].v for place in places)) < 1e-6:
                feeder.parts.append(Part(part.name, places, np.full((len(own), len(own)), -1j * size / len(own))))


def _drop_floating(feeder: Feeder) -> None:
    """What lies behind a delta winding has no section to reach it, and if it is ungrounded, no definite voltage."""
    reached = _distances((part for part in feeder.parts if part.section), feeder.source_buses)
    beyond = {bus for bus, _ in feeder.nodes if bus not in reached}
    if beyond.isdisjoint(feeder.used_buses):
        feeder.drop(beyond)
    if problems := [
        f"{quoted(part.name)} is no plain line or wye-wye transformer, so grid.simplify cannot keep it: "
        "put grid.source_bus after it, or remove grid.simplify"
        for part in feeder.parts
        if len(part.buses) > 1 and not part.section
    ]:
        raise UnreadableError(*problems)


def _moved(part: Part, onto: dict[Place, tuple[Place, float]]) -> Part:
    """With each place replaced by another, whose voltage it has times a ratio."""
    if not any(place in onto for place in part.places):
        return part
    section, half = part.section, len(part.places) // 2
    if section and any(onto.get(place, (place, 1.0))[1] != 1 for place in part.ends[1]):  # a tap is at the start
        y = np.roll(part.y, (half, half), axis=(0, 1))
        part = replace(part, places=(*part.ends[1], *part.ends[0]), y=y)
    places, ratios = zip(*(onto.get(place, (place, 1.0)) for place in part.places), strict=True)
    if section:
        section = replace(section, tap=tuple((np.array(section.tap) * ratios[:half]).tolist()))
    return replace(part, places=places, y=part.y * np.outer(ratios, ratios), section=section)


def _absorb(feeder: Feeder, links: list[Part], onto: dict[Place, tuple[Place, float]]) -> bool:
    """Take out the links and the bus of `onto`'s keys, unless it has other phases or a parallel element."""
    (bus, _), ((target, _), _) = next(iter(onto.items()))
    others = [part for part in feeder.parts if part not in links]
    if (
        bus in feeder.source_buses
        or any(place not in onto or onto[place][0][1] != place[1] for place in feeder.nodes if place[0] == bus)
        or any({bus, target} <= {*part.buses} for part in others)
    ):
        return False

    def there(place: Place) -> Place:
        return onto[place][0] if place in onto else place

    feeder.parts = [_moved(part, onto) for part in others]
    feeder.loads = [replace(load, place=there(load.place)) for load in feeder.loads]
    feeder.units = [(there(place), unit) for place, unit in feeder.units]
    feeder.drop({bus})
    return True


def _is_switch(part: Part) -> bool:
    if not (part.section and part.name.startswith("line.") and set(part.section.tap) == {1.0}):
        return False
    return part.switch or bool(np.abs(part.section.z).max() < SHORT_PU)


def _merge_switches(feeder: Feeder) -> None:
    """The bus nearer the source keeps its name."""
    distance = _distances(feeder.parts, feeder.source_buses)
    for name in [part.name for part in feeder.parts if _is_switch(part)]:
        for first in [part for part in feeder.parts if part.name == name and _is_switch(part)]:
            links = [part for part in feeder.parts if {*part.buses} == {*first.buses} and _is_switch(part)]
            ends = (sorted(link.ends, key=lambda end: (distance[end[0][0]], end[0][0])) for link in links)
            _absorb(feeder, links, {b: (a, 1.0) for near, far in ends for a, b in zip(near, far, strict=True)})


def _fold_regulators(feeder: Feeder) -> None:
    """Each becomes a tap on the lines that leave it. One that feeds a load or a transformer directly stays."""
    for bus in dict.fromkeys(part.buses[1] for part in feeder.parts if part.regulator and part.section):
        touching = [part for part in feeder.parts if bus in part.buses]
        bank = [part for part in touching if part.regulator and part.section and part.buses[1] == bus]
        tapped = any(part.section and set(part.section.tap) != {1.0} for part in touching if part not in bank)
        if tapped or bus in feeder.used_buses or len({part.buses[0] for part in bank}) != 1:
            continue
        onto = {
            end: (start, tap)
            for part in bank
            if part.section
            for start, end, tap in zip(*part.ends, part.section.tap, strict=True)
        }
        _absorb(feeder, bank, onto)
