"""Conversion between a signal's value and the number that a node holds."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass

from gridkeel_drivers.opcua.config import DataType, OpcUaDevice
from gridkeel_drivers.rounding import FLOAT32_MAX, as_float32, raw_number
from gridkeel_drivers.signals import STATES, Element, quantity_of
from gridkeel_drivers.units import unit_factor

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
    "Float": (-FLOAT32_MAX, FLOAT32_MAX),
    "Double": (-sys.float_info.max, sys.float_info.max),
}


@dataclass(frozen=True)
class Codec:
    """One node's encoding. The signal's value is the node's number times `factor`."""

    signal: str
    type: DataType
    factor: float = 1.0

    def decode(self, raw: object) -> float:
        """The value in the signal's own unit, from a node's content.

        It is NaN for what is no single number: null, text, an array, or a Boolean where an amount belongs.
        """
        if not isinstance(raw, int | float) or not math.isfinite(raw):
            return math.nan
        if quantity_of(self.signal) in STATES:
            return float(raw != 0)
        return math.nan if isinstance(raw, bool) else raw * self.factor

    def encode(self, value: float) -> float:
        """The number nearest to a setting. One that does not fit raises EncodingError, and is never clipped."""
        whole = self.type not in ("Float", "Double")
        number = raw_number(self.signal, value, self.factor, RANGES[self.type], whole, f"{self.type} node")
        if self.type == "Float":
            return as_float32(number)
        return bool(number) if self.type == "Boolean" else number

    def stored(self, value: float) -> float:
        """The value that the server will show after a write of `value`. Raises EncodingError."""
        return self.decode(self.encode(value))


def node_codecs(device: OpcUaDevice, owners: Mapping[str, Element]) -> dict[str, Codec]:
    """The codec of each signal and of each control node's job, with the type that the site file gives or implies."""
    layout, codecs = device.layout(owners), {}
    for point in layout.points:
        factor = point.scale * unit_factor(device.where(point.signal), point.signal, point.unit, owners)
        codecs[point.signal] = Codec(point.signal, point.assumed_type, factor)
    return codecs | {job: Codec(job, "UInt16") for job in layout.controls}
