"""Long computations, kept off the event loop."""

import asyncio
from collections.abc import Callable
from time import thread_time
from typing import TypeVar

BRIEF_S = 0.04
T = TypeVar("T")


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
