"""The `[[device]]` table of a site file."""

import warnings
from typing import Annotated, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field, field_validator

from gridkeel_drivers.signals import is_setting

Table = Literal["input", "holding", "coil", "discrete"]
DataType = Literal["float32", "float64", "int16", "uint16", "int32", "uint32", "bool"]
Order = Literal["big", "little"]

ADDRESSES = 65536
BIT_TABLES: tuple[Table, ...] = ("coil", "discrete")
WIDTHS: dict[DataType, int] = {"float32": 2, "float64": 4, "int16": 1, "uint16": 1, "int32": 2, "uint32": 2, "bool": 1}

# As a float32 its four bytes all differ (44 9A 50 00), so every wrong order shows.
MARKER_VALUE = 1234.5

_Address = Annotated[int, Field(strict=True, ge=0, lt=ADDRESSES)]
_Text = Annotated[str, Field(strict=True, min_length=1)]


class Span(NamedTuple):
    """The addresses `start` to `stop - 1` of one table."""

    table: Table
    start: int
    stop: int

    @property
    def addresses(self) -> range:
        return range(self.start, self.stop)

    def __str__(self) -> str:
        return f"{self.table} {self.start}" + (f"-{self.stop - 1}" if self.stop - self.start > 1 else "")


class _Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


with warnings.catch_warnings():
    # pydantic takes a field called `register` for a clash with ABCMeta.register, which these models never use.
    # It would also take that method for the field's default, hence the bare Field().
    warnings.filterwarnings("ignore", message='Field name "register"')

    class Location(_Model):
        register: Literal["input", "holding"] = Field()
        address: _Address

        def span(self, width: int) -> Span:
            return Span(self.register, self.address, self.address + width)

    class Block(_Model):
        """Addresses that the device answers for, whether or not a point lies there."""

        register: Table = Field()
        address: _Address
        count: Annotated[int, Field(strict=True, ge=1, le=ADDRESSES)]

        @property
        def span(self) -> Span:
            return Span(self.register, self.address, self.address + self.count)

    class Point(_Model):
        """One signal on a device: the number stored, times `scale`, is the value in `unit`."""

        signal: _Text
        register: Table = Field()
        address: _Address
        type: DataType = "float32"
        scale: Annotated[float, Field(strict=True)] = 1.0
        unit: _Text | None = None
        word_order: Order | None = None
        byte_order: Order | None = None
        readback: Location | None = None

        @field_validator("scale")
        @classmethod
        def _usable_scale(cls, scale: float) -> float:
            if not 1e-15 <= abs(scale) <= 1e15:
                raise ValueError("must lie between 1e-15 and 1e15, of either sign")
            return scale

        @property
        def span(self) -> Span:
            return Span(self.register, self.address, self.address + WIDTHS[self.type])

        @property
        def shown_at(self) -> Span:
            """Where the device shows the value in force."""
            return self.readback.span(WIDTHS[self.type]) if self.readback else self.span


class Commit(_Model):
    """The holding register whose write puts the staged settings in force."""

    address: _Address

    @property
    def span(self) -> Span:
        return Span("holding", self.address, self.address + 1)


class Device(_Model):
    """One Modbus unit and the signals that it holds. Addresses are zero-based."""

    name: _Text
    protocol: Literal["modbus-tcp"] = "modbus-tcp"
    host: _Text = "127.0.0.1"
    port: Annotated[int, Field(strict=True, ge=0, le=65535)] = 502
    unit_id: Annotated[int, Field(strict=True, ge=0, le=255)] = 1
    timeout_s: Annotated[float, Field(strict=True, gt=0, le=60)] = 0.5
    word_order: Order = "big"
    byte_order: Order = "big"
    commit: Commit | None = None
    marker: Location | None = None
    readable: tuple[Block, ...] = ()
    points: tuple[Point, ...]

    @property
    def endpoint(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{host}:{self.port} unit {self.unit_id}"

    @property
    def settings(self) -> tuple[Point, ...]:
        return tuple(point for point in self.points if is_setting(point.signal))

    @property
    def marker_span(self) -> Span | None:
        """Where the device shows MARKER_VALUE as a float32, if it does."""
        return self.marker.span(WIDTHS["float32"]) if self.marker else None
