"""`gridkeel plant` while it runs."""

import asyncio
import io
import json
import logging
import os
from collections.abc import Callable
from contextlib import ExitStack, suppress
from datetime import datetime
from functools import partial
from queue import SimpleQueue
from threading import Thread
from time import monotonic

import numpy as np

from gridkeel.errors import GridkeelError
from gridkeel.estimation import cost_per_h, frequency_hz
from gridkeel.numerics.arrays import Floats
from gridkeel.site import Site
from gridkeel_drivers.wiring import Wiring
from gridkeel_hil.events.disturbances import from_json
from gridkeel_hil.plant.base import Plant
from gridkeel_hil.plant.batteries import Batteries
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.profiles import network_at
from gridkeel_hil.plant.unbalanced import OpenDssPlant
from gridkeel_hil.plant.voltvar import VoltVarPlant
from gridkeel_hil.realtime import Simulator
from gridkeel_service.system.processes import cancel_on_signal, exit_with_parent
from gridkeel_service.system.terminal import say, simulator_name

logger = logging.getLogger(__name__)

REPORT_S = 1.0
MAX_REQUEST_BYTES = 4096


class _Commentary:
    """A line a second, and one for each blackout, which goes to `announce`. Both take a text and its fields."""

    def __init__(
        self, rig: Simulator, plant: Plant, site: Site, remark: Callable[..., None], announce: Callable[..., None]
    ) -> None:
        self._rig, self._plant, self._site, self._remark, self._announce = rig, plant, site, remark, announce
        self._powers: list[Floats] = []
        self._due, self._dark = monotonic() + REPORT_S if isinstance(plant, DynamicPlant) else 0.0, False

    def __call__(self) -> None:
        plant, was_dark = self._plant, self._dark
        self._dark = bool(plant.tripped)
        if self._rig.waiting or (was_dark and self._dark):
            return
        if isinstance(plant, DynamicPlant):
            self._powers.append(plant.simulation.sample.unit_power.real)
        if self._dark:
            self._trip()
        elif monotonic() >= self._due:
            self._due = monotonic() + REPORT_S
            if isinstance(plant, DynamicPlant):
                self._dynamics(plant)
            elif isinstance(plant, VoltVarPlant):
                self._curves(plant)
            elif isinstance(plant, OpenDssPlant):
                self._day(plant.time, plant.batteries, plant.vm, lowest_pu=plant.lowest_pu, highest_pu=plant.highest_pu)

    def _swing_kw(self) -> float:
        """The largest of any unit's power since the last line, so that an oscillation shows."""
        powers, self._powers = np.array(self._powers), []
        return float(np.ptp(powers, axis=0).max()) * self._site.network.base_kva

    def _trip(self) -> None:
        plant, reason = self._plant, self._plant.tripped
        if isinstance(plant, DynamicPlant):
            now, swing = plant.simulation.time, self._swing_kw()
            text = f"{now:8.2f} s  TRIPPED after a swing of {swing:.0f} kW: {reason}. Restart the plant to go on."
            self._announce(text, event="trip", time_s=now, swing_kw=swing, reason=reason)
        elif plant.time:
            text = f"{plant.time.astimezone(self._site.zone):%H:%M}  TRIPPED: {reason}."
            self._announce(text, event="trip", reason=reason)

    def _dynamics(self, plant: DynamicPlant) -> None:
        now, swing, truth = plant.simulation.time, self._swing_kw(), plant.truth()
        hz, cost = frequency_hz(truth), cost_per_h(self._site.network, truth)
        text = f"{now:8.2f} s  {hz:.3f} Hz  cost {cost:.4f}/h  swing {swing:6.2f} kW"
        self._remark(text, event="state", time_s=now, frequency_hz=hz, cost_per_h=cost, swing_kw=swing)
        if plant.time:
            self._day(plant.time, plant.batteries, plant.simulation.sample.vm)

    def _curves(self, feeder: VoltVarPlant) -> None:
        time, now = feeder.time.astimezone(self._site.zone), float(feeder.point.vm.max())
        text = f"{time:%H:%M}  highest voltage {now:.4f} pu; since the start {feeder.highest_pu:.4f} pu"
        self._remark(text, event="feeder", line=text, time=time.isoformat(), v_max_pu=now, highest_pu=feeder.highest_pu)

    def _day(self, time: datetime, batteries: Batteries, vm: Floats, **extremes: float) -> None:
        """The line is also a field, for the demo to pass on. A feeder also gives its `extremes` since the start."""
        site, low, high = self._site, float(vm.min()), float(vm.max())
        local, market, charges = time.astimezone(site.zone), network_at(site, time).market, batteries.soc_pct
        price = market.buy / site.network.base_kva if market and not site.network.islanded else None
        parts = [f"{local:%H:%M}", *([] if price is None else [f"price {price:.3f}/kWh"])]
        parts += [*(f"{name} {soc:.1f}%" for name, soc in charges.items()), f"voltage {low:.4f} to {high:.4f} pu"]
        text = "  ".join(parts)
        if extremes:
            text += "; since the start {lowest_pu:.4f} to {highest_pu:.4f} pu".format(**extremes)
        fields = {"time": local.isoformat(), "price_per_kwh": price, "soc_pct": charges}
        event = "feeder" if extremes else "day"
        self._remark(text, event=event, line=text, **fields, v_min_pu=low, v_max_pu=high, **extremes)


class _Parent:
    """The pipes to the demo. Unlike commentary, what it is told is never dropped, and keeps its order."""

    def __init__(self) -> None:
        self._told: SimpleQueue[str] = SimpleQueue()
        Thread(target=self._print_all, daemon=True).start()

    def greet(self, text: str, **fields: object) -> None:
        """At once, so that no commentary overtakes it. The pipe is still empty, so this cannot block."""
        with suppress(OSError):
            os.write(1, f"{json.dumps(fields)}\n".encode())

    def tell(self, text: str = "", **fields: object) -> None:
        self._told.put(json.dumps(fields))

    def listen(self, on_line: Callable[[bytes], None]) -> None:
        """Hand each line to the event loop, cut short if it is overlong. The process exits when the pipe closes."""
        # Unbuffered: a thread that waits while it holds sys.stdin's lock would abort the interpreter's exit.
        loop, pipe = asyncio.get_running_loop(), io.FileIO(0, closefd=False)

        def consume() -> bool:
            line = rest = pipe.readline(MAX_REQUEST_BYTES + 1)
            while rest and not rest.endswith(b"\n"):
                rest = pipe.readline(MAX_REQUEST_BYTES)
            if rest:
                loop.call_soon_threadsafe(on_line, line)
            return bool(rest)

        exit_with_parent(consume)

    def _print_all(self) -> None:
        with suppress(OSError):
            while True:
                os.write(1, f"{self._told.get()}\n".encode())


def _answer(rig: Simulator, commentary: _Commentary, parent: _Parent, line: bytes) -> None:
    """Every line gets exactly one answer, since the parent matches them by their order."""
    refusal = None
    try:
        if len(line) > MAX_REQUEST_BYTES:
            raise GridkeelError(f"a disturbance has at most {MAX_REQUEST_BYTES} bytes")
        rig.disturb(from_json(line))
        commentary()  # so that it misses no blackout that the next line or step begins or ends
    except GridkeelError as error:
        refusal = str(error)
    except Exception:
        logger.exception("a disturbance failed")
        refusal = "the simulated plant failed to apply it: see its log"
    parent.tell(event="answer", error=refusal, tripped=rig.plant.tripped)


async def run_plant(
    rig: Simulator,
    plant: Plant,
    wiring: Wiring,
    host: str,
    speed: float,
    as_json: bool,
    with_parent: bool,
    event_port: int | None = None,
) -> None:
    """Serve and run the simulated plant until a stop signal, at `speed` simulated seconds a second.

    With a parent, it takes disturbances as JSON lines on stdin, and ends when that closes.
    """
    with cancel_on_signal(), ExitStack() as stack:
        ports, site = await rig.start(), wiring.site
        parent, remark = _Parent() if with_parent else None, partial(say, as_json)
        commentary = _Commentary(rig, plant, site, remark, parent.tell if parent else remark)
        where = "".join(f" {host}:{port}" for port in ports)
        if event_port is not None:
            from gridkeel_hil.external_rig.server import EventServer

            events = EventServer(wiring, rig, commentary)
            stack.callback(events.stop)
            event_port = await events.start(host, event_port)
            where += f", with event points on {host}:{event_port}" if where else f" {host}:{event_port} (event points)"
        text = f"Simulating {site.name} ({simulator_name(site)}){where and f' on{where}'}. Ctrl-C stops it."
        fields = {"host": host, "ports": ports, "port": wiring.first_port, "event_port": event_port}
        greet: Callable[..., None] = parent.greet if parent else remark
        greet(text + (" Waiting for settings." if rig.waiting else ""), event="listening", **fields)
        if parent:
            parent.listen(partial(_answer, rig, commentary, parent))
        await rig.run(speed, commentary)
