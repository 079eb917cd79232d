"""The chordal relaxation of a radial, unbalanced feeder, in branch-flow variables.

The cliques of a tree are its links. Each has a semidefinite block that stands for x x*, where x is the voltages
upstream and then the series currents. That is the block of both ends' voltages in other coordinates, but it stays
well conditioned on short lines, whose two ends are nearly equal.

The real vector `w` starts with the nodes' squared voltages. A `Map` takes it to a matrix, row after row.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import isqrt

import numpy as np
from scipy import sparse

from gridkeel.network.model import Branches, Network
from gridkeel.numerics.arrays import Complexes, Floats, Ints
from gridkeel.opf.relaxations.flow import summed_at, times
from gridkeel.opf.relaxations.lifting import Affine, Constraint, Map, real_block
from gridkeel.opf.relaxations.opf import squared_voltage_range
from gridkeel.opf.relaxations.unbalanced.radial import Link, Radial

SWITCH = 1e-4  # per unit. With less impedance a block's squared current does nothing, so its rank says nothing


def _products(left: Complexes, block: Map, right: Complexes) -> Map:
    """(left x)(right x)*, from x x*."""
    return sparse.csr_array(np.kron(left, right.conj())) @ block


def _diagonal(matrix: Map) -> Map:
    return matrix[:: isqrt(matrix.shape[0]) + 1]


@dataclass(frozen=True, eq=False)
class Part:
    """Elements whose voltages and currents at `nodes` are `v` and `i` times the x of `block`."""

    nodes: Ints
    block: Map
    v: Complexes
    i: Complexes
    y: Complexes
    i_max: Floats


class BranchFlow:
    def __init__(self, tree: Radial) -> None:
        self.tree, self.nodes = tree, len(tree.phases.bus)
        self._own = {bus: np.array(nodes) for bus, nodes in tree.buses.items()}
        self.size = self.nodes + sum(len(n) * (len(n) - 1) for bus, n in self._own.items() if bus != tree.root)
        self.size += sum(len(link.up) * (len(link.up) + 2 * len(self._upstream(link).T)) for link in tree.links)
        self._used = self.nodes
        # For each entry of w, the two voltages or currents whose product it is. Currents are numbered after the nodes.
        self._factors = np.tile(np.arange(self.size), (2, 1))
        self._of_bus = {bus: self._bus_block(bus) for bus in self._own}
        self._links = [self._link_part(link) for link in tree.links]
        self._parts = self._links + [
            Part(np.array(e.nodes), self._block_at(e.nodes[0]), v, y @ v, y, np.full(len(v), e.i_max))
            for e in tree.shunts
            for v, y in [(self._voltages(np.array(e.nodes)), np.array(e.y))]
        ]
        self._shunts = times(tree.network.nodes.shunt.conj(), sparse.eye_array(self.nodes, self.size))
        self.drawn: Map = sparse.csr_array(self._shunts)
        for part in self._parts:
            self.drawn += summed_at(part.nodes, self.nodes) @ _diagonal(_products(part.v, part.block, part.i))

    def _entries(self, columns: list[int], values: list[complex]) -> Map:
        return sparse.csr_array((values, columns, [0, len(columns)]), shape=(1, self.size), dtype=complex)

    def _hermitian(self, factors: list[int], known: dict[tuple[int, int], Map]) -> Map:
        """A block with new variables wherever its upper triangle is not `known`."""
        order, upper = range(len(factors)), dict(known)
        for i, j in (pair for pair in combinations_with_replacement(order, 2) if pair not in known):
            values = [1.0 + 0j] if i == j else [1, 1j]
            columns = list(range(self._used, self._used + len(values)))
            self._factors[:, columns], self._used = [[factors[i]], [factors[j]]], columns[-1] + 1
            upper[i, j] = self._entries(columns, values)
        return sparse.vstack([upper[i, j] if i <= j else upper[j, i].conj() for i in order for j in order], "csr")

    def _bus_block(self, bus: str) -> Map:
        """The source's voltages are multiples of its first. A block of them all would have no interior."""
        nodes = self._own[bus].tolist()[: 1 if bus == self.tree.root else None]
        return self._hermitian(nodes, {(k, k): self._entries([node], [1]) for k, node in enumerate(nodes)})

    def _block_at(self, node: int) -> Map:
        return self._of_bus[self.tree.phases.bus[node]]

    def _voltages(self, nodes: Ints) -> Complexes:
        """Of some nodes of one bus, from the x of its block."""
        bus, source = self.tree.phases.bus[nodes[0]], self.tree.source
        every = (source / source[0])[:, None] if bus == self.tree.root else np.eye(len(self._own[bus]), dtype=complex)
        return np.asarray(every[np.searchsorted(self._own[bus], nodes)], dtype=complex)

    def _upstream(self, link: Link) -> Complexes:
        """Its upstream voltages, from those entries of their bus's x that they need."""
        v = self._voltages(link.up)
        return v[:, v.any(axis=0)]

    def _link_part(self, link: Link) -> Part:
        needed, up = np.flatnonzero(self._voltages(link.up).any(axis=0)), self._upstream(link)
        count, bus = len(link.up), self._block_at(link.up[0])
        known = {(i, j): bus[[a * isqrt(bus.shape[0]) + b]] for i, a in enumerate(needed) for j, b in enumerate(needed)}
        nodes = self._own[self.tree.phases.bus[link.up[0]]][needed]
        block = self._hermitian([*nodes.tolist(), *(self.nodes + link.down).tolist()], known)
        near = np.hstack([link.up_tap[:, None] * up, np.zeros((count, count))])
        series = np.hstack([np.zeros(up.shape), np.eye(count)])
        far, taps = near - link.z @ series, np.append(link.up_tap, link.down_tap)[:, None]
        y = np.kron([[1, -1], [-1, 1]], np.linalg.inv(link.z)) + np.kron(np.eye(2), link.shunt)
        currents = np.vstack([link.shunt @ near + series, link.shunt @ far - series])
        ends = np.append(link.up, link.down)
        return Part(
            ends, block, np.vstack([near, far]) / taps, currents * taps, y * taps * taps.T, np.tile(link.i_max, 2)
        )

    def physics(self, w: Affine) -> list[Constraint]:
        """The constraints of Ohm's law on each link, and that its block is semidefinite."""
        drops, found = [], []
        for link, part in zip(self.tree.links, self._links, strict=True):
            count, v = len(link.down), self._voltages(link.down)
            drop = _products(part.v[count:], part.block, part.v[count:]) - _products(v, self._block_at(link.down[0]), v)
            flat = np.arange(count * count).reshape(count, count)
            drops += [drop[flat[np.triu_indices(count)]].real, drop[flat[np.triu_indices(count, 1)]].imag]
            found.append(real_block(part.block, w) >> 0)
        return [sparse.vstack(drops) @ w == 0, *found] if drops else []

    def branch_limits(self, w: Affine, branches: Branches) -> list[Constraint]:
        """None, since an unbalanced network has no branches: see `phase_limits`."""
        return []

    def phase_limits(self, w: Affine, current_backoff: float = 0.0, unbalance_backoff: float = 0.0) -> list[Constraint]:
        """The constraints on each phase's current and each bus's unbalance, tightened by back-offs in per unit."""
        found, phases = [], self.tree.phases
        for part in self._parts:
            if len(rated := np.flatnonzero(np.isfinite(part.i_max))):
                squares = _diagonal(_products(part.i[rated], part.block, part.i[rated])).real
                found.append(squares @ w <= (part.i_max[rated] - current_backoff) ** 2)
        turns = np.exp(2j * np.pi / 3 * np.array([[0, 1, 2], [0, 2, 1]]))
        for bus, nodes in phases.three_phase_buses().items() if np.isfinite(phases.unbalance_max) else ():
            if bus != self.tree.root:
                sequences, most = turns @ self._voltages(np.array(nodes)), phases.unbalance_max - unbalance_backoff
                squares = _diagonal(_products(sequences, self._of_bus[bus], sequences)).real
                found.append((np.array([-(most**2), 1]) / phases.unbalance_max) @ squares @ w <= 0)
        return found

    def reach(self, network: Network, loads: Floats) -> Floats:
        """The largest size that each entry of w has at any power flow within the limits. `loads` are nodal."""
        low, high = np.sqrt(squared_voltage_range(network))
        power = np.hypot(*loads[:2])
        for unit in network.units:
            power[unit.node] += min(np.hypot(max(-unit.p_min, unit.p_max), max(-unit.q_min, unit.q_max)), unit.s_max)
        with np.errstate(divide="ignore", invalid="ignore"):
            taken = np.where(power > 0, power / low, 0) + (np.hypot(*loads[2:]) + np.abs(network.nodes.shunt)) * high
            for element in self.tree.shunts:
                np.add.at(taken, list(element.nodes), np.abs(element.y) @ high[list(element.nodes)])
            series = np.zeros(self.nodes)
            for link in reversed(self.tree.links):
                near, far = np.abs(link.up_tap) * high[link.up], np.abs(link.down_tap) * high[link.down]
                by_kirchhoff = taken[link.down] / np.abs(link.down_tap) + np.abs(link.shunt) @ far
                series[link.down] = np.fmin(by_kirchhoff, np.abs(np.linalg.inv(link.z)) @ (near + far))
                np.add.at(taken, link.up, np.abs(link.up_tap) * (series[link.down] + np.abs(link.shunt) @ near))
            sizes = np.append(high, series)[self._factors].prod(axis=0)
        return np.asarray(np.where(np.isnan(sizes), np.inf, sizes), dtype=np.float64)

    def switch_limits(self, w: Affine, reach: Floats) -> list[Constraint]:
        """The constraints that bound each switch's squared current by its `reach`. Nothing else would bound it."""
        fed = [node for link in self.tree.links if np.abs(link.z).max() < SWITCH for node in link.down]
        first, second = self._factors
        bounded = np.flatnonzero((first == second) & np.isin(first - self.nodes, fed) & np.isfinite(reach))
        # The 1 leaves an interior to a switch with no load.
        return [w[bounded] <= reach[bounded] + 1] if len(bounded) else []

    def rank_ratio(self, w: Floats) -> float:
        """The largest ratio of a block's second eigenvalue to its first."""
        ratios = [0.0]
        for link, part in zip(self.tree.links, self._links, strict=True):
            if np.abs(link.z).max() >= SWITCH:
                values = np.linalg.eigvalsh((part.block @ w).reshape(isqrt(part.block.shape[0]), -1))
                ratios.append(float(values[-2] / values[-1]))
        return max(ratios)

    def jacobian(self, nodes: Ints) -> Map:
        """The map from w to the Jacobian of the power into the network at `nodes`, p then q, by angle and then ln |v|.

        With M = conj(Y) o W, the two halves are j (diag s - M) and diag s + M.
        """
        size, every = self.nodes, np.arange(self.nodes)
        diagonal = summed_at(every * (size + 1), size**2)
        places = np.concatenate([np.add.outer(part.nodes * size, part.nodes).ravel() for part in self._parts])
        terms = [times(part.y.conj().ravel(), _products(part.v, part.block, part.v)) for part in self._parts]
        m = summed_at(places, size**2) @ sparse.vstack(terms) + diagonal @ self._shunts
        by_angle, by_size = 1j * (diagonal @ self.drawn - m), diagonal @ self.drawn + m
        pieces = sparse.vstack([by_angle.real, by_size.real, by_angle.imag, by_size.imag], "csr")
        kept = np.add.outer(nodes * size, nodes)
        return pieces[np.block([[kept, kept + size**2], [kept + 2 * size**2, kept + 3 * size**2]]).ravel()]
