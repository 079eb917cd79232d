"""The control loop, on the monotonic clock, and the latest of what it has seen and done."""

import asyncio
from collections.abc import Callable
from time import monotonic

from gridkeel.site import Site
from gridkeel_service.bounding import Bounder
from gridkeel_service.cycle import Cycle
from gridkeel_service.records import Dispatch, Measurements, measurements
from gridkeel_service.solver import START_DEADLINE_S

Observer = Callable[[Dispatch, Measurements | None], None]


class ControlLoop:
    def __init__(self, site: Site, cycle: Cycle, period_s: float) -> None:
        self.site, self.period_s, self._cycle = site, period_s, cycle
        self.observers: list[Observer] = []
        self.bounder: Bounder | None = None
        self.latest: Dispatch | None = None
        self.applied: dict[str, tuple[Dispatch, float]] = {}  # by unit, with when its cycle began
        self._cycled = asyncio.Event()
        self.measurements: Measurements | None = None
        self._finished_at = monotonic()

    async def run(self) -> None:
        """Cycle until cancelled. A cycle that overruns delays the next; missed ones are not made up."""
        due = monotonic()
        while True:
            await self.step()
            due = max(due + self.period_s, monotonic())
            await asyncio.sleep(due - monotonic())

    async def step(self) -> Dispatch:
        dispatch, evidence = await self._cycle.run()
        network, market = self.site.network, evidence.situation.market if evidence.situation else None
        priced = network.in_market(market) if market else network
        seen = measurements(priced, evidence.view.snapshot) if evidence.view else None
        self.latest, self.measurements, self._finished_at = dispatch, seen or self.measurements, monotonic()
        if dispatch.applied:
            self.applied |= dict.fromkeys(dispatch.units, (dispatch, self._finished_at - dispatch.seconds))
        islands = evidence.situation.networks if evidence.situation else []
        if self.bounder and len(islands) == 1 and dispatch.status == "accepted":
            self.bounder.offer(dispatch, islands[0])
        self._cycled.set()
        self._cycled = asyncio.Event()
        for observe in self.observers:
            observe(dispatch, seen)
        return dispatch

    async def next_cycle(self) -> bool:
        """Wait for a cycle to end. False if there will be none."""
        await self._cycled.wait()
        return not self._cycled.is_set()

    def stop(self) -> None:
        self._cycled.set()

    def amended(self, dispatch: Dispatch) -> None:
        if self.latest and self.latest.id == dispatch.id:
            self.latest = dispatch

    @property
    def stalled(self) -> bool:
        """True if no cycle has ended for longer than the slowest one could take."""
        longest = self.period_s + 2 * self.site.service.solve_deadline_s + 2 * START_DEADLINE_S
        return monotonic() - self._finished_at > longest
