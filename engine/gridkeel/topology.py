"""What is left of a network when units are out and lines are open: the islands that still have a voltage source."""

from dataclasses import dataclass, replace

import numpy as np

from gridkeel.arrays import Ints
from gridkeel.network import Control, Network, connected_parts, per_structure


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
        replace(part, network=part.network.with_loads(network.loads.s[part.loads])) for part in _split(network, outage)
    ]


@per_structure
def _split(network: Network, outage: Outage) -> list[Island]:
    branches, loads = network.branches, network.loads
    closed = np.array([name not in outage.lines for name in branches.names], dtype=bool)
    running = np.array([unit.name not in outage.units for unit in network.units], dtype=bool)
    parts = connected_parts(len(network.nodes.names), branches.start[closed], branches.end[closed])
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
        if (island := _with_reference(island)).references:
            found.append(Island(island, nodes, lines, drawing, members))
    return found


def _with_reference(network: Network) -> Network:
    """Plain generators have no droop law: cut off from their slack, the largest takes its place."""
    generators = network.units_with(Control.VOLTAGE)
    if network.references or not generators:
        return network
    largest = max(generators, key=lambda k: network.units[k].p_max)
    units = (replace(unit, control=Control.SLACK) if k == largest else unit for k, unit in enumerate(network.units))
    return replace(network, units=tuple(units))
