"""An operating point: the one vector that power flow, limits, margins and methods all speak of."""

from dataclasses import dataclass

import numpy as np

from gridkeel.network.model import Network, per_structure
from gridkeel.numerics.arrays import Complexes, Floats


@dataclass(frozen=True)
class Layout:
    """Where each quantity sits in the vector. A unit's p and q are what it delivers at its node."""

    vm: slice
    va: slice
    p: slice
    q: slice
    w: slice
    m: slice
    n: slice

    @property
    def size(self) -> int:
        """The number of entries in the vector."""
        return int(self.n.stop)


@per_structure
def layout(network: Network) -> Layout:
    """The slices of this network's operating point."""
    nodes, units = len(network.nodes.names), len(network.units)
    edges = np.cumsum([0, nodes, nodes, units, units, 1, units, units]).tolist()
    return Layout(*(slice(edges[k], edges[k + 1]) for k in range(7)))


def load_parameters(network: Network) -> Floats:
    """The run-time parameters of every compiled model: the loads' p, then their q."""
    return np.concatenate([network.loads.s.real, network.loads.s.imag])


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    network: Network
    x: Floats

    @property
    def vm(self) -> Floats:
        """Each node's voltage, in per unit."""
        return self.x[layout(self.network).vm]

    @property
    def va(self) -> Floats:
        """Each node's angle, in radians."""
        return self.x[layout(self.network).va]

    @property
    def s(self) -> Complexes:
        """The complex power that each unit delivers at its node, in per unit."""
        at = layout(self.network)
        return np.asarray(self.x[at.p] + 1j * self.x[at.q], dtype=np.complex128)

    @property
    def w(self) -> float:
        """The frequency over its nominal value."""
        return float(self.x[layout(self.network).w.start])

    @property
    def cost_per_h(self) -> float:
        """The cost of all units' outputs, in the site's currency."""
        return sum(cost.at(p) for cost, p in zip(self.network.costs, self.s.real.tolist(), strict=True))


@dataclass(frozen=True)
class Cuts:
    """A margin to first order: it holds where every value is at least zero.

    Values are scaled so that -1 is a gross miss. Gradients are with respect to the operating point. The rows come in
    no fixed order, since eigenvalues overtake each other.
    """

    values: Floats
    gradients: Floats
