"""Lyapunov functions for the transient margin, found beside the control loop and kept for each topology."""

import asyncio
import logging
from collections.abc import Callable

from gridkeel.margins.transient import Transient
from gridkeel.network.model import Network
from gridkeel.site import Site
from gridkeel.transient.certificate import Candidate
from gridkeel.transient.swing import sources
from gridkeel_service.workers.jobs import LyapunovJob
from gridkeel_service.workers.solver import Solver, SolverError

DEADLINE_S = 1800.0
PAUSE_S = 20.0  # between two searches for one topology
logger = logging.getLogger(__name__)


class Certifier:
    def __init__(self, site: Site, margin: Transient, monotonic: Callable[[], float]) -> None:
        self.solver: Solver[tuple[Candidate, ...]] = Solver(LyapunovJob(site), DEADLINE_S, background=True)
        self.margin, self._now = margin, monotonic
        self.waiting: asyncio.Queue[Network] = asyncio.Queue()
        self._busy: set[object] = set()
        self._ended: dict[object, float] = {}

    def offer(self, network: Network) -> bool:
        """Ask for functions that suit this network. True if a search for its topology is under way."""
        topology, now = sources(network).topology, self._now()
        self._ended = {key: then for key, then in self._ended.items() if now - then < PAUSE_S}
        if topology not in self._busy and topology not in self._ended:
            self._busy.add(topology)
            self.waiting.put_nowait(network)
        return topology in self._busy

    async def run(self) -> None:
        """Search for each network that is offered, and put what is found in the margin's cache, until cancelled."""
        while True:
            network = await self.waiting.get()
            try:
                self.margin.certificates.put(await self.solver.start_and_solve(network))
            except SolverError as error:
                logger.error("the search for a Lyapunov function failed: %s", error)
            self._busy.remove(topology := sources(network).topology)
            self._ended[topology] = self._now()
            self.waiting.task_done()
