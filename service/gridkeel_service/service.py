"""The service put together, and taken apart again in the right order."""

import asyncio
import errno
import os
import secrets
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import uvicorn

from gridkeel.errors import GridkeelError
from gridkeel.result import Result
from gridkeel.setpoints import Settings
from gridkeel_hil.wiring import Wiring
from gridkeel_service.api import create_app
from gridkeel_service.bounding import Bounder
from gridkeel_service.control import ControlLoop
from gridkeel_service.cycle import Cycle
from gridkeel_service.field import Field
from gridkeel_service.jobs import Solving
from gridkeel_service.metrics import Metrics
from gridkeel_service.processes import in_background
from gridkeel_service.solver import Solver
from gridkeel_service.store import Store


@dataclass(frozen=True)
class Service:
    loop: ControlLoop
    solver: Solver[Settings | Result]
    store: Store
    metrics: Metrics


@asynccontextmanager
async def assembled(wiring: Wiring, database: Path, period_s: float | None = None) -> AsyncIterator[Service]:
    """Everything but HTTP. No cycle runs until the loop is run or stepped."""
    site = wiring.site
    async with AsyncExitStack() as stack:
        store = Store(database, site)
        stack.callback(store.close)
        field = Field(wiring)
        stack.push_async_callback(field.close)
        solver: Solver[Settings | Result] = Solver(Solving(site, field.storage.nearest), site.service.solve_deadline_s)
        stack.push_async_callback(solver.close)
        loop = ControlLoop(site, Cycle(site, field, solver, store), period_s or site.service.period_s)
        if site.service.bound != "none":
            loop.bounder = Bounder(site.service.bound, store, loop.amended)
            await stack.enter_async_context(in_background(loop.bounder.run()))
        metrics = Metrics(solver)
        loop.observers.append(metrics.observe)
        yield Service(loop, solver, store, metrics)


def operator_token() -> tuple[str, bool]:
    """The token, and whether it was made here."""
    token = os.environ.get("GRIDKEEL_TOKEN", "").strip()
    if not (token.isascii() and token.isprintable()):
        raise GridkeelError("GRIDKEEL_TOKEN must be printable ASCII, since it travels in an HTTP header")
    return token or secrets.token_urlsafe(24), not token


def listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError, UnicodeError) as error:
        taken = isinstance(error, OSError) and error.errno == errno.EADDRINUSE
        why = "the port is in use (choose another with --port)" if taken else f"{error} (check --host and --port)"
        raise GridkeelError(f"cannot listen on {host}:{port}: {why}") from error
    # asyncio sets this only on sockets that it made, and without it each kept-alive request waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield  # signals are the command's business: the control loop has to stop first


@asynccontextmanager
async def http(service: Service, listener: socket.socket, token: str) -> AsyncIterator[None]:
    app = create_app(service.loop, service.store, service.metrics, token)
    config = uvicorn.Config(app, log_level="error", lifespan="off", server_header=False, timeout_graceful_shutdown=2)
    server = _Server(config)
    serving = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await serving
