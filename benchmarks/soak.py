"""Many lockstep cycles on a small site, watching memory, sockets, descriptors, threads and processes.

The plant and an API client run in the service's process, so a leak in either counts against it.
"""

import argparse
import asyncio
import os
import secrets
import sys
import tempfile
import time
import tomllib
from collections import Counter
from contextlib import AsyncExitStack
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import httpx
import psutil
import tomli_w

from benchmarks.report import heading, table
from gridkeel.examples import bundled
from gridkeel_drivers.wiring import load_wiring
from gridkeel_hil.events.disturbances import LinkSwitch
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.realtime import Simulator
from gridkeel_service.api.server import listen, serve_api
from gridkeel_service.bench.target import Clock
from gridkeel_service.service import open_service

ROUND = 1000  # cycles, after which the faults and commands repeat
LOOKS, MOST_GROWTH = 20, 0.05
# What pools may add on demand: asyncio's threads, and five SQLite connections with two files each.
POOLS = {"sockets": 0, "descriptors": 10, "threads": min(32, (os.cpu_count() or 1) + 4)}
ROUTES = ["/metrics", "/readyz", "/api/v1/state", "/api/v1/measurements", "/api/v1/dispatches", "/api/v1/alarm-log"]
ROUTES += ["/api/v1/units/dg1/setpoint", "/api/v1/audit", "/api/v1/dispatches/latest", "/api/v1/dispatches/0"]
OVERRIDE = {"limits": {"p_max_kw": 25}, "reason": "soak", "expires_in_s": 50}


class Usage(NamedTuple):
    service_mb: float
    workers_mb: float
    sockets: int
    descriptors: int
    threads: int
    processes: int


def two_inverters(folder, **sections):
    """Half of four-bus, on the reduced model, as a site file."""
    site = tomllib.loads(bundled()["four-bus"].read_text())
    site |= {key: site[key][:count] for key, count in {"bus": 2, "line": 1, "load": 2, "inverter": 2}.items()}
    site["stability"]["model"] = "reduced"
    for inverter in site["inverter"]:
        del inverter["inner_loops"]
    path = folder / "site.toml"
    path.write_text(tomli_w.dumps(site | {"name": "two-bus", **sections}), encoding="utf-8")
    return path


def usage():
    family = [own := psutil.Process(), *own.children(recursive=True)]
    service, *workers = (process.memory_info().rss / 1e6 for process in family)
    return Usage(
        round(service, 1),
        round(sum(workers), 1),
        sum(len(process.net_connections("all")) for process in family),
        sum(process.num_handles() if sys.platform == "win32" else process.num_fds() for process in family),
        sum(process.num_threads() for process in family),
        len(family),
    )


async def meddle(number, service, rig, api):
    """A link drops, an override comes and expires, and people look on. The solver dies once."""
    turn, device = number % ROUND, next(iter(service.runtime.devices.settings))
    if turn in (100, 115):
        rig.disturb(LinkSwitch(kind="cut" if turn == 100 else "mend", name=device))
    if turn == 200:
        (await api.put("/api/v1/overrides/dg1", json=OVERRIDE)).raise_for_status()
    if turn == 300:
        for alarm in list(service.alarms.open.values()):
            (await api.post(f"/api/v1/alarm-log/{alarm.id}/acknowledgement")).raise_for_status()
    if number == 20:  # no later, since a new worker would hide what the old one had leaked
        psutil.Process(service.runtime.problem.solver.pid).kill()
    if turn % 50 == 25 and (await api.get(ROUTES[number // 50 % len(ROUTES)])).status_code == 500:
        raise RuntimeError(f"the API failed in cycle {number}")


async def soak(folder, cycles):
    """The usage at even intervals, what came of the cycles, and how many of them the store still has."""
    wiring = load_wiring(two_inverters(folder, service={"bound": "none", "period_s": 1, "keep_days": 0.01}))
    wiring, clock, token = wiring.on_loopback(0), Clock(datetime.now(UTC), lockstep=True), secrets.token_urlsafe(24)
    plant, looks, outcomes, began = DynamicPlant(wiring.site, Conditions()), [], Counter(), time.monotonic()
    async with AsyncExitStack() as stack:
        rig, listener = Simulator(wiring, plant), stack.enter_context(listen("127.0.0.1", 0))
        await rig.start()
        stack.push_async_callback(rig.stop)
        parts = wiring, folder / "history.sqlite", None, clock, clock, "automatic"
        service = await stack.enter_async_context(open_service(*parts))
        await stack.enter_async_context(serve_api(service, listener, token))
        url, headers = f"http://127.0.0.1:{listener.getsockname()[1]}", {"Authorization": f"Bearer {token}"}
        client = httpx.AsyncClient(base_url=url, headers=headers | {"Connection": "close"}, trust_env=False, timeout=60)
        api = await stack.enter_async_context(client)
        for number in range(1, cycles + 1):
            dispatch = await service.loop.step()
            outcomes["written" if dispatch.applied and dispatch.steps else "kept" if dispatch.applied else "held"] += 1
            await meddle(number, service, rig, api)
            await clock.reach(number)
            plant.step(1.0)
            rig.publish(plant.readings())
            if number % (cycles // LOOKS) == 0:
                looks.append((number, usage()))
                print(f"{number} cycles in {time.monotonic() - began:.0f} s: {looks[-1][1]}", file=sys.stderr)
        return looks, outcomes, len(service.store.history.span(0, clock.now().timestamp()))


def failures(looks, outcomes):
    """The first tenth is the warm-up."""
    warm, *later = (own for _, own in looks[LOOKS // 10 - 1 :])
    for name in "service_mb", "workers_mb":
        if (growth := max(getattr(own, name) for own in later) / getattr(warm, name) - 1) >= MOST_GROWTH:
            yield f"{name} grew by {growth:.1%}"
    for name, room in POOLS.items():
        if getattr(later[-1], name) > getattr(warm, name) + room:
            yield f"{name} went from {getattr(warm, name)} to {getattr(later[-1], name)}"
    if later[-1].processes != 2:
        yield f"there are {later[-1].processes} processes, not the service and its solver"
    if outcomes["written"] < 0.9 * outcomes.total():
        yield "too few cycles wrote anything for this to be a soak"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rounds", type=int, nargs="?", default=100, help=f"of {ROUND} cycles each")
    count = ROUND * max(1, parser.parse_args().rounds)
    heading(f"{count:,} lockstep cycles on two inverters over Modbus TCP")
    with tempfile.TemporaryDirectory(prefix="gridkeel-soak-") as scratch:
        seen, ended, kept = asyncio.run(soak(Path(scratch), count))
    table(["Cycles", "Service MB", "Workers MB", *map(str.title, Usage._fields[2:])], ((n, *own) for n, own in seen))
    print(f"\nCycles: {dict(ended)}. The store has kept {kept}.")
    sys.exit("\n".join(failures(seen, ended)) or print("Nothing leaked."))
