"""From a scenario file to a site, a timeline and expectations that are known to fit each other."""

import json
import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, time
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from gridkeel import examples
from gridkeel.errors import GridkeelError, SiteError, quoted, suggestion
from gridkeel.files.toml import read_document
from gridkeel.site import Site
from gridkeel.sitefile.loading import document_of, locate
from gridkeel.sitefile.problems import explain
from gridkeel_drivers.signals import owners
from gridkeel_drivers.wiring import Wiring, wiring_of
from gridkeel_hil.events.disturbances import MAX_SCALE, Disturbance, LoadStep, from_json
from gridkeel_hil.events.targets import Targets
from gridkeel_hil.scenarios import paths
from gridkeel_hil.scenarios.examples import bundled
from gridkeel_hil.scenarios.schema import FORMAT, ScenarioFile
from gridkeel_hil.scenarios.trace import DERIVED, matching

MAX_VALUES = 30_000_000  # in the traces of one run: 240 MB
MAX_RANDOM_STEPS = 200_000
_TO_START = "`gridkeel examples load-step` copies one out"
ANY_DAY = datetime(2027, 6, 21)  # noqa: DTZ001 - it gets the site's zone. A fixed day keeps runs repeatable


@dataclass(frozen=True)
class Event:
    at_s: float
    disturbance: Disturbance
    random: bool = False


@dataclass(frozen=True, eq=False)
class Scenario:
    path: Path
    document: Mapping[str, Any]
    file: ScenarioFile
    wiring: Wiring
    timeline: tuple[Event, ...]  # in order

    @property
    def start(self) -> datetime:
        """The moment on the calendar at which the run begins, with its time zone."""
        return start_of(self.wiring.site, self.file.start)


def start_of(site: Site, given: datetime | time | None) -> datetime:
    """A start with no date is on the forecast's first day, and with no time either, at its first step."""
    zone, forecast = site.zone or UTC, site.timed.forecast if site.timed else None
    if isinstance(given, datetime):
        return given if given.tzinfo else given.replace(tzinfo=zone)
    dated = forecast and not forecast.daily_in
    first = datetime.fromtimestamp(forecast.seconds[0], zone) if forecast and dated else ANY_DAY.replace(tzinfo=zone)
    return datetime.combine(first.date(), given, given.tzinfo or zone).astimezone(zone) if given else first


def load_scenario(name: str | os.PathLike[str]) -> Scenario:
    """A file, or a bundled scenario by its name. Raises `SiteError` with every problem found."""
    path, known = Path(name), bundled()
    if str(name) in known and not os.path.isfile(path):  # noqa: PTH113 - Path's own raises on an overlong name
        path = known[str(name)]
    elif not os.path.lexists(path):
        hint = suggestion(str(name), known) or " (`gridkeel examples` lists them)"
        raise SiteError(str(name), [f"no such file, and no bundled scenario of that name{hint}"])
    return build_scenario(path, read_document(path, _TO_START))


def build_scenario(path: Path, document: Mapping[str, Any]) -> Scenario:
    """The scenario of a file that has been read into `document`. Raises `SiteError` with every problem found."""
    if "site" not in document and "grid" in document:
        raise SiteError(str(path), [f"this is a site, not a scenario: {_TO_START}"])
    if isinstance(version := document.get("format"), int) and version != FORMAT:
        raise SiteError(str(path), [f"format {quoted(version)} is not one that this release reads"])
    try:
        file = ScenarioFile.model_validate(document)
    except ValidationError as error:
        raise SiteError(str(path), explain(error, ScenarioFile, document)) from None
    wiring, problems = _wiring(path, file), list[str]()
    targets = Targets(wiring)
    events = [*_random_steps(file, targets, problems), *_events(file, targets, problems)]
    if problems := [*problems, *_problems(file, wiring)]:
        raise SiteError(str(path), problems)
    return Scenario(path, document, file, wiring, tuple(sorted(events, key=lambda event: event.at_s)))


def site_beside(path: Path, name: str) -> Path:
    """The site that the file at `path` names: a file in its folder, or failing that a bundled site."""
    beside = path.parent / name
    return locate(name if name in examples.bundled() and not os.path.isfile(beside) else beside)  # noqa: PTH113


def _wiring(path: Path, file: ScenarioFile) -> Wiring:
    site = site_beside(path, file.site)
    document = document_of(site)
    try:
        return wiring_of(site, paths.changed(document, paths.flattened(file.set)))
    except SiteError as error:
        raise SiteError(f"{path}: with [set], {site.name}", error.problems) if file.set else error from None
    except GridkeelError as error:
        raise SiteError(str(path), [f"set: {error}"]) from None


def _events(file: ScenarioFile, targets: Targets, problems: list[str]) -> Iterator[Event]:
    for number, table in enumerate(file.event, start=1):
        at_s, keys = table.get("at_s"), {key: value for key, value in table.items() if key != "at_s"}
        try:
            if isinstance(at_s, bool) or not (isinstance(at_s, int | float) and 0 <= at_s < file.duration_s):
                raise GridkeelError(f"at_s must be a number from 0, and before duration_s, {file.duration_s:g}")
            targets.check(disturbance := from_json(json.dumps(keys, default=str)))
            yield Event(at_s, disturbance)
        except GridkeelError as error:
            problems.append(f"event number {number}: {error}")


def _random_steps(file: ScenarioFile, targets: Targets, problems: list[str]) -> Iterator[Event]:
    if (rule := file.random_load) is None:
        return
    names, mean = targets.offered.loads if rule.loads is None else rule.loads, rule.spread**-2
    end = min(file.duration_s, math.inf if rule.to_s is None else rule.to_s)
    if not names:
        return
    try:
        # Counted before they are made: a month of the shortest steps would take a gigabyte.
        if math.ceil((end - rule.from_s) / rule.every_s) * len(names) > MAX_RANDOM_STEPS:
            raise GridkeelError(f"that is over the limit of {MAX_RANDOM_STEPS} steps: lengthen every_s")
        for name in names:
            targets.check(LoadStep(name=name, scale=1))
    except GridkeelError as error:
        problems.append(f"random_load: {error}")
        return
    times = np.arange(rule.from_s, end, rule.every_s)
    scales = np.minimum(np.random.default_rng(file.seed).poisson(mean, (len(times), len(names))) / mean, MAX_SCALE)
    for at_s, own in zip(times.tolist(), scales.tolist(), strict=True):
        yield from (Event(at_s, LoadStep(name=n, scale=scale), True) for n, scale in zip(names, own, strict=True))


def _problems(file: ScenarioFile, wiring: Wiring) -> Iterator[str]:
    signals = [*DERIVED, *owners(wiring.elements)]
    if (values := file.duration_s / file.sample_s * len(signals) * len(file.controllers)) > MAX_VALUES:
        yield f"the traces would hold {values:.2g} values, and the limit is {MAX_VALUES:.0e}: lengthen sample_s"
    if "opf" in file.controllers and wiring.site.study:
        yield 'controllers: a site with curves has no "opf": compare "constrained" with "droop", its default curves'
    for number, own in enumerate(file.expect, start=1):
        place = f"expect {quoted(own.name) if own.name else f'number {number}'}"
        if own.signal and not matching(own.signal, signals):
            yield f"{place}: no signal matches {quoted(own.signal)}{suggestion(own.signal, signals)}"
        if strays := {*(own.controllers or ()), *filter(None, [own.saving_over])} - set(file.controllers):
            yield f"{place}: {quoted(min(strays))} is not among the scenario's controllers"
        if own.saving_over and not set(own.controllers or file.controllers) - {own.saving_over}:
            yield f"{place}: there is no other controller to compare with {quoted(own.saving_over)}"
        if own.kind == "dispatched" and set(own.controllers or file.controllers) == {"droop"}:
            yield f'{place}: under "droop" nothing is dispatched, so it needs another controller'
        end = file.duration_s if own.to_s is None else own.to_s
        if end > file.duration_s or end - own.from_s < file.sample_s:
            yield f"{place}: from_s to to_s must hold a sample, and end within duration_s, {file.duration_s:g}"
        elif own.within_s is not None and own.from_s + own.within_s >= end:
            yield f"{place}: the window must last longer than within_s, or nothing could fail"
