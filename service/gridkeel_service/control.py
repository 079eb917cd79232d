"""The control loop, on the monotonic clock, and the latest of what it has seen and done."""

import asyncio
import logging
from collections.abc import Callable
from time import monotonic

from gridkeel_service.alarms import AlarmLog
from gridkeel_service.controls import Controls
from gridkeel_service.records import Dispatch, Measurements, measurements
from gridkeel_service.runtime import Runtime
from gridkeel_service.solver import START_DEADLINE_S
from gridkeel_service.stages import Approval, Evidence
from gridkeel_service.store import StoreError

ADVICE_S = 600.0  # for how long a dispatch can be approved
ADVICE_KEPT = 600
Observer = Callable[[Dispatch, Measurements | None], None]
logger = logging.getLogger(__name__)


class ControlLoop:
    """Whoever holds `turn` has the plant to themselves."""

    def __init__(self, runtime: Runtime, controls: Controls, alarms: AlarmLog) -> None:
        self.runtime, self._controls, self._alarms, self.turn = runtime, controls, alarms, asyncio.Lock()
        self.observers: list[Observer] = []
        self.latest: Dispatch | None = None
        self.evidence: Evidence | None = None  # of the latest cycle that read the plant
        self.applied: dict[str, tuple[Dispatch, float]] = {}  # by unit, with when it was last renewed
        self.measurements: Measurements | None = None
        self.advice: dict[int, tuple[float, Evidence]] = {}  # by dispatch, with when it was given
        self._ramping: Approval | None = None
        self._cycled, self._finished_at = asyncio.Event(), monotonic()

    async def run(self) -> None:
        """Cycle until cancelled. A cycle that overruns delays the next; missed ones are not made up."""
        due = monotonic()
        while True:
            await self.step()
            due = max(due + self.runtime.period_s, monotonic())
            await asyncio.sleep(due - monotonic())

    async def step(self) -> Dispatch:
        async with self.turn:
            return await self.cycle()

    async def cycle(self, approval: Approval | None = None) -> Dispatch:
        """The caller must hold `turn`."""
        try:
            await self._controls.expire()
        except StoreError as error:  # the cycle will fail on the same, and say so
            logger.debug("an override cannot expire: %s", error)
        approval = approval or self._ramping
        dispatch, evidence = await self.runtime.cycle.run(approval)
        self._ramping = approval if dispatch.applied and dispatch.ramp_part < 1 else None
        self._remember(dispatch, evidence)
        await self._alarms.observe(dispatch)
        self._cycled.set()
        self._cycled = asyncio.Event()
        for observe in self.observers:
            observe(dispatch, self.measurements if evidence.view else None)
        return dispatch

    def _remember(self, dispatch: Dispatch, evidence: Evidence) -> None:
        network, situation, now = self.runtime.site.network, evidence.situation, monotonic()
        self.latest, self._finished_at, began = dispatch, now, now - dispatch.seconds
        if evidence.view:
            priced = network.in_market(situation.market) if situation and situation.market else network
            self.measurements, self.evidence = measurements(priced, evidence.view.snapshot), evidence
        if dispatch.applied:
            self.applied |= dict.fromkeys(dispatch.units, (dispatch, began))
        elif dispatch.renewed and situation:
            kept = {unit.name for island in situation.networks for unit in island.units}
            self.applied |= {name: (own, began) for name, (own, _) in self.applied.items() if name in kept}
        self.advice = dict([pair for pair in self.advice.items() if now - pair[1][0] < ADVICE_S][-ADVICE_KEPT:])
        if dispatch.approvable:
            self.advice[dispatch.id] = now, Evidence(evidence.mode, evidence.overrides, proposal=evidence.proposal)
        if self.runtime.bounder and situation and len(situation.networks) == 1 and dispatch.status == "accepted":
            self.runtime.bounder.offer(dispatch, situation.networks[0], self._amended)

    def withdraw_advice(self) -> None:
        """What it was given under has changed."""
        self.advice, self._ramping = {}, None

    async def next_cycle(self) -> bool:
        """Wait for a cycle to end. False if there will be none."""
        await self._cycled.wait()
        return not self._cycled.is_set()

    def stop(self) -> None:
        self._cycled.set()

    def _amended(self, dispatch: Dispatch) -> None:
        if self.latest and self.latest.id == dispatch.id:
            self.latest = dispatch

    @property
    def age_s(self) -> float:
        """Since the latest cycle ended."""
        return monotonic() - self._finished_at

    @property
    def stalled(self) -> bool:
        """True if no cycle has ended for longer than the slowest one could take."""
        deadline_s = self.runtime.site.service.solve_deadline_s
        return self.age_s > self.runtime.period_s + 2 * deadline_s + 2 * START_DEADLINE_S
