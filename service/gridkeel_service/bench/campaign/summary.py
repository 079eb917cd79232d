"""What a campaign found."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

from pydantic import Field

from gridkeel.result import Record
from gridkeel_hil.scenarios.schema import Controller
from gridkeel_service.bench.campaign.maps import Map, maps_of
from gridkeel_service.bench.campaign.parameters import Value
from gridkeel_service.bench.campaign.plan import Plan
from gridkeel_service.bench.campaign.records import STATES, Margin, RunRecord

WORST_SHOWN = 10


class Row(RunRecord):
    parameters: dict[str, Value]
    file: str = Field(description="Its scenario for `gridkeel bench`, from the campaign's folder.")

    @property
    def finding(self) -> str:
        """The gravest thing about the run, in words: its error, a trip, a failed expectation or its last swing."""
        if self.error:
            return self.error
        behaviours = self.controllers.items()
        trips = [(name, f"trips at {own.trip.at_s:g} s: {own.trip.reason}") for name, own in behaviours if own.trip]
        failed = [(own.controller, own.message) for own in self.verdicts if not own.passed]
        swings = sorted((own.decay_per_s, name) for name, own in behaviours if own.decay_per_s is not None)
        last = [(name, f"its last swing {'grows' if d < 0 else 'decays'} at {abs(d):.3g}/s") for d, name in swings]
        name, text = next(iter([*trips, *failed, *last]), (None, "no swing is left at the end"))
        return f"{name}: {text}" if name and len(self.controllers) > 1 else text


class Tally(Record):
    """Of one expectation under one controller."""

    name: str
    controller: Controller
    failed: int
    worst_run: int
    worst: str


class CampaignSummary(Record):
    scenario: str
    passed: bool
    counts: dict[str, int]
    worst: list[int] = Field(description="Runs, the worst first. Those that ended in an error are not among them.")
    expectations: list[Tally]
    maps: list[Map]
    runs: list[Row]

    @property
    def headline(self) -> str:
        """The counts of runs, as one sentence without its full stop."""
        line = "{passed} of {runs} runs pass, {failed} fail, {errors} in error; {stable} are stable"
        return line.format(**self.counts)


def _badness(record: RunRecord) -> tuple[float, ...]:
    behaviours = record.controllers.values()
    return (
        [*STATES].index(record.state()),
        -min((own.trip.at_s for own in behaviours if own.trip), default=math.inf),
        sum(not own.passed for own in record.verdicts),
        -min((own.decay_per_s for own in behaviours if own.decay_per_s is not None), default=math.inf),
        max(own.worst_frequency_error_hz or 0.0 for own in behaviours),
    )


def _closeness(verdict: Margin) -> tuple[bool, float, float]:
    """A failure that could not even be measured is the worst kind, and the sooner the worse."""
    unmeasured = math.inf if verdict.passed else -math.inf
    room, at_s = verdict.room, verdict.at_s
    return verdict.passed, unmeasured if room is None else room, math.inf if at_s is None else at_s


def _tallies(records: Sequence[RunRecord]) -> list[Tally]:
    found, tallies = defaultdict(list), []
    for record in records:
        for verdict in record.verdicts:
            found[verdict.expectation, verdict.controller].append((record.run, verdict))
    for (_, controller), verdicts in sorted(found.items()):
        run, worst = min(verdicts, key=lambda own: _closeness(own[1]))
        failed = sum(not own.passed for _, own in verdicts)
        tallies.append(Tally(name=worst.name, controller=controller, failed=failed, worst_run=run, worst=worst.message))
    return tallies


def summarise_campaign(plan: Plan, done: Mapping[int, RunRecord]) -> CampaignSummary:
    """The counts, maps and worst runs. `done` must have the record of every run, by its number."""
    rows = [
        Row(**dict(done[run]), parameters=dict(point), file=f"runs/{run}.toml")
        for run, point in enumerate(plan.points, start=1)
    ]
    ended = [row for row in rows if not row.error]
    passed = sum(row.passed for row in rows)
    return CampaignSummary(
        scenario=plan.scenario.file.name,
        passed=passed == len(rows),
        counts={
            "runs": len(rows),
            "passed": passed,
            "failed": len(ended) - passed,
            "errors": len(rows) - len(ended),
            "stable": sum(row.stable for row in rows),
        },
        worst=[row.run for row in sorted(ended, key=_badness, reverse=True)[:WORST_SHOWN]],
        expectations=_tallies(rows),
        maps=maps_of(plan, rows),
        runs=rows,
    )
