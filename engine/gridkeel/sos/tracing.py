"""A stand-in for a number, which turns the user's own function into polynomials as it runs."""

import math
from fractions import Fraction
from numbers import Real
from typing import NoReturn

from gridkeel.errors import ModelError
from gridkeel.sos.polynomials import (
    DEVIATION,
    ONE,
    SINE,
    VERSINE,
    Polynomial,
    combine,
    degree_of,
    kind_of,
    on_circles,
    state_of,
    term,
    times,
    variable,
)

MAX_DEGREE = 6
MAX_TERMS = 300
MAX_COEFFICIENT = 1e30
ALLOWED = "use +, -, *, whole powers, division by a number, numpy.sin and numpy.cos"


def polynomial_of(value: object) -> Polynomial:
    """The polynomial of an expression or of a finite real number. Raises `ModelError` for anything else."""
    if isinstance(value, Expression):
        return value.polynomial
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"dynamics: a {type(value).__name__} in the equations is not a finite real number")
    return combine((float(value), ONE))


class Expression:
    def __init__(self, polynomial: Polynomial) -> None:
        self.polynomial = on_circles(polynomial)
        if degree_of(self.polynomial) > MAX_DEGREE or len(self.polynomial) > MAX_TERMS:
            raise ModelError(
                f"dynamics: an equation is past the limit of degree {MAX_DEGREE} and {MAX_TERMS} terms; simplify it"
            )
        if any(abs(coefficient) > MAX_COEFFICIENT for coefficient in self.polynomial.values()):
            raise ModelError(f"dynamics: a coefficient is past the limit of {MAX_COEFFICIENT:g}; use larger units")

    def __add__(self, other: object) -> "Expression":
        return Expression(combine((1, self.polynomial), (1, polynomial_of(other))))

    def __sub__(self, other: object) -> "Expression":
        return Expression(combine((1, self.polynomial), (-1, polynomial_of(other))))

    def __rsub__(self, other: object) -> "Expression":
        return -self + other

    def __mul__(self, other: object) -> "Expression":
        return Expression(times(self.polynomial, polynomial_of(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Expression":
        return self * -1

    def __pos__(self) -> "Expression":
        return self

    def __truediv__(self, other: object) -> "Expression":
        divisor = polynomial_of(other)
        if set(divisor) != {()}:
            raise ModelError(f"dynamics: division by a state or by zero; {ALLOWED}")
        return Expression(combine((1 / divisor[()], self.polynomial)))

    def __pow__(self, power: object) -> "Expression":
        whole = next((n for n in range(MAX_DEGREE + 1) if n == power), None)
        if whole is None:
            raise ModelError(f"dynamics: a power must be a whole number from 0 to {MAX_DEGREE}")
        return math.prod([self] * whole, start=Expression(ONE))

    def _branch(self, *_: object) -> NoReturn:
        # Python's defaults would answer, and the proof would be about one branch only.
        raise ModelError(f"dynamics: the equations compare a state or branch on it; {ALLOWED}")

    __bool__ = __eq__ = __lt__ = __le__ = __gt__ = __ge__ = _branch

    # numpy.sin and numpy.cos call the methods of these names.
    def sin(self) -> "Expression":
        """The sine, in recast variables. The expression must be whole multiples of states plus a number."""
        return self._rotation()[0]

    def cos(self) -> "Expression":
        """The cosine, in recast variables. The expression must be whole multiples of states plus a number."""
        return self._rotation()[1]

    def _rotation(self) -> tuple["Expression", "Expression"]:
        """Sine and cosine by the angle-sum formulas, one deviation at a time."""
        offset = float(self.polynomial.get((), 0))
        sine, cosine = Expression(ONE) * math.sin(offset), Expression(ONE) * math.cos(offset)
        for monomial, multiple in self.polynomial.items():
            if not monomial:
                continue
            if len(monomial) > 1 or kind_of(monomial[0]) != DEVIATION or multiple.denominator != 1:
                raise ModelError(
                    "dynamics: sin and cos take whole multiples of states plus a number, such as x1 - x2 + 0.3; "
                    "make the angle itself a state"
                )
            state = state_of(monomial[0])
            s = Expression({(variable(state, SINE),): Fraction(1 if multiple > 0 else -1)})
            c = 1 - Expression(term(variable(state, VERSINE)))
            for _ in range(abs(multiple.numerator)):
                sine, cosine = sine * c + cosine * s, cosine * c - sine * s
        return sine, cosine
