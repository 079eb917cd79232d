"""`gridkeel serve` and `gridkeel demo` while they run."""

import gc
import os
import secrets
import socket
import tempfile
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from urllib.parse import urlsplit

from gridkeel.errors import GridkeelError, quoted
from gridkeel.site import Site
from gridkeel_drivers.clock import Calendar
from gridkeel_drivers.polled.config import LOOPBACK_TOKEN_ENV
from gridkeel_drivers.wiring import Wiring
from gridkeel_service.api.live import Demo
from gridkeel_service.api.server import Tls, listen, operator_token, serve_api
from gridkeel_service.cli.tables import number
from gridkeel_service.records import HELD, Dispatch, Measurements, Mode, summarise
from gridkeel_service.service import open_service
from gridkeel_service.store import Location, data_dir, file_name, location_of
from gridkeel_service.store.journal import AuditEntry
from gridkeel_service.system import processes
from gridkeel_service.system.systemd import notify_watchdog
from gridkeel_service.system.terminal import log_as_json, say, simulator_name

CYCLE_FIELDS = {"id", "time", "mode", "status", "reason", "applied", "cost_per_h", "seconds", "steps", "ramp_part"}
CYCLE_FIELDS |= {"alarms", "warnings"}
WITHOUT_WRITES = {
    "observe": "Nothing is written: change the mode in the console, or start with --mode.",
    "advise": "Nothing is written until it is approved in the console. --mode automatic needs no approval.",
    "hold": "The settings stay as they are: change the mode in the console, or start with --mode.",
}


def _summary(site: Site, dispatch: Dispatch, seen: Measurements | None) -> tuple[str, str]:
    """What was measured, and what was applied if anything was."""
    verb = "kept" if not dispatch.steps else "applied" if dispatch.ramp_part == 1 else "ramped to"
    if not dispatch.applied:
        verb = {"observe": "would apply", "advise": "advises"}.get(dispatch.mode, "holds")
    if site.study:
        volts = max((unit.v_pu for unit in seen.units.values() if unit.v_pu), default=None) if seen else None
        until = f" to {dispatch.design.steps[-1].time:%H:%M}" if dispatch.design else ""
        curves = f"curves verified{until}, at most {number(dispatch.v_max_pu, 4)} pu"
        return f"highest {number(volts, 4)} pu", f"{verb} {curves}"
    hz, cost = (seen.frequency_hz, seen.cost_per_h) if seen else (None, None)
    rates = [check.value for check in dispatch.checks if check.unit == "1/s" and check.certificate and check.value]
    decays = f", decay {min(rates):.2f}/s" if rates else ""
    for fault in (check.faults[0] for check in dispatch.checks if check.faults):
        decays += ", faults certified" if fault.certified else ", faults survived"
    return f"{number(hz, 3)} Hz, {number(cost, 3)}/h", f"{verb} {number(dispatch.cost_per_h, 3)}/h{decays}"


def _report_cycle(site: Site, as_json: bool, warned: set[str], dispatch: Dispatch, seen: Measurements | None) -> None:
    """A warning is printed once, though its figures change. `warned` has the beginnings of those that were."""
    hz, cost = (seen.frequency_hz, seen.cost_per_h) if seen else (None, None)
    measured, applied = _summary(site, dispatch, seen)
    measured = f"{dispatch.time.astimezone(site.zone):%H:%M:%S} #{dispatch.id:<3} {measured}"
    applied += f", {1e3 * dispatch.seconds:.0f} ms"
    fine = dispatch.applied or (dispatch.status == "accepted" and not dispatch.reason)
    fine |= bool(dispatch.nearest and dispatch.as_intended)
    reason = None if dispatch.nearest and HELD not in (dispatch.reason or "") else dispatch.reason  # its alarm has it
    text = f"{measured} -> {applied if fine else f'HELD. {dispatch.reason}'}"
    if fine and (notes := [*filter(None, [reason]), *(alarm.message for alarm in dispatch.alarms)]):
        text += f". ALARM: {summarise(notes)}"
    for warning in dispatch.warnings:
        if (beginning := warning.partition(",")[0]) not in warned:
            warned.add(beginning)
            text += f"\nWarning: {warning}"
    fields = dispatch.model_dump(mode="json", include=CYCLE_FIELDS)
    say(as_json, text, event="cycle", **fields, measured_frequency_hz=hz, measured_cost_per_h=cost)


def _report_audit(as_json: bool, entry: AuditEntry) -> None:
    text = f"{entry.actor}: {entry.action} {quoted(entry.subject) if entry.subject else ''}".strip()
    say(as_json, f"{text}{' was refused' if entry.refused else ''}.", event="audit", **entry.model_dump(mode="json"))


def _url(listener: socket.socket, secure: bool = False) -> str:
    host, port = listener.getsockname()[:2]
    return f"http{'s' if secure else ''}://{f'[{host}]' if ':' in host else host}:{port}"


def _address(url: str, database: Location) -> str:
    """Where the other instance of a pair reaches this one."""
    address = os.environ.get("GRIDKEEL_ADDRESS", "").strip() or url
    with suppress(ValueError):
        parts = urlsplit(address)
        routable = parts.scheme in ("http", "https") and parts.hostname not in (None, "0.0.0.0", "::")
        if routable or database.url is None:
            return address
    wanted = "the URL at which the other instance reaches this one"
    raise GridkeelError(f"set GRIDKEEL_ADDRESS to {wanted}, not {quoted(address)}")


@dataclass(frozen=True)
class Options:
    period_s: float | None
    as_json: bool
    mode: Mode | None = None
    tls: Tls | None = None
    calendar: Calendar | None = None  # of the demo, whose day may run fast
    demo: Demo | None = None


async def _serve(wiring: Wiring, listener: socket.socket, database: Location, options: Options) -> None:
    (token, made_here), url, as_json = operator_token(), _url(listener, bool(options.tls)), options.as_json
    address, calendar = _address(url, database), options.calendar
    if as_json:
        log_as_json()
    opening = open_service(wiring, database, options.period_s, calendar=calendar, mode=options.mode, address=address)
    async with opening as service, serve_api(service, listener, token, options.tls, options.demo):
        # The part after # never leaves the browser. A token from the environment is not for the terminal to show.
        console, mode = f"{url}/#token={token}" if made_here else f"{url}/", service.controls.mode
        banner = [
            f"Dispatching {wiring.site.name} every {service.runtime.period_s:g} s, in {mode} mode. Ctrl-C stops it.",
            *([f"  {WITHOUT_WRITES[mode]}"] if mode in WITHOUT_WRITES else []),
            *(["  It is on standby, and takes over if the leader stops."] if service.loop.term is None else []),
            f"  Console  {console}",
            f"  API      {url}  (try it at {url}/docs)",
            f"  Token    {token if made_here else 'as set in GRIDKEEL_TOKEN'}",
            f"  History  {database}",
            "Each line is one cycle: what was measured -> what was done.",
        ]
        fields = {"url": url, "console": console, "token": token if made_here else None, "history": str(database)}
        say(as_json, "\n".join(banner), event="listening", mode=mode, **fields)
        warned: set[str] = set()
        service.loop.observers.append(lambda own, seen: _report_cycle(service.runtime.site, as_json, warned, own, seen))
        service.controls.listeners.append(partial(_report_audit, as_json))
        if as_json:  # a person sees alarms in the cycles' lines
            service.alarms.listeners.append(lambda alarm: say(True, "", event="alarm", **alarm.model_dump(mode="json")))
        gc.collect()
        gc.freeze()  # or every full collection walks all the libraries, and polls wait for it
        async with processes.in_background(notify_watchdog(lambda: not service.loop.stalled)):
            await service.loop.run()


async def run_service(wiring: Wiring, host: str, port: int, options: Options) -> None:
    """Run the service on the site's own devices and history, until a signal comes."""
    with processes.cancel_on_signal(), listen(host, port) as listener:
        await _serve(wiring, listener, location_of(wiring.site.name), options)


async def run_demo(wiring: Wiring, port: int, speed: float, calendar: Calendar, options: Options) -> None:
    """Simulate the plant and serve it on loopback, until a signal comes."""
    from gridkeel_service.demo import simulated_plant  # `serve` never loads the simulator

    with (
        processes.cancel_on_signal(),
        listen("127.0.0.1", port) as listener,
        tempfile.TemporaryDirectory(prefix="gridkeel-demo-") as scratch,
    ):
        os.environ[LOOPBACK_TOKEN_ENV] = secrets.token_urlsafe(32)  # for simulated boxes that poll over REST
        # A demo's history must never mix with that of the real site.
        folder = data_dir() if os.environ.get("GRIDKEEL_DATA_DIR") else Path(scratch)
        async with simulated_plant(wiring, speed, calendar, _url(listener), options.as_json) as plant:
            site = wiring.site
            text = f"Simulating {site.name} ({simulator_name(site)}). Its devices are on 127.0.0.1:{plant.port}."
            say(options.as_json, text, event="plant", port=plant.port)
            database = Location(folder / f"demo-{file_name(site.name)}")
            options = replace(options, calendar=calendar, demo=plant)
            await _serve(wiring.on_loopback(plant.port), listener, database, options)
