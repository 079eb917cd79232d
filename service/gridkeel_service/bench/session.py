"""A plant and the service, moved through time together."""

import asyncio
import math
import os
import secrets
import tempfile
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import fmean

from gridkeel import estimation
from gridkeel.network.model import Network
from gridkeel_drivers.polled.config import LOOPBACK_TOKEN_ENV
from gridkeel_drivers.signals import owners
from gridkeel_drivers.wiring import Wiring
from gridkeel_hil.plant.profiles import network_at
from gridkeel_hil.scenarios.outcome import CycleNote, Trip
from gridkeel_hil.scenarios.schema import Controller
from gridkeel_hil.scenarios.trace import DERIVED, Recorder
from gridkeel_service.api.server import listen, serve_api
from gridkeel_service.bench.failures import FailureMonitor
from gridkeel_service.bench.target import SOON_S, BenchTarget
from gridkeel_service.records import Dispatch, Mode
from gridkeel_service.service import Service, open_service
from gridkeel_service.system.processes import in_background

LOCKSTEP_DEADLINE_S = 600.0  # the plant waits, so a slow machine must not change the outcome
PRICES_S = 60.0  # they are looked up this often


@dataclass(frozen=True)
class Options:
    """Who controls the plant, and the seconds between samples and between cycles."""

    controller: Controller | None  # None leaves the plant to a controller of someone else's
    sample_s: float
    period_s: float | None = None
    samples: int = 1024  # to make room for


def _for_bench(wiring: Wiring, controller: Controller, lockstep: bool) -> Wiring:
    """`opf` is the site with no margins. Its dispatch still passes the gate, which then checks only the limits."""
    site = wiring.site
    changes = {"bound": "none"} | ({"solve_deadline_s": LOCKSTEP_DEADLINE_S} if lockstep else {})
    margins = () if controller == "opf" else site.margins
    return replace(wiring, site=replace(site, margins=margins, service=site.service.model_copy(update=changes)))


class Session:
    """One run under way. At any one instant, events come first, then the cycle, and then the sample."""

    def __init__(self, target: BenchTarget, options: Options, service: Service | None, url: str, token: str) -> None:
        self.target, self.clock, self.service, self.url, self.token = target, target.clock, service, url, token
        self._sample_s, self._site = options.sample_s, target.wiring.site
        self.recorder = Recorder([*DERIVED, *owners(target.wiring.elements)], options.samples)
        self.time_s, self._samples, self._cycles = 0.0, 0, 0
        self.cycles: list[CycleNote] = []
        self.trips: list[Trip] = []
        self._priced: tuple[float, Network] = -math.inf, self._site.network
        self._dark, self._cycling = False, service is not None and self.clock.lockstep
        controller = options.controller
        self.failures = FailureMonitor(service.loop, controller, self.clock) if service and controller else None
        if service:
            service.loop.observers.append(self._note)

    async def run_until(self, time_s: float) -> None:
        """Advance to `time_s` seconds. What is due at that very time is left for `catch_up` or the next call."""
        while self.time_s < time_s - SOON_S:
            await self.catch_up()
            then = min(time_s, self._samples * self._sample_s, self._next_cycle_s)
            await self.clock.reach(then)
            await self.target.advance(then - self.time_s)
            self.time_s = then

    async def catch_up(self) -> None:
        """Run the cycle and take the sample that are due now, if any are."""
        if self.service and self._next_cycle_s <= self.time_s + SOON_S:
            self._cycles += 1
            await self.cycle()
        if self._samples * self._sample_s <= self.time_s + SOON_S:
            self._record(await self.present())
            self._samples += 1

    async def cycle(self) -> Dispatch:
        """Run one cycle now and return its record, after waiting for any plan or certificate that it asked for."""
        assert self.service
        await self.target.publish()
        dispatch, runtime = await self.service.loop.step(), self.service.runtime
        if runtime.planning:
            await runtime.planning.settled()
        if runtime.certifier:
            await runtime.certifier.waiting.join()
        return dispatch

    @property
    def _next_cycle_s(self) -> float:
        return self._cycles * self.service.runtime.period_s if self.service and self._cycling else math.inf

    def _note(self, dispatch: Dispatch, _: object) -> None:
        if dispatch.mode != "observe":
            price = fmean(dispatch.explanation.price_per_kwh.values()) if dispatch.explanation else None
            outcome = dispatch.model_dump(include={"applied", "reason", "warnings"})
            self.cycles.append(CycleNote(at_s=self.clock(), price_per_kwh=price, **outcome))

    async def present(self) -> dict[str, float]:
        """The target's signals now, with the site's `frequency_hz`, `cost_per_h` and `load_kw`."""
        values = await self.target.sample()
        if self.time_s >= self._priced[0] + PRICES_S:
            self._priced = self.time_s, network_at(self._site, self.clock.now())
        network = self._priced[1]
        hz, cost = estimation.frequency_hz(values), estimation.cost_per_h(network, values)
        drawn = (values.get(f"{name}.p_kw", math.nan) for name in network.loads.names)
        derived = {"frequency_hz": hz, "cost_per_h": cost, "load_kw": sum(max(p_kw, 0) for p_kw in drawn)}
        return {**values, **{key: value for key, value in derived.items() if value is not None}}

    def _record(self, values: Mapping[str, float]) -> None:
        at_s = round(self.time_s, 9)
        self.recorder.add(at_s, values)
        reason = self.target.tripped or ("no unit is running" if values.get("frequency_hz") == 0 else None)
        if reason and not self._dark:
            self.trips.append(Trip(at_s=at_s, reason=reason))
        self._dark = bool(reason)


@asynccontextmanager
async def open_session(target: BenchTarget, options: Options) -> AsyncIterator[Session]:
    """Start the target and, if there is a controller, the service and its API, with a temporary history.

    Under `droop` the service only observes.
    """
    os.environ.setdefault(LOOPBACK_TOKEN_ENV, secrets.token_urlsafe(32))  # for simulated boxes that poll over REST
    async with AsyncExitStack() as stack:
        listener, token, service = stack.enter_context(listen("127.0.0.1", 0)), secrets.token_urlsafe(24), None
        url, clock = f"http://127.0.0.1:{listener.getsockname()[1]}", target.clock
        stack.push_async_callback(target.stop)
        await target.start(url)
        if controller := options.controller:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gridkeel-bench-")))
            wiring = _for_bench(target.wiring, controller, clock.lockstep)
            mode: Mode = "observe" if controller == "droop" else "automatic"
            opening = open_service(wiring, folder / "history.sqlite", options.period_s, clock, clock, mode)
            service = await stack.enter_async_context(opening)
            await stack.enter_async_context(serve_api(service, listener, token))
            await service.runtime.problem.ready()
            await target.attach(service.runtime.devices)
        running = Session(target, options, service, url, token)
        if running.failures and not clock.lockstep:
            await clock.reach(0)
            await stack.enter_async_context(in_background(running.failures.run_loop()))
            await asyncio.sleep(0)
        yield running
