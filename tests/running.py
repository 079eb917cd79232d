"""The plant and the service, running: in this process for fault injection, or as the real commands."""

import asyncio
import json
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from contextlib import asynccontextmanager, contextmanager

import httpx
import psutil

from gridkeel_drivers.wiring import load_wiring
from gridkeel_hil.plant.dynamic import STEP_S, DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.realtime import Simulator
from gridkeel_service.service import open_service
from tests.sites import written

STILL = Conditions(noise=0, load_variation=0)
COMMAND = [sys.executable, "-m", "gridkeel_service"]


class Bench:
    """A plant on real sockets whose time moves only when told, and which logs every setting that reaches it."""

    def __init__(self, wiring, conditions):
        self.wiring, self.plant = wiring.on_loopback(0), DynamicPlant(wiring.site, conditions)
        self.received, self.port, self.service, self.where = [], self.wiring.first_port, None, {}
        command = self.plant.command
        self.plant.command = lambda settings: (self.received.append(settings), command(settings))

    async def start(self):
        self.rig = Simulator(self.wiring, self.plant, **self.where)
        await self.rig.start()

    async def stop(self):
        await self.rig.stop()

    def advance(self, seconds, **overrides):
        for _ in range(round(seconds / STEP_S)):
            self.plant.step()
        self.rig.publish(self.plant.readings() | overrides)

    async def cycle(self):
        self.received.clear()
        return await self.service.loop.step()

    async def settle(self, cycles, seconds=2):
        for _ in range(cycles):
            dispatch = await self.cycle()
            self.advance(seconds)
        return dispatch


@asynccontextmanager
async def _direct(bench):
    yield bench.wiring


def on_bench(folder, document, scenario, conditions=STILL, route=_direct, calendar=None, mode="automatic"):
    """Run `scenario(bench)`. The service's clock is the plant's. `route` gives the wiring that the service uses."""

    async def main():
        site = written(folder, document | {"service": {"bound": "none", **document.get("service", {})}})
        bench = Bench(load_wiring(site), conditions)
        await bench.start()
        try:
            async with (
                route(bench) as wiring,
                open_service(
                    wiring, folder / "history.sqlite", None, lambda: bench.plant.simulation.time, calendar, mode
                ) as bench.service,
            ):
                await scenario(bench)
        finally:
            await bench.stop()

    asyncio.run(main())


def run(*arguments, **keys):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=120, **keys)


class Running:
    """A command that prints JSON lines."""

    def __init__(self, process):
        self.process, self._events = process, queue.Queue()
        threading.Thread(target=self._collect, daemon=True).start()

    def _collect(self):
        for line in self.process.stdout:
            self._events.put(line)
        self._events.put(None)

    def next(self, event, where=lambda _: True, timeout=60):
        deadline = time.monotonic() + timeout
        while True:
            line = self._events.get(timeout=max(0.001, deadline - time.monotonic()))
            assert line is not None, self.process.stderr.read()
            found = json.loads(line)
            if found["event"] == event and where(found):
                return found

    def client(self, token=None):
        started = self.next("listening")
        headers = {"Authorization": f"Bearer {token or started['token']}"}
        return httpx.Client(base_url=started["url"], headers=headers, trust_env=False)

    def children(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def stop(self, number=signal.SIGINT):
        os.killpg(self.process.pid, number)  # as a terminal does
        return self.process.wait(30), self.process.stderr.read()


@contextmanager
def started(*arguments, command=COMMAND, cwd=None, **environment):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("GRIDKEEL_")}
    process = subprocess.Popen(
        [*command, *map(str, arguments), "--json"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=cwd,
        env=inherited | {name: str(value) for name, value in environment.items()},
        start_new_session=True,
    )
    try:
        yield Running(process)
    finally:
        if process.poll() is None:
            process.terminate()
        process.wait(30)
        process.stderr.close()


def gone(processes, timeout=10):
    """Orphans are reaped by whatever runs as process 1, which in a container may be never."""

    def alive(process):
        try:
            return process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + timeout
    while any(map(alive, processes)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return not any(map(alive, processes))
