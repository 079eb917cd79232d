"""The processes that do the runs, here or on a Dask worker. A hung run can be ended only by ending its process."""

import tempfile
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from gridkeel_service.bench.campaign.inputs import InputFiles
from gridkeel_service.bench.campaign.records import RunRecord
from gridkeel_service.bench.campaign.run_job import Request, RunJob
from gridkeel_service.workers.solver import Solver, SolverError

ATTEMPTS = 3


class Pool:
    """Worker processes for runs. It starts as many as it is given runs at once."""

    def __init__(self, job: RunJob, timeout_s: float, closing: AsyncExitStack) -> None:
        self._job, self._timeout_s, self._closing = job, timeout_s, closing
        self._idle: list[Solver[RunRecord]] = []

    async def run(self, request: Request) -> RunRecord:
        """The record of one run. A process that dies or hangs gives a record with an error, and raises nothing."""
        if self._idle:
            process = self._idle.pop()
        else:
            process = Solver(self._job, self._timeout_s)
            self._closing.push_async_callback(process.close)
        try:
            return await self._attempts(process, request)
        finally:
            self._idle.append(process)

    async def _attempts(self, process: Solver[RunRecord], request: Request) -> RunRecord:
        """An error may be the machine's and not the run's, such as a port that another run took. Twice, it is not."""
        record, erred = RunRecord(run=request[0], error=f"its process died each of {ATTEMPTS} times"), False
        for _ in range(ATTEMPTS):
            try:
                record = await process.start_and_solve(request)
            except SolverError as error:
                if isinstance(error.__cause__, TimeoutError):
                    return RunRecord(run=request[0], error=f"it did not end within timeout_s, {self._timeout_s:g}")
                continue
            if erred or not record.error:
                break
            erred = True
        return record


@asynccontextmanager
async def open_pool(inputs: InputFiles, timeout_s: float) -> AsyncIterator[Pool]:
    """A pool that gives each run `timeout_s` seconds. It works from a copy of the files, so edits do not reach it."""
    with tempfile.TemporaryDirectory(prefix="gridkeel-campaign-", ignore_cleanup_errors=True) as scratch:
        job = RunJob(inputs.unpack(Path(scratch, "inputs")), Path(scratch))
        async with AsyncExitStack() as closing:
            yield Pool(job, timeout_s, closing)
