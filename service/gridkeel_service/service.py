"""The service put together, and taken apart again in the right order."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from gridkeel_drivers.clock import TellsTime
from gridkeel_drivers.wiring import Wiring
from gridkeel_service.alarms.log import AlarmLog
from gridkeel_service.alarms.plant import PlantAlarms
from gridkeel_service.control_room.mode_and_overrides import Controls
from gridkeel_service.loop import ControlLoop
from gridkeel_service.metrics import Metrics
from gridkeel_service.operator_commands import OperatorCommands
from gridkeel_service.records import Mode
from gridkeel_service.redundancy.election import Leadership, run_election
from gridkeel_service.redundancy.failover import Failover
from gridkeel_service.runtime import Runtime, SharedParts
from gridkeel_service.store import Location, Store, StoreError
from gridkeel_service.store.tokens import SERVICE
from gridkeel_service.system.clock import SteadyCalendar
from gridkeel_service.system.processes import in_background

PRUNE_S = 60.0
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Service:
    """The parts of a running service, as the API and the command line use them."""

    loop: ControlLoop
    commands: OperatorCommands
    controls: Controls
    alarms: AlarmLog
    store: Store
    metrics: Metrics
    leadership: Leadership

    @property
    def runtime(self) -> Runtime:
        """The parts for the site file as it was last loaded. A reload replaces them."""
        return self.loop.runtime


@asynccontextmanager
async def open_service(
    wiring: Wiring,
    database: Location | Path,
    period_s: float | None = None,
    monotonic: Callable[[], float] = time.monotonic,
    calendar: TellsTime | None = None,
    mode: Mode | None = None,
    address: str = "",
) -> AsyncIterator[Service]:
    """Start all but HTTP, for the block. No cycle runs until the loop is run or stepped.

    Without `mode`, it is the stored one. `address` is where the other instance of a pair reaches this one's API.
    """
    async with AsyncExitStack() as stack:
        store = Store(database)
        stack.callback(store.close)
        leading = await stack.enter_async_context(run_election(store, address))
        controls, alarms = Controls(store.journal, monotonic), AlarmLog(store.journal)
        calendar, plant_alarms = calendar or SteadyCalendar(), PlantAlarms(monotonic)
        shared = SharedParts(store, controls, leading.permit, calendar, monotonic, period_s, plant_alarms)
        loop = ControlLoop(Runtime(wiring, shared), shared, alarms, Failover(store, controls, leading, alarms))
        leading.healthy = lambda: not loop.stalled
        stack.push_async_callback(lambda: loop.runtime.close())
        await loop.runtime.start()
        await loop.begin()
        stack.push_async_callback(lambda: loop.runtime.devices.close())
        commands, metrics = OperatorCommands(loop, alarms, shared), Metrics(loop, controls, alarms)
        service = Service(loop, commands, controls, alarms, store, metrics, leading)
        await controls.audit(SERVICE, "start", loop.runtime.digest, mode=mode or controls.mode)
        await loop.failover.start_in(mode)
        await commands.drop_invalid_overrides()
        if store.lease:
            await stack.enter_async_context(in_background(commands.follow_reloads()))
        await stack.enter_async_context(in_background(_prune(service, shared.calendar)))
        yield service


async def _prune(service: Service, calendar: TellsTime) -> None:
    """A batch at a time, so that the cycle's own writes never wait for long."""
    while True:
        if (days := service.runtime.site.service.keep_days) and service.loop.term is not None:
            try:
                oldest = calendar.now().timestamp() - days * 86_400
                while await asyncio.to_thread(service.store.history.prune, oldest):  # noqa: ASYNC110
                    await asyncio.sleep(0.1)
                await asyncio.to_thread(service.store.journal.prune, min(oldest, time.time() - days * 86_400))
            except StoreError as error:
                logger.error("old records are not deleted: %s", error)
        await asyncio.sleep(PRUNE_S)
