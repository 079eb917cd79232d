"""The Modbus front end: a box reads its order from input registers, and writes its report to holding registers."""

from collections.abc import Sequence

from pymodbus.constants import ExcCodes

from gridkeel_drivers.modbus.pointmap import Table
from gridkeel_drivers.modbus.server import Listener
from gridkeel_drivers.polled.codec import FrameError, Registers
from gridkeel_drivers.polled.link import PolledLink
from gridkeel_drivers.polled.listening import ListeningLink, Port


class _Unit:
    """Only whole messages pass, each in one request. In pieces, an order could change between two of them."""

    def __init__(self, box: PolledLink) -> None:
        self._box, self._registers = box, Registers(box.layout)

    def read(self, table: Table, addresses: range) -> list[int] | ExcCodes:
        count = self._registers.order_count
        if table != "input" or addresses != range(count):
            self._box.note(f"a read was refused (read input registers 0 to {count - 1} in one request)")
            return ExcCodes.ILLEGAL_ADDRESS
        return self._registers.of_order(self._box.order())

    def write(self, table: Table, address: int, registers: Sequence[int]) -> ExcCodes | None:
        count = self._registers.report_count
        if (table, address, len(registers)) != ("holding", 0, count):
            self._box.note(f"a write was refused (write holding registers 0 to {count - 1} in one request)")
            return ExcCodes.ILLEGAL_ADDRESS
        try:
            return None if self._box.take(self._registers.report(registers)) else ExcCodes.ILLEGAL_VALUE
        except FrameError as error:
            self._box.note(f"a report was refused: {error}")
            return ExcCodes.ILLEGAL_VALUE


class ModbusPort(Port):
    def __init__(self, host: str, port: int) -> None:
        super().__init__(host, port)
        self._units: dict[int, _Unit] = {}
        self._listener = Listener(self._units, self.admits, lambda peer, unit: bool(self.box_for(unit, peer)))

    async def add(self, box: PolledLink) -> None:
        self._units[box.device.unit_id] = _Unit(box)
        await super().add(box)

    async def listen(self) -> None:
        await self._listener.open(self.host, self.port)

    def shut(self) -> None:
        self._listener.close()


class ModbusBoxLink(ListeningLink):
    port_class = ModbusPort
