"""What each stage of a cycle hands to the next. No stage changes what an earlier one has returned."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from time import perf_counter
from typing import Protocol

from gridkeel.errors import quoted
from gridkeel.gate.refusal import Refusal
from gridkeel.gate.transition import Transition
from gridkeel.network.model import Market, Network
from gridkeel.network.topology import Outage
from gridkeel.numerics.arrays import Floats
from gridkeel.opf.overrides import Override
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Explanation, Result
from gridkeel.transient.certificate import Candidate
from gridkeel.voltvar.problem import Problem
from gridkeel_service.records import Alarm, Mode
from gridkeel_service.scada.scan import Scan
from gridkeel_service.workers.jobs import Island, Proposal


@dataclass(frozen=True)
class Proposals:
    """A solver's answer, which the gate has yet to check. A result in place of settings says why there are none."""

    islands: Mapping[str, Proposal | Result] = field(default_factory=dict)  # setpoints, by the name of the island
    curves: Settings | Result | None = None  # None while the design in force is not due


@dataclass(frozen=True)
class Approval:
    """An operator's yes to the advice of an earlier cycle."""

    id: int  # of the dispatch that gave the advice
    by: str
    proposals: Proposals  # that cycle's `Decision.advice`


@dataclass(frozen=True)
class CycleContext:
    """What operators had set when the cycle began, and the cycle's stopwatch."""

    mode: Mode
    overrides: Mapping[str, Override]
    approval: Approval | None = None
    trial: bool = False  # of an override, which only a dispatch within all limits can pass
    stage_seconds: dict[str, float] = field(default_factory=dict)

    @property
    def reviews(self) -> bool:
        """Whether the gate judges the settings in force, and no proposal."""
        return self.mode == "hold" and not self.approval

    @property
    def solves(self) -> bool:
        """Whether the proposal is to come from the solver."""
        return not (self.reviews or self.approval)

    def permits(self, transition: Transition) -> bool:
        """Whether the mode lets it be written. One with no steps changes nothing, so it needs nobody's approval."""
        return self.mode == "automatic" or (self.mode == "advise" and bool(self.approval or not transition.steps))

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Put the seconds that the block takes in `stage_seconds`."""
        started = perf_counter()
        try:
            yield
        finally:
            self.stage_seconds[stage] = perf_counter() - started


@dataclass(frozen=True)
class Levels:
    """The forecast's factors on load and sun at each step of a window, where it has them."""

    start: datetime
    steps: list[tuple[Floats, Floats] | None]


@dataclass(frozen=True)
class Feeder:
    """A whole feeder at one time, with its design problem and that problem's forecast if this cycle needs them."""

    network: Network
    time: datetime
    problem: Problem | None = None
    window: Levels | None = None


@dataclass(frozen=True)
class StateEstimate:
    """The plant as it is now: its `islands` if it takes setpoints, or its `feeder` if it follows curves."""

    scan: Scan
    outage: Outage
    alarms: tuple[Alarm, ...]
    skipped: tuple[str, ...]  # why to wait, or the reason for each island that cannot be dispatched
    refusal: Refusal | None = None  # if that leaves nothing to dispatch
    islands: tuple[Island, ...] = ()
    feeder: Feeder | None = None
    split: bool = False  # whether the site is in several parts
    market: Market | None = None  # the forecast's prices now
    available: Mapping[str, float] = field(default_factory=dict)  # to some units in per unit, as earlier cycles found

    @property
    def networks(self) -> list[Network]:
        """Each island's, under the plan and the overrides."""
        return [island.network for island in self.islands]

    def about(self, island: Network | None, reason: str) -> str:
        """The reason, with the island that it is about if the site is split."""
        clause = reason[0].lower() + reason[1:] if reason.startswith(("No ", "The ")) else reason
        return f"on the island of bus {quoted(island.nodes.names[0])}, {clause}" if island and self.split else reason


@dataclass(frozen=True)
class IslandVerdict:
    """What came of one island's proposal, before any deadband or ramp."""

    certificates: tuple[Candidate, ...]  # the gate's: a search can end after the solver was given its own
    result: Result | None = None
    proposal: Proposal | None = None  # with its settings as the devices would store them


@dataclass(frozen=True)
class Decision:
    """The gate's answer. Only with a `transition` can anything be written."""

    outcome: Transition | Result
    alarms: tuple[Alarm, ...] = ()
    skipped: tuple[str, ...] = ()  # the reason for each island that the gate leaves as it is
    advice: Proposals = field(default_factory=Proposals)  # what to verify again, if an operator approves this decision
    target: Result | None = None  # where a ramp would end
    explanation: Explanation | None = None
    islands: tuple[IslandVerdict, ...] = ()  # one for each of the estimate's
    design: str | None = None  # names the curve design in force
    moment: Levels | None = None  # the forecast for now, if there was no safe way to the curves

    @property
    def transition(self) -> Transition | None:
        """The way to the verified settings, if there is one."""
        return self.outcome if isinstance(self.outcome, Transition) else None

    @property
    def result(self) -> Result:
        """Where the transition ends, or why there is none."""
        return self.outcome.result if isinstance(self.outcome, Transition) else self.outcome


@dataclass(frozen=True)
class StageResults:
    """What a cycle had when it came to write. A stage that it did not get through is None."""

    context: CycleContext
    scan: Scan | None
    estimate: StateEstimate | None
    decision: Decision


class ControlProblem(Protocol):
    """The stages in which `SetpointDispatch` and `VoltVarDesign` differ. Each may raise `GridkeelError`."""

    async def ready(self) -> None:
        """Wait for the solver's process."""

    async def estimate(self, scan: Scan, context: CycleContext) -> StateEstimate:
        """Work out the plant's present state, with all else that the solver is to be given."""

    async def solve(self, estimate: StateEstimate, context: CycleContext) -> Proposals:
        """Ask the solver's process, under its deadline."""

    async def verify(self, estimate: StateEstimate, proposals: Proposals, context: CycleContext) -> Decision:
        """Put proposals through the gate, be they this cycle's or the `advice` of an earlier one."""

    async def review(self, estimate: StateEstimate, context: CycleContext) -> Decision:
        """The gate's verdict on the settings in force. It has no transition."""


def in_force(result: Result) -> Result:
    """The gate's verdict, reworded for settings that nobody has proposed."""
    reason = result.reason and result.reason.replace("The gate refused", "The settings in force do not pass")
    return result.model_copy(update={"reason": reason})
