"""The parts of a Modbus point map: tables, spans of addresses, and the points that lie in them."""

import warnings
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from gridkeel_drivers.base import Model, Scale, Text

Table = Literal["input", "holding", "coil", "discrete"]
DataType = Literal["float32", "float64", "int16", "uint16", "int32", "uint32", "bool"]
Order = Literal["big", "little"]

ADDRESSES = 65536
BIT_TABLES: tuple[Table, ...] = ("coil", "discrete")
WIDTHS: dict[DataType, int] = {"float32": 2, "float64": 4, "int16": 1, "uint16": 1, "int32": 2, "uint32": 2, "bool": 1}

# As a float32 its four bytes all differ (44 9A 50 00), so every wrong order shows.
MARKER_VALUE = 1234.5


Address = Annotated[int, Field(strict=True, ge=0, lt=ADDRESSES)]


class Span(NamedTuple):
    """The addresses `start` to `stop - 1` of one table."""

    table: Table
    start: int
    stop: int

    @property
    def addresses(self) -> range:
        """Each zero-based address in it."""
        return range(self.start, self.stop)

    def __str__(self) -> str:
        return f"{self.table} {self.start}" + (f"-{self.stop - 1}" if self.stop - self.start > 1 else "")


with warnings.catch_warnings():
    # pydantic takes a field called `register` for a clash with ABCMeta.register, which these models never use.
    # It would also take that method for the field's default, hence the bare Field().
    warnings.filterwarnings("ignore", message='Field name "register"')

    class Location(Model):
        register: Literal["input", "holding"] = Field()
        address: Address

        def span(self, width: int) -> Span:
            """The `width` registers from this address on."""
            return Span(self.register, self.address, self.address + width)

    class Block(Model):
        """Addresses that the device answers for, whether or not a point lies there."""

        register: Table = Field()
        address: Address
        count: Annotated[int, Field(strict=True, ge=1, le=ADDRESSES)]

        @property
        def span(self) -> Span:
            """The `count` addresses from `address` on."""
            return Span(self.register, self.address, self.address + self.count)

    class Point(Model):
        """One signal on a device: the number stored, times `scale`, is the value in `unit`."""

        signal: Text
        register: Table = Field()
        address: Address
        type: DataType = "float32"
        scale: Scale = 1.0
        unit: Text | None = None
        word_order: Order | None = None
        byte_order: Order | None = None
        readback: Location | None = None

        @property
        def span(self) -> Span:
            """The addresses that its type takes. For a setting, this is where it is written."""
            return Span(self.register, self.address, self.address + WIDTHS[self.type])

        @property
        def shown_at(self) -> Span:
            """Where the device shows the value in force."""
            return self.readback.span(WIDTHS[self.type]) if self.readback else self.span
