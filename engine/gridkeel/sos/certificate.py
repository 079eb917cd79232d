"""What a successful search returns, and what an unsuccessful one raises."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from gridkeel.errors import GridkeelError, ModelError
from gridkeel.numerics.arrays import Floats
from gridkeel.sos.polynomials import Polynomial, evaluate


class NoCertificateError(GridkeelError):
    """Nothing was proved. Unless the message says so, this does not show that the system is unstable."""


def numbers(values: ArrayLike, name: str) -> Floats:
    """A user's values as a flat array. Raises `ModelError`, naming the argument `name`, if they are no such thing."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = None
    if array is None or array.ndim != 1:
        raise ModelError(f"{name}: give a flat list of numbers, one for each state")
    return array


@dataclass(frozen=True, eq=False)
class Certificate:
    """Every state within `bounds` whose `value` is at most `level` converges to `equilibrium`."""

    equilibrium: tuple[float, ...]
    bounds: tuple[tuple[float, float], ...]
    level: float
    _function: Polynomial = field(repr=False)

    def value(self, state: ArrayLike) -> float:
        """The Lyapunov function. It can be periodic in an angle, so ask `contains` whether a state is certified."""
        point = numbers(state, "state")
        if len(point) != len(self.equilibrium):
            raise ModelError(f"state: has {len(point)} numbers; give {len(self.equilibrium)}, one for each state")
        with np.errstate(invalid="ignore", over="ignore"):
            terms = evaluate(list(self._function), point - self.equilibrium)
            return float(terms @ np.array(list(self._function.values()), dtype=float))

    def contains(self, state: ArrayLike) -> bool:
        """Whether this state is proved to converge. False proves nothing."""
        value, point = self.value(state), numbers(state, "state")
        within = all(low < x < high for x, (low, high) in zip(point, self.bounds, strict=True))
        return bool(within and np.isfinite(value) and value <= self.level)
