"""One model's registers, read and changed by the names of its points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

from gridkeel_drivers.errors import EncodingError
from gridkeel_drivers.sunspec.models import layout, size_of

MAX_SF = 10
# The lowest and highest number of each type, and the one that means "not implemented".
_TYPES = {
    "u16": (0, 2**16 - 2, 2**16 - 1),
    "u32": (0, 2**32 - 2, 2**32 - 1),
    "u64": (0, 2**64 - 2, 2**64 - 1),
    "i16": (1 - 2**15, 2**15 - 1, -(2**15)),
    "i32": (1 - 2**31, 2**31 - 1, -(2**31)),
    "sf": (-MAX_SF, MAX_SF, -(2**15)),
    "pad": (0, -1, -(2**15)),
}


@dataclass(frozen=True)
class Scale:
    """A value is the number stored times ten to `exponent`. `up` rounds upwards instead of to the nearest."""

    signal: str
    type: str
    exponent: int
    up: bool = False

    def decode(self, number: int) -> float:
        """The value that a stored number stands for."""
        # One exact product, rounded once, so that 12.5 is the same float under every scale factor.
        return float(number * self._step)

    def encode(self, value: float) -> int:
        """The number to store for a value. One that does not fit raises EncodingError, and is never clipped."""
        lowest, highest, _ = _TYPES[self.type]
        if math.isfinite(value) and (value >= 0 or not self.up):
            number = (math.ceil if self.up else round)(Fraction(value) / self._step)
            if lowest <= number <= highest:
                return int(number)
        raise EncodingError(
            f'"{self.signal}": {value:.10g} does not fit its SunSpec point, '
            f"which holds {self.decode(lowest):.10g} to {self.decode(highest):.10g}"
        )

    def stored(self, value: float) -> float:
        """The value that the device will show after a write of `value`. Raises EncodingError."""
        return self.decode(self.encode(value))

    @property
    def _step(self) -> Fraction:
        return Fraction(10) ** self.exponent


class Block:
    """The registers from a model's ID on. A point beyond their end counts as not implemented."""

    def __init__(self, model: int, address: int, registers: Sequence[int]) -> None:
        self.model, self.address, self.registers = model, address, list(registers)
        self.points = layout(model)
        self.points = layout(model, self.raw("NCrv") or self.raw("NCtl") or 0, self.raw("NPt") or 0)

    @classmethod
    def blank(cls, model: int, address: int, curves: int = 0, corners: int = 0) -> "Block":
        """A whole model in which nothing is implemented but its header and counts."""
        points = layout(model, curves, corners)
        block = cls(model, address, [0] * size_of(points))
        block.points = points
        header = {"ID": model, "L": size_of(points) - 2, "NCrv": curves, "NCtl": curves, "NPt": corners}
        for name, point in points.items():
            if point.type in _TYPES:
                block.put(name, header.get(name))
        return block

    def copy(self) -> "Block":
        """A block at the same address, whose registers can be changed without changing these."""
        return Block(self.model, self.address, self.registers)

    def words(self, name: str) -> list[int]:
        """The registers of one point. There are none if the model lacks it or ends before it."""
        point = self.points.get(name)
        return self.registers[point.offset : point.stop] if point and point.stop <= len(self.registers) else []

    def raw(self, name: str) -> int | None:
        """The number stored, or None if the point is not implemented."""
        if not self.words(name) or (kind := self.points[name].type) not in _TYPES:
            return None
        lowest, highest, missing = _TYPES[kind]
        number = int.from_bytes(self._bytes(name), signed=missing < 0)
        return number if lowest <= number <= highest else None

    def text(self, name: str) -> str:
        """A string point up to its first NUL, with "?" for what cannot be printed."""
        decoded = self._bytes(name).partition(b"\0")[0].decode(errors="replace")
        return "".join(letter if letter.isprintable() else "?" for letter in decoded).strip()

    def scale(self, name: str, shift: int = 0, signal: str = "") -> Scale | None:
        """None without a usable scale factor. `shift` is a further power of ten: -3 turns watts into kilowatts."""
        if not self.words(name):
            return None
        point = self.points[name]
        exponent = self.raw(point.sf) if point.sf else 0
        return None if exponent is None else Scale(signal or name, point.type, exponent + shift)

    def value(self, name: str, shift: int = 0) -> float:
        """The value in SunSpec's unit, times ten to `shift`. NaN if it or its scale factor is not implemented."""
        number, scale = self.raw(name), self.scale(name, shift)
        return math.nan if number is None or scale is None else scale.decode(number)

    def put(self, name: str, number: int | None) -> None:
        """Store a number as it is; None marks the point as not implemented."""
        missing = _TYPES[self.points[name].type][2]
        size = 2 * self.points[name].size
        self._put_bytes(name, (missing if number is None else number).to_bytes(size, signed=missing < 0))

    def put_value(self, name: str, value: float, shift: int = 0) -> None:
        """Store a value, so that `value(name, shift)` gives the nearest to it. Raises EncodingError."""
        if (scale := self.scale(name, shift)) is None:
            raise EncodingError(f"model {self.model} has no usable scale factor for {name}")
        self.put(name, scale.encode(value))

    def put_text(self, name: str, text: str) -> None:
        """Store a string point as UTF-8, cut or padded with NULs to its size."""
        size = 2 * self.points[name].size
        self._put_bytes(name, text.encode()[:size].decode(errors="ignore").encode().ljust(size, b"\0"))

    def _bytes(self, name: str) -> bytes:
        return b"".join(word.to_bytes(2) for word in self.words(name))

    def _put_bytes(self, name: str, data: bytes) -> None:
        point = self.points[name]
        self.registers[point.offset : point.stop] = [int.from_bytes(data[i : i + 2]) for i in range(0, len(data), 2)]
