"""From a file to a site, or to an error that lists every problem."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from gridkeel import examples, netfiles
from gridkeel.errors import SiteError, suggestion
from gridkeel.files.toml import read_document
from gridkeel.forecast.outlook import own_prices, unplanned_market
from gridkeel.schema import site as schema
from gridkeel.site import Site
from gridkeel.sitefile.build import Builder, most_detailed
from gridkeel.sitefile.margins import events_of, fault_problems, margin_problems, margins_of, reserve_of
from gridkeel.sitefile.problems import cross_references, explain
from gridkeel.sitefile.study import schedule_of, study_of, study_problems
from gridkeel.sitefile.units import recorded_keys


def load_site(path: str | os.PathLike[str]) -> Site:
    """Read a site file, a bare network file, or a bundled example by its name.

    Raises `SiteError` with every problem found.
    """
    file = locate(path)
    return build_site(file, document_of(file))


def document_of(path: Path) -> dict[str, Any]:
    """A site file's tables. A bare network file gets those of a site that only names it."""
    if path.suffix.lower() in netfiles.SUFFIXES:
        name = "".join(filter(str.isprintable, path.stem))[:64].strip() or "network"
        return {"format": 1, "name": name, "grid": {"file": path.name}}
    return read_document(path)


def locate(site: str | os.PathLike[str]) -> Path:
    """The path of a file, or of the bundled example of that name. Raises `SiteError` if there is neither."""
    path, bundled = Path(site), examples.bundled()
    if str(site) in bundled and not os.path.isfile(path):  # noqa: PTH113 - Path's own raises on an overlong name
        return bundled[str(site)]
    if not os.path.lexists(path):
        hint = suggestion(str(site), bundled) or " (`gridkeel examples` lists them)"
        raise SiteError(str(site), [f"no such file, and no bundled example of that name{hint}"])
    return path


def build_site(path: Path, document: Mapping[str, Any]) -> Site:
    """The site that these tables describe. Files that they name are relative to `path`. Raises `SiteError`."""
    version = document.get("format")
    if isinstance(version, int) and version not in schema.FORMATS:
        way_out = "upgrade gridkeel" if version > schema.FORMATS[-1] else f"write format = {schema.FORMATS[-1]}"
        raise SiteError(str(path), [f"format {version} is not one that this release reads: {way_out}"])
    grid = document.get("grid")
    named = grid.get("file") if isinstance(grid, dict) else None
    imported = (
        netfiles.read_network(path.parent / named, _opendss_options(grid))
        if isinstance(named, str) and named.isprintable()
        else None
    )
    problems = list(cross_references(document, imported))
    try:
        file = schema.SiteFile.model_validate(document)
    except ValidationError as error:
        raise SiteError(str(path), explain(error, schema.SiteFile, document) + problems) from None
    detail = most_detailed(file)
    if file.stability.model == "full" and detail != "full":
        problems.append('stability.model: "full" needs inner_loops on at least one inverter')
    if problems:
        raise SiteError(str(path), problems)
    if (builder := Builder(file, imported, recorded_keys(file.grid, imported, path.parent))).problems:
        raise SiteError(str(path), builder.problems)
    network = builder.network
    events = events_of(file, network)
    problems = [*margin_problems(file, network, len(events)), *fault_problems(file, network)]
    if problems := [*problems, *study_problems(file, network)]:
        raise SiteError(str(path), problems)
    breakers = tuple(line.name for line in file.line if line.breaker)
    if schedule := schedule_of(file, network, path.parent):
        network = network.in_market(unplanned_market(network, *own_prices(network)))
    margins, study = margins_of(file, network, events), study_of(file, network, path.parent)
    return Site(
        file.name,
        path,
        network,
        margins,
        detail,
        tuple(events),
        breakers,
        file.service,
        file.estimation,
        file.writes,
        schedule,
        study and replace(study, margins=margins),
        document,
        reserve_of(file, network),
    )


def _opendss_options(grid: Any) -> netfiles.OpenDssOptions:
    """The keys of [grid] that reading a network file needs, before they are validated."""
    bus = grid.get("source_bus")
    return netfiles.OpenDssOptions(str(bus) if isinstance(bus, str | int) else None, grid.get("simplify") is True)
