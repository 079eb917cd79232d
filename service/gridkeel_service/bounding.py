"""Lower bounds, computed beside the control loop and attached to their dispatches afterwards."""

import asyncio
import logging
from collections.abc import Callable

from gridkeel.bounds import with_bound
from gridkeel.network import Network
from gridkeel.relaxations import Kind
from gridkeel_service.bound_job import Bounding
from gridkeel_service.records import Dispatch
from gridkeel_service.solver import Solver, SolverError
from gridkeel_service.store import Store, StoreError

DEADLINE_S = 120.0
PAUSE_AFTER_FAILURE_S = 60.0
logger = logging.getLogger(__name__)


class Bounder:
    """Works on the newest dispatch only: those that come and go while it is busy get no bound."""

    def __init__(self, relaxation: Kind, store: Store, on_bound: Callable[[Dispatch], None]) -> None:
        self.solver: Solver[float | str] = Solver(Bounding(relaxation), DEADLINE_S, background=True)
        self._store, self._on_bound = store, on_bound
        self._waiting: asyncio.Queue[tuple[Dispatch, Network]] = asyncio.Queue(1)

    def offer(self, dispatch: Dispatch, network: Network) -> None:
        if self._waiting.full():
            self._waiting.get_nowait()
        self._waiting.put_nowait((dispatch, network))

    async def run(self) -> None:
        try:
            while True:
                dispatch, network = await self._waiting.get()
                try:
                    await self.solver.ready()
                    bound = await self.solver.solve(network)
                except SolverError as error:
                    await self._attach(with_bound(dispatch, str(error)))
                    await asyncio.sleep(PAUSE_AFTER_FAILURE_S)
                else:
                    await self._attach(with_bound(dispatch, bound))
        finally:
            await self.solver.close()

    async def _attach(self, dispatch: Dispatch) -> None:
        try:
            await asyncio.to_thread(self._store.amend, dispatch)
        except StoreError as error:
            logger.error("the bound of dispatch %d is not recorded: %s", dispatch.id, error)
        self._on_bound(dispatch)
