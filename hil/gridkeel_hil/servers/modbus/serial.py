"""The simulated plant's end of a serial line."""

import asyncio
import logging
from collections.abc import Container, Mapping

from gridkeel_drivers.modbus.config import Line
from gridkeel_drivers.modbus.server import answer
from gridkeel_drivers.modbus.transport.serial_port import POLL_S, FrameFinder, SerialPort
from gridkeel_hil.servers.modbus.tcp import DeviceUnit

logger = logging.getLogger(__name__)


class SerialListener:
    """Serves `units` over Modbus RTU. It is silent to other unit ids, which may be real devices on the same line."""

    def __init__(self, units: Mapping[int, DeviceUnit], line: Line, cut: Container[str]) -> None:
        self._units, self._line, self._cut = units, line, cut
        try:
            self._port = SerialPort(line)
        except OSError as error:
            raise OSError(f"cannot serve Modbus RTU on {line.port}: {error}") from error
        self._task = asyncio.create_task(self._serve())

    def close(self) -> None:
        """Stop answering, and release the serial port."""
        self._task.cancel()
        self._port.close()

    async def _serve(self) -> None:
        finder = FrameFinder(requests=True)
        try:
            while True:
                await asyncio.sleep(POLL_S)
                data = self._port.receive()
                for unit_id, request in finder.feed(data) if data else ():
                    if (unit := self._units.get(unit_id)) and unit.device.name not in self._cut:
                        reply = await answer(unit, request)
                        await asyncio.sleep(self._line.pause_s)
                        self._port.send(unit_id, reply)
        except OSError as error:
            logger.error("Modbus RTU on %s has stopped: %s", self._line.port, error)
            self._port.close()
