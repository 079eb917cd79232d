"""Setpoint polls and history queries while 20 consoles are open. The baseline is the same service with none.

`gridkeel demo` cycles five times a second on a history of a million readings, or of as many cycles as the argument
says (10 kB of temporary disk each). The plant, two solvers and these clients compete with it for the cores.
"""

import asyncio
import json
import math
import os
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Awaitable, Callable, Iterator
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from threading import Thread
from time import perf_counter
from typing import Any

import httpx
import numpy as np

from benchmarks.report import heading, table

CONSOLES, SAMPLES, PERIOD_S, RUN_S, POLL_S, TREND_S = 20, 1_000_000, 0.2, 15.0, 0.04, 5.0
UNITS, TOKEN = ["dg1", "dg2", "dg3", "dg4"], "benchmark"
SIGNALS = "&".join(f"signal={s}" for s in [*(f"{unit}.p_kw" for unit in UNITS), "cost_per_h", "check:small-signal"])


@contextmanager
def demo(folder: str) -> Iterator[dict[str, Any]]:
    command = [sys.executable, "-m", "gridkeel_service", "demo", "--port", "0", "--period", str(PERIOD_S), "--json"]
    environment = os.environ | {"GRIDKEEL_DATA_DIR": folder, "GRIDKEEL_TOKEN": TOKEN}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        assert process.stdout
        events = map(json.loads, process.stdout)
        draining = Thread(target=list, args=(events,))
        try:
            listening = next(event for event in events if event["event"] == "listening")
            for _ in range(3):
                next(event for event in events if event.get("applied"))
            draining.start()
            yield listening
        finally:
            process.terminate()
            if draining.is_alive():
                draining.join()


def fill(history: Path, cycles: int | None) -> tuple[int, int]:
    """Replace the history with copies of a real cycle, a second apart. Returns the cycles and readings in it."""
    with closing(sqlite3.connect(history)) as connection, connection:
        query = "SELECT time, site, inputs, dispatch FROM cycles WHERE applied ORDER BY id DESC"
        end, *row = connection.execute(query).fetchone()
        each = len(json.loads(row[1])["readings"])
        cycles = cycles or math.ceil(SAMPLES / each)
        connection.execute("DELETE FROM cycles")
        rows = ((end - cycles + k, *row) for k in range(cycles))
        connection.executemany("INSERT INTO cycles VALUES (NULL, ?, ?, 'accepted', 1, ?, ?)", rows)
    return cycles, cycles * each


async def opened(port: int, path: str) -> tuple[asyncio.StreamReader, asyncio.StreamWriter, bytes]:
    """Bare sockets, because a client library would take more of the machine than the service does."""
    request = f"GET /api/v1/{path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {TOKEN}\r\n\r\n"
    return *await asyncio.open_connection("127.0.0.1", port), request.encode()


async def poll(port: int, number: int) -> list[float]:
    """Timed from when each was due, so that a stall counts against every poll that it holds up."""
    reader, writer, request = await opened(port, f"units/{UNITS[number]}/setpoint")
    start, seconds = perf_counter() + POLL_S * number / len(UNITS), []
    with closing(writer):
        for due in start + np.arange(0, RUN_S, POLL_S):
            await asyncio.sleep(due - perf_counter())
            writer.write(request)
            head = await reader.readuntil(b"\r\n\r\n")
            assert head.startswith(b"HTTP/1.1 200"), head
            await reader.readexactly(int(head.partition(b"content-length:")[2].split()[0]))
            seconds.append(perf_counter() - due)
    return seconds


async def console(port: int) -> None:
    reader, writer, request = await opened(port, "events")
    with closing(writer):
        writer.write(request)
        assert b" 200 " in await reader.readline()
        while await reader.read(2**20):
            pass
    raise ConnectionError("a stream ended")


async def what_ifs(client: httpx.AsyncClient) -> None:
    for k in count():
        began = perf_counter()
        (await client.post("what-if", json={"load_scale": 0.9 + k % 10 / 100})).raise_for_status()
        await asyncio.sleep(began + 0.1 - perf_counter())  # to stay inside the rate limit


async def trends(client: httpx.AsyncClient) -> None:
    while True:
        began = perf_counter()
        (await client.get(f"trends?{SIGNALS}")).raise_for_status()
        await asyncio.sleep(began + TREND_S / CONSOLES - perf_counter())


async def timed(client: httpx.AsyncClient, path: str) -> list[float]:
    seconds = []
    for _ in range(20):
        await asyncio.sleep(0.1)
        began = perf_counter()
        (await client.get(path)).raise_for_status()
        seconds.append(perf_counter() - began)
    return seconds


async def under(load: list[Callable[[], Awaitable[None]]], measure: Callable[[], Awaitable[Any]]) -> Any:
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(start()) for start in load]
        await asyncio.sleep(0.5)
        found = await measure()
        for task in tasks:
            task.cancel()
    return found


def ms(seconds: Any, *percentiles: float) -> list[str]:
    return [f"{1e3 * value:.1f}" for value in np.percentile(seconds, percentiles)]


async def measure(url: str, cycles: int) -> None:
    keys: dict[str, Any] = {"headers": {"Authorization": f"Bearer {TOKEN}"}, "trust_env": False, "timeout": 60}
    async with httpx.AsyncClient(base_url=f"{url}/api/v1/", **keys) as client:
        port = client.base_url.port or 80
        (await client.post("what-if", json={})).raise_for_status()  # starts its worker
        solving, consoles = [lambda: what_ifs(client)], [lambda: console(port)] * CONSOLES
        rows = []
        for name, load in (
            ("No consoles", solving),
            (f"{CONSOLES} consoles", solving + consoles),
            (
                f"{CONSOLES} consoles, each with a trend every {TREND_S:g} s",
                [*solving, *consoles, lambda: trends(client)],
            ),
        ):
            seconds = await under(load, lambda: asyncio.gather(*(poll(port, k) for k in range(len(UNITS)))))
            rows.append([name, np.size(seconds), *ms(seconds, 50, 99, 100)])
        table(["Setpoint polls", "Polls", "Median ms", "p99 ms (target 50)", "Worst ms"], rows)
        rows = []
        for name, path in (
            ("Newest page of 50", "history"),
            ("Page of 200, halfway back", f"history?limit=200&before={cycles // 2}"),
            ("Troubled cycles", "history?troubled=true"),
            ("Trend of 6 signals over it all, 300 points", f"trends?{SIGNALS}"),
            ("The same, 1000 points", f"trends?{SIGNALS}&points=1000"),
        ):
            both = [await under(load, lambda path=path: timed(client, path)) for load in (solving, solving + consoles)]
            rows.append([name, *(" / ".join(ms(seconds, 50, 100)) for seconds in both)])
        table(["Query (target 200 ms)", "No consoles, median / worst ms", f"{CONSOLES} consoles"], rows)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        with demo(folder) as first:
            history = Path(first["history"])
        cycles, readings = fill(history, int(sys.argv[1]) if sys.argv[1:] else None)
        heading(f"four-bus, with {readings:,} readings in {cycles:,} cycles ({history.stat().st_size / 1e6:.0f} MB)")
        with demo(folder) as running:
            asyncio.run(measure(running["url"], cycles))


if __name__ == "__main__":
    main()
