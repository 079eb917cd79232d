"""The power flow on nodes and branches, which is linear in W = v v*. It knows nothing of units or loads."""

from collections.abc import Iterable

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridkeel.network.model import Branches, Nodes
from gridkeel.numerics.arrays import Bools, Complexes, Ints
from gridkeel.opf.relaxations import Kind
from gridkeel.opf.relaxations.lifting import Affine, Constraint, Lifting, Map


def summed_at(places: ArrayLike, size: int) -> Map:
    """The matrix that adds each element's value to its node, given the node of each element and the number of nodes."""
    rows = np.asarray(places, dtype=np.int64)
    return sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), shape=(size, len(rows)))


def times(factors: ArrayLike, quantities: Map) -> Map:
    """The map with each row multiplied by its factor."""
    return sparse.diags_array(np.asarray(factors)) @ quantities


def convex_angles(branches: Branches) -> Bools:
    """Where the angle limits cut a convex wedge out of the plane. A wider one has the whole plane as its hull."""
    return branches.angle_max - branches.angle_min <= np.pi


class LiftedFlow:
    """`linked` names pairs of nodes whose entry of W is wanted though no branch may join them."""

    def __init__(self, nodes: Nodes, branches: Branches, kind: Kind, linked: Iterable[tuple[int, int]] = ()) -> None:
        size, start, end, ratio = len(nodes.names), branches.start, branches.end, branches.ratio
        self.lifting = Lifting(size, [*zip(start.tolist(), end.tolist(), strict=True), *linked], kind)
        y, every = 1 / branches.z, np.arange(size)
        at_start = self._end(start, end, (y + branches.shunt_start) / np.abs(ratio) ** 2, -y / ratio.conj())
        at_end = self._end(end, start, y + branches.shunt_end, -y / ratio)
        self.flows, self.currents_squared = (at_start[0], at_end[0]), (at_start[1], at_end[1])
        self.across: Map = self.lifting.entries(start, end)
        self.drawn: Map = (
            times(nodes.shunt.conj(), self.lifting.entries(every, every))
            + summed_at(start, size) @ self.flows[0]
            + summed_at(end, size) @ self.flows[1]
        )

    def _end(self, near: Ints, far: Ints, own: Complexes, mutual: Complexes) -> tuple[Map, Map]:
        """The power into each branch, and the current squared, where that current is own v_near + mutual v_far."""
        entries = self.lifting.entries
        power = times(own.conj(), entries(near, near)) + times(mutual.conj(), entries(near, far))
        opposite = times(own.conj(), entries(far, near)) + times(mutual.conj(), entries(far, far))
        return power, (times(own, power) + times(mutual, opposite)).real

    def branch_limits(self, w: Affine, branches: Branches) -> list[Constraint]:
        """The constraints on w that keep the branches within their limits of power, current and angle."""
        found = []
        if len(rated := np.flatnonzero(np.isfinite(branches.s_max))):
            for flow in self.flows:
                found.append(cp.SOC(branches.s_max[rated], cp.vstack([flow[rated].real @ w, flow[rated].imag @ w])))
        if len(rated := np.flatnonzero(np.isfinite(branches.i_max))):
            size = np.abs(branches.z[rated]).clip(max=1)  # the rows would otherwise grow as the admittance squared
            found += [times(size, i[rated]) @ w <= size * branches.i_max[rated] ** 2 for i in self.currents_squared]
        if len(wedged := np.flatnonzero(convex_angles(branches))):
            low, high, across = branches.angle_min[wedged], branches.angle_max[wedged], self.across[wedged]
            found += [times(np.exp(-1j * low), across).imag @ w >= 0, times(np.exp(-1j * high), across).imag @ w <= 0]
        return found
