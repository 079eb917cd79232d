"""A feeder in per unit whose nodes are still known by bus and phase, so that they can be merged and left out."""

from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from gridkeel.netfiles import draft
from gridkeel.network.model import Battery, Branches, Control, Loads, Network, Nodes, Unit
from gridkeel.network.phases import GROUND, Element, LoadShape, Phases, Section, square
from gridkeel.numerics.arrays import Complexes

BASE_KVA = 1000.0  # per phase
Place: TypeAlias = tuple[str, int]


@dataclass(frozen=True)
class Node:
    kv: float
    v: complex  # as OpenDSS solved it
    v_min: float
    v_max: float


@dataclass(frozen=True, eq=False)
class Part:
    """An `Element`, on places."""

    name: str
    places: tuple[Place, ...]
    y: Complexes
    i_max: float = np.inf
    section: Section | None = None
    switch: bool = False
    regulator: bool = False

    @property
    def buses(self) -> list[str]:
        """The buses that it touches, each once, in the order of its places."""
        return list(dict.fromkeys(bus for bus, _ in self.places))

    @property
    def ends(self) -> tuple[tuple[Place, ...], tuple[Place, ...]]:
        """The places at the start of a section, and those at its end."""
        return self.places[: len(self.places) // 2], self.places[len(self.places) // 2 :]


@dataclass(frozen=True)
class Load:
    name: str
    place: Place
    s: complex
    shape: LoadShape = field(default_factory=LoadShape)
    other: Place | None = None


@dataclass
class Feeder:
    frequency_hz: float
    nodes: dict[Place, Node]
    parts: list[Part] = field(default_factory=list)
    loads: list[Load] = field(default_factory=list)
    units: list[tuple[Place, Unit]] = field(default_factory=list)
    batteries: list[Battery] = field(default_factory=list)
    names: draft.Names = field(default_factory=draft.Names)  # of whole loads and units

    @property
    def source_buses(self) -> set[str]:
        """The buses that have a stiff source."""
        return {bus for (bus, _), unit in self.units if unit.control is Control.STIFF}

    @property
    def used_buses(self) -> set[str]:
        """The buses that have a load or a unit."""
        return {load.place[0] for load in self.loads} | {bus for (bus, _), _ in self.units}

    def add_source(self, name: str, bus: str) -> None:
        """Put a stiff source on each phase of the bus, at its solved voltage."""
        for place in [place for place in self.nodes if place[0] == bus]:
            v, unlimited = self.nodes[place].v, (-np.inf, np.inf, -np.inf, np.inf)
            unit = Unit(f"{name}.{place[1]}", 0, Control.STIFF, *unlimited, v_set=abs(v), angle=float(np.angle(v)))
            self.units.append((place, unit))

    def drop(self, buses: set[str]) -> None:
        """Remove these buses, with everything that is connected to them."""
        self.nodes = {place: node for place, node in self.nodes.items() if place[0] not in buses}
        self.parts = [part for part in self.parts if buses.isdisjoint(part.buses)]
        self.loads = [load for load in self.loads if load.place[0] not in buses]
        self.units = [(place, unit) for place, unit in self.units if place[0] not in buses]
        left = {unit.name for _, unit in self.units}
        self.batteries = [battery for battery in self.batteries if battery.units[0] in left]

    def network(self) -> Network:
        """The feeder as an unbalanced network, with a node for each place."""
        number = {place: k for k, place in enumerate(self.nodes)}
        nodes = [draft.Node(f"{bus}.{phase}", n.kv, n.v_min, n.v_max) for (bus, phase), n in self.nodes.items()]
        loads = [draft.Load(load.name, number[load.place], load.s) for load in self.loads]
        elements = (
            Element(part.name, tuple(number[place] for place in part.places), square(part.y), part.i_max, part.section)
            for part in self.parts
        )
        shapes = (replace(load.shape, other=number[load.other] if load.other else GROUND) for load in self.loads)
        buses, phases = tuple(bus for bus, _ in number), tuple(phase for _, phase in number)
        return Network(
            base_kva=BASE_KVA,
            frequency_hz=self.frequency_hz,
            frequency_tolerance=draft.FREQUENCY_TOLERANCE_HZ / self.frequency_hz,
            follows_frequency=False,
            nodes=Nodes(**draft.columns(nodes, draft.Node)),
            branches=Branches(**draft.columns([], draft.Branch)),
            loads=Loads(**draft.columns(loads, draft.Load)),
            units=tuple(replace(unit, node=number[place]) for place, unit in self.units),
            phases=Phases(buses, phases, tuple(elements), tuple(shapes)),
            batteries=tuple(self.batteries),
        )
