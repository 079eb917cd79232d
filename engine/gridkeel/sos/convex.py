"""SOS-convex Lyapunov functions in recast variables (Li and Turitsyn, Propositions 2 and 3, corrected)."""

import math
from collections.abc import Iterable
from fractions import Fraction
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from gridkeel.errors import ModelError
from gridkeel.numerics.arrays import Floats
from gridkeel.sos import polynomials as poly
from gridkeel.sos.certificate import Certificate, NoCertificateError
from gridkeel.sos.polynomials import KINDS, ONE, SINE, VERSINE, Monomial, Polynomial, combine, term, times
from gridkeel.sos.proof import Identity, Square
from gridkeel.sos.recasting import Dynamics, System, recast
from gridkeel.sos.region import Bounds, Region, checked, region_of

MAX_GRAM = 60
LEVEL = 1.0
# The faces clear the level by this much, which covers rounding in their position and in evaluating V.
CLEARANCE = 1e-6
WAY_OUT = "Narrow the bounds so that they hold no other equilibrium, bound every state, or try the other degree."


def certify(dynamics: Dynamics, equilibrium: ArrayLike, bounds: Bounds, *, degree: int = 2) -> Certificate:
    """Prove a region of attraction within `bounds`, with a Lyapunov function of degree 2 or 4.

    `dynamics` takes the states as separate arguments and returns their rates. `bounds` has (lowest, highest) or None
    for each state. Raises `ModelError` for input that is unusable or too large, and `NoCertificateError` if no proof
    is found.
    """
    if degree not in (2, 4):
        raise ModelError("degree: must be 2 or 4")
    system = recast(dynamics, equilibrium)
    box = checked(bounds, system)
    region = region_of(system, box)
    variables = sorted([*region.scales, *(poly.variable(i, kind) for i in system.angles for kind in (SINE, VERSINE))])
    # With no constant or linear term, a strictly convex V is also positive definite and radially unbounded.
    terms = poly.monomials(variables, 2, int(degree))
    identities = [
        _convexity(terms, variables),
        _decrease(terms, _flow(system, region), region),
        *(_clearance(terms, variables, face) for face in region.faces),
    ]
    units = [math.prod(region.scales.get(v, Fraction(1)) for v in monomial) for monomial in terms]
    coefficients = _proved(identities, _mean(terms, region.reach) / np.array(units, dtype=float))
    function = {m: Fraction(c) / unit for m, c, unit in zip(terms, coefficients, units, strict=True)}
    return Certificate(tuple(system.equilibrium.tolist()), tuple(map(tuple, box.tolist())), LEVEL, function)


def _proved(identities: list[Identity], cost: Floats) -> Floats:
    from gridkeel.sos.search import propose  # cvxpy is slow to import

    proposal = propose(identities, cost)
    if proposal is None:
        raise NoCertificateError(f"The solver found no SOS-convex Lyapunov function within these bounds. {WAY_OUT}")
    coefficients, grams = proposal
    for identity, own in zip(identities, grams, strict=True):
        if not identity.holds(coefficients, own):
            raise NoCertificateError(f"The solver's answer does not prove that {identity.claim}. {WAY_OUT}")
    return coefficients


def _mean(terms: list[Monomial], reach: Floats) -> Floats:
    """Each monomial's mean over the region. Pressing the mean of V down widens the set below the level."""
    grid = product(*(np.linspace(low, high, 9)[1::2] for low, high in reach))
    return np.asarray(poly.evaluate(terms, np.array(list(grid))).mean(axis=0))


def _flow(system: System, region: Region) -> dict[int, Polynomial]:
    """The rate of each variable by the chain rule, in a unit of time that suits the solver."""
    speed = np.log2(np.abs(np.linalg.eigvals(system.jacobian))).mean()
    scaled = {v: combine((scale, term(v))) for v, scale in region.scales.items()}
    flow = {}
    for state, original in enumerate(system.rates):
        rate = combine((Fraction(2) ** -round(float(speed)), poly.substitute(original, scaled)))
        d, s, u = (poly.variable(state, kind) for kind in KINDS)
        if state in system.plain:
            flow[d] = combine((1 / region.scales[d], rate))
        if state in system.angles:
            flow[s], flow[u] = times(combine((1, ONE), (-1, term(u))), rate), times(term(s), rate)
    return flow


def _convexity(terms: list[Monomial], variables: list[int]) -> Identity:
    """y' Hessian(V) y is a sum of squares in the variables and y, off the circles too."""
    y = {v: variables[-1] + 1 + v for v in variables}
    basis = [(*m, y[v]) for m in poly.monomials(variables, 0, len(terms[-1]) // 2 - 1) for v in variables]
    _check_size(basis)
    along = {v: term(y[v]) for v in variables}
    images = [_along(_along(term(*monomial), along), along) for monomial in terms]
    return Identity("the function is convex", {}, images, [Square(ONE, basis)], circles=False)


def _decrease(terms: list[Monomial], flow: dict[int, Polynomial], region: Region) -> Identity:
    """-dV/dt = a sum of squares + a sum of squares times each of the region's inequalities, on the circles."""
    half = (len(terms[-1]) + max(map(poly.degree_of, flow.values()))) // 2

    def growth(monomial: Monomial) -> int:
        return sum(v in region.unbounded for v in monomial)

    # A square that outgrows dV/dt in the unbounded states would need a singular Gram matrix, which absorbs nothing.
    fastest = max(growth(m) - (v in region.unbounded) for v, rate in flow.items() for m in rate)
    most = (len(terms[-1]) + fastest) // 2
    basis = [m for m in _basis(flow, 1, half) if growth(m) <= most]
    _check_size(basis)
    lower = [m for m in basis if len(m) < half]
    squares = [Square(ONE, basis), *(Square(sector, [()]) for sector in region.sectors)]
    squares += [Square(limit, lower) for limit in region.limits if lower]
    images = [combine((-1, _along(term(*monomial), flow))) for monomial in terms]
    return Identity("the function decreases", {}, images, squares)


def _clearance(terms: list[Monomial], variables: list[int], face: dict[int, Polynomial]) -> Identity:
    """V is above the level on a face of the region, so no trajectory from below the level gets out through it."""
    basis = _basis(set(variables) - set(face), 0, len(terms[-1]) // 2)
    images = [poly.substitute(term(*monomial), face) for monomial in terms]
    offset = combine((-LEVEL - CLEARANCE, ONE))
    return Identity("the level stays within the bounds", offset, images, [Square(ONE, basis)])


def _along(polynomial: Polynomial, direction: dict[int, Polynomial]) -> Polynomial:
    return combine(*((1, times(poly.derivative(polynomial, v), rate)) for v, rate in direction.items()))


def _basis(variables: Iterable[int], lowest: int, highest: int) -> list[Monomial]:
    """Monomials that are independent on the circles."""
    return [m for m in poly.monomials(variables, lowest, highest) if poly.squared_sine(m) is None]


def _check_size(basis: list[Monomial]) -> None:
    if len(basis) > MAX_GRAM:
        raise ModelError(
            f"dynamics: the proof needs a Gram matrix of order {len(basis)}, and the limit is {MAX_GRAM}; "
            "use degree 2, fewer states or lower powers"
        )
