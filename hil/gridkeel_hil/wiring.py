"""A site with its devices. The engine and the drivers know nothing of each other; this joins them for both ends."""

import os
from dataclasses import dataclass, replace
from typing import Any

from pydantic import BaseModel, ValidationError

from gridkeel.errors import GridkeelError, SiteError
from gridkeel.network import Control
from gridkeel.site import Site, build_site, document_of, locate
from gridkeel.sitefile.problems import explain
from gridkeel_drivers.devices import Device, check_devices, default_devices, on_loopback
from gridkeel_drivers.signals import Element, Role

_ROLES = {Control.FORMING: Role.FORMING, Control.FOLLOWING: Role.FOLLOWING, Control.STIFF: Role.CONNECTION}


class _DeviceTables(BaseModel):
    device: list[Device] = []


@dataclass(frozen=True)
class Wiring:
    site: Site
    elements: list[Element]
    devices: list[Device]

    def on_loopback(self, port: int) -> "Wiring":
        """The same point maps, all on one port of this machine, so that no real device can be reached."""
        try:
            return replace(self, devices=on_loopback(self.devices, port))
        except ValueError as error:
            raise GridkeelError(f"{self.site.path}: {error}") from error


def runnable(site: Site) -> bool:
    return all(unit.dynamics or unit.control is Control.STIFF for unit in site.network.units)


def elements_of(site: Site) -> list[Element]:
    if not runnable(site):
        reason = "its generators have no controllers to simulate or command: name the network file in a site file"
        raise SiteError(str(site.path), [f"{reason}, and give [generators] a `control`"])
    network, loads = site.network, site.network.loads
    volts = [1e3 * (kv or 1.0) for kv in network.nodes.kv.tolist()]
    return [
        *(Element(u.name, _ROLES[u.control], volts[u.node], bool(u.m_range or u.n_range)) for u in network.units),
        *(Element(name, Role.LOAD, volts[node]) for name, node in zip(loads.names, loads.node, strict=True)),
    ]


def _declared_devices(document: dict[str, Any]) -> tuple[list[Device], list[str]]:
    tables = document.get("device", [])
    if not (isinstance(tables, list) and all(isinstance(table, dict) for table in tables)):
        return [], []  # the site's own schema reports this
    try:
        return _DeviceTables.model_validate({"device": tables}).device, []
    except ValidationError as error:
        return [], explain(error, _DeviceTables, document)


def _load(name: str | os.PathLike[str]) -> tuple[Site, list[Device]]:
    path = locate(name)
    document = document_of(path)
    devices, problems = _declared_devices(document)
    try:
        site = build_site(path, document)
    except SiteError as error:
        raise SiteError(error.source, [*error.problems, *problems]) from None
    if problems := problems or (check_devices(devices, elements_of(site)) if devices else []):
        raise SiteError(str(path), problems)
    return site, devices


def load_checked(name: str | os.PathLike[str]) -> Site:
    """Like `load_site`, and it checks the devices too."""
    return _load(name)[0]


def load_wiring(name: str | os.PathLike[str]) -> Wiring:
    """A site that can be run. One that lists no devices gets the default map."""
    site, devices = _load(name)
    elements = elements_of(site)
    return Wiring(site, elements, devices or default_devices(elements))
