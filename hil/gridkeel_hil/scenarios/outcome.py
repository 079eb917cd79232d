"""What came of a scenario."""

from dataclasses import dataclass, field

from pydantic import Field

from gridkeel.result import Record
from gridkeel_hil.scenarios.loading import Scenario
from gridkeel_hil.scenarios.schema import Controller
from gridkeel_hil.scenarios.trace import Trace


class CycleNote(Record):
    at_s: float
    applied: bool
    reason: str | None
    price_per_kwh: float | None = Field(description="The mean over the buses.")
    warnings: list[str] = Field(default_factory=list)


class Trip(Record):
    at_s: float
    reason: str


class ServiceFailure(Record):
    """A fault of the service itself. It fails the run, whatever was expected."""

    controller: Controller
    at_s: float = Field(description="When it was first seen.")
    reason: str
    times: int


@dataclass(frozen=True)
class Run:
    """The scenario under one controller. After a blackout the trace reads zero."""

    controller: Controller
    trace: Trace
    seconds: float  # that it took
    cycles: list[CycleNote] = field(default_factory=list)
    trips: list[Trip] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # the events that a blackout left no plant for
    service_failures: list[ServiceFailure] = field(default_factory=list)


class Verdict(Record):
    name: str
    kind: str
    controller: Controller
    passed: bool
    message: str
    value: float | None = Field(None, description="What was measured; null if it could not be, or has no bound.")
    signal: str | None = Field(None, description="The one that did worst.")
    at_s: float | None = Field(None, description="Where it first failed.")
    expectation: int = Field(description="Its place in the file, from 0.")


class Unjudged(Record):
    name: str
    controller: Controller
    reason: str


class Saving(Record):
    """Of one controller over droop alone."""

    saving_pct: float
    from_lower_demand_pct: float = Field(description="The part of it that is only energy which the loads did not draw.")


class Totals(Record):
    cost: float | None
    served_kwh: float | None
    worst_frequency_error_hz: float | None
    rms_frequency_error_hz: float | None
    cycles: int
    held: int
    first_held: CycleNote | None
    trips: list[Trip]
    saving: Saving | None
    seconds: float
    first_warned: CycleNote | None = None


class Summary(Record):
    scenario: str
    site: str
    seed: int
    clock: str
    duration_s: float
    passed: bool
    verdicts: list[Verdict]
    unjudged: list[Unjudged]
    controllers: dict[Controller, Totals]
    service_failures: list[ServiceFailure] = Field(default_factory=list)


@dataclass(frozen=True)
class Outcome:
    scenario: Scenario
    runs: dict[Controller, Run]
    summary: Summary
