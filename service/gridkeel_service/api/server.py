"""Serving the API on a socket."""

import asyncio
import errno
import os
import secrets
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing, asynccontextmanager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import uvicorn
from fastapi import FastAPI
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from gridkeel.errors import GridkeelError
from gridkeel_service.api import create_app
from gridkeel_service.api.access import Access
from gridkeel_service.api.live import Demo, LiveState
from gridkeel_service.api.relay import Relay
from gridkeel_service.service import Service
from gridkeel_service.system.processes import in_background

MAX_HEAD_BYTES = 64 * 1024


@dataclass(frozen=True)
class Tls:
    """The PEM files for serving HTTPS."""

    certificate: Path
    key: Path | None  # if it is not in the certificate's file

    def check(self) -> None:
        """Raise `GridkeelError` unless the files load. OpenSSL is kept from prompting for a locked key's password."""
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(self.certificate, self.key, lambda: b"")
        except OSError as error:
            unusable = isinstance(error, ssl.SSLError)
            why = "they must be PEM files that belong together, with no password" if unusable else error.strerror
            raise GridkeelError(f"cannot use --tls-cert {self.certificate} and its --tls-key: {why}") from error


def operator_token() -> tuple[str, bool]:
    """The built-in operator's token, from GRIDKEEL_TOKEN or else made at random, and whether it was made here."""
    token = os.environ.get("GRIDKEEL_TOKEN", "").strip()
    if not (token.isascii() and token.isprintable()):
        raise GridkeelError("GRIDKEEL_TOKEN must be printable ASCII, since it travels in an HTTP header")
    return token or secrets.token_urlsafe(24), not token


def listen(host: str, port: int) -> socket.socket:
    """A listening TCP socket. Port 0 picks a free one. Raises `GridkeelError`."""
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError, UnicodeError) as error:
        taken = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
        why = "the port is in use (choose another with --port)" if taken else f"{error} (check --host and --port)"
        raise GridkeelError(f"cannot listen on {host}:{port}: {why}") from error
    # asyncio sets this only on sockets that it made, and without it each kept-alive request waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class _Http(HttpToolsProtocol):
    """The parser would keep headers of any length in memory, before anyone has asked for a token."""

    _pending = 0

    def data_received(self, data: bytes) -> None:
        self._pending += len(data)
        super().data_received(data)
        if self._pending > MAX_HEAD_BYTES and not self.transport.is_closing():
            self.send_400_response(f"The headers of a request may have at most {MAX_HEAD_BYTES // 1024} KiB.")

    def on_headers_complete(self) -> None:
        self._pending = 0
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._pending = 0
        super().on_body(body)


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # signals are the command's business: the control loop has to stop first


@asynccontextmanager
async def serve_app(app: FastAPI, listener: socket.socket, tls: Tls | None = None) -> AsyncIterator[None]:
    """Serve any app on this socket for as long as the block runs."""
    config = uvicorn.Config(
        app,
        http=_Http,
        log_level="error",
        log_config=None,
        access_log=False,
        lifespan="off",
        server_header=False,
        timeout_graceful_shutdown=1,
        ssl_certfile=tls.certificate if tls else None,
        ssl_keyfile=tls.key if tls else None,
    )
    server = _Server(config)
    running = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await running


@asynccontextmanager
async def serve_api(
    service: Service, listener: socket.socket, token: str, tls: Tls | None = None, demo: Demo | None = None
) -> AsyncIterator[None]:
    """Serve the REST API and the console during the block, then close the devices. `token` is an operator's."""
    access, live = Access(service.store.tokens, token), LiveState(service, demo)
    relay = Relay(service.leadership, tls.certificate if tls else None)
    app = create_app(service, access, live, demo, relay)
    async with aclosing(relay), in_background(access.keep_refreshed()), serve_app(app, listener, tls):
        try:
            yield
        finally:
            # Long polls and streams would otherwise hold the server open.
            live.close()
            async with service.loop.lock:  # a command that is writing finishes first
                service.loop.stop()
                await service.runtime.devices.close()
