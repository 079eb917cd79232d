"""Conversion between a signal's value and the number that a node holds."""

import math
import struct
import sys
from collections.abc import Mapping
from dataclasses import dataclass

from gridkeel_drivers.errors import EncodingError
from gridkeel_drivers.opcua.config import DataType, Point
from gridkeel_drivers.signals import STATES, Element, quantity_of
from gridkeel_drivers.units import unit_factors

_FLOAT_MAX = (2 - 2**-23) * 2**127
_EXACT = 2**50  # larger counts do not survive being scaled to a float and back

RANGES: dict[DataType, tuple[float, float]] = {
    "Boolean": (0, 1),
    "SByte": (-(2**7), 2**7 - 1),
    "Byte": (0, 2**8 - 1),
    "Int16": (-(2**15), 2**15 - 1),
    "UInt16": (0, 2**16 - 1),
    "Int32": (-(2**31), 2**31 - 1),
    "UInt32": (0, 2**32 - 1),
    "Int64": (-_EXACT, _EXACT),
    "UInt64": (0, _EXACT),
    "Float": (-_FLOAT_MAX, _FLOAT_MAX),
    "Double": (-sys.float_info.max, sys.float_info.max),
}


@dataclass(frozen=True)
class Codec:
    """One node's encoding. The signal's value is the node's number times `factor`."""

    signal: str
    type: DataType
    factor: float = 1.0

    def decode(self, raw: object) -> float:
        """NaN for what is no single number: null, text, an array, or a Boolean where an amount belongs."""
        if not isinstance(raw, int | float) or not math.isfinite(raw):
            return math.nan
        if quantity_of(self.signal) in STATES:
            return float(raw != 0)
        return math.nan if isinstance(raw, bool) else raw * self.factor

    def encode(self, value: float) -> float:
        """The number nearest to a setting. One that does not fit is refused, never clipped."""
        lowest, highest = RANGES[self.type]
        number = float(value) / self.factor
        if math.isfinite(number) and self.type not in ("Float", "Double"):
            number = round(number)
        if not (lowest <= number <= highest and math.isfinite(number * self.factor)):
            low, high = sorted((lowest * self.factor, highest * self.factor))
            raise EncodingError(
                f'"{self.signal}": {value:.10g} does not fit its {self.type} node, '
                f"which holds {low + 0.0:.10g} to {high + 0.0:.10g}"
            )
        return self._typed(number)

    def stored(self, value: float) -> float:
        return self.decode(self.encode(value))

    def _typed(self, number: float) -> float:
        if self.type == "Float":
            return float(struct.unpack("f", struct.pack("f", number))[0])
        return bool(number) if self.type == "Boolean" else number


def codec_of(point: Point, owners: Mapping[str, Element]) -> Codec:
    """With the type that the site file gives or implies."""
    factors = unit_factors(quantity_of(point.signal), owners[point.signal].nominal_v)
    return Codec(point.signal, point.assumed_type, point.scale * (factors[point.unit] if point.unit else 1.0))
