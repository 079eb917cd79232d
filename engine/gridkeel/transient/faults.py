"""A fault that clears and leaves the network as it was."""

from dataclasses import dataclass, replace

import numpy as np

from gridkeel.network.model import Network, per_structure

BOLTED = 1e-5  # per unit of resistance
OPEN = 1e6


@dataclass(frozen=True)
class Fault:
    """Either `line` is open, or `bus` is short-circuited on all three phases through `resistance`."""

    name: str
    clearing_s: float
    line: str | None = None
    bus: str | None = None
    resistance: float = BOLTED

    def applies_to(self, network: Network) -> bool:
        """Whether its line or bus is on this network."""
        return self.line in network.branches.names or self.bus in network.nodes.names


def faulted(network: Network, fault: Fault) -> Network:
    """An open line keeps its place, as a large resistance, so that the reduced model has the same states."""
    return _faulted(network, fault.line, fault.bus, fault.resistance).with_loads(network.loads.s)


@per_structure
def _faulted(network: Network, line: str | None, bus: str | None, resistance: float) -> Network:
    nodes, lines = network.nodes, network.branches
    closed = np.array([name != line for name in lines.names], dtype=bool)
    shunts = {"shunt_start": lines.shunt_start * closed, "shunt_end": lines.shunt_end * closed}
    return replace(
        network,
        nodes=replace(nodes, shunt=nodes.shunt + np.array([name == bus for name in nodes.names]) / resistance),
        branches=replace(lines, z=np.where(closed, lines.z, OPEN), **shunts),
    )
