"""Single numbers that are written outside any device's settings, such as a test rig's switches."""

from dataclasses import dataclass
from typing import Protocol

from gridkeel_drivers.modbus.pointmap import WIDTHS, DataType, ModbusDevice, Span
from gridkeel_drivers.opcua.config import OpcUaDevice

Server = ModbusDevice | OpcUaDevice


@dataclass(frozen=True)
class Outlet:
    """Holding registers, or a node, whose type the server tells. The number stored, times `scale`, is the value."""

    label: str
    server: Server
    address: int = 0
    type: DataType = "float32"
    node: str = ""
    scale: float = 1.0

    @property
    def span(self) -> Span:
        return Span("holding", self.address, self.address + WIDTHS[self.type])


class Writer(Protocol):
    """The way to one server's outlets. It connects on use, gives up by itself, and raises `DriverError`."""

    async def probe(self, outlet: Outlet) -> None:
        """See that it is there, and write nothing. This comes before any other use of it."""

    def stored(self, outlet: Outlet, value: float) -> float: ...

    async def write(self, outlet: Outlet, value: float) -> None:
        """It may arrive twice, if the connection had been lost."""

    async def close(self) -> None: ...


def writer_for(server: Server) -> Writer:
    if isinstance(server, ModbusDevice):
        from gridkeel_drivers.event_points.modbus import ModbusWriter

        return ModbusWriter(server)
    from gridkeel_drivers.event_points.opcua import OpcUaWriter

    return OpcUaWriter(server)
