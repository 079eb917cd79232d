"""Array types, and linear solves that are quick at both ends of the size range."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Matrix: TypeAlias = Any  # a dense array while it is small, a CSC array beyond DENSE_ENTRIES

# Below this size scipy.sparse spends longer on bookkeeping than LAPACK does on the whole solve.
DENSE_ENTRIES = 200 * 200


def dense(matrix: Matrix) -> Floats:
    """A dense or sparse matrix as a numpy array. One that is dense already is not copied."""
    return np.asarray(matrix if isinstance(matrix, np.ndarray) else matrix.toarray())


def factor(matrix: Matrix) -> Callable[..., Floats]:
    """LU-factor a square matrix. The result solves for a right-hand side, with the transpose if asked.

    Raises `numpy.linalg.LinAlgError` if the matrix is singular.
    """
    if matrix.shape[0] == 0:
        return lambda rhs, transposed=False: rhs
    if isinstance(matrix, np.ndarray):
        lu, pivots, info = lapack.dgetrf(matrix)
        if info != 0:
            raise np.linalg.LinAlgError("singular matrix")
        return lambda rhs, transposed=False: lapack.dgetrs(lu, pivots, rhs, trans=1 if transposed else 0)[0]
    try:
        factors: Any = splu(sparse.csc_array(matrix))
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error
    return lambda rhs, transposed=False: factors.solve(rhs, "T" if transposed else "N")


def solve_complex(matrix: Matrix, rhs: Complexes) -> Complexes:
    """The x with `matrix @ x = rhs`, for a sparse complex matrix. Raises `numpy.linalg.LinAlgError` if singular."""
    return np.asarray(factor(sparse.csc_array(matrix, dtype=complex))(rhs.astype(complex)), dtype=np.complex128)
