"""Leading or standing by, and what an instance must do to go from one to the other."""

import asyncio
import base64
import logging
from contextlib import suppress

from gridkeel.errors import GridkeelError
from gridkeel_drivers.errors import DriverError
from gridkeel_service.alarms.log import AlarmLog
from gridkeel_service.control_room.mode_and_overrides import Controls
from gridkeel_service.records import Mode
from gridkeel_service.redundancy.election import Leadership
from gridkeel_service.redundancy.standby import Follower, LeaderState
from gridkeel_service.runtime import Runtime
from gridkeel_service.store import Store, StoreError
from gridkeel_service.store.tokens import SERVICE

logger = logging.getLogger(__name__)


class Failover:
    """Moves this instance between leading and standing by. Its caller must hold the control loop's lock."""

    def __init__(self, store: Store, controls: Controls, leadership: Leadership, alarms: AlarmLog) -> None:
        self._store, self._controls, self.leadership = store, controls, leadership
        self._alarms, self._follower = alarms, Follower(store)
        self._led: int | None = None  # its term, until it has followed another
        self._unable: str | None = None  # why it gave way
        self._asked: Mode | None = None  # on its command line, and not yet set
        self.leader_digest: str | None = None

    @property
    def outdated(self) -> bool:
        """Whether it has won or lost the lead since its links were made."""
        return self.leadership.acting_term != self.leadership.term

    async def start_in(self, mode: Mode | None) -> None:
        """Set the mode that the command line asked for.

        That is at once if it leads. Otherwise it is before its first cycle, unless it finds another instance leading.
        """
        self._asked = mode
        if self.leadership.acting_term is not None:
            await self._set_asked_mode()

    def _drop_asked_mode_if_led(self) -> None:
        if self._asked and self.leadership.has_met_leader:
            why = "another instance leads, so set the mode through the API"
            logger.warning("--mode %s is not used: %s", self._asked, why)
            self._asked = None

    async def _set_asked_mode(self) -> None:
        self._drop_asked_mode_if_led()
        if self._asked and self._asked != self._controls.mode:
            await self._controls.set_mode(self._asked, SERVICE, "as it was started")
        self._asked = None

    async def switch_role(self, runtime: Runtime) -> None:
        """Lead or stand by, as the election has it now. If it raises, it is on standby.

        The links are made anew, since another instance may have written to the devices.
        """
        self.leadership.acting_term, self._follower = None, Follower(self._store)
        await runtime.devices.close()
        await runtime.connect(None)
        if (term := self.leadership.term) is None:
            return
        if self._store.lease:
            await asyncio.to_thread(self._store.lease.wait_for_writers)
            await self._carry_over(runtime, term)
            await self._set_asked_mode()
        try:
            await runtime.connect(term)
            if self._store.lease and term != self._led:
                await self._controls.audit(SERVICE, "lead", runtime.digest, term=term, address=self.leadership.address)
        except DriverError as error:
            self._unable = f"this instance cannot lead: {error}"
            await self.leadership.step_down()
            raise
        except StoreError:
            await runtime.devices.close()
            raise
        self.leadership.acting_term, self._led, self._unable, self.leader_digest = term, term, None, None

    async def follow(self, runtime: Runtime) -> LeaderState:
        """Take up what the leader has stored. Raises if it is clear that this instance cannot know."""
        self._drop_asked_mode_if_led()
        if self.leadership.problem or self.leadership.lapsed:
            raise StoreError(self.leadership.problem or "the lease could not be renewed in time")
        if self._unable and self.leadership.leader is None:
            raise GridkeelError(self._unable)
        await runtime.problem.ready()
        leader = await asyncio.to_thread(self._follower.poll)
        self._controls.adopt(leader.controls)
        self._alarms.adopt(*leader.alarms)
        self.leader_digest, self._led = leader.site or self.leader_digest, None
        return leader

    async def _carry_over(self, runtime: Runtime, term: int) -> None:
        journal = self._store.journal
        await self._controls.reload()  # in the same term too: a command that seemed to fail may have gone in
        await self._controls.drop_invalid_overrides(runtime.site.network)
        if term == self._led:
            return  # its own alarms are the newer
        self._alarms.adopt(*await asyncio.to_thread(journal.alarm_state))
        if (timed := runtime.timed) and (upload := await asyncio.to_thread(journal.forecast)):
            with suppress(GridkeelError):  # the forecast's own alarms will show it
                data = base64.b64decode(upload["data"])
                put_in_force = await asyncio.to_thread(timed.forecasts.stage, data, upload["date_order"])
                await asyncio.to_thread(put_in_force)
