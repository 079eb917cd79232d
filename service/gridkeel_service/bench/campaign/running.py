"""Doing the runs that a folder still lacks."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from gridkeel_service.bench.campaign.dask.cluster import open_cluster
from gridkeel_service.bench.campaign.plan import Plan
from gridkeel_service.bench.campaign.pool import open_pool
from gridkeel_service.bench.campaign.records import RunRecord
from gridkeel_service.bench.campaign.run_job import Request

Keep = Callable[[RunRecord], None]


async def run_campaign(plan: Plan, runs: Sequence[int], keep: Keep, workers: int, scheduler: str | None) -> None:
    """Do these runs on the Dask cluster at `scheduler`, or else in `workers` processes. `keep` gets each record."""
    if scheduler is None:
        async with open_pool(plan.inputs, plan.campaign.timeout_s) as processes:
            await _run_concurrently(plan, runs, keep, processes.run, workers)
    else:
        async with open_cluster(scheduler, plan) as dask:
            await _run_concurrently(plan, runs, keep, dask.run, dask.slots)


async def _run_concurrently(
    plan: Plan, runs: Sequence[int], keep: Keep, do: Callable[[Request], Awaitable[RunRecord]], count: int
) -> None:
    waiting = iter(runs)

    async def slot() -> None:
        for run in waiting:
            keep(await do((run, plan.document(run))))

    try:
        async with asyncio.TaskGroup() as slots:
            for _ in range(count):
                slots.create_task(slot())
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None  # a lost cluster or a full disk stops every slot alike
