"""Doing the runs that a folder still lacks."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence

from gridkeel_service.bench.campaign.dask.cluster import cluster
from gridkeel_service.bench.campaign.judging import Request
from gridkeel_service.bench.campaign.plan import Plan
from gridkeel_service.bench.campaign.pool import pool
from gridkeel_service.bench.campaign.records import RunRecord

Keep = Callable[[RunRecord], None]


async def run_campaign(plan: Plan, runs: Sequence[int], keep: Keep, workers: int, scheduler: str | None) -> None:
    """Do these runs on the Dask cluster at `scheduler`, or else in `workers` processes. `keep` gets each record."""
    if scheduler is None:
        async with pool(plan.inputs, plan.campaign.timeout_s) as processes:
            await _in_lanes(plan, runs, keep, processes.run, workers)
    else:
        async with cluster(scheduler, plan) as dask:
            await _in_lanes(plan, runs, keep, dask.run, dask.lanes)


async def _in_lanes(
    plan: Plan, runs: Sequence[int], keep: Keep, do: Callable[[Request], Awaitable[RunRecord]], count: int
) -> None:
    waiting = iter(runs)

    async def lane() -> None:
        for run in waiting:
            keep(await do((run, plan.document(run))))

    try:
        async with asyncio.TaskGroup() as lanes:
            for _ in range(count):
                lanes.create_task(lane())
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None  # a lost cluster or a full disk stops every lane alike
