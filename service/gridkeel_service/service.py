"""The service put together, and taken apart again in the right order."""

import asyncio
import errno
import os
import secrets
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass
from pathlib import Path

import uvicorn
from fastapi import FastAPI

from gridkeel.errors import GridkeelError, SiteError
from gridkeel.margins.transient import transient_in, untimed
from gridkeel.moves import Rules
from gridkeel.site import Site
from gridkeel_hil.clock import Calendar
from gridkeel_hil.wiring import Wiring
from gridkeel_service.api import create_app
from gridkeel_service.bounding import Bounder
from gridkeel_service.certifying import Certifier
from gridkeel_service.control import ControlLoop
from gridkeel_service.cycle import Cycle
from gridkeel_service.designing import Designer
from gridkeel_service.dispatching import Dispatching
from gridkeel_service.field import Field
from gridkeel_service.forecasts import Forecasts
from gridkeel_service.metrics import Metrics
from gridkeel_service.planning import Planning
from gridkeel_service.processes import in_background
from gridkeel_service.store import Store

SHORTEST_VALIDITY_S = 10.0


@dataclass(frozen=True)
class Service:
    loop: ControlLoop
    decider: Dispatching | Designer
    store: Store
    metrics: Metrics
    field: Field
    planning: Planning | None


def write_rules(site: Site, period_s: float) -> Rules:
    writes = site.writes
    validity_s = max(SHORTEST_VALIDITY_S, 5 * period_s) if writes.validity_s is None else writes.validity_s
    if 0 < validity_s < 2 * period_s:
        raise SiteError(str(site.path), [f"writes.validity_s must be 0, or at least twice the period, {period_s:g} s"])
    deadband, ramp = writes.deadband.by_quantity() if writes.deadband else {}, writes.ramp_per_s.by_quantity(period_s)
    return Rules(untimed(site.margins), site.detail, site.leeway, validity_s, writes.waves, deadband, ramp)


@asynccontextmanager
async def assembled(
    wiring: Wiring,
    database: Path,
    period_s: float | None = None,
    monotonic: Callable[[], float] = time.monotonic,
    calendar: Calendar | None = None,
) -> AsyncIterator[Service]:
    """Everything but HTTP. No cycle runs until the loop is run or stepped."""
    site, period_s = wiring.site, period_s or wiring.site.service.period_s
    rules = write_rules(site, period_s)
    async with AsyncExitStack() as stack:
        store = Store(database, site)
        stack.callback(store.close)
        field = Field(wiring, rules.validity_s or 5 * period_s, monotonic)
        stack.push_async_callback(field.close)
        await field.start()
        calendar = calendar or Calendar()
        planning = None
        if site.schedule:
            hold_s = max(rules.validity_s, SHORTEST_VALIDITY_S, 2 * period_s * calendar.speed)
            planning = Planning(site, site.schedule, Forecasts(site, site.schedule, database), calendar.now, hold_s)
            stack.push_async_callback(planning.close)
        certifier = None
        if transient := transient_in(site.margins):
            certifier = Certifier(site, transient)
            await stack.enter_async_context(in_background(certifier.run()))
        decider: Dispatching | Designer = Dispatching(site, rules, planning, certifier)
        if site.study:
            decider = Designer(site, site.study, Forecasts(site, site.study, database), calendar.now, calendar.speed)
        stack.push_async_callback(decider.solver.close)
        loop = ControlLoop(site, Cycle(field, decider, store, rules.validity_s, calendar.now), period_s)
        if site.service.bound != "none" and not (site.timed or site.network.phases):
            loop.bounder = Bounder(site.service.bound, store, loop.amended)
            await stack.enter_async_context(in_background(loop.bounder.run()))
        metrics = Metrics(decider.solver)
        loop.observers.append(metrics.observe)
        yield Service(loop, decider, store, metrics, field, planning)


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
async def serving(app: FastAPI, listener: socket.socket) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app, log_level="error", access_log=False, lifespan="off", server_header=False, timeout_graceful_shutdown=1
    )
    server = _Server(config)
    running = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await running


@asynccontextmanager
async def http(service: Service, listener: socket.socket, token: str) -> AsyncIterator[None]:
    timed = service.decider if isinstance(service.decider, Designer) else service.planning
    app = create_app(service.loop, service.store, service.metrics, service.field.links, token, timed)
    async with serving(app, listener):
        try:
            yield
        finally:
            # Long polls would otherwise hold the server open.
            service.loop.stop()
            await service.field.close()
