"""The master's end of a serial line.

An RTU reply does not say which request it answers, only which unit and function. So a unit is never sent a function
to which it still owes a reply. It is first asked something with another function: units answer in order, so once
that is answered, the old reply has either come or never will.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.modbus.config import Line
from gridkeel_drivers.modbus.pointmap import Span
from gridkeel_drivers.modbus.transport.channel import ConnectionLostError
from gridkeel_drivers.modbus.transport.pdu import ERROR_FLAG, READ_FUNCTIONS, is_write, read_request
from gridkeel_drivers.modbus.transport.serial_port import POLL_S, FrameFinder, SerialPort
from gridkeel_drivers.timeouts import answer_within

# Without an end to it, a unit that ignores the other function would be shut out for good. Twice the longest timeout.
FORGET_S = 120.0


class _Owed(NamedTuple):
    function: int
    asked: float


class RtuChannel:
    def __init__(self, line: Line, permit: Callable[[], None]) -> None:
        self._permit = permit
        self._line = line
        self._turn = asyncio.Lock()
        self._units: set[int] = set()
        self._port: SerialPort | None = None
        self._finder = FrameFinder(requests=False)
        self._owed: defaultdict[int, list[_Owed]] = defaultdict(list)  # oldest first; it outlives the port
        self._answered: dict[tuple[int, int], bytes] = {}  # by unit and function, a read that is known to work

    @property
    def session(self) -> object | None:
        return self._port

    async def join(self, unit_id: int, timeout_s: float) -> None:
        self._units.add(unit_id)
        try:
            self._port = self._port or SerialPort(self._line)
        except OSError as error:
            raise LinkError(f"cannot open the serial port: {error}") from error

    def leave(self, unit_id: int) -> None:
        self._units.discard(unit_id)
        if not self._units:
            self._close()

    async def exchange(self, unit_id: int, request: bytes, timeout_s: float) -> bytes:
        port = self._port
        async with self._turn:
            if port is None or port is not self._port:
                raise ConnectionLostError("the serial port was lost")
            try:
                if probe := self._probe(unit_id, request[0]):
                    await self._ask(port, unit_id, probe, timeout_s)
                reply = await self._ask(port, unit_id, request, timeout_s)
            except TimeoutError:
                with suppress(OSError):
                    port.discard_unsent()
                raise
            except OSError as error:
                self._close()
                raise ConnectionLostError(f"the serial port was lost: {error}") from error
        if reply[0] in READ_FUNCTIONS.values():
            self._answered[unit_id, reply[0]] = request
        return reply

    def _probe(self, unit_id: int, function: int) -> bytes | None:
        """The read to send first, if a reply to `function` is owed. A refusal of it serves as well as an answer."""
        self._owed[unit_id] = [owed for owed in self._owed[unit_id] if monotonic() - owed.asked < FORGET_S]
        functions = [owed.function for owed in self._owed[unit_id]]
        if function not in functions:
            return None
        while functions[-1] != function:
            functions.pop()
        for table, other in READ_FUNCTIONS.items():
            if other not in functions:
                return self._answered.get((unit_id, other)) or read_request(Span(table, 0, 1))
        raise LinkError("too many earlier requests are unanswered to tell their replies from this one's")

    async def _ask(self, port: SerialPort, unit_id: int, request: bytes, timeout_s: float) -> bytes:
        async with answer_within(timeout_s):
            await self._wait_for_silence(port)
            if is_write(request):
                self._permit()
            self._owed[unit_id].append(_Owed(request[0], monotonic()))
            port.send(unit_id, request)
            while True:
                await asyncio.sleep(POLL_S)
                for sender, reply in self._settle(port.receive()):
                    if (sender, reply[0] & ~ERROR_FLAG) == (unit_id, request[0]):
                        return reply

    async def _wait_for_silence(self, port: SerialPort) -> None:
        self._settle(port.receive())
        while True:
            await asyncio.sleep(self._line.pause_s)
            if not (data := port.receive()):
                break
            self._settle(data)
        self._finder.clear()

    def _settle(self, data: bytes) -> list[tuple[int, bytes]]:
        """Set each reply against the oldest request that it could answer, and return the replies."""
        frames = self._finder.feed(data) if data else []
        for unit_id, reply in frames:
            functions = [owed.function for owed in self._owed[unit_id]]
            if (function := reply[0] & ~ERROR_FLAG) in functions:
                del self._owed[unit_id][: functions.index(function) + 1]
        return frames

    def _close(self) -> None:
        port, self._port = self._port, None
        if port:
            port.close()
