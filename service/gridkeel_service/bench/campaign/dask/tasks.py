"""What a Dask worker does for a campaign. It keeps a pool between tasks, since starting one takes longer than a run."""

import asyncio
import sys
import threading
from concurrent.futures import Future
from importlib.metadata import version

from gridkeel.errors import GridkeelError
from gridkeel_service.bench.campaign.inputs import InputFiles
from gridkeel_service.bench.campaign.pool import Pool, open_pool
from gridkeel_service.bench.campaign.records import RunRecord
from gridkeel_service.bench.campaign.run_job import Request

IDLE_S = 10.0  # a command that was killed cannot say that it is done


class _Host:
    """A pool on a thread of its own, since Dask's tasks come on any of its threads."""

    def __init__(self, inputs: InputFiles, timeout_s: float) -> None:
        self.busy, self.idle = 0, threading.Timer(0, int)
        self._stop, self._started = asyncio.Event(), Future[Pool]()
        if sys.platform == "win32":  # there Dask prefers a kind of loop that cannot start processes
            self._loop = asyncio.ProactorEventLoop()
        else:
            self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._serve, args=(inputs, timeout_s), daemon=True)
        self._thread.start()
        self._pool = self._started.result()

    def _serve(self, inputs: InputFiles, timeout_s: float) -> None:
        async def serve() -> None:
            async with open_pool(inputs, timeout_s) as own:
                self._started.set_result(own)
                await self._stop.wait()
                for task in (running := asyncio.all_tasks() - {asyncio.current_task()}):
                    task.cancel()
                await asyncio.gather(*running, return_exceptions=True)

        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                runner.run(serve())
        except OSError as error:
            self._started.set_exception(error)

    def submit(self, request: Request) -> Future[RunRecord]:
        return asyncio.run_coroutine_threadsafe(self._pool.run(request), self._loop)

    def close(self) -> None:
        self.idle.cancel()
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join()


_hosts: dict[str, _Host] = {}
_lock = threading.Lock()


def share_inputs(inputs: InputFiles) -> InputFiles:
    """Return the files as a task's result, which travels once to each worker and outlasts any worker's death."""
    return inputs


def run(token: str, release: str, inputs: InputFiles, timeout_s: float, request: Request) -> RunRecord:
    """Do one run in the pool of the campaign that `token` names. `release` is the version that this must be."""
    if (own := version("gridkeel")) != release:  # it joined after the check
        raise GridkeelError(f"a worker has gridkeel {own}, and this is {release}")
    with _lock:
        host = _hosts[token] = _hosts.get(token) or _Host(inputs, timeout_s)
        host.idle.cancel()
        host.busy += 1
        record = host.submit(request)
    try:
        return record.result()
    finally:
        with _lock:
            host.busy -= 1
            if not host.busy and token in _hosts:
                host.idle = threading.Timer(IDLE_S, close, [token, False])
                host.idle.daemon = True
                host.idle.start()


def close(token: str, even_if_busy: bool = True) -> None:
    """End that campaign's pool on this worker, if it has one."""
    with _lock:
        if (host := _hosts.get(token)) and (even_if_busy or not host.busy):
            _hosts.pop(token).close()
