"""A site with its devices. It is the one module of the drivers that knows the engine."""

import os
import random
import socket
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from gridkeel.errors import GridkeelError, SiteError, quoted
from gridkeel.network.model import Control
from gridkeel.site import Site
from gridkeel.sitefile.loading import build_site, document_of, locate
from gridkeel.sitefile.problems import explain
from gridkeel_drivers.base import LOOPBACK, LOOPBACK_PORTS, Device, on_loopback
from gridkeel_drivers.checks import check_devices
from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_drivers.protocols import DEFAULT_PROTOCOL, PROTOCOLS, device_class
from gridkeel_drivers.signals import Element, Role

_ROLES = {
    Control.FORMING: Role.FORMING,
    Control.FOLLOWING: Role.FOLLOWING,
    Control.STIFF: Role.CONNECTION,
    Control.CURVES: Role.CURVES,
}


@dataclass(frozen=True)
class Wiring:
    site: Site
    elements: list[Element]
    devices: list[Device]
    first_port: int | None = None  # if it has been moved to loopback

    def on_loopback(self, port: int) -> "Wiring":
        """The same devices on this machine, so that no real one can be reached. Port 0 picks free ports."""
        port = port or _free_ports()
        try:
            return replace(self, devices=on_loopback(self.devices, port), first_port=port)
        except ValueError as error:
            raise GridkeelError(f"{self.site.path}: {error}") from error


def _free_ports() -> int:
    """The first of LOOPBACK_PORTS in a row, below the range that outgoing connections take theirs from."""
    for first in random.SystemRandom().sample(range(10_000, 30_000, LOOPBACK_PORTS), 50):
        with suppress(OSError), ExitStack() as sockets:
            for port in range(first, first + LOOPBACK_PORTS):
                sockets.enter_context(socket.create_server((LOOPBACK, port)))
            return first
    raise GridkeelError("found no free ports for the simulated plant: choose some with --port")


def runnable(site: Site) -> bool:
    """Whether every unit has a controller that can be simulated and commanded, and the frequency is regulated."""
    if site.network.phases:  # its plant is in steady state
        return all(unit.control in _ROLES for unit in site.network.units)
    steered = all(unit.dynamics or unit.control in (Control.STIFF, Control.CURVES) for unit in site.network.units)
    return steered and not site.network.drifts


def elements_of(site: Site) -> list[Element]:
    """The units, loads, breakers and battery charges that have signals. Raises SiteError if it cannot be run."""
    if site.network.drifts:
        raise SiteError(str(site.path), ["nothing holds its frequency, so it cannot be run: give a machine a governor"])
    if not runnable(site):
        reason = "its generators have no controllers to simulate or command: name the network file in a site file"
        raise SiteError(str(site.path), [f"{reason}, and give [generators] a `control`"])
    network, loads = site.network, site.network.loads
    volts = [1e3 * (kv or 1.0) for kv in network.nodes.kv.tolist()]
    return [
        *(Element(u.name, _ROLES[u.control], volts[u.node], bool(u.m_range or u.n_range)) for u in network.units),
        *(Element(name, Role.LOAD, volts[node]) for name, node in zip(loads.names, loads.node, strict=True)),
        *(Element(name, Role.BREAKER, 1.0) for name in site.breakers),
        *(Element(battery.name, Role.CHARGE, 1.0) for battery in network.batteries),
    ]


def _declared_devices(document: dict[str, Any], folder: Path) -> tuple[list[Device], list[str]]:
    tables = document.get("device", [])
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        return [], []  # the site's own schema reports this
    devices, problems = [], []
    for number, table in enumerate(tables, start=1):
        place = f"device {quoted(table['name']) if 'name' in table else f'number {number}'}"
        protocol = table.get("protocol", DEFAULT_PROTOCOL)
        if not (isinstance(protocol, str) and protocol in PROTOCOLS):
            problems.append(f"{place}: protocol: must be one of {', '.join(PROTOCOLS)}, not {quoted(protocol)}")
            continue
        try:
            # The folder lets a device's paths be relative to the site file.
            devices.append(device_class(protocol).model_validate(table, context={"folder": folder}))
        except ValidationError as error:
            problems += [f"{place}: {problem}" for problem in explain(error, device_class(protocol), table)]
    return devices, problems


def _load(path: Path, document: dict[str, Any]) -> tuple[Site, list[Device]]:
    devices, problems = _declared_devices(document, path.parent)
    try:
        site = build_site(path, document)
    except SiteError as error:
        raise SiteError(error.source, [*error.problems, *problems]) from None
    if problems := problems or (check_devices(devices, elements_of(site)) if devices else []):
        raise SiteError(str(path), problems)
    return site, devices


def load_checked(name: str | os.PathLike[str]) -> Site:
    """Like `load_site`, and it checks the devices too."""
    return _load(path := locate(name), document_of(path))[0]


def load_wiring(name: str | os.PathLike[str]) -> Wiring:
    """A site that can be run. One that lists no devices gets the default map."""
    return wiring_of(path := locate(name), document_of(path))


def wiring_of(path: Path, document: dict[str, Any]) -> Wiring:
    """The wiring of a site file that has been read into `document`. Raises SiteError with every problem found."""
    site, devices = _load(path, document)
    elements = elements_of(site)
    return Wiring(site, elements, devices or [*default_devices(elements)])
