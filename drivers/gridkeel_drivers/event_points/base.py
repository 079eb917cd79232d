"""An event point, and what writes to one."""

from dataclasses import dataclass
from typing import Protocol

from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.pointmap import WIDTHS, DataType, Span
from gridkeel_drivers.opcua.config import OpcUaDevice

Server = ModbusDevice | OpcUaDevice


@dataclass(frozen=True)
class EventPoint:
    """Holding registers, or a node, whose type the server tells. The number stored, times `scale`, is the value."""

    label: str
    server: Server
    address: int = 0
    type: DataType = "float32"
    node: str = ""
    scale: float = 1.0

    @property
    def span(self) -> Span:
        """The holding registers that it takes, if its server is a Modbus unit."""
        return Span("holding", self.address, self.address + WIDTHS[self.type])


class Writer(Protocol):
    """The way to one server's event points. It connects on use, gives up by itself, and raises `DriverError`."""

    async def probe(self, point: EventPoint) -> None:
        """See that it is there, and write nothing. This comes before any other use of it."""

    def stored(self, point: EventPoint, value: float) -> float:
        """The value that the point would hold after a write of `value`. Raises EncodingError if it does not fit."""

    async def write(self, point: EventPoint, value: float) -> None:
        """Write `value`, before scaling, to the point. It may arrive twice, if the connection had been lost."""

    async def close(self) -> None:
        """Let go of the connection, and leave the points as they are."""
