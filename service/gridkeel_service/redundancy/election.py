"""Which instance may write. On SQLite it is the one that holds the lock file; on PostgreSQL, the lease.

The leader stops writing VALID_S after it began its last renewal. A standby takes over only when it has seen no
renewal for TAKEOVER_S. Each measures on its own monotonic clock, so the two never overlap.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress

import filelock

from gridkeel.errors import GridkeelError
from gridkeel_drivers.errors import LinkError
from gridkeel_service.store import Store, StoreError
from gridkeel_service.store.lease import Lease, LeaseState
from gridkeel_service.system.processes import in_background

RENEW_S, VALID_S, TAKEOVER_S = 0.4, 3.0, 5.0


def _now() -> float:
    """Linux's ordinary monotonic clock stands still while the machine is suspended."""
    return time.clock_gettime(clock) if (clock := getattr(time, "CLOCK_BOOTTIME", None)) else time.monotonic()


class Leadership:
    """This instance's right to write. This base class is for a service that is alone, and so always has it."""

    def __init__(self, address: str = "") -> None:
        self.address = address
        self.acting_term: int | None = None  # the term for which it has taken up the controls and opened its links
        self.leader: str | None = None  # another instance's address, while that one leads
        self.problem: str | None = None  # why nobody is known to lead
        self.has_met_leader = False  # the address in the lease may be a dead one's, so this is once it has been renewed
        self.healthy: Callable[[], bool] = lambda: True  # a leader that is not healthy lets its lease run out

    @property
    def term(self) -> int | None:
        """The number of its term while this instance may write, and otherwise None."""
        return 0

    @property
    def leads(self) -> bool:
        """Whether it may write, and has taken up the controls and links for this term."""
        return self.acting_term is not None and self.acting_term == self.term

    async def step_down(self) -> None:
        """Let another lead, if there is one."""

    @property
    def lapsed(self) -> bool:
        """Whether its term has run out, with nobody else known to have taken over."""
        return False

    def permit(self, term: int | None) -> Callable[[], None]:
        """A check that raises `LinkError` once this term is over. The links call it just before each write leaves."""

        def check() -> None:
            if term is None or self.term != term:
                raise LinkError("this instance no longer leads")

        return check


class _Elected(Leadership):
    def __init__(self, lease: Lease, address: str) -> None:
        super().__init__(address)
        self._lease, self._holdoff_until = lease, -math.inf
        self._valid: tuple[int | None, float] = None, -math.inf  # the term, and until when
        self._seen: tuple[LeaseState | None, float] = None, 0.0  # and since when
        self.thread = ThreadPoolExecutor(1)  # of its own, so that no query or stage can make it wait

    @property
    def term(self) -> int | None:
        term, until = self._valid
        return term if _now() < until else None

    @property
    def lapsed(self) -> bool:
        return self._lease.term is not None and self.term is None

    async def run(self) -> None:
        while True:
            await asyncio.sleep(RENEW_S)
            if self.healthy():  # asked on the event loop, so that a hung one loses the lease too
                await self.run_round()

    async def run_round(self) -> None:
        try:
            await asyncio.get_running_loop().run_in_executor(self.thread, self._round)
            self.problem = None
        except StoreError as error:
            # The leader may have been shut out too, and gets its full time to come back.
            self.problem, self._seen = str(error), (None, 0.0)

    async def step_down(self) -> None:
        """Free the lease, so that the standby need not wait, and do not take it again for TAKEOVER_S."""
        self._valid, self._holdoff_until = (None, -math.inf), _now() + TAKEOVER_S
        with suppress(StoreError, TimeoutError):
            await asyncio.wait_for(asyncio.get_running_loop().run_in_executor(self.thread, self._release), VALID_S)

    def _release(self) -> None:
        self._valid = None, -math.inf  # a renewal may have been under way
        self._lease.release()

    def _round(self) -> None:
        began = _now()
        if self._lease.term is None or not self._lease.renew():
            self._valid, seen = (None, -math.inf), self._lease.read()
            if seen != self._seen[0]:
                self.has_met_leader |= self._seen[0] is not None and seen.address not in (None, self.address)
                self._seen = seen, _now()
            self.leader = seen.address if seen.address != self.address else None
            if seen.address is not None and began - self._seen[1] < TAKEOVER_S:
                return
            if began < self._holdoff_until or not self._lease.take(seen, self.address):
                return
        self._valid, self.leader = (self._lease.term, began + VALID_S), None


@asynccontextmanager
async def run_election(store: Store, address: str) -> AsyncIterator[Leadership]:
    """Hold the lock file, or compete for the lease, during the block. `address` is the URL of this instance's API."""
    if store.lease is None:
        lock = filelock.FileLock(store.path.with_suffix(".lock"), timeout=1, thread_local=False)
        try:
            await asyncio.to_thread(lock.acquire)
        except filelock.Timeout:
            way_out = "stop it, or give both a PostgreSQL URL to run them as leader and standby"
            raise GridkeelError(f"another service is running on {store.path}: {way_out}") from None
        except OSError as error:
            raise StoreError(f"cannot lock {lock.lock_file}: {error.strerror}") from error
        try:
            yield Leadership()
        finally:
            lock.release()
        return
    elected = _Elected(store.lease, address)
    try:
        await elected.run_round()
        async with in_background(elected.run()):
            yield elected
    finally:
        await elected.step_down()
        elected.thread.shutdown(wait=False)
