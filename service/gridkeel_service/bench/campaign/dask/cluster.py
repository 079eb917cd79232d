"""The command's side of a campaign on Dask: checking the cluster, and sending it runs."""

import asyncio
import logging
import uuid
import warnings
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from importlib.metadata import version
from time import monotonic
from typing import Any

from gridkeel.errors import GridkeelError, quoted
from gridkeel_service.bench.campaign.dask import tasks
from gridkeel_service.bench.campaign.plan import Plan
from gridkeel_service.bench.campaign.records import RunRecord
from gridkeel_service.bench.campaign.run_job import Request

CONNECT_S = 10.0
NO_WORKER_S = 120.0
POLL_S = 1.0
SLOTS_PER_THREAD = 4
FEWEST_SLOTS = 64  # workers may join later


def _distributed() -> Any:
    try:
        import distributed
    except ImportError:
        raise GridkeelError("--scheduler needs Dask: pip install 'gridkeel[dask]'") from None
    for name in ("distributed", "distributed.client"):  # they would log what we report, with a traceback
        logging.getLogger(name).setLevel(logging.CRITICAL)
    warnings.filterwarnings("ignore", "Sending large graph")
    return distributed


class Cluster:
    def __init__(self, client: Any, place: str, plan: Plan) -> None:
        self._client, self._place, self._plan = client, place, plan
        self._token, self._release = uuid.uuid4().hex, version("gridkeel")
        self._inputs: Any = None
        self._futures: set[Any] = set()
        self._looked = self._worker_seen_at = monotonic()
        self.slots = FEWEST_SLOTS

    async def prepare(self) -> None:
        """Check that the scheduler and every worker have this release of gridkeel, and submit the input files."""
        found = await self._client.run(version, "gridkeel", on_error="return")
        try:
            found["the scheduler"] = await self._client.run_on_scheduler(version, "gridkeel")
        except ImportError as error:
            found["the scheduler"] = error
        mismatches = [
            f"{self._place}: {name} has {f'gridkeel {own}' if isinstance(own, str) else 'no gridkeel'}: "
            f"install gridkeel {self._release} there"
            for name, own in found.items()
            if own != self._release and not isinstance(own, OSError)  # a worker that has just died does not count
        ]
        if mismatches:
            raise GridkeelError("\n".join(mismatches))
        self.slots = max(FEWEST_SLOTS, SLOTS_PER_THREAD * sum((await self._client.nthreads()).values()))
        self._inputs = self._client.submit(tasks.share_inputs, self._plan.inputs, key=f"gridkeel-inputs-{self._token}")

    async def run(self, request: Request) -> RunRecord:
        """The record of one run. Dask gives a dead worker's runs to another. Raises `GridkeelError` if it fails."""
        try:
            return await self._run(request)
        except GridkeelError as error:
            raise GridkeelError(f"{self._place}: {error}. The same command resumes the campaign.") from None
        except Exception as error:  # noqa: BLE001 - a run's own errors come as records, so this is the cluster's
            if isinstance(error, _distributed().KilledWorker):
                return RunRecord(run=request[0], error="every Dask worker that took it died")
            raise self.lost(error) from None

    async def _run(self, request: Request) -> RunRecord:
        arguments = (self._token, self._release, self._inputs, self._plan.campaign.timeout_s, request)
        future = self._client.submit(tasks.run, *arguments, key=(f"gridkeel-{self._token}", request[0]))
        self._futures.add(future)
        result = asyncio.ensure_future(future)
        try:
            while not (await asyncio.wait([result], timeout=POLL_S))[0]:
                await self._look_for_workers()
            record: RunRecord = result.result()
        except asyncio.CancelledError:
            if result.cancelled():
                raise GridkeelError("the cluster cancelled a run") from None
            raise
        finally:
            result.cancel()
        self._futures.remove(future)
        return record

    async def _look_for_workers(self) -> None:
        if monotonic() - self._looked < POLL_S:
            return
        self._looked = monotonic()
        if await self._client.nthreads():
            self._worker_seen_at = monotonic()
        elif monotonic() - self._worker_seen_at > NO_WORKER_S:
            raise GridkeelError(f"it has had no worker for {NO_WORKER_S:g} s: start one with `dask worker`")

    def lost(self, error: Exception) -> GridkeelError:
        """The error to show the user when the cluster itself has failed."""
        why = getattr(error, "reason", None) or f"{type(error).__name__}: {quoted(error)}"
        return GridkeelError(f"{self._place}: the cluster failed ({why}). The same command resumes the campaign.")

    async def close(self) -> None:
        """Cancel the runs and disconnect. If that fails, the workers end their processes once these are idle."""
        with suppress(Exception):
            async with asyncio.timeout(CONNECT_S):
                if self._inputs is not None and self._client.status == "running":
                    await self._client.cancel([*self._futures, self._inputs])
                    await self._client.run(tasks.close, self._token, on_error="ignore")
        with suppress(Exception):
            await asyncio.wait_for(self._client.close(), CONNECT_S)


@asynccontextmanager
async def open_cluster(address: str, plan: Plan) -> AsyncIterator[Cluster]:
    """Connect to the Dask scheduler at `address` and prepare it for this plan. Raises `GridkeelError`."""
    place = f"--scheduler {quoted(address)}"
    if plan.inputs.in_place:
        raise GridkeelError(f"{min(plan.inputs.in_place)}: a worker cannot follow an absolute path: make it relative")
    if ":" not in address.rpartition("://")[2]:  # given nothing, Dask would start a cluster of its own
        raise GridkeelError(f"{place}: give a host and a port, as in tcp://127.0.0.1:8786")
    distributed = _distributed()
    try:
        client = distributed.Client(address, asynchronous=True, timeout=CONNECT_S, set_as_default=False)
        await asyncio.wait_for(client, 2 * CONNECT_S)
    except Exception as error:  # noqa: BLE001 - its kind depends on what is wrong with the address, or what answers
        why = str(error).partition("\n")[0][:200] or type(error).__name__
        raise GridkeelError(f"{place}: found no Dask scheduler ({why}): give the address that it printed") from None
    own = Cluster(client, place, plan)
    try:
        try:
            await own.prepare()
        except OSError as error:
            raise own.lost(error) from None
        yield own
    finally:
        await own.close()
