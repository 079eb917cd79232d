"""Conversion between a signal's value and the 16-bit registers that hold it."""

import math
import struct
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.pointmap import WIDTHS, DataType, Order
from gridkeel_drivers.rounding import FLOAT32_MAX, raw_number
from gridkeel_drivers.signals import STATES, Element, quantity_of
from gridkeel_drivers.units import unit_factor

# struct format, lowest and highest number
_TYPES: dict[DataType, tuple[str, float, float]] = {
    "float32": (">f", -FLOAT32_MAX, FLOAT32_MAX),
    "float64": (">d", -sys.float_info.max, sys.float_info.max),
    "int16": (">h", -(2**15), 2**15 - 1),
    "uint16": (">H", 0, 2**16 - 1),
    "int32": (">i", -(2**31), 2**31 - 1),
    "uint32": (">I", 0, 2**32 - 1),
    "bool": (">H", 0, 1),
}


@dataclass(frozen=True)
class Codec:
    """One point's encoding. The signal's value is the number stored times `factor`."""

    signal: str
    type: DataType
    factor: float = 1.0
    word_order: Order = "big"
    byte_order: Order = "big"

    def decode(self, registers: Sequence[int]) -> float:
        """The value in the signal's own unit, from the point's registers in address order. A state gives 1 or 0."""
        words = registers if self.word_order == "big" else registers[::-1]
        (number,) = struct.unpack(_TYPES[self.type][0], struct.pack(self._words_format, *words))
        if quantity_of(self.signal) in STATES and math.isfinite(number):
            return float(number != 0)
        return float(number * self.factor)

    def encode(self, value: float) -> list[int]:
        """The registers nearest to a setting. One that does not fit raises EncodingError, and is never clipped."""
        ends, holder = _TYPES[self.type][1:], f"{self.type} point"
        return self._registers(raw_number(self.signal, value, self.factor, ends, not self._is_float, holder))

    def stored(self, value: float) -> float:
        """The value that the device will show after a write of `value`. Raises EncodingError."""
        return self.decode(self.encode(value))

    def encode_saturating(self, value: float) -> list[int]:
        """The registers that a meter would show: integers stop at their ends, and give 0 for NaN."""
        _, lowest, highest = _TYPES[self.type]
        number = float(value) / self.factor
        if self._is_float:
            return self._registers(math.copysign(math.inf, number) if abs(number) > highest else number)
        return self._registers(0 if math.isnan(number) else round(min(max(number, lowest), highest)))

    @property
    def _is_float(self) -> bool:
        return self.type in ("float32", "float64")

    @property
    def _words_format(self) -> str:
        return (">" if self.byte_order == "big" else "<") + "H" * WIDTHS[self.type]

    def _registers(self, number: float) -> list[int]:
        words = list(struct.unpack(self._words_format, struct.pack(_TYPES[self.type][0], number)))
        return words if self.word_order == "big" else words[::-1]


def point_codecs(device: ModbusDevice, owners: Mapping[str, Element]) -> dict[str, Codec]:
    """The codec of each of a device's signals."""
    return {
        point.signal: Codec(
            point.signal,
            point.type,
            point.scale * unit_factor(device.where(point.signal), point.signal, point.unit, owners),
            point.word_order or device.word_order,
            point.byte_order or device.byte_order,
        )
        for point in device.points
    }


def marker_codec(device: ModbusDevice) -> Codec:
    """The codec of the marker: a float32 in the device's word and byte order."""
    return Codec("marker", "float32", 1.0, device.word_order, device.byte_order)
