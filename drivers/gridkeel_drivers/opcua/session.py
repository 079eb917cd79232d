"""The session that the devices on one server share."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.opcua.config import OpcUaDevice, identifier_of
from gridkeel_drivers.opcua.credentials import application_uri, as_der, load_certificate, load_key, password_of
from gridkeel_drivers.opcua.logs import silence_asyncua

SESSION_TIMEOUT_S = 30.0  # an abandoned session holds one of the server's few slots for this long
KEEP_ALIVE_S = 10.0
CHANNEL_LIFETIME_S = 3600.0
LOGIN_PAUSE_S = 10.0  # servers lock accounts that keep failing

_LOGIN_REFUSALS = ("BadUserAccessDenied", "BadIdentityTokenRejected", "BadIdentityTokenInvalid")
_CERTIFICATES = "check policy, that server_certificate is the server's present one, and that it trusts certificate"


class SessionLostError(LinkError):
    """The session has ended. A new one may work."""


def node_id(node: str, namespace: int) -> Any:
    """asyncua's NodeId for a site file's "s=NAME" or the like, in the namespace with this index."""
    return ua.NodeId(identifier_of(node), namespace)


class Connection:
    """One session on one socket. Once lost it stays lost, so nothing meant for it can reach a restarted server."""

    def __init__(self, client: Any, timeout_s: float) -> None:
        self._client, self._timeout_s = client, timeout_s
        self.closing: asyncio.Task[None] | None = None

    async def read(self, attributes: Sequence[tuple[Any, Any]]) -> list[Any]:
        """A DataValue for each (node id, attribute id)."""
        parameters = ua.ReadParameters(
            TimestampsToReturn=ua.TimestampsToReturn.Source,
            NodesToRead=[ua.ReadValueId(NodeId=node, AttributeId=attribute) for node, attribute in attributes],
        )
        return await self._request(self._client.uaclient.read, parameters, len(attributes))

    async def write(self, variants: Sequence[tuple[Any, Any]]) -> list[Any]:
        """A status for each (node id, variant). No timestamps are sent, since many servers refuse them."""
        values = [
            ua.WriteValue(NodeId=node, AttributeId=ua.AttributeIds.Value, Value=ua.DataValue(variant, StatusCode=None))
            for node, variant in variants
        ]
        return await self._request(self._client.uaclient.write, ua.WriteParameters(NodesToWrite=values), len(values))

    def drop(self) -> None:
        """Mark it lost at once, and disconnect in the background."""
        self.closing = self.closing or asyncio.create_task(self._disconnect())

    async def _disconnect(self) -> None:
        try:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._timeout_s):
                    await self._client.disconnect()
        finally:
            if (protocol := self._client.uaclient.protocol) and protocol.transport:
                protocol.transport.abort()

    async def _request(self, service: Callable[[Any], Awaitable[Any]], parameters: Any, count: int) -> list[Any]:
        if self.closing:
            raise SessionLostError("the session was lost")
        sent = time.monotonic()
        try:
            results: list[Any] = await service(parameters) or []
        except asyncio.CancelledError:
            # A caller that had spent its time on connecting has learnt nothing about the session.
            if time.monotonic() - sent >= self._timeout_s / 2:
                self.drop()
            raise
        except ua.uaerrors.BadTooManyOperations:
            raise LinkError(f"the server refuses {count} items in one request (split the device)") from None
        except Exception as error:  # a garbled reply can raise anything in asyncua's decoder
            self.drop()
            raise SessionLostError(f"the session was lost: {_reason(error)}") from error
        if len(results) != count:
            self.drop()
            raise LinkError(f"the server gave {len(results)} results for {count} items")
        return results


class Session:
    def __init__(self, device: OpcUaDevice, monotonic: Callable[[], float]) -> None:
        silence_asyncua()
        self._device, self._monotonic = device, monotonic
        self.timeout_s = device.timeout_s
        self._connection: Connection | None = None
        self._opening: asyncio.Task[Connection | LinkError] | None = None
        self._refused: tuple[float, str] | None = None  # until when, and why
        self._unclosed: list[Connection] = []
        self._checked = False

    async def connection(self) -> Connection:
        """The live connection, which is opened if there is none. Raises LinkError."""
        if self._connection and not self._connection.closing:
            return self._connection
        if self._refused and self._monotonic() < self._refused[0]:
            raise LinkError(self._refused[1])
        if self._opening is None or self._opening.done():
            self._opening = asyncio.create_task(self._open())
        # A handshake is several requests. It goes on when a caller gives up, so that the next one finds it done.
        outcome = await asyncio.shield(self._opening)
        if isinstance(outcome, LinkError):
            raise LinkError(str(outcome))
        return outcome

    async def close(self) -> None:
        """End any handshake and every connection, and wait for that. A later call opens a new one."""
        if self._opening and self._opening.cancel():
            await asyncio.wait([self._opening])
        for connection in self._unclosed:
            connection.drop()
        await asyncio.gather(*(c.closing for c in self._unclosed if c.closing and not c.closing.done()))

    async def check_credentials(self) -> None:
        """Raises LinkError if one cannot be read. Opening a key is slow, so many devices cause one check."""
        if not self._checked:
            await self._new_client()
            self._checked = True

    @property
    def hint(self) -> str:
        """For a caller that ran out of time: some servers meet a handshake that they cannot decrypt with silence."""
        shaking_hands = self._opening and not self._opening.done()
        return f" (if it is up, {_CERTIFICATES})" if self._device.security and shaking_hands else ""

    async def _new_client(self) -> Any:
        client = Client(self._device.url, timeout=self.timeout_s, watchdog_intervall=KEEP_ALIVE_S)
        client.name = client.description = "gridkeel"
        client.application_uri = client.product_uri = "urn:gridkeel:service"
        client.session_timeout = int(1e3 * SESSION_TIMEOUT_S)
        client.secure_channel_timeout = int(1e3 * CHANNEL_LIFETIME_S)
        if security := self._device.security:
            pinned = load_certificate("server_certificate", security.server_certificate)
            own = load_certificate("certificate", security.certificate)
            client.application_uri = application_uri("certificate", own)
            await client.set_security(
                getattr(security_policies, f"SecurityPolicy{security.policy}"),
                as_der(own),
                load_key("key", security.key, own, security.key_password_env),
                server_certificate=as_der(pinned),
                mode=ua.MessageSecurityMode.SignAndEncrypt,
            )
        if login := self._device.login:
            client.set_user(login.user)
            client.set_password(password_of(login))
        return client

    async def _open(self) -> Connection | LinkError:
        # The error is returned, because every caller may have stopped waiting for it.
        try:
            client = await self._new_client()
        except LinkError as error:
            return error
        connection = Connection(client, self.timeout_s)
        self._unclosed = [connection, *(old for old in self._unclosed if not (old.closing and old.closing.done()))]
        try:
            await client.connect()
        except Exception as error:  # noqa: BLE001 - as in Connection._request
            connection.drop()
            return LinkError(self._explain(error))
        self._connection = connection
        return connection

    def _explain(self, error: Exception) -> str:
        reason = _reason(error)
        if reason in _LOGIN_REFUSALS:
            message = f"the server refused the login: {reason} (check login and security)"
            self._refused = (self._monotonic() + LOGIN_PAUSE_S, message)
            return message
        reached = not (isinstance(error, OSError) and error.errno)
        if reached and self._device.security:
            return f"no secure session: {reason} ({_CERTIFICATES})"
        if isinstance(error, ua.UaError):
            return f"no session: {reason} (check path, and whether the server needs security or login)"
        return f"cannot connect: {reason}"


def _reason(error: Exception) -> str:
    if isinstance(error, ua.UaStatusCodeError):
        return str(ua.StatusCode(error.code).name)
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, ConnectionRefusedError):
        return "connection refused"
    return str(error)[:200] or type(error).__name__
