"""Sum-of-squares identities, and their check in exact arithmetic. Nothing here relies on a solver."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gridkeel.numerics.arrays import Floats
from gridkeel.sos.polynomials import (
    SINE,
    VERSINE,
    Monomial,
    Polynomial,
    combine,
    kind_of,
    on_circles,
    state_of,
    term,
    times,
    variable,
)

Exact: TypeAlias = NDArray[Any]  # of Fractions


def exact(matrix: Floats) -> Exact:
    """The matrix with each float as the fraction that it equals."""
    return np.array([Fraction(entry) for entry in matrix.flat], dtype=object).reshape(matrix.shape)


def positive_definite(matrix: Exact) -> bool:
    """True only if x'Mx > 0 is proved: M is LL' plus a diagonally dominant rest. Floats merely suggest L."""
    symmetric = (matrix + matrix.T) / 2
    rounded = symmetric.astype(float)
    try:
        factor = np.linalg.cholesky(rounded - np.linalg.eigvalsh(rounded)[0] / 2 * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    # On a common denominator the product needs integers only, which is many times quicker than fractions.
    unit = Fraction(2) ** (int(np.frexp(np.abs(factor).max())[1]) - 60)
    whole = np.rint(factor / float(unit)).astype(np.int64).astype(object)
    rest = symmetric - (whole @ whole.T) * unit**2
    return bool((2 * rest.diagonal() > np.abs(rest).sum(axis=1)).all())


@dataclass(frozen=True)
class Square:
    """weight * m'Gm, for the monomials m of the basis and a positive definite Gram matrix G."""

    weight: Polynomial
    basis: list[Monomial]


@dataclass(frozen=True)
class Identity:
    """offset + the sum of coefficient * image = the sum of the squares, of which the first has weight 1."""

    claim: str
    offset: Polynomial
    images: list[Polynomial]  # what each monomial of the Lyapunov function contributes
    squares: list[Square]
    circles: bool = True  # whether it need hold only where sin^2 + cos^2 = 1

    def reduced(self, polynomial: Polynomial) -> Polynomial:
        """The polynomial's remainder on the circles, if the identity need hold only there, or else the polynomial."""
        return on_circles(polynomial) if self.circles else polynomial

    @cached_property
    def entries(self) -> list[list[Polynomial]]:
        """For each square, what each entry of its Gram matrix contributes, row by row."""
        return [
            [self.reduced(times(square.weight, term(*m, *n))) for m in square.basis for n in square.basis]
            for square in self.squares
        ]

    def holds(self, coefficients: Floats, grams: Sequence[Floats]) -> bool:
        """Whether these coefficients and Gram matrices prove the identity in exact arithmetic.

        The exact residual moves into the first Gram matrix, and all of them must then be positive definite.
        """
        if not all(np.isfinite(values).all() for values in (coefficients, *grams)):
            return False
        left = self.reduced(combine((1, self.offset), *zip(coefficients, self.images, strict=True)))
        right = [
            part
            for gram, entries in zip(grams, self.entries, strict=True)
            for part in zip(gram.flat, entries, strict=True)
        ]
        residual = combine((1, left), (-1, combine(*right)))
        first, *others = map(exact, grams)
        basis = self.squares[0].basis
        places = {tuple(sorted(m + n)): (i, j) for i, m in enumerate(basis) for j, n in enumerate(basis)}
        for monomial, coefficient in residual.items():
            shares = [monomial]
            if self.circles and monomial not in places and len(monomial) == 1 and kind_of(monomial[0]) == VERSINE:
                shares = [monomial * 2, (variable(state_of(monomial[0]), SINE),) * 2]  # u = (u^2 + s^2) / 2
            for share in shares:
                if share not in places:
                    return False
                first[places[share]] += coefficient / len(shares)
        return all(positive_definite(gram) for gram in (first, *others))
