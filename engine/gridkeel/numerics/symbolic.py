"""The bridge to CasADi: complex expressions, and functions that are cheap to call from numpy."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from threading import Lock
from typing import Any, TypeAlias

import casadi as ca
import numpy as np
from scipy import sparse

from gridkeel.numerics.arrays import DENSE_ENTRIES, Floats, Ints, Matrix

Expr: TypeAlias = Any  # a CasADi column, or a number


def column(values: Any) -> Expr:
    """Numbers as a CasADi column; an empty one keeps its single column."""
    return ca.DM(np.asarray(values, dtype=float).reshape(-1, 1)) if np.size(values) else ca.DM(0, 1)


def pick(vector: Expr, index: Sequence[int] | Ints) -> Expr:
    """`vector[index]` as a column, also where CasADi would return a row or a 1x0 matrix."""
    return ca.reshape(vector[[int(k) for k in index]], len(index), 1) if len(index) else ca.SX(0, 1)


def stack(parts: Sequence[Expr]) -> Expr:
    """The parts one below another, as one CasADi column. With no parts it is an empty column."""
    return ca.vertcat(ca.SX(0, 1), *parts)


def constant(matrix: Any) -> Expr:
    """A real scipy matrix as a CasADi one. CasADi aborts the process on unsorted indices, so they are sorted here."""
    tidy = sparse.csc_array(matrix, copy=True)
    tidy.sum_duplicates()
    tidy.eliminate_zeros()
    pattern = ca.Sparsity(*tidy.shape, tidy.indptr.tolist(), tidy.indices.tolist())
    return ca.DM(pattern, column(tidy.data))


@dataclass(frozen=True)
class Phasor:
    """A column of complex expressions. Arithmetic is element by element, with the phasor on the left."""

    re: Expr
    im: Expr

    @staticmethod
    def of(values: Any) -> "Phasor":
        """Complex numbers as a constant phasor."""
        return Phasor(column(np.real(values)), column(np.imag(values)))

    @staticmethod
    def polar(magnitude: Expr, angle: Expr) -> "Phasor":
        """The phasor with this magnitude and this angle in radians."""
        return Phasor(magnitude * ca.cos(angle), magnitude * ca.sin(angle))

    @staticmethod
    def symbol(name: str, size: int = 1) -> "Phasor":
        """A column of new symbols, whose real and imaginary parts are called `name`_d and `name`_q."""
        return Phasor(ca.SX.sym(f"{name}_d", size), ca.SX.sym(f"{name}_q", size))

    @staticmethod
    def join(parts: Sequence["Phasor"]) -> "Phasor":
        """The parts one below another, as one column."""
        return Phasor(stack([part.re for part in parts]), stack([part.im for part in parts]))

    def __add__(self, other: "Phasor") -> "Phasor":
        return Phasor(self.re + other.re, self.im + other.im)

    def __sub__(self, other: "Phasor") -> "Phasor":
        return Phasor(self.re - other.re, self.im - other.im)

    def __mul__(self, other: "Phasor | Expr") -> "Phasor":
        if isinstance(other, Phasor):
            return Phasor(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)
        return Phasor(self.re * other, self.im * other)

    def __truediv__(self, other: "Phasor") -> "Phasor":
        return self * other.inverse()

    def __getitem__(self, index: int | Sequence[int] | Ints) -> "Phasor":
        chosen = [index] if isinstance(index, int) else index
        return Phasor(pick(self.re, chosen), pick(self.im, chosen))

    def inverse(self) -> "Phasor":
        """One over each element."""
        size = self.abs2()
        return Phasor(self.re / size, -self.im / size)

    def conj(self) -> "Phasor":
        """The complex conjugate of each element."""
        return Phasor(self.re, -self.im)

    def times_j(self) -> "Phasor":
        """Each element turned forwards by a right angle."""
        return Phasor(-self.im, self.re)

    def abs2(self) -> Expr:
        """The squared magnitude of each element."""
        return self.re**2 + self.im**2

    def angle(self) -> Expr:
        """The angle of each element, in radians from -pi to pi."""
        return ca.atan2(self.im, self.re)

    def flat(self) -> Expr:
        """One real column: all the real parts, and then all the imaginary parts."""
        return stack([self.re, self.im])

    def mapped(self, matrix: Any) -> "Phasor":
        """`matrix @ self` for a constant complex matrix."""
        real, imag = constant(matrix.real), constant(matrix.imag)
        return Phasor(ca.densify(real @ self.re - imag @ self.im), ca.densify(real @ self.im + imag @ self.re))

    def summed_at(self, nodes: Sequence[int] | Ints, size: int) -> "Phasor":
        """Add up the elements that share a node."""
        count = len(nodes)
        where = (np.asarray(nodes, dtype=np.int64), np.arange(count))
        return self.mapped(sparse.coo_array((np.ones(count), where), shape=(size, count)))


class Compiled:
    """Expressions as a numpy function. Calls go through fixed buffers, which is some twenty times quicker."""

    def __init__(self, inputs: Sequence[Expr], vectors: Sequence[Expr], matrices: Sequence[Expr] = ()) -> None:
        outputs = [*(ca.densify(ca.SX(vector)) for vector in vectors), *(ca.SX(matrix) for matrix in matrices)]
        self._function = ca.Function("compiled", list(inputs), outputs)
        self._buffer, self._evaluate = self._function.buffer()
        self._inputs = [np.zeros(symbol.numel()) for symbol in inputs]
        self._outputs = [np.zeros(output.nnz()) for output in outputs]
        for k, array in enumerate(self._inputs):
            self._buffer.set_arg(k, array.data)
        for k, array in enumerate(self._outputs):
            self._buffer.set_res(k, array.data)
        self._patterns = [Pattern(matrix) for matrix in matrices]
        self._vectors = len(vectors)
        self._lock = Lock()

    def __call__(self, *arguments: Floats) -> list[Any]:
        """The vectors, then the matrices."""
        with self._lock:
            for target, argument in zip(self._inputs, arguments, strict=True):
                target[:] = argument
            self._evaluate()
            results: list[Any] = [output.copy() for output in self._outputs[: self._vectors]]
            for pattern, entries in zip(self._patterns, self._outputs[self._vectors :], strict=True):
                results.append(pattern.filled(entries))
        return results


class Pattern:
    """Where the entries of a CasADi matrix sit."""

    def __init__(self, matrix: Expr) -> None:
        self.shape: tuple[int, int] = matrix.shape
        self.rows: Ints = np.array(matrix.sparsity().row(), dtype=np.int64)
        self.columns: Ints = np.array(matrix.sparsity().get_col(), dtype=np.int64)
        self._starts = np.array(matrix.sparsity().colind(), dtype=np.int64)

    def filled(self, entries: Floats) -> Matrix:
        """The matrix with these entries, in CasADi's order. It is sparse if it is larger than `DENSE_ENTRIES`."""
        if self.shape[0] * self.shape[1] > DENSE_ENTRIES:
            return sparse.csc_array((entries.copy(), self.rows, self._starts), shape=self.shape)
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = entries
        return matrix


class Entries:
    """A sparse matrix of expressions in `inputs`, and the gradient in the first of them of left' matrix right."""

    def __init__(self, matrix: Expr, inputs: Sequence[Expr]) -> None:
        self._pattern, self._entries, self._inputs = Pattern(matrix), stack(matrix.nonzeros()), inputs
        self._evaluate = Compiled(inputs, [self._entries])

    def at(self, *arguments: Floats) -> Matrix:
        """The matrix in numbers, given a value for each of the inputs."""
        return self._pattern.filled(self._evaluate(*arguments)[0])

    def gradients(self, left: Any, right: Any, *arguments: Floats) -> Floats:
        """The gradients of the real part of left' matrix right, with a row for each pair of their columns."""
        weights = (left[self._pattern.rows] * right[self._pattern.columns]).real
        return np.array([self._weighted(*arguments, own)[0] for own in weights.T])

    def gradient(self, weights: Floats, *arguments: Floats) -> Floats:
        """The gradient of the sum of the entries, each times its place in a dense matrix of `weights`."""
        found: Floats = self._weighted(*arguments, weights[self._pattern.rows, self._pattern.columns])[0]
        return found

    @cached_property
    def _weighted(self) -> Compiled:
        """The gate never needs it, so it is built on first use."""
        weights = ca.SX.sym("weights", self._entries.numel())
        return Compiled([*self._inputs, weights], [ca.gradient(ca.dot(weights, self._entries), self._inputs[0])])
