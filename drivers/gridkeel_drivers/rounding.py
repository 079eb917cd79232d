"""Settings as the devices will hold them, so that the gate verifies the very numbers that are sent."""

import math
import struct
from collections.abc import Mapping
from dataclasses import dataclass

from gridkeel_drivers.errors import EncodingError
from gridkeel_drivers.link import Rounder

FLOAT32_MAX = (2 - 2**-23) * 2**127


@dataclass(frozen=True)
class Rounding:
    """Holds no connection, so it can be pickled and sent to a worker process."""

    rounders: Mapping[str, Rounder]

    def as_stored(self, values: Mapping[str, float]) -> dict[str, float]:
        """Round each mapped setting to the nearest value its point can hold; pass the rest through.

        Raises EncodingError for a setting that is not finite or is out of its point's range.
        """
        return {name: self.rounders[name](value) if name in self.rounders else value for name, value in values.items()}


def as_float32(number: float) -> float:
    """The nearest float32 to a number of at most FLOAT32_MAX in size."""
    return float(struct.unpack("<f", struct.pack("<f", number))[0])


def raw_number(signal: str, value: float, factor: float, ends: tuple[float, float], whole: bool, holder: str) -> float:
    """The number that a device stores for a setting: `value` over `factor`, and rounded if it is to be `whole`.

    One that lies beyond `ends` is never clipped: it raises EncodingError, which calls the point `holder`.
    """
    number = float(value) / factor
    if whole and math.isfinite(number):
        number = round(number)
    if not (ends[0] <= number <= ends[1] and math.isfinite(number * factor)):
        low, high = sorted(end * factor + 0.0 for end in ends)
        raise EncodingError(
            f'"{signal}": {value:.10g} does not fit its {holder}, which holds {low:.10g} to {high:.10g}'
        )
    return number
