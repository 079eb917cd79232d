"""The commands for connecting a bench: check and export."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gridkeel.errors import GridkeelError, SiteError, quoted, suggestion
from gridkeel_service.cli.offline import print_json, warn_of_missing_forecast, write_new
from gridkeel_service.cli.options import HttpPort, Json, PlantPort, SiteName

if TYPE_CHECKING:
    from gridkeel.site import Site
    from gridkeel_drivers.link import Inspection
    from gridkeel_drivers.wiring import Wiring

BOXES_REPORT_WITHIN_S = 2.0
EVENT_PORT = 5025  # the first after those of the default map


async def _inspect(wiring: "Wiring", port: int) -> dict[str, "Inspection"]:
    import asyncio
    from contextlib import AsyncExitStack

    from fastapi import FastAPI

    from gridkeel_drivers.fleet import Fleet
    from gridkeel_service.api.boxes import box_routes
    from gridkeel_service.api.server import listen, serve_app

    fleet, protocols = Fleet(wiring.devices, wiring.elements), {device.protocol for device in wiring.devices}
    async with AsyncExitStack() as stack:
        if "polled-rest" in protocols:
            app = FastAPI(openapi_url=None)
            app.include_router(box_routes(lambda: fleet.links))
            await stack.enter_async_context(serve_app(app, stack.enter_context(listen("127.0.0.1", port))))
        stack.push_async_callback(fleet.close)
        await fleet.start()
        if any(protocol.startswith("polled") for protocol in protocols):
            await asyncio.sleep(BOXES_REPORT_WITHIN_S)
        return await fleet.inspect()


def _loaded(name: str, live: bool) -> tuple["Site", "Wiring | None"]:
    """A site that lists no devices is valid even if it cannot be run, as a bare network file cannot."""
    from gridkeel.sitefile.loading import build_site, document_of, locate
    from gridkeel_drivers.modbus.default_map import default_devices
    from gridkeel_drivers.wiring import Wiring, elements_of, runnable, wiring_of

    document = document_of(path := locate(name))
    if document.get("device"):
        return (wiring := wiring_of(path, document)).site, wiring
    site = build_site(path, document)
    if not (live or runnable(site)):
        return site, None
    return site, Wiring(site, elements := elements_of(site), [*default_devices(elements)])


def check(
    site: SiteName,
    live: Annotated[bool, typer.Option("--live", help="Also read each device once. Writes nothing.")] = False,
    plant_port: PlantPort = None,
    port: HttpPort = 8000,
    as_json: Json = False,
) -> None:
    """Validate a site file. Exits 2 if it is not valid, and 1 if a live device has something wrong with it."""
    import asyncio
    import math

    from gridkeel_drivers.signals import owners
    from gridkeel_service.cli.tables import figure, print_table
    from gridkeel_service.cycle.deadlines import deadlines_of

    try:
        loaded, wiring = _loaded(site, live)
    except SiteError as error:
        if as_json:
            print_json({"valid": False, "problems": error.problems})
        raise
    wiring, network = wiring.on_loopback(plant_port) if wiring and plant_port else wiring, loaded.network
    fixed_pv = len(loaded.timed.fixed_pv) if loaded.timed else 0  # among the network's loads, but units to a user
    sizes = {
        "buses": len(network.nodes.names),
        "lines": len(network.line_names),
        "loads": len(network.loads.names) - fixed_pv,
        "units": len(network.units) + fixed_pv,
        "devices": len(wiring.devices) if wiring else 0,
    }
    warn_of_missing_forecast(site, loaded)
    warnings = list(filter(None, [wiring and deadlines_of(loaded, loaded.service.period_s).warning]))
    for warning in warnings:
        print(f"{site}: {warning}", file=sys.stderr)
    found = asyncio.run(_inspect(wiring, port)) if wiring and live else {}
    # A device may show more than the site's signals, such as its maker's name.
    ours = owners(wiring.elements) if wiring else {}
    points = {
        point.signal if point.signal in ours else f"{device}: {point.signal}": (
            point if point.value is not None and math.isfinite(point.value) else replace(point, value=None)
        )
        for device, inspection in found.items()
        for point in inspection.points
    }
    readings = {name: {"address": p.address, "raw": p.raw, "value": p.value} for name, p in points.items()}
    findings = {device: inspection.findings for device, inspection in found.items() if inspection.findings}
    if as_json:
        fields: dict[str, object] = {"valid": True, "problems": [], "name": loaded.name, "model": loaded.detail}
        fields["warnings"] = warnings
        print_json(fields | sizes | ({"readings": readings, "findings": findings} if live else {}))
    else:
        print(f"{loaded.name}: valid ({', '.join(f'{kind} {n}' for kind, n in sizes.items())}; {loaded.detail} model)")
        rows = ([name, point.address, point.raw, figure(point.value)] for name, point in points.items())
        print_table(["Signal", "Address", "Raw", "Value"], rows, (0, 1, 2))
        for device, lines in findings.items():
            print(*(f"device {quoted(device)}: {line}" for line in lines), sep="\n")
    raise typer.Exit(int(bool(findings) or any(point.value is None for name, point in points.items() if name in ours)))


def _exported(wiring: "Wiring", form: str, name: str | None) -> str:
    from gridkeel_drivers.modbus import csv_map, typhoon
    from gridkeel_drivers.modbus.config import ModbusDevice
    from gridkeel_drivers.opcua import typhoon as typhoon_opcua
    from gridkeel_drivers.polled import header

    devices = [device for device in wiring.devices if name in (None, device.name)]
    if name and not devices:
        raise GridkeelError(f"no device {quoted(name)}{suggestion(name, [device.name for device in wiring.devices])}")
    modbus = [device for device in devices if isinstance(device, ModbusDevice)]
    if form == "header":
        return header.export(devices, wiring.elements)
    if form == "csv":
        if len(modbus) != 1:
            names = ", ".join(device.name for device in modbus)
            choice = f"choose one of {names} with --device" if modbus else "none is"
            raise GridkeelError(f"a CSV file holds the map of one Modbus device: {choice}")
        return csv_map.write_points(modbus[0].points)
    texts = [typhoon.export(modbus, wiring.elements)] if modbus else []
    if any(device.protocol == "opcua" for device in devices):
        texts.append(typhoon_opcua.export(devices, wiring.elements))
    if not texts:
        raise GridkeelError("a Typhoon configuration needs a Modbus or an OPC UA device, and there is none")
    return "\n\n".join(texts)


def export(
    site: SiteName,
    form: Annotated[Literal["csv", "typhoon", "header", "rig"], typer.Argument(help="What to write.")],
    device: Annotated[str | None, typer.Option(help="Only this device.")] = None,
    output: Annotated[Path | None, typer.Option(help="A new file.", show_default="standard output")] = None,
    event_port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="For rig: the plant's --event-port.", show_default="5025")
    ] = None,
    plant_port: Annotated[int | None, typer.Option(min=1, max=65531, help="For rig: the plant's --port.")] = None,
) -> None:
    """A point map as CSV, a Typhoon HIL configuration, the UDP frame's C header, or the simulated plant's rig file.

    Not tried on vendor hardware.
    """
    from gridkeel_drivers.wiring import load_wiring

    if form == "rig":
        from gridkeel_hil.external_rig.server import rig_file_for

        if device:
            raise GridkeelError("a rig file covers the whole site: leave out --device")
        text = rig_file_for(load_wiring(site), event_port or EVENT_PORT, plant_port).encode()
    elif event_port or plant_port:
        raise GridkeelError("--event-port and --plant-port go only with `export SITE rig`")
    else:
        text = _exported(load_wiring(site), form, device).encode()
    if output:
        write_new(output, text)
    else:
        sys.stdout.buffer.write(text)
