"""A quadratic Lyapunov function on a ball, for polynomial systems (Li and Turitsyn, Proposition 4, corrected)."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_continuous_lyapunov

from gridkeel.errors import ModelError
from gridkeel.sos.certificate import Certificate, NoCertificateError
from gridkeel.sos.polynomials import DEVIATION, Monomial, Polynomial, combine, term, variable
from gridkeel.sos.proof import Exact, exact, positive_definite
from gridkeel.sos.recasting import Dynamics, recast

SLACK = 1e-6
# The radius is sought between these powers of two.
SMALLEST, LARGEST = -100.0, 100.0


def certify_ball(dynamics: Dynamics, equilibrium: ArrayLike) -> Certificate:
    """Prove a region of attraction of a polynomial system y' = (A + G(y)) y without a solver.

    V = y'Py with PA + A'P = -Q = -I decreases on the largest ball in which 2 |G| |P| < lambda_min(Q), and the level is
    lambda_min(P) r^2. Arguments and errors are those of `certify`.
    """
    system = recast(dynamics, equilibrium)
    if system.angles:
        raise ModelError("dynamics: certify_ball takes polynomials only; use certify for sines and cosines")
    variables = [variable(state, DEVIATION) for state in range(len(system.rates))]
    a = np.array([[rate.get((v,), Fraction(0)) for v in variables] for rate in system.rates], dtype=object)
    solution = solve_continuous_lyapunov(system.jacobian.T, -np.eye(len(a)))
    p = exact((solution + solution.T) / 2)
    least, decay = _least_eigenvalue(p), _least_eigenvalue(-(p @ a + a.T @ p))
    if least <= 0 or decay <= 0:
        raise NoCertificateError("The linearisation is too close to instability for a proof in these units.")
    radius = _radius(_gains(system.rates), decay / (2 * -_least_eigenvalue(-p)))
    function = combine(*((p[i, j], term(v, w)) for i, v in enumerate(variables) for j, w in enumerate(variables)))
    rest = tuple(system.equilibrium.tolist())
    return Certificate(rest, tuple((x - radius, x + radius) for x in rest), float(least) * radius**2, function)


def _least_eigenvalue(matrix: Exact) -> Fraction:
    """A proved lower bound."""
    spectrum = np.linalg.eigvalsh(matrix.astype(float))
    bound = Fraction(spectrum[0] - SLACK * abs(spectrum[0]) - 1e-13 * np.abs(spectrum).max())
    if not positive_definite(matrix - bound * exact(np.eye(len(matrix)))):
        raise NoCertificateError("The equations are too badly scaled for a proof. Give the states similar units.")
    return bound


def _orderings(monomial: Monomial) -> int:
    return math.factorial(len(monomial)) // math.prod(map(math.factorial, Counter(monomial).values()))


def _gains(rates: list[Polynomial]) -> dict[int, Fraction]:
    """For each degree k above 1, a number c such that the terms of that degree have a norm of at most c |y|^k."""
    gains = {}
    for degree in {len(m) for rate in rates for m in rate} - {1}:
        terms = sorted({m for rate in rates for m in rate if len(m) == degree})
        c = np.array([[rate.get(m, Fraction(0)) for m in terms] for rate in rates], dtype=object)
        # By the multinomial theorem, the monomials times the roots of their orderings have the norm |y|^k.
        weighted = c * np.array([Fraction(1, _orderings(m)) for m in terms], dtype=object)
        gains[degree] = Fraction(math.sqrt(-_least_eigenvalue(-weighted @ c.T)) * (1 + SLACK))
    return gains


def _radius(gains: dict[int, Fraction], allowed: Fraction) -> float:
    """By bisection, about the largest radius at which the bound on |G| is below `allowed`."""
    if not gains:
        return math.inf

    def holds(exponent: float) -> bool:
        return sum(gain * Fraction(2**exponent) ** (degree - 1) for degree, gain in gains.items()) < allowed

    low, high = SMALLEST, LARGEST
    if not holds(low):
        raise NoCertificateError("The nonlinear terms outweigh the linear ones on every ball. Rescale the states.")
    while high - low > SLACK:
        middle = (low + high) / 2
        low, high = (middle, high) if holds(middle) else (low, middle)
    return float(2**low)
