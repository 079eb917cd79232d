"""`gridkeel serve` and `gridkeel demo` while they run."""

import asyncio
import json
import os
import secrets
import socket
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from functools import partial
from pathlib import Path

from gridkeel.errors import GridkeelError
from gridkeel.site import Site
from gridkeel_drivers.polled.device import LOOPBACK_TOKEN_ENV
from gridkeel_hil.clock import Calendar
from gridkeel_hil.wiring import Wiring
from gridkeel_service import processes
from gridkeel_service.cli.lines import say, simulator
from gridkeel_service.cli.tables import number
from gridkeel_service.field import some
from gridkeel_service.records import Dispatch, Measurements
from gridkeel_service.service import assembled, http, listen, operator_token
from gridkeel_service.store import data_dir, file_name


def _summary(site: Site, dispatch: Dispatch, seen: Measurements | None) -> tuple[str, str]:
    """What was measured, and what was applied if anything was."""
    verb = "kept" if not dispatch.steps else "applied" if dispatch.ramp_part == 1 else "ramped to"
    if site.study:
        volts = max((unit.v_pu for unit in seen.units.values() if unit.v_pu), default=None) if seen else None
        until = f" to {dispatch.design.steps[-1].time:%H:%M}" if dispatch.design else ""
        return (
            f"highest {number(volts, 4)} pu",
            f"{verb} curves verified{until}, at most {number(dispatch.v_max_pu, 4)} pu",
        )
    hz, cost = (seen.frequency_hz, seen.cost_per_h) if seen else (None, None)
    rates = [check.value for check in dispatch.checks if check.unit == "1/s" and check.certificate and check.value]
    decays = f", decay {min(rates):.2f}/s" if rates else ""
    for fault in (check.faults[0] for check in dispatch.checks if check.faults):
        decays += ", faults certified" if fault.certified else ", faults survived"
    return f"{number(hz, 3)} Hz, {number(cost, 3)}/h", f"{verb} {number(dispatch.cost_per_h, 3)}/h{decays}"


def _report_cycle(site: Site, as_json: bool, dispatch: Dispatch, seen: Measurements | None) -> None:
    hz, cost = (seen.frequency_hz, seen.cost_per_h) if seen else (None, None)
    measured, applied = _summary(site, dispatch, seen)
    measured = f"{dispatch.time.astimezone(site.zone):%H:%M:%S} #{dispatch.id:<3} {measured}"
    applied += f", {1e3 * dispatch.seconds:.0f} ms"
    text = f"{measured} -> {applied if dispatch.applied else f'HELD. {dispatch.reason}'}"
    if dispatch.applied and (
        notes := [*filter(None, [dispatch.reason]), *(alarm.message for alarm in dispatch.alarms)]
    ):
        text += f". ALARM: {some(notes)}"
    fields = dispatch.model_dump(
        mode="json",
        include={"id", "time", "status", "reason", "applied", "cost_per_h", "seconds", "steps", "ramp_part", "alarms"},
    )
    say(as_json, text, event="cycle", **fields, measured_frequency_hz=hz, measured_cost_per_h=cost)


def _url(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://{f'[{host}]' if ':' in host else host}:{port}"


async def _serve(
    wiring: Wiring,
    listener: socket.socket,
    database: Path,
    period: float | None,
    as_json: bool,
    calendar: Calendar | None = None,
) -> None:
    token, made_here = operator_token()
    url = _url(listener)
    async with assembled(wiring, database, period, calendar=calendar) as service, http(service, listener, token):
        banner = [
            f"Dispatching {wiring.site.name} every {service.loop.period_s:g} s. Ctrl-C stops it.",
            f"  API      {url}  (try it at {url}/docs)",
            f"  Token    {token if made_here else 'as set in GRIDKEEL_TOKEN'}",
            f"  History  {database}",
            "Each line is one cycle: what was measured -> what was done.",
        ]
        say(
            as_json,
            "\n".join(banner),
            event="listening",
            url=url,
            token=token if made_here else None,
            history=str(database),
        )
        service.loop.observers.append(partial(_report_cycle, wiring.site, as_json))
        await service.loop.run()


async def run_service(wiring: Wiring, host: str, port: int, period: float | None, as_json: bool) -> None:
    with processes.cancel_on_signal(), listen(host, port) as listener:
        await _serve(wiring, listener, data_dir() / file_name(wiring.site.name), period, as_json)


async def _relay(lines: asyncio.StreamReader, as_json: bool) -> None:
    """Trips, and each hour what a feeder itself has seen, which is more than its inverters' meters do."""
    hour = None
    async for line in lines:
        if (event := json.loads(line))["event"] == "trip":
            say(as_json, f"The plant tripped: {event['reason']}. Restart the demo to go on.", **event)
        elif event["event"] in ("feeder", "day") and hour != (hour := event["time"][:13]):
            say(as_json, f"Plant: {event['line']}", **event)


@asynccontextmanager
async def _simulated_plant(
    site: Site, speed: float, calendar: Calendar, service_url: str, as_json: bool
) -> AsyncIterator[int]:
    """`gridkeel plant` in a process of its own. It waits for the first dispatch, since some sites trip without one."""
    flags = ["--port", "0", "--speed", str(speed), "--service", service_url, "--wait", "--json", "--with-parent"]
    if site.timed:  # both halves share the calendar, and noise would only blur the limits that the plant reports
        start = datetime.fromtimestamp(calendar.start, site.zone)
        flags += ["--noise", "0", "--start", f"{start:%Y-%m-%d %H:%M}", "--epoch", str(calendar.epoch)]
    process = await processes.spawn("gridkeel_service", "plant", *flags, "--", str(site.path))
    try:
        if not (process.stdout and (first := await process.stdout.readline())):
            raise GridkeelError("the simulated plant did not start")
        async with processes.in_background(_relay(process.stdout, as_json)):
            yield json.loads(first)["port"]
    finally:
        await processes.end(process)


async def run_demo(
    wiring: Wiring, port: int, period: float | None, speed: float, calendar: Calendar, as_json: bool
) -> None:
    with (
        processes.cancel_on_signal(),
        listen("127.0.0.1", port) as listener,
        tempfile.TemporaryDirectory(prefix="gridkeel-demo-") as scratch,
    ):
        os.environ[LOOPBACK_TOKEN_ENV] = secrets.token_urlsafe(32)  # for simulated boxes that poll over REST
        # A demo's history must never mix with that of the real site.
        folder = data_dir() if os.environ.get("GRIDKEEL_DATA_DIR") else Path(scratch)
        async with _simulated_plant(wiring.site, speed, calendar, _url(listener), as_json) as plant_port:
            site, text = wiring.site, f"Its devices are on 127.0.0.1:{plant_port}."
            say(as_json, f"Simulating {site.name} ({simulator(site)}). {text}", event="plant", port=plant_port)
            database = folder / f"demo-{file_name(site.name)}"
            await _serve(wiring.on_loopback(plant_port), listener, database, period, as_json, calendar)
