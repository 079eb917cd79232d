"""Event points that are nodes of an OPC UA server. Unlike a setting, one may be a Boolean."""

from collections.abc import Awaitable, Callable
from time import monotonic

from asyncua import ua

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.event_points.base import EventPoint
from gridkeel_drivers.opcua.codec import RANGES, Codec
from gridkeel_drivers.opcua.config import Layout, OpcUaDevice
from gridkeel_drivers.opcua.nodes import Nodes, discover, is_good, raw_of, status_of, type_name_of
from gridkeel_drivers.opcua.session import Session, SessionLostError, node_id
from gridkeel_drivers.timeouts import answer_within

_HANDSHAKE_REQUESTS = 6
_NO_NODES = Layout((), None, None, None)


class OpcUaWriter:
    """The `Writer` for one namespace of a server. It learns each node's type when it probes it."""

    def __init__(self, server: OpcUaDevice) -> None:
        self._server, self._session = server, Session(server, monotonic)
        self._nodes: Nodes | None = None
        self._codecs: dict[EventPoint, Codec] = {}

    async def probe(self, point: EventPoint) -> None:
        async def describe(nodes: Nodes) -> None:
            node = node_id(point.node, nodes.namespace)
            parts = ua.AttributeIds.Value, ua.AttributeIds.UserAccessLevel
            value, access = await nodes.connection.read([(node, part) for part in parts])
            if not is_good(value):
                raise LinkError(f"{point.node}: {status_of(value)} (check the node id and namespace)")
            found = next((name for name in RANGES if name == type_name_of(value)), None)
            if found is None or isinstance(raw_of(value), list):
                raise LinkError(f"{point.node}: it does not hold one number (choose a numeric or Boolean node)")
            if isinstance(rights := raw_of(access), int) and not rights & 1 << ua.AccessLevel.CurrentWrite:
                raise LinkError(f"{point.node}: it is read-only (check the node id and the user's rights)")
            self._codecs[point] = Codec(f"{point.label}.value", found, point.scale)

        await self._connected(describe)

    def stored(self, point: EventPoint, value: float) -> float:
        return self._codecs[point].encode(value) * point.scale

    async def write(self, point: EventPoint, value: float) -> None:
        codec = self._codecs[point]
        variant = ua.Variant(codec.encode(value), ua.VariantType[codec.type])

        async def send(nodes: Nodes) -> None:
            (status,) = await nodes.connection.write([(node_id(point.node, nodes.namespace), variant)])
            if not status.is_good():
                raise LinkError(f"writing {point.node}: refused with {status.name}")

        await self._connected(send)

    async def close(self) -> None:
        await self._session.close()

    async def _connected(self, request: Callable[[Nodes], Awaitable[None]]) -> None:
        limit_s = _HANDSHAKE_REQUESTS * self._server.timeout_s
        try:
            async with answer_within(limit_s):
                try:
                    await request(await self._discovered())
                except SessionLostError:
                    await request(await self._discovered())
        except TimeoutError:
            raise LinkError(f"no answer within {limit_s:g} s{self._session.hint}") from None

    async def _discovered(self) -> Nodes:
        connection = await self._session.connection()
        if self._nodes is None or self._nodes.connection is not connection:
            self._nodes = await discover(connection, self._server.namespace, _NO_NODES)
        return self._nodes
