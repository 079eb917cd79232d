"""The service's handle on a solver's process, which is replaced when it hangs or dies."""

import asyncio
from collections.abc import Callable
from time import monotonic
from typing import Any, Generic, TypeVar

from gridkeel.errors import GridkeelError
from gridkeel_service.system import processes
from gridkeel_service.workers.jobs import Job
from gridkeel_service.workers.process import encode_frame, receive_frame

START_DEADLINE_S = 60.0
Answer = TypeVar("Answer")


class SolverError(GridkeelError):
    """The solver gave no answer."""


class Solver(Generic[Answer]):
    def __init__(self, job: Job, deadline_s: float, *, background: bool = False) -> None:
        self._job, self._deadline_s, self._flags = job, deadline_s, ["--background"] if background else []
        self._process: asyncio.subprocess.Process | None = None
        self.replacements = 0
        # After a miss, until an answer is in time again. A worker that is always killed while it builds the model of
        # a new topology would never have it.
        self.retry_deadline_s, self._late = deadline_s, False
        self.observers: list[Callable[[Answer | SolverError], None]] = []  # told of each answer and each failure

    @property
    def pid(self) -> int | None:
        """The id of the worker's process, or None if there is none just now."""
        return self._process.pid if self._process else None

    async def ready(self) -> None:
        """Start a worker unless there is one. Call it before reading the plant, so that the readings stay fresh."""
        if self._process is None:
            try:
                self._process = await processes.spawn("gridkeel_service.workers.process", *self._flags)
            except OSError as error:
                raise self._failure(f"the solver's process could not be started ({error.strerror})") from error
            await self._ask(self._job, START_DEADLINE_S + self.retry_deadline_s)

    async def solve(self, request: object) -> Answer:
        """The job's answer to one request. Raises `SolverError` if the worker dies or misses its deadline."""
        started = monotonic()
        try:
            answer: Answer = await self._ask(request, self.retry_deadline_s if self._late else self._deadline_s)
        finally:
            self._late = monotonic() - started > 0.99 * self._deadline_s  # a timer may fire a tick early
        for observe in self.observers:
            observe(answer)
        return answer

    async def start_and_solve(self, request: object) -> Answer:
        """`solve`, after starting a worker if there is none. It is for requests that do not go stale meanwhile."""
        await self.ready()
        return await self.solve(request)

    async def close(self) -> None:
        """Kill the worker, if there is one. `ready` starts another."""
        process, self._process = self._process, None
        if process:
            await processes.end(process)

    def _failure(self, message: str) -> SolverError:
        error = SolverError(message)
        for observe in self.observers:
            observe(error)
        return error

    async def _ask(self, request: object, deadline_s: float) -> Any:
        process = self._process
        if not (process and process.stdin and process.stdout):
            raise SolverError("the solver is not running")
        try:
            async with asyncio.timeout(deadline_s):
                process.stdin.write(encode_frame(request))
                await process.stdin.drain()
                return await receive_frame(process.stdout.readexactly)
        except (OSError, EOFError) as error:
            await self.close()
            self.replacements += 1
            hung = isinstance(error, TimeoutError)
            what = f"gave no answer within {deadline_s:g} s" if hung else f"died (exit status {process.returncode})"
            raise self._failure(f"the solver {what} and is being replaced") from error
        except asyncio.CancelledError:
            await self.close()  # its late answer would be taken for the next request's
            raise
