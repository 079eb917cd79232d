"""The matrix W that stands for v v*, kept only where a network needs it, and its two convex relaxations."""

from collections.abc import Iterable
from functools import cached_property
from itertools import combinations
from math import isqrt
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridkeel.numerics.arrays import Complexes, Floats, Ints
from gridkeel.opf.relaxations import Kind
from gridkeel.opf.relaxations.chordal import cliques

Affine: TypeAlias = Any  # a cvxpy expression
Constraint: TypeAlias = Any
Map: TypeAlias = Any  # a sparse complex matrix, which takes the real vector of W's entries to some quantities
MOVE = 0.1  # the unit of a move. In per unit, its square would drown in the solver's tolerance on short lines


def within_parabola(height: Affine, parts: Affine) -> Constraint:
    """The constraint that the squares in each column of `parts` add up to at most that entry of `height`."""
    return cp.SOC(height + 1, cp.vstack([cp.reshape(height - 1, (1, height.size), order="F"), 2 * parts]))


def at_least_square(lifted: Affine, root: Affine, kind: Kind) -> Constraint:
    """The relaxation of lifted = root' root."""
    rows, size = root.shape
    if kind == "sdp":
        return cp.PSD(cp.bmat([[lifted, root.T], [root, np.eye(rows)]]))
    axes, (j, k) = np.eye(size), np.triu_indices(size, 1)
    directions = np.hstack([axes, axes[:, j] + axes[:, k], axes[:, j] - axes[:, k]])
    return within_parabola(cp.sum(cp.multiply(directions, lifted @ directions), axis=0), root @ directions)


def rank_ratio(matrix: Floats | Complexes) -> float:
    """The size of a Hermitian matrix's second eigenvalue, over its first."""
    sizes = np.sort(np.abs(np.linalg.eigvalsh(matrix)))
    return float(sizes[-2] / sizes[-1]) if len(sizes) > 1 else 0.0


class Lifting:
    """W is a real vector: the diagonal, then the real parts on `pairs`, then the imaginary parts."""

    def __init__(self, nodes: int, edges: Iterable[tuple[int, int]], kind: Kind) -> None:
        pairs = {(min(edge), max(edge)) for edge in edges if edge[0] != edge[1]}
        self.nodes, self.kind = nodes, kind
        self.cliques = cliques(nodes, pairs) if kind == "sdp" else []
        pairs.update(pair for clique in self.cliques for pair in combinations(clique, 2))
        self.pairs: Ints = np.array(sorted(pairs), dtype=np.int64).reshape(-1, 2)
        self.size = nodes + 2 * len(pairs)

    def entries(self, rows: ArrayLike, columns: ArrayLike) -> Map:
        """The map from w to W[rows, columns], entry by entry."""
        i, j = np.asarray(rows, dtype=np.int64), np.asarray(columns, dtype=np.int64)
        pair = np.searchsorted(self.pairs @ [self.nodes, 1], np.minimum(i, j) * self.nodes + np.maximum(i, j))
        every, off = np.arange(len(i)), i != j
        places = np.append(np.where(off, self.nodes + pair, i), self.nodes + len(self.pairs) + pair[off])
        values = np.append(np.ones(len(i)), 1j * np.sign(j - i)[off])
        return sparse.csr_array((values, (np.append(every, every[off]), places)), shape=(len(i), self.size))

    def of(self, v: Complexes) -> Floats:
        """The vector w of W = v v*, for these complex node voltages."""
        products = v[self.pairs[:, 0]] * v[self.pairs[:, 1]].conj()
        return np.concatenate([np.abs(v) ** 2, products.real, products.imag])

    def blocks(self, w: Floats) -> list[Complexes]:
        """W on each clique, or on each pair if it has no cliques."""
        groups = self.cliques or self.pairs.tolist()
        return [(self._square(g) @ w).reshape(len(g), -1) for g in groups]

    def around(self, centre: Complexes) -> tuple[Map, Map, Map]:
        """For v = centre (1 + d), W less its value at the centre, by d's real part, its imaginary part, and d d*."""
        every = np.arange(self.nodes)
        i, j = np.append(every, self.pairs[:, 0]), np.append(every, self.pairs[:, 1])
        weights: Map = sparse.diags_array(centre[i] * centre[j].conj())
        pick: Map = sparse.eye_array(self.nodes, format="csr")
        real, imag, square = (
            sparse.vstack([change.real, change.imag[self.nodes :]], format="csr")
            for change in (weights @ part for part in (pick[i] + pick[j], 1j * (pick[i] - pick[j]), self.entries(i, j)))
        )
        return real, imag, square

    def positive(self, w: Affine) -> list[Constraint]:
        """The constraints that are left of W = v v* when v is not a variable."""
        if self.kind == "sdp":
            return [cp.PSD(real_block(self._square(clique), w)) for clique in self.cliques]
        return [self._spread(turn) @ w >= 0 for turn in (1, -1, 1j, -1j) if len(self.pairs)]

    def above(self, w: Affine, real: Affine, imag: Affine) -> list[Constraint]:
        """The constraints that W is at least v v*, for v = real + j imag: (32) and (36) of Pullaguram et al."""
        if self.kind == "sdp":
            every = cp.hstack([w, real, imag, 1])
            return [cp.PSD(cp.reshape(fill @ every, (size, size), order="C")) for size, fill in self._bordered]
        found, (i, j) = [within_parabola(w[: self.nodes], cp.vstack([real, imag]))], self.pairs.T
        for turn in (1, -1, 1j, -1j) if len(self.pairs) else ():
            x, y = turn.real * real[j] - turn.imag * imag[j], turn.real * imag[j] + turn.imag * real[j]
            found.append(within_parabola(self._spread(turn) @ w, cp.vstack([real[i] + x, imag[i] + y])))
        return found

    def _spread(self, turn: complex) -> Map:
        """|v_i + turn v_j|² on each pair."""
        i, j = self.pairs.T
        return (self.entries(i, i) + self.entries(j, j) + 2 * turn * self.entries(j, i)).real

    def _square(self, nodes: list[int]) -> Map:
        """The block of W on these nodes, row by row."""
        return self.entries(np.repeat(nodes, len(nodes)), np.tile(nodes, len(nodes)))

    @cached_property
    def _bordered(self) -> list[tuple[int, Map]]:
        """For each clique, the order of [[W, v], [v*, 1]] in real numbers, and its entries by (W, real, imag, 1).

        One product each, because cvxpy takes longer over a matrix in pieces than Clarabel takes to solve it.
        """
        found = []
        for clique in self.cliques:
            size, pick = len(clique), sparse.eye_array(self.nodes, format="csr")[clique]
            block = _as_real(self._square(clique))
            parts: Map = sparse.block_diag([block, pick, sparse.vstack([pick, -pick]), [[1], [0]]], format="csr")
            inner, rest = np.split(np.arange(parts.shape[0]), [4 * size * size])
            x, y, minus_y, (one, zero) = np.split(rest, size * np.arange(1, 4))
            border, corner = np.block([[x, y], [minus_y, x]]), np.array([[one, zero], [zero, one]])
            order = np.block([[inner.reshape(2 * size, -1), border.T], [border, corner]])
            found.append((len(order), parts[order.ravel()]))
        return found


def real_block(entries: Map, w: Affine) -> Affine:
    """The real matrix that is semidefinite exactly when the Hermitian one is, whose rows are `entries` times w."""
    return cp.reshape(_as_real(entries) @ w, (2 * isqrt(entries.shape[0]),) * 2, order="C")


def _as_real(entries: Map) -> Map:
    """From the entries of a Hermitian X + jY to those of [[X, -Y], [Y, X]], both row by row."""
    count = entries.shape[0]
    index = np.arange(count).reshape(isqrt(count), -1)
    order = np.block([[index, index + 2 * count], [index + count, index]])
    return sparse.vstack([entries.real, entries.imag, -entries.imag], format="csr")[order.ravel()]
