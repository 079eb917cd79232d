"""A site: its network, the margins it asks for, and its settings for the service."""

import os
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from gridkeel import examples
from gridkeel.dynamics import Detail
from gridkeel.errors import SiteError, quoted, suggestion
from gridkeel.margins import Margin
from gridkeel.margins.smallsignal import SmallSignal
from gridkeel.network import Control, Network
from gridkeel.sitefile import schema
from gridkeel.sitefile.build import build_network, most_detailed
from gridkeel.sitefile.document import read_document
from gridkeel.sitefile.problems import cross_references, explain


@dataclass(frozen=True, eq=False)
class Site:
    """What `load_site` returns. Only `name` and `path` are meant for use outside gridkeel."""

    name: str
    path: Path
    network: Network
    margins: tuple[Margin, ...]
    detail: Detail  # the most detailed model that there is data for
    service: schema.Service
    document: Mapping[str, Any]  # the file's tables, for the history


def load_site(path: str | os.PathLike[str]) -> Site:
    """Read a site file, or a bundled example by its name. Raises `SiteError` with every problem found."""
    file = locate(path)
    return build_site(file, read_document(file))


def locate(site: str | os.PathLike[str]) -> Path:
    path, bundled = Path(site), examples.bundled()
    if str(site) in bundled and not os.path.isfile(path):  # noqa: PTH113 - Path's own raises on an overlong name
        return bundled[str(site)]
    if not os.path.lexists(path):
        hint = suggestion(str(site), bundled) or " (`gridkeel examples` lists them)"
        raise SiteError(str(site), [f"no such file, and no bundled example of that name{hint}"])
    return path


def build_site(path: Path, document: Mapping[str, Any]) -> Site:
    version = document.get("format")
    if isinstance(version, int) and version != schema.FORMAT:
        way_out = "upgrade gridkeel" if version > schema.FORMAT else f"write format = {schema.FORMAT}"
        raise SiteError(str(path), [f"format {version} is not one that this release reads: {way_out}"])
    problems = list(cross_references(document))
    try:
        file = schema.SiteFile.model_validate(document)
    except ValidationError as error:
        raise SiteError(str(path), explain(error, schema.SiteFile, document) + problems) from None
    detail = most_detailed(file)
    if file.stability.model == "full" and detail != "full":
        problems.append('stability.model: "full" needs inner_loops on at least one inverter')
    if problems:
        raise SiteError(str(path), problems)
    network = build_network(file)
    if problems := list(_supply_problems(network)):
        raise SiteError(str(path), problems)
    return Site(file.name, path, network, _margins(file, detail), detail, file.service, document)


def _margins(file: schema.SiteFile, detail: Detail) -> tuple[Margin, ...]:
    if not file.inverter:
        return ()
    rate, asked = file.stability.decay_rate_per_s, file.stability.model or detail
    if asked == detail:
        return (SmallSignal(rate, detail),)
    # A coarser model calls unstable plants well damped, so asking for one adds a check and removes none.
    return SmallSignal(rate, asked), SmallSignal(rate, detail, f"small-signal-{detail}")


def _supply_problems(network: Network) -> Iterator[str]:
    if not network.references:
        yield 'nothing holds the voltage: add a [[connection]], or an [[inverter]] with control = "grid-forming"'
        return
    names, islands = network.nodes.names, network.islands()
    held = Counter(network.units[k].node for k in network.references)
    for node in (node for node, count in held.items() if count > 1):
        yield f"bus {quoted(names[node])} has {held[node]} grid connections: merge them, or put a line between them"
    source = "a grid connection" if network.units_with(Control.STIFF) else f"bus {quoted(names[next(iter(held))])}"
    supplied = {islands[node] for node in held}
    for name in (name for name, island in zip(names, islands, strict=True) if island not in supplied):
        yield f"bus {quoted(name)} has no path to {source}: add a line to it, or remove it"
