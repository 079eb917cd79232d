"""A user's equations as a polynomial system about a stable equilibrium (Li and Turitsyn, Algorithm 1)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from gridkeel.errors import ModelError
from gridkeel.numerics.arrays import Floats
from gridkeel.sos.certificate import NoCertificateError, numbers
from gridkeel.sos.polynomials import DEVIATION, SINE, Polynomial, kind_of, state_of, term, variable
from gridkeel.sos.tracing import ALLOWED, Expression, polynomial_of

Dynamics: TypeAlias = Callable[..., Iterable[Any]]

MAX_STATES = 6
MAX_STIFFNESS = 1e9
NEWTON_STEPS = 12
# Both are relative to 1 + |state|.
SETTLED, NEAR = 1e-13, 0.01


@dataclass(frozen=True)
class System:
    equilibrium: Floats
    rates: list[Polynomial]  # of each state; zero at the equilibrium
    jacobian: Floats

    @property
    def angles(self) -> set[int]:
        """The states that appear in a sine or cosine."""
        return {state_of(v) for rate in self.rates for m in rate for v in m if kind_of(v) != DEVIATION}

    @property
    def plain(self) -> set[int]:
        """The states whose deviation stays a variable: all but those that appear in sines and cosines only."""
        bare = {state_of(v) for rate in self.rates for m in rate for v in m if kind_of(v) == DEVIATION}
        return bare | (set(range(len(self.rates))) - self.angles)


def recast(dynamics: Dynamics, equilibrium: ArrayLike) -> System:
    """The equations as polynomials about the exact equilibrium near the given one.

    Raises `ModelError` for unusable input, and `NoCertificateError` if the equilibrium is unstable or too stiff.
    """
    guess = numbers(equilibrium, "equilibrium")
    if not 1 <= len(guess) <= MAX_STATES or not np.isfinite(guess).all():
        raise ModelError(f"equilibrium: give 1 to {MAX_STATES} finite numbers, one for each state")
    system = _settle(dynamics, guess)
    modes = np.linalg.eigvals(system.jacobian)
    growth = modes.real.max()
    if growth >= 0:
        raise NoCertificateError(
            f"The equilibrium is not exponentially stable: an eigenvalue there has the real part {growth:.3g}."
        )
    if np.abs(modes).max() > -growth * MAX_STIFFNESS:
        raise NoCertificateError(
            f"The fastest mode is over {MAX_STIFFNESS:g} times the slowest decay. Eliminate the fast states."
        )
    return system


def _settle(dynamics: Dynamics, guess: Floats) -> System:
    """Newton's method, so that the constant terms which the proof leaves out are rounding errors only."""
    point, size, states = guess, 1 + np.abs(guess), range(len(guess))
    for _ in range(NEWTON_STEPS):
        rates = _trace(dynamics, point)
        drift = np.array([float(rate.pop((), 0)) for rate in rates])
        jacobian = np.array(
            [[float(sum(r.get((variable(i, k),), 0) for k in (DEVIATION, SINE))) for i in states] for r in rates]
        )
        try:
            step = np.linalg.solve(jacobian, drift) if drift.any() else drift
        except np.linalg.LinAlgError:
            raise NoCertificateError(
                "The equilibrium has a zero eigenvalue. If only angle differences matter, make them the states."
            ) from None
        if (np.abs(step) <= SETTLED * size).all():
            return System(point, rates, jacobian)
        point = point - step
        if not (np.abs(point - guess) <= NEAR * size).all():
            break
    raise ModelError(f"equilibrium: the system does not rest at or near {guess.tolist()}; solve for zero rates first")


def _trace(dynamics: Dynamics, point: Floats) -> list[Polynomial]:
    states = [Expression(term(variable(i, DEVIATION))) + value for i, value in enumerate(point)]
    try:
        rates = [polynomial_of(rate).copy() for rate in dynamics(*states)]
    except (TypeError, AttributeError) as error:
        raise ModelError(
            f"dynamics: must take {len(point)} states as separate arguments and return a list of their rates; "
            f"{ALLOWED} ({error})"
        ) from error
    if len(rates) != len(point):
        raise ModelError(f"dynamics: returned {len(rates)} rates for {len(point)} states; return one for each")
    return rates
