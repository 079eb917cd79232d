"""What the deciding half of a cycle works with, whichever problem it solves."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import datetime
from time import perf_counter, thread_time
from typing import Any, Literal, Protocol, TypeVar

from gridkeel.gate.transition import Transition
from gridkeel.margins import Margin
from gridkeel.margins.transient import Stretches
from gridkeel.numerics.arrays import Floats
from gridkeel.opf.overrides import Override
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Explanation, Result
from gridkeel.transient.certificate import Candidate
from gridkeel_service.cycle.estimate import Situation
from gridkeel_service.scada.device_io import View

BRIEF_S = 0.04
T = TypeVar("T")
# observe: nothing is sent. advise: a dispatch is written once it is approved. hold: the settings stay as they are.
Mode = Literal["observe", "advise", "automatic", "hold"]


@dataclass(frozen=True)
class Approval:
    id: int  # of the dispatch that gave the advice
    by: str
    proposal: Any


@dataclass
class Worked:
    """What went into one island's dispatch, and what came of its proposal before any deadband or ramp."""

    limits: tuple[Margin, ...]
    solver_functions: tuple[Candidate, ...] = ()
    gate_functions: tuple[Candidate, ...] = ()  # a search can end between the two
    floor: float = 0.0
    stretches: Stretches = ()
    nearest: bool = False  # whether it was proposed as the nearest dispatch
    settings: Settings | None = None
    ramp_part: float | None = None  # if any island is on a ramp
    verdict: Result | None = None


@dataclass(frozen=True)
class Levels:
    """The forecast's factors on load and sun at each step of a window, where it has them."""

    start: datetime
    steps: list[tuple[Floats, Floats] | None]


@dataclass
class Evidence:
    """What a cycle has gathered so far."""

    mode: Mode
    overrides: Mapping[str, Override]
    approval: Approval | None = None
    rehearsal: bool = False  # of an override, which only a dispatch within all limits can pass
    view: View | None = None
    situation: Situation | None = None
    proposal: Any = None  # what the decider needs to `confirm` this decision later
    target: Result | None = None  # where a ramp would end
    explanation: Explanation | None = None
    islands: list[Worked] = field(default_factory=list)  # one for each of the situation's networks
    available: Mapping[str, float] = field(default_factory=dict)  # to some units, as the cycles before had found
    ramp: Mapping[str, float] = field(default_factory=dict)
    design: str | None = None  # names the design in force
    window: Levels | None = None  # if this cycle posed a design problem
    moment: Levels | None = None  # if there was no safe way to the curves
    stage_seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        started = perf_counter()
        try:
            yield
        finally:
            self.stage_seconds[stage] = perf_counter() - started


class Decider(Protocol):
    async def ready(self) -> None:
        """Wait for the solver, before the plant is read."""

    async def decide(self, view: View, evidence: Evidence) -> Transition | Result:
        """Estimate, solve and verify. Raises `GridkeelError` if it gets to no result."""

    async def confirm(self, view: View, evidence: Evidence, proposal: Any) -> Transition | Result:
        """The same, with an earlier cycle's proposal in place of the solver's."""

    async def review(self, view: View, evidence: Evidence) -> Result:
        """What the gate makes of the settings in force."""

    async def stay(self, view: View, situation: Situation) -> Transition | str | None:
        """A move that only renews the watchdogs, or the reason against it. None if there are no watchdogs."""


def in_force(result: Result) -> Result:
    """The gate's verdict, reworded for settings that nobody has proposed."""
    reason = result.reason and result.reason.replace("The gate refused", "The settings in force do not pass")
    return result.model_copy(update={"reason": reason})


class Computation:
    """Runs a stage in a thread, unless it was brief last time.

    A thread keeps the API answering through a long stage. But numpy gives up the interpreter's lock at every call, and
    under heavy polling winning it back takes ten times as long as a brief stage does.
    """

    def __init__(self) -> None:
        self._brief = False

    async def __call__(self, work: Callable[[], T]) -> T:
        def timed() -> T:
            started = thread_time()
            try:
                return work()
            finally:
                self._brief = thread_time() - started < BRIEF_S

        return timed() if self._brief else await asyncio.to_thread(timed)
