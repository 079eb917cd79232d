"""What is left of a network when units are out and lines are open: the islands that still have a voltage source."""

from dataclasses import dataclass, replace

import numpy as np

from gridkeel.network.model import Control, Network, connected_parts, per_structure
from gridkeel.network.phases import GROUND, Phases
from gridkeel.numerics.arrays import Bools, Ints


@dataclass(frozen=True)
class Outage:
    """The names of the units that are out and of the lines that are open."""

    units: frozenset[str] = frozenset()
    lines: frozenset[str] = frozenset()

    def __or__(self, other: "Outage") -> "Outage":
        return Outage(self.units | other.units, self.lines | other.lines)


@dataclass(frozen=True, eq=False)
class Island:
    """A network of its own, with the rows that its elements have in the whole."""

    network: Network
    nodes: Ints
    branches: Ints
    loads: Ints
    units: Ints


def islands(network: Network, outage: Outage) -> list[Island]:
    """Parts with nothing to hold their voltage go dark, and are left out."""
    return [
        replace(part, network=part.network.with_loads(network.loads.s[part.loads]).in_weather(network.weather))
        for part in _split(network, outage)
    ]


@per_structure
def _split(network: Network, outage: Outage) -> list[Island]:
    branches, loads = network.branches, network.loads
    closed = np.array([name not in outage.lines for name in branches.names], dtype=bool)
    running = np.array([unit.name not in outage.units for unit in network.units], dtype=bool)
    links = network.phases.links(outage.lines) if network.phases else (branches.start[closed], branches.end[closed])
    parts = connected_parts(len(network.nodes.names), *links)
    found = []
    for part in np.unique(parts):
        inside = parts == part
        number, nodes = np.cumsum(inside) - 1, np.flatnonzero(inside)
        lines, drawing = np.flatnonzero(closed & inside[branches.start]), np.flatnonzero(inside[loads.node])
        members = np.flatnonzero(running & inside[[unit.node for unit in network.units]])
        island = replace(
            network,
            nodes=network.nodes.subset(nodes),
            branches=branches.subset(lines, start=number[branches.start[lines]], end=number[branches.end[lines]]),
            loads=loads.subset(drawing, node=number[loads.node[drawing]]),
            units=tuple(replace(network.units[k], node=int(number[network.units[k].node])) for k in members),
        )
        names = {unit.name for unit in island.units}
        island = replace(
            island,
            phases=_phases_within(network.phases, inside, drawing, outage) if network.phases else None,
            batteries=tuple(battery for battery in network.batteries if names.intersection(battery.units)),
        )
        if (island := _with_reference(island)).references:
            found.append(Island(island, nodes, lines, drawing, members))
    return found


def _phases_within(phases: Phases, inside: Bools, loads: Ints, outage: Outage) -> Phases:
    number, nodes = [*(np.cumsum(inside) - 1).tolist(), GROUND], np.flatnonzero(inside)  # GROUND indexes the last
    elements = (e for e in phases.elements if e.name not in outage.lines and inside[e.nodes[0]])
    return replace(
        phases,
        bus=tuple(phases.bus[k] for k in nodes),
        phase=tuple(phases.phase[k] for k in nodes),
        elements=tuple(replace(e, nodes=tuple(number[node] for node in e.nodes)) for e in elements),
        shapes=tuple(replace(phases.shapes[k], other=number[phases.shapes[k].other]) for k in loads),
    )


def _with_reference(network: Network) -> Network:
    """Plain generators have no droop law: cut off from their slack, the largest takes its place."""
    generators = network.units_with(Control.VOLTAGE)
    if network.references or not generators:
        return network
    largest = max(generators, key=lambda k: network.units[k].p_max)
    units = (replace(unit, control=Control.SLACK) if k == largest else unit for k, unit in enumerate(network.units))
    return replace(network, units=tuple(units))
