"""The control loop, on the monotonic clock, and the latest of what it has seen and done."""

import asyncio
import logging
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from time import monotonic
from typing import NamedTuple

from gridkeel.errors import GridkeelError
from gridkeel.opf.overrides import Override
from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.fleet import Snapshot
from gridkeel_service.alarms.log import AlarmLog
from gridkeel_service.cycle.record import unrecorded_dispatch
from gridkeel_service.cycle.stage_types import Approval, CycleContext, Proposals, StageResults
from gridkeel_service.records import Dispatch, Measurements, measurements_of
from gridkeel_service.redundancy.failover import Failover
from gridkeel_service.redundancy.standby import FOLLOW_S, LeaderState
from gridkeel_service.runtime import Runtime, SharedParts
from gridkeel_service.store import StoreError
from gridkeel_service.system.clock import SteadyCalendar
from gridkeel_service.workers.solver import START_DEADLINE_S

ADVICE_S = 600.0  # for how long a dispatch can be approved
ADVICE_KEPT = 600
Observer = Callable[[Dispatch, Measurements | None], None]
logger = logging.getLogger(__name__)


class Advice(NamedTuple):
    """What an operator can approve."""

    given_at: float  # on the monotonic clock
    overrides: Mapping[str, Override]
    proposals: Proposals


class ControlLoop:
    """Runs a cycle each period, or follows the leader. Whoever holds `lock` has the plant to themselves."""

    def __init__(self, runtime: Runtime, shared: SharedParts, alarms: AlarmLog, failover: Failover) -> None:
        self.runtime, self._shared, self._alarms, self.lock = runtime, shared, alarms, asyncio.Lock()
        self._controls, self.failover = shared.controls, failover
        self.observers: list[Observer] = []
        self.watchers: list[Callable[[], None]] = []  # told of what a standby learns
        self.latest: Dispatch | None = None
        self.results: StageResults | None = None  # of the latest cycle that read the plant
        self.snapshot: Snapshot | None = None
        self.applied: dict[str, tuple[Dispatch, float]] = {}  # by unit, with when it was last renewed
        self.measurements: Measurements | None = None
        self.advice: dict[int, Advice] = {}  # by dispatch
        self._ramping: Approval | None = None
        self._cycled = asyncio.Event()
        self._finished_at = self._stepped_at = monotonic()

    @property
    def term(self) -> int | None:
        """The leadership term that its links are open for, or None on standby."""
        return self.failover.leadership.acting_term

    async def begin(self) -> None:
        """Start as the leader or on standby. Raises `DriverError` if it leads and cannot open its links."""
        await self.runtime.connect(None)
        try:
            await self.failover.switch_role(self.runtime)
        except BaseException:
            await self.runtime.devices.close()
            raise

    async def run(self) -> None:
        """Cycle until cancelled. A cycle that overruns delays the next; missed ones are not made up."""
        due, warned = monotonic(), None
        while True:
            if (warning := self.runtime.deadlines.warning) and warning != warned:  # a reload may bring another
                logger.warning("%s", warned := warning)
            await self.step()
            due = max(due + (FOLLOW_S if self.term is None else self.runtime.period_s), monotonic())
            await asyncio.sleep(min(due - monotonic(), FOLLOW_S))
            while monotonic() < due and not self.failover.outdated:  # noqa: ASYNC110 - a lease runs out unannounced
                await asyncio.sleep(min(due - monotonic(), FOLLOW_S))
            due = min(due, monotonic())

    async def step(self) -> Dispatch:
        """Wait for `lock`, run one cycle, and return its record."""
        async with self.lock:
            return await self.cycle()

    async def cycle(self, approval: Approval | None = None) -> Dispatch:
        """Run one cycle and return its record, or on standby the leader's latest. The caller must hold `lock`."""
        try:
            if self.failover.outdated:
                self.results = None
                self.withdraw_advice()
                await self.failover.switch_role(self.runtime)
            if self.term is None:
                return self._mirror_leader(await self.failover.follow(self.runtime))
        except (GridkeelError, DriverError) as error:
            self.latest = unrecorded_dispatch(str(error), self._shared.calendar.now(), self._controls.mode)
            await self._alarms.observe(self.latest, save=False)
            self._announce()
            return self.latest
        finally:
            self._stepped_at = monotonic()
        with suppress(StoreError):  # the cycle will fail on the same, and say so
            await self._controls.expire()
        approval = approval or self._ramping
        context = CycleContext(self._controls.mode, self._controls.in_force, approval)
        dispatch, results = await self.runtime.cycle.run(context)
        self._ramping = approval if dispatch.applied and dispatch.ramp_part < 1 else None
        if isinstance(calendar := self._shared.calendar, SteadyCalendar) and (more := list(calendar.alarms())):
            dispatch = dispatch.model_copy(update={"alarms": [*dispatch.alarms, *more]})
        self._remember(dispatch, results)
        await self._alarms.observe(dispatch)
        self._announce()
        for observe in self.observers:
            observe(dispatch, self.measurements if results.scan else None)
        return dispatch

    def _mirror_leader(self, leader: LeaderState) -> Dispatch:
        for dispatch, began in leader.cycles:
            self.latest, self._finished_at = dispatch, began + dispatch.seconds
            self._keep_applied(dispatch, began, dispatch.units or self.applied)
        if leader.snapshot:
            self.snapshot = leader.snapshot
            self.measurements = measurements_of(self.runtime.site.network, leader.snapshot)
        if leader.changed:
            self._announce()
        waiting = Dispatch(status="failed", reason="This instance is on standby.", time=self._shared.calendar.now())
        return self.latest or waiting

    def _announce(self) -> None:
        self._cycled.set()
        self._cycled = asyncio.Event()
        for watch in self.watchers:
            watch()

    def _keep_applied(self, dispatch: Dispatch, began: float, renewed: Collection[str]) -> None:
        if dispatch.applied:
            self.applied |= dict.fromkeys(dispatch.units, (dispatch, began))
        elif dispatch.renewed:
            self.applied |= {name: (own, began) for name, (own, _) in self.applied.items() if name in renewed}

    def _remember(self, dispatch: Dispatch, results: StageResults) -> None:
        network, estimate, now = self.runtime.site.network, results.estimate, monotonic()
        self.latest, self._finished_at, began = dispatch, now, now - dispatch.seconds
        if results.scan:
            priced = network.in_market(estimate.market) if estimate and estimate.market else network
            self.results, self.snapshot = results, results.scan.snapshot
            self.measurements = measurements_of(priced, self.snapshot)
        parts = estimate.networks if estimate else []
        self._keep_applied(dispatch, began, {unit.name for part in parts for unit in part.units})
        self.advice = dict([pair for pair in self.advice.items() if now - pair[1].given_at < ADVICE_S][-ADVICE_KEPT:])
        if dispatch.approvable:
            self.advice[dispatch.id] = Advice(now, results.context.overrides, results.decision.advice)
        if self.runtime.lower_bounds and len(parts) == 1 and dispatch.status == "accepted":
            self.runtime.lower_bounds.offer(dispatch, parts[0], self._amended)

    def withdraw_advice(self) -> None:
        """Forget all advice and any approved ramp, because what they were given under has changed."""
        self.advice, self._ramping = {}, None

    async def next_cycle(self) -> bool:
        """Wait for a cycle to end. False if there will be none."""
        await self._cycled.wait()
        return not self._cycled.is_set()

    def stop(self) -> None:
        """Release those who wait in `next_cycle`. It does not cancel `run`."""
        self._cycled.set()

    def _amended(self, dispatch: Dispatch) -> None:
        if self.latest and self.latest.id == dispatch.id:
            self.latest = dispatch

    @property
    def age_s(self) -> float:
        """The seconds since the latest cycle ended."""
        return monotonic() - self._finished_at

    @property
    def stalled(self) -> bool:
        """True if no cycle has ended for longer than the slowest one could take."""
        slowest_s = self.runtime.period_s + 2 * self.runtime.site.service.solve_deadline_s + 2 * START_DEADLINE_S
        return monotonic() - max(self._finished_at, self._stepped_at) > slowest_s
