"""What the deciding half of a cycle works with, whichever problem it solves."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from time import perf_counter, thread_time
from typing import Protocol, TypeVar

from gridkeel.moves import Move
from gridkeel.result import Result
from gridkeel_service.field import View
from gridkeel_service.situation import Situation

BRIEF_S = 0.04
T = TypeVar("T")


@dataclass
class Evidence:
    """What a cycle has gathered so far."""

    view: View | None = None
    situation: Situation | None = None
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

    async def decide(self, view: View, evidence: Evidence) -> Move | Result:
        """Estimate, solve and verify. Raises `GridkeelError` if it gets to no result."""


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
