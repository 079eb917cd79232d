"""The commands that run until stopped: demo, serve and plant."""

import time
from typing import Annotated

import typer

from gridkeel_service.cli.options import Host, HttpPort, Json, Period, PlantPort, SiteName, Speed


def demo(
    site: SiteName = "four-bus", port: HttpPort = 8000, period: Period = None, speed: Speed = 1.0, as_json: Json = False
) -> None:
    """A simulated plant and the service together, on loopback. It never reaches a site's real devices."""
    import asyncio

    from gridkeel_hil.wiring import load_wiring
    from gridkeel_service.cli.sessions import run_demo

    asyncio.run(run_demo(load_wiring(site), port, period, speed, as_json))


def serve(
    site: SiteName,
    port: HttpPort = 8000,
    host: Host = "127.0.0.1",
    period: Period = None,
    plant_port: PlantPort = None,
    as_json: Json = False,
) -> None:
    """The service alone: it reads the site's devices and writes verified settings to them."""
    import asyncio

    from gridkeel_hil.wiring import load_wiring
    from gridkeel_service.cli.sessions import run_service

    wiring = load_wiring(site)
    asyncio.run(run_service(wiring.on_loopback(plant_port) if plant_port else wiring, host, port, period, as_json))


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
    speed: Speed = 1.0,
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
    as_json: Json = False,
    with_parent: Annotated[bool, typer.Option("--with-parent", hidden=True)] = False,
) -> None:
    """The simulated plant alone, serving the site's devices."""
    import asyncio

    from gridkeel_hil.plant import Conditions, Plant
    from gridkeel_hil.rig import Rig
    from gridkeel_hil.wiring import load_wiring
    from gridkeel_service.cli.plant_session import run_plant
    from gridkeel_service.processes import exit_with_parent

    wiring = load_wiring(site)
    wiring = wiring if port is None else wiring.on_loopback(port)
    simulated = Plant(wiring.site, Conditions(noise, load_variation, seed), time.monotonic)
    rig = Rig(wiring, simulated, wait, host=host, service_url=service, serial=serial)
    if with_parent:
        exit_with_parent()
    asyncio.run(run_plant(rig, wiring, host, speed, as_json))
