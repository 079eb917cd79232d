"""The commands that run until stopped: demo, serve and plant."""

import time
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gridkeel_service.cli.options import Host, HttpPort, Json, Period, PlantPort, SiteName, Speed, Start

if TYPE_CHECKING:
    from gridkeel.site import Site
    from gridkeel_drivers.clock import Calendar


FEEDER_DEMO_SPEED = 300.0
FEEDER_DEMO_START = datetime.fromisoformat("1900-01-01 04:30")  # what `--start 04:30` parses to


def _calendar(site: "Site", start: datetime | None, speed: float, epoch: float) -> "Calendar":
    """Only curves or a schedule give a time of day. A start with no date is on the forecast's first day, or today."""
    from gridkeel_drivers.clock import Calendar

    if site.timed is None:
        return Calendar()
    if not speed:
        raise typer.BadParameter("this site's day follows a clock, so it cannot run flat out", param_hint="--speed")
    zone, forecast = site.timed.rules.zone, site.timed.forecast
    if start is not None and start.year == 1900:
        day = datetime.fromtimestamp(forecast.seconds[0] if forecast and not forecast.daily_in else epoch, zone)
        start = datetime.combine(day.date(), start.time())
    return Calendar(start.replace(tzinfo=zone).timestamp() if start else epoch, epoch, speed)


def demo(
    site: SiteName = "four-bus",
    port: HttpPort = 8000,
    period: Period = None,
    speed: Speed = None,
    start: Start = None,
    as_json: Json = False,
) -> None:
    """A simulated plant and the service together, on loopback. It never reaches a site's real devices."""
    import asyncio

    from gridkeel_drivers.wiring import load_wiring
    from gridkeel_service.cli.sessions import Options, run_demo

    wiring = load_wiring(site)
    speed = (FEEDER_DEMO_SPEED if wiring.site.timed else 1.0) if speed is None else speed
    calendar = _calendar(wiring.site, start or FEEDER_DEMO_START, speed, time.time())
    asyncio.run(run_demo(wiring, port, speed, calendar, Options(period, as_json, "automatic")))


def serve(
    site: SiteName,
    port: HttpPort = 8000,
    host: Host = "127.0.0.1",
    period: Period = None,
    plant_port: PlantPort = None,
    mode: Annotated[
        Literal["observe", "advise", "automatic", "hold"] | None,
        typer.Option(help="The operating mode to start in.", show_default="the last one; on a new site, advise"),
    ] = None,
    tls_cert: Annotated[Path | None, typer.Option(help="Serve HTTPS with this PEM certificate chain.")] = None,
    tls_key: Annotated[Path | None, typer.Option(help="Its private key, if that is in a file of its own.")] = None,
    as_json: Json = False,
) -> None:
    """The service alone: it reads the site's devices and writes verified settings to them."""
    import asyncio

    from gridkeel_drivers.wiring import load_wiring
    from gridkeel_service.api.server import Tls
    from gridkeel_service.cli.sessions import Options, run_service

    wiring = load_wiring(site)
    if tls_key and not tls_cert:
        raise typer.BadParameter("it needs --tls-cert", param_hint="--tls-key")
    if tls := Tls(tls_cert, tls_key) if tls_cert else None:
        tls.check()
    options = Options(period, as_json, mode, tls)
    asyncio.run(run_service(wiring.on_loopback(plant_port) if plant_port else wiring, host, port, options))


def plant(
    site: SiteName,
    port: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=65535,
            help="Serve all devices on this port and the next four; 0 picks them.",
            show_default="the site's",
        ),
    ] = None,
    host: Host = "127.0.0.1",
    speed: Speed = None,
    start: Start = None,
    noise: Annotated[float, typer.Option(min=0, max=0.5, help="Of power readings, as a part.")] = 0.002,
    load_variation: Annotated[
        float, typer.Option(min=0, max=1, help="How far loads wander, as a part of their rating.")
    ] = 0.05,
    seed: Annotated[int, typer.Option(min=0, help="For the loads and the noise.")] = 0,
    wait: Annotated[bool, typer.Option("--wait", help="Stay at the first steady state until settings arrive.")] = False,
    service: Annotated[
        str, typer.Option(help="Where boxes that poll over REST find the service.")
    ] = "http://127.0.0.1:8000",
    serial: Annotated[str | None, typer.Option(help="The plant's end of the serial line, for Modbus RTU.")] = None,
    event_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Serve event points for `bench --rig`; 0 picks the port.")
    ] = None,
    as_json: Json = False,
    with_parent: Annotated[bool, typer.Option("--with-parent", hidden=True)] = False,
    epoch: Annotated[float | None, typer.Option(hidden=True)] = None,
) -> None:
    """The simulated plant alone, serving the site's devices."""
    import asyncio

    from gridkeel_drivers.wiring import load_wiring
    from gridkeel_hil.plant.dynamic import DynamicPlant
    from gridkeel_hil.plant.factory import plant_for
    from gridkeel_hil.plant.metering import Conditions
    from gridkeel_hil.realtime import Simulator
    from gridkeel_service.cli.plant_session import run_plant

    wiring = load_wiring(site)
    wiring = wiring if port is None else wiring.on_loopback(port)
    speed = 1.0 if speed is None else speed
    calendar = _calendar(wiring.site, start, speed, epoch or time.time())
    simulated = plant_for(wiring.site, Conditions(noise, load_variation, seed), calendar.now, time.monotonic)
    # A feeder keeps up with its calendar by itself, and that does not wait. Beside a fast day, dynamics keep real time.
    dynamic = isinstance(simulated, DynamicPlant)
    pace = speed if dynamic and not wiring.site.timed else 1.0
    rig = Simulator(wiring, simulated, wait and dynamic, host=host, service_url=service, serial=serial)
    asyncio.run(run_plant(rig, simulated, wiring, host, pace, as_json, with_parent, event_port))
