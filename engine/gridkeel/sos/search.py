"""The semidefinite program that proposes a Lyapunov function and its Gram matrices."""

import warnings
from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridkeel.numerics.arrays import Floats, Matrix
from gridkeel.sos.polynomials import Monomial, Polynomial
from gridkeel.sos.proof import Identity

# Room in every Gram matrix for the solver's residual, which is about 1e-8.
MARGIN = 1e-6
MAX_ITERATIONS = 100


def propose(identities: Sequence[Identity], cost: Floats) -> tuple[Floats, list[list[Floats]]] | None:
    """Coefficients of least cost with each identity's Gram matrices, all unchecked; None if the solver has none."""
    coefficients = cp.Variable(len(cost))
    constraints, grams = [], []
    for identity in identities:
        offset, images = [identity.offset], [identity.reduced(image) for image in identity.images]
        used = {m for group in (offset, images, *identity.entries) for polynomial in group for m in polynomial}
        rows = {monomial: row for row, monomial in enumerate(sorted(used))}
        sizes = [len(square.basis) for square in identity.squares]
        own = [cp.Variable((size, size), PSD=True) + MARGIN * np.eye(size) for size in sizes]
        squares = sum(_columns(e, rows) @ cp.vec(g, order="C") for e, g in zip(identity.entries, own, strict=True))
        constraints.append(_columns(offset, rows) @ np.ones(1) + _columns(images, rows) @ coefficients == squares)
        grams.append(own)
    problem = cp.Problem(cp.Minimize(cost @ coefficients), constraints)
    try:
        with warnings.catch_warnings():
            # The exact check decides whether an inaccurate answer is good enough.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.solve(solver=cp.CLARABEL, max_threads=1, max_iter=MAX_ITERATIONS)
    except cp.SolverError:
        return None
    if coefficients.value is None:
        return None
    return coefficients.value, [[gram.value for gram in own] for own in grams]


def _columns(polynomials: Sequence[Polynomial], rows: dict[Monomial, int]) -> Matrix:
    values = [float(coefficient) for polynomial in polynomials for coefficient in polynomial.values()]
    indices = [rows[monomial] for polynomial in polynomials for monomial in polynomial]
    starts = np.cumsum([0, *map(len, polynomials)])
    return sparse.csc_array((values, np.array(indices, dtype=int), starts), shape=(len(rows), len(polynomials)))
