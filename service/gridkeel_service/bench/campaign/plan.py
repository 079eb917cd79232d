"""From a scenario file to a list of runs that are known to load."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import chdir, suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from time import monotonic
from typing import Any

from pydantic import ValidationError

from gridkeel import examples
from gridkeel.errors import GridkeelError, SiteError
from gridkeel.sitefile.problems import explain
from gridkeel_hil.scenarios.loading import Scenario, build_scenario
from gridkeel_service.bench.campaign.inputs import InputFiles, files_read, gather_files
from gridkeel_service.bench.campaign.parameters import Campaign, Value, format_point

CHECKING_S = 15.0
MAX_PROBLEMS = 10
MAX_TEXT = 256 * 2**20  # of all the runs' scenario files


@dataclass(frozen=True)
class Plan:
    """A campaign's runs, numbered from 1, each with its values in `points`."""

    scenario: Scenario
    campaign: Campaign
    points: Sequence[Mapping[str, Value]]
    inputs: InputFiles
    unchecked: int = 0  # the runs that there was no time to load beforehand

    @property
    def home(self) -> Path:
        """The scenario file's folder, as an absolute path."""
        return self.scenario.path.parent.resolve()

    def document(self, run: int) -> dict[str, Any]:
        """The scenario's tables for this run, with the site's path made relative to `home` where it can be."""
        document = self.campaign.applied(self.scenario.document, self.points[run - 1])
        if isinstance(site := document["site"], str) and Path(site).is_absolute():
            with suppress(ValueError):  # it is on another drive
                document["site"] = Path(os.path.relpath(site, self.home)).as_posix()
        return document

    @property
    def fingerprint(self) -> str:
        """A digest of all that decides the results. Comments and `timeout_s` do not."""
        files = {**self.inputs.files, **self.inputs.in_place}
        parts = [
            version("gridkeel"),
            self.document(1),
            [own.path for own in self.campaign.parameter],
            self.points,
            sorted(hashlib.sha256(content).hexdigest() for content in files.values()),
        ]
        return hashlib.sha256(json.dumps(parts, default=str).encode()).hexdigest()


def plan_campaign(scenario: Scenario) -> Plan:
    """List a scenario's runs, check that they load, and gather their files. Raises `SiteError`."""
    source, table = str(scenario.path), scenario.file.campaign
    if table is None:
        raise SiteError(source, ["there is no [campaign] table: `gridkeel examples droop-map` copies out an example"])
    try:
        campaign = Campaign.model_validate(table)
    except ValidationError as error:
        problems = (own.replace("[[parameter]]", "[[campaign.parameter]]") for own in explain(error, Campaign, table))
        raise SiteError(source, (f"campaign: {problem}" for problem in problems)) from None
    plan = Plan(scenario, campaign, campaign.points(), gather_files(scenario.path.parent.resolve(), ()))
    if len(plan.points) * len(repr({**scenario.document, "campaign": None})) > MAX_TEXT:
        raise SiteError(source, [f"the runs' scenarios come to over {MAX_TEXT // 2**20} MiB: take fewer runs"])
    read, checked = _check(plan)
    return replace(plan, inputs=gather_files(plan.home, read), unchecked=len(plan.points) - checked)


def _check(plan: Plan) -> tuple[set[Path], int]:
    """The files that the runs read, and how many runs were loaded."""
    read, problems, checked = set[Path](), dict[str, str](), 0
    shipped = {path.parent for path in examples.bundled().values()}
    plan = replace(plan, scenario=replace(plan.scenario, path=plan.home / plan.scenario.path.name))
    name = Path(plan.scenario.path.name)
    with chdir(plan.home):  # so that a path is absolute only where a file makes it so
        for run in _worth_checking(plan.points):
            checked += 1
            try:
                with files_read() as opened:
                    build_scenario(name, plan.document(run))
                read |= {path for path in opened if path.parent not in shipped}
            except GridkeelError as error:
                for problem in str(error).splitlines():
                    problem = problem.removeprefix(f"{name}: ")
                    problems.setdefault(problem, f"run {run} ({format_point(plan.points[run - 1])}): {problem}")
            if len(problems) >= MAX_PROBLEMS:
                break
    if problems:
        raise SiteError(str(name), problems.values())
    return read, checked


def _worth_checking(points: Sequence[Mapping[str, Value]]) -> Iterator[int]:
    """Each mix of texts, since they may name files, and each number's extremes. Then the rest, while that is quick."""
    due, runs = monotonic() + CHECKING_S, dict(enumerate(points, start=1))
    mixes: dict[object, int] = {}
    for run, point in runs.items():
        mixes.setdefault(tuple(value if isinstance(value, str) else None for value in point.values()), run)
    first = set(mixes.values())
    for label in points[0]:
        numbers = [(value, run) for run, point in runs.items() if not isinstance(value := point[label], str)]
        first |= {min(numbers)[1], max(numbers)[1]} if numbers else set()
    yield from sorted(first)
    yield from (run for run in runs if run not in first and monotonic() < due)
