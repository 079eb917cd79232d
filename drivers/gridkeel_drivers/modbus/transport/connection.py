"""The way to one Modbus unit, with every kind of failure turned into a plain reason."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.link import LinkContext
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.pointmap import Span
from gridkeel_drivers.modbus.transport.channel import Channel, ConnectionLostError
from gridkeel_drivers.modbus.transport.pdu import check_reply, read_request, values_in, write_request
from gridkeel_drivers.modbus.transport.rtu import RtuChannel
from gridkeel_drivers.modbus.transport.tcp import TcpChannel


class Connection:
    """Connects only in `open` and never repeats a request: both are the caller's decisions.

    Every write needs the permit of `context`, through which the units on one gateway or serial line share it.
    """

    def __init__(self, device: ModbusDevice, context: LinkContext) -> None:
        self._device = device
        self._channel = _shared_channel(device, context)
        self._session: object | None = None

    @property
    def is_open(self) -> bool:
        """Whether requests can be sent: it has been opened, and has since been neither lost nor timed out."""
        return self._session is not None and self._session is self._channel.session

    async def open(self) -> None:
        """Start afresh, and connect unless another unit on the channel has. Raises LinkError."""
        self.abort()
        await self._channel.join(self._device.unit_id, self._device.timeout_s)
        self._session = self._channel.session

    def abort(self) -> None:
        """Close, discarding anything unsent, unless other units still use the way."""
        self._session = None
        self._channel.leave(self._device.unit_id)

    async def read(self, span: Span) -> list[int]:
        """The registers or bits of `span`, in one request. Raises LinkError."""
        with _doing(f"reading {span}"):
            return values_in(await self._request(read_request(span)), span)

    async def write(self, span: Span, registers: list[int]) -> None:
        """Write holding registers from the start of `span`, in one request with function 16. Raises LinkError."""
        with _doing(f"writing {span}"):
            await self._request(write_request(span.start, registers))

    async def _request(self, request: bytes) -> bytes:
        if not self.is_open:
            raise ConnectionLostError("the connection was lost")
        try:
            reply = await self._channel.exchange(self._device.unit_id, request, self._device.timeout_s)
        except TimeoutError as error:
            self._session = None  # The unit may be restarting, even where its line stays up.
            raise LinkError(f"no answer within {self._device.timeout_s:g} s") from error
        check_reply(request, reply)
        return reply


@contextmanager
def _doing(what: str) -> Iterator[None]:
    try:
        yield
    except LinkError as error:
        raise type(error)(f"{what}: {error}") from error


def _shared_channel(device: ModbusDevice, context: LinkContext) -> Channel:
    if device.line:
        return context.shared(("modbus line", device.line.port), partial(RtuChannel, device.line, context.permit))
    connect = partial(TcpChannel, device.host, device.port, context.permit)
    return (
        context.shared(("modbus gateway", device.host.lower(), device.port), connect) if device.gateway else connect()
    )
