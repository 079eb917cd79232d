"""Polynomials with exact coefficients in the recast variables.

A state whose deviation from the equilibrium is d owns three variables: d, s = sin d and u = 1 - cos d.
"""

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np

from gridkeel.numerics.arrays import Floats

Monomial: TypeAlias = tuple[int, ...]  # its variables in order, each as often as its power
Polynomial: TypeAlias = dict[Monomial, Fraction]

DEVIATION, SINE, VERSINE = KINDS = range(3)
ONE: Polynomial = {(): Fraction(1)}


def variable(state: int, kind: int) -> int:
    """The index of a state's variable of this kind: `DEVIATION`, `SINE` or `VERSINE`."""
    return len(KINDS) * state + kind


def state_of(index: int) -> int:
    """The state that owns the variable with this index."""
    return index // len(KINDS)


def kind_of(index: int) -> int:
    """Whether the variable with this index is a `DEVIATION`, a `SINE` or a `VERSINE`."""
    return index % len(KINDS)


def term(*variables: int) -> Polynomial:
    """The product of these variables, as a polynomial."""
    return {tuple(sorted(variables)): Fraction(1)}


def combine(*parts: tuple[Fraction | float, Polynomial]) -> Polynomial:
    """The sum of weight times polynomial."""
    total: Polynomial = {}
    for weight, polynomial in parts:
        exact = Fraction(weight)
        for monomial, coefficient in polynomial.items():
            total[monomial] = total.get(monomial, 0) + exact * coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def times(left: Polynomial, right: Polynomial) -> Polynomial:
    """The product of two polynomials."""
    return combine(*((c, {tuple(sorted(m + n)): d for n, d in right.items()}) for m, c in left.items()))


def degree_of(polynomial: Polynomial) -> int:
    """The highest total degree of any term, or zero if there is none."""
    return max(map(len, polynomial), default=0)


def _without(monomial: Monomial, index: int, count: int) -> Monomial:
    at = monomial.index(index)
    return monomial[:at] + monomial[at + count :]


def derivative(polynomial: Polynomial, index: int) -> Polynomial:
    """The partial derivative by the variable with this index."""
    return {_without(m, index, 1): c * m.count(index) for m, c in polynomial.items() if index in m}


def substitute(polynomial: Polynomial, values: Mapping[int, Polynomial]) -> Polynomial:
    """The polynomial with each variable in `values` replaced by the polynomial that is given for it."""
    parts = []
    for monomial, coefficient in polynomial.items():
        product = ONE
        for index in monomial:
            product = times(product, values.get(index, term(index)))
        parts.append((coefficient, product))
    return combine(*parts)


def squared_sine(monomial: Monomial) -> int | None:
    """The index of the first sine that the monomial has more than once, or None."""
    return next((v for v in monomial if kind_of(v) == SINE and monomial.count(v) > 1), None)


def on_circles(polynomial: Polynomial) -> Polynomial:
    """The remainder after division by every s^2 + u^2 - 2u. The quotients are the equality multipliers."""
    parts = []
    for monomial, coefficient in polynomial.items():
        sine, remainder = squared_sine(monomial), term(*monomial)
        if sine is not None:
            u = variable(state_of(sine), VERSINE)
            square = combine((2, term(u)), (-1, term(u, u)))
            remainder = on_circles(times(term(*_without(monomial, sine, 2)), square))
        parts.append((coefficient, remainder))
    return combine(*parts)


def monomials(variables: Iterable[int], lowest: int, highest: int) -> list[Monomial]:
    """Every monomial in these variables with a degree from `lowest` to `highest`, by rising degree."""
    ordered = sorted(variables)
    return [m for degree in range(lowest, highest + 1) for m in combinations_with_replacement(ordered, degree)]


def evaluate(terms: Sequence[Monomial], deviations: Floats) -> Floats:
    """Each monomial (last axis) at these deviations of the states (last axis)."""
    kinds = [deviations, np.sin(deviations), 2 * np.sin(deviations / 2) ** 2]
    recast = np.stack(kinds, axis=-1).reshape(*deviations.shape[:-1], -1)
    return np.stack([recast[..., list(monomial)].prod(axis=-1) for monomial in terms], axis=-1)
