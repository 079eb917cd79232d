"""The voltage-stability margin as a linear matrix inequality (Lin et al.).

For any orthogonal U and V, sym(U' J V) >= floor I puts every singular value of J at or above the floor. The singular
vectors at a nearby point make that nearly necessary too. With only a few of them it proves nothing, but it is small.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridkeel.margins.voltage import jacobian
from gridkeel.numerics.arrays import Floats, dense
from gridkeel.opf.relaxations.lifting import Affine, Constraint, Map
from gridkeel.opf.relaxations.unbalanced.loads import loads_jacobian
from gridkeel.powerflow.operating_point import OperatingPoint

FULL_ORDER = 40  # the work of a round grows as the sixth power of the order
FEW = 6


@dataclass(frozen=True, eq=False)
class Rotated:
    """sym(U' J V) is `slopes` w + `offset`, row after row. `values` are the singular values at the centre."""

    slopes: Floats
    offset: Floats
    values: Floats

    @staticmethod
    def about(centre: OperatingPoint, lifted: Map) -> "Rotated":
        """The Jacobian in the singular vectors that it has at `centre`. `lifted` maps w to the network's part of it."""
        left, values, right = np.linalg.svd(dense(jacobian(centre.network).at(centre)))
        order = len(values)
        count = order if order <= FULL_ORDER else FEW
        left, values, right = left[:, -count:], values[-count:], right[-count:].T
        entries = sparse.csr_array(lifted)
        rows, columns = np.divmod(used := np.flatnonzero(np.diff(entries.indptr)), order)
        weights = (left[rows, :, None] * right[columns, None, :]).reshape(len(used), -1)
        slopes = (entries[used].T @ weights).T.reshape(count, count, -1)
        offset = left.T @ loads_jacobian(centre) @ right
        return Rotated((slopes + slopes.swapaxes(0, 1)).reshape(count**2, -1) / 2, (offset + offset.T) / 2, values)

    def at_least(self, floor: float, w: Affine) -> Constraint:
        """The constraint on w that sym(U' J V) >= floor I, with `floor` on the network's own base."""
        # The singular values span decades, so the matrix is scaled on both sides to a diagonal near one.
        count, scale = len(self.values), np.outer(self.values, self.values) ** -0.5
        moving = cp.reshape(scale.reshape(-1, 1) * self.slopes @ w, (count, count), order="C")
        return moving + scale * (self.offset - floor * np.eye(count)) >> 0
