"""The service put together, and taken apart again in the right order."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from gridkeel_hil.clock import Calendar, TellsTime
from gridkeel_hil.wiring import Wiring
from gridkeel_service.alarms import AlarmLog
from gridkeel_service.control import ControlLoop
from gridkeel_service.controls import Controls
from gridkeel_service.desk import Desk
from gridkeel_service.metrics import Metrics
from gridkeel_service.processes import in_background
from gridkeel_service.runtime import Runtime, Surroundings
from gridkeel_service.stages import Mode
from gridkeel_service.store import Store, StoreError
from gridkeel_service.store.tokens import SERVICE

PRUNE_S = 60.0
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Service:
    loop: ControlLoop
    desk: Desk
    controls: Controls
    alarms: AlarmLog
    store: Store
    metrics: Metrics

    @property
    def runtime(self) -> Runtime:
        return self.loop.runtime


@asynccontextmanager
async def assembled(
    wiring: Wiring,
    database: Path,
    period_s: float | None = None,
    monotonic: Callable[[], float] = time.monotonic,
    calendar: TellsTime | None = None,
    mode: Mode | None = None,
) -> AsyncIterator[Service]:
    """Everything but HTTP. No cycle runs until the loop is run or stepped. Without `mode`, it is the stored one."""
    async with AsyncExitStack() as stack:
        store = Store(database)
        stack.callback(store.close)
        controls, alarms = Controls(store.journal, monotonic), AlarmLog(store.journal)
        around = Surroundings(store, controls, calendar or Calendar(), monotonic, period_s)
        loop = ControlLoop(Runtime(wiring, around), controls, alarms)
        stack.push_async_callback(lambda: loop.runtime.close())
        await loop.runtime.start()
        await loop.runtime.connect()
        stack.push_async_callback(lambda: loop.runtime.field.close())
        service = Service(loop, Desk(loop, alarms, around), controls, alarms, store, Metrics(loop, controls, alarms))
        await controls.note(SERVICE, "start", loop.runtime.digest, mode=mode or controls.mode)
        if mode and mode != controls.mode:
            await controls.set_mode(mode, SERVICE, "as it was started")
        await service.desk.drop_unfit_overrides()
        await stack.enter_async_context(in_background(_prune(service, around.calendar)))
        yield service


async def _prune(service: Service, calendar: TellsTime) -> None:
    """A batch at a time, so that the cycle's own writes never wait for long."""
    while True:
        if days := service.runtime.site.service.keep_days:
            try:
                oldest = calendar.now().timestamp() - days * 86_400
                while await asyncio.to_thread(service.store.history.prune, oldest):  # noqa: ASYNC110
                    await asyncio.sleep(0.1)
                await asyncio.to_thread(service.store.journal.prune, time.time() - days * 86_400)
            except StoreError as error:
                logger.error("old records are not deleted: %s", error)
        await asyncio.sleep(PRUNE_S)
