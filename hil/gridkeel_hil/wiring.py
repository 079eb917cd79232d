"""A site with its devices. The engine and the drivers know nothing of each other; this joins them for both ends."""

import os
from dataclasses import dataclass, replace
from typing import Any

from pydantic import BaseModel, ValidationError

from gridkeel.errors import GridkeelError, SiteError
from gridkeel.network import Control, Network
from gridkeel.site import Site, build_site, locate
from gridkeel.sitefile.document import read_document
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


def elements_of(network: Network) -> list[Element]:
    volts, loads = (1e3 * network.nodes.kv).tolist(), network.loads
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


def load_wiring(name: str | os.PathLike[str]) -> Wiring:
    """Like `load_site`, and it checks the devices too. A site that lists none gets the default map."""
    path = locate(name)
    document = read_document(path)
    devices, problems = _declared_devices(document)
    try:
        site = build_site(path, document)
    except SiteError as error:
        raise SiteError(error.source, [*error.problems, *problems]) from None
    elements = elements_of(site.network)
    if problems := problems or (check_devices(devices, elements) if devices else []):
        raise SiteError(str(path), problems)
    return Wiring(site, elements, devices or default_devices(elements))
