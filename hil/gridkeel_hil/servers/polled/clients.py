"""How a simulated box reaches the service, in each of the three forms."""

import asyncio
import logging
import math
import secrets
import socket
import ssl
from functools import cache
from typing import Protocol
from urllib.parse import quote

import httpx
from pymodbus.client import AsyncModbusTcpClient
from pymodbus.exceptions import ModbusException

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.modbus.logs import silence_pymodbus
from gridkeel_drivers.polled.codec import FrameError, Frames, Registers
from gridkeel_drivers.polled.config import PolledDevice
from gridkeel_drivers.polled.messages import Action, Layout, Order, Report, next_counter
from gridkeel_drivers.polled.rest import OrderBody, ReportBody, token_of

_LARGEST_DATAGRAM = 65535


class Client(Protocol):
    async def exchange(self, report: Report) -> Order:
        """Send a report, and return an order that was made after it. Raises OSError, LinkError or FrameError."""

    async def reset(self) -> None:
        """Drop the connection, and with it any answer that is still to come."""


def client_for(device: PolledDevice, layout: Layout, service_url: str) -> Client:
    """Every form polls the host in `service_url`. A device's own host is where the service listens, maybe 0.0.0.0."""
    try:
        url = httpx.URL(service_url)
    except httpx.InvalidURL:
        url = httpx.URL()
    if url.scheme not in ("http", "https") or not url.host:
        raise ValueError("the boxes cannot poll that service address (write it as http://HOST:PORT)")
    if device.protocol == "polled-rest":
        return _Rest(device, layout, service_url)
    return (_Udp if device.protocol == "polled-udp" else _Modbus)(device, layout, url.host)


@cache
def _tls() -> ssl.SSLContext:
    return ssl.create_default_context()  # slow to make, so the boxes share one


class _Rest:
    def __init__(self, device: PolledDevice, layout: Layout, service_url: str) -> None:
        if (logger := logging.getLogger("httpx")).level == logging.NOTSET:
            logger.setLevel(logging.WARNING)  # it logs every request
        self._layout = layout
        self._url = f"{service_url.rstrip('/')}/api/v1/boxes/{quote(device.name, safe='')}/report"
        self._headers = {"Authorization": f"Bearer {token_of(device)}", "Content-Type": "application/json"}
        self._http: httpx.AsyncClient | None = None

    async def exchange(self, report: Report) -> Order:
        # Without trust_env=False, a proxy named in the environment would be sent the token.
        self._http = self._http or httpx.AsyncClient(
            headers=self._headers, verify=_tls(), trust_env=False, timeout=None
        )
        body = ReportBody(
            session=report.session,
            ticket=report.ticket,
            ack=report.ack,
            refused=report.refused,
            values={s: v for s, v in zip(self._layout.reported, report.values, strict=True) if math.isfinite(v)},
        )
        try:
            reply = await self._http.post(self._url, content=body.model_dump_json())
            if reply.status_code != httpx.codes.OK:
                raise LinkError(f"the service answered {reply.status_code}")
            given = OrderBody.model_validate_json(reply.content)
            values = tuple(given.values[signal] for signal in self._layout.settings) if given.values else None
        except httpx.HTTPError as error:
            raise LinkError(str(error) or "the connection was lost") from error
        except (ValueError, KeyError) as error:
            raise FrameError("the answer is not an order for this box") from error
        action = Action[given.action.upper()]
        return Order(given.session, given.ticket, given.sequence, action, given.act_ms, given.valid_ms, values)

    async def reset(self) -> None:
        http, self._http = self._http, None
        if http:
            await http.aclose()


class _Modbus:
    def __init__(self, device: PolledDevice, layout: Layout, host: str) -> None:
        silence_pymodbus()
        self._device, self._host, self._registers = device, host, Registers(layout)
        self._client: AsyncModbusTcpClient | None = None

    async def exchange(self, report: Report) -> Order:
        device = self._device
        if self._client is None:
            self._client = AsyncModbusTcpClient(
                self._host, port=device.listen_port, timeout=device.timeout_s, retries=0, reconnect_delay=0
            )
            if not await self._client.connect():
                raise LinkError("cannot connect")
        try:
            # A refusal is no reason to stop: it is the order that brings a good ticket.
            await self._client.write_registers(0, self._registers.of_report(report), device_id=device.unit_id)
            count = self._registers.order_count
            reply = await self._client.read_input_registers(0, count=count, device_id=device.unit_id)
        except ModbusException as error:
            raise LinkError("no answer") from error
        if reply.isError():
            raise LinkError(f"the service answered exception {reply.exception_code}")
        return self._registers.order(reply.registers)

    async def reset(self) -> None:
        client, self._client = self._client, None
        if client:
            client.close()


class _Udp:
    def __init__(self, device: PolledDevice, layout: Layout, host: str) -> None:
        self._address, self._frames = (host, device.listen_port), Frames(layout, device.unit_id)
        self._socket: socket.socket | None = None
        self._poll = secrets.randbits(32)

    async def exchange(self, report: Report) -> Order:
        loop = asyncio.get_running_loop()
        if self._socket is None:
            self._socket = socket.socket(
                socket.AF_INET6 if ":" in self._address[0] else socket.AF_INET, socket.SOCK_DGRAM
            )
            self._socket.setblocking(False)
            await loop.sock_connect(self._socket, self._address)
        self._poll = next_counter(self._poll)
        await loop.sock_sendall(self._socket, self._frames.of_report(self._poll, report))
        while True:
            poll, order = self._frames.order(await loop.sock_recv(self._socket, _LARGEST_DATAGRAM))
            if poll == self._poll:
                return order

    async def reset(self) -> None:
        own, self._socket = self._socket, None
        if own:
            own.close()
