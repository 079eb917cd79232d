"""Lower bounds, computed beside the control loop and attached to their dispatches afterwards."""

import asyncio
import logging
from collections.abc import Callable

from gridkeel.gate.refusal import Refusal
from gridkeel.network.model import Network
from gridkeel.opf.lower_bound import with_bound
from gridkeel.opf.relaxations import Kind
from gridkeel_service.records import Dispatch
from gridkeel_service.store import StoreError
from gridkeel_service.store.history import History
from gridkeel_service.workers.lower_bound_job import LowerBoundJob
from gridkeel_service.workers.solver import Solver, SolverError

DEADLINE_S = 120.0
PAUSE_AFTER_FAILURE_S = 60.0
OnBound = Callable[[Dispatch], None]
logger = logging.getLogger(__name__)


class LowerBoundWorker:
    """Bounds the newest dispatch only: those that come and go while it is busy get no bound."""

    def __init__(self, relaxation: Kind, history: History) -> None:
        self.solver: Solver[float | Refusal] = Solver(LowerBoundJob(relaxation), DEADLINE_S, background=True)
        self._history = history
        self._waiting: asyncio.Queue[tuple[Dispatch, Network, OnBound]] = asyncio.Queue(1)

    def offer(self, dispatch: Dispatch, network: Network, on_bound: OnBound) -> None:
        """Queue a dispatch in place of any that waits. `on_bound` later gets it with its bound, or why it has none."""
        if self._waiting.full():
            self._waiting.get_nowait()
        self._waiting.put_nowait((dispatch, network, on_bound))

    async def run(self) -> None:
        """Bound each dispatch that is offered and amend its record, until cancelled."""
        while True:
            dispatch, network, on_bound = await self._waiting.get()
            try:
                bound, pause_s = await self.solver.start_and_solve(network), 0.0
            except SolverError as error:
                bound, pause_s = Refusal(str(error)), PAUSE_AFTER_FAILURE_S
            dispatch = with_bound(dispatch, bound)
            try:
                await asyncio.to_thread(self._history.amend, dispatch)
            except StoreError as error:
                logger.error("the bound of dispatch %d is not recorded: %s", dispatch.id, error)
            on_bound(dispatch)
            await asyncio.sleep(pause_s)
