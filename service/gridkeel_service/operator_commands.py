"""The operator's commands. None of them writes to a device: they change what the cycle does, or run one."""

import asyncio
from collections.abc import Awaitable
from contextlib import suppress
from typing import TypeVar

from gridkeel.errors import GridkeelError, SiteError, quoted
from gridkeel.opf.overrides import Override, check_override
from gridkeel.result import Result
from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.wiring import Wiring, load_wiring
from gridkeel_service.alarms.log import AlarmLog
from gridkeel_service.control_room.mode_and_overrides import OverrideInForce
from gridkeel_service.cycle.stage_types import Approval
from gridkeel_service.loop import ADVICE_S, ControlLoop
from gridkeel_service.records import Dispatch, Mode
from gridkeel_service.runtime import Runtime, SharedParts
from gridkeel_service.store import StoreError
from gridkeel_service.store.forecasts import Forecasts
from gridkeel_service.store.journal import LoggedAlarm
from gridkeel_service.store.tokens import SERVICE

T = TypeVar("T")


class RefusedError(GridkeelError):
    """The command makes sense, and cannot be carried out now. `result` has the checks, if it got as far as those."""

    def __init__(self, reason: str, result: Result | None = None) -> None:
        super().__init__(reason)
        self.result = result


class NotFoundError(GridkeelError):
    """The command names an override, an alarm or a dispatch that is not there."""


class OperatorCommands:
    def __init__(self, loop: ControlLoop, alarms: AlarmLog, shared: SharedParts) -> None:
        self._loop, self._alarms, self._shared, self._controls = loop, alarms, shared, shared.controls
        self._reloading, self._uploading = asyncio.Lock(), asyncio.Lock()

    async def audited(self, actor: str, action: str, subject: str, command: Awaitable[T], **asked: object) -> T:
        """Carry out a command. It makes its own entry if it succeeds, and gets one here if it does not."""
        try:
            return await command
        except StoreError:
            raise
        except GridkeelError as error:
            await self._controls.audit(actor, action, subject, True, **asked, why=str(error)[:2000])
            raise

    async def set_mode(self, mode: Mode, actor: str, reason: str | None) -> None:
        """Change the mode. It does not wait for the loop's lock, so that it stops a cycle that has yet to write."""
        await self._controls.set_mode(mode, actor, reason)
        self._loop.withdraw_advice()

    async def dispatch_now(self, actor: str) -> Dispatch:
        """Run a cycle under the present mode, and return its record."""
        await self._controls.audit(actor, "dispatch")
        return await self._loop.step()

    async def approve(self, number: int, actor: str) -> Dispatch:
        """Run a cycle that verifies and writes the advice of dispatch `number`. Raises `RefusedError` if it cannot."""
        async with self._loop.lock:
            self._must_lead()
            if self._controls.mode != "advise":
                raise RefusedError(f"the mode is {self._controls.mode}, and only in advise is there advice to approve")
            given = self._loop.advice.pop(number, None)
            if given is None or given.overrides != self._controls.in_force:
                why = f"it was no advice, is over {ADVICE_S / 60:g} minutes old, or the controls have changed since"
                raise RefusedError(f"dispatch {number} cannot be approved ({why}): approve the latest")
            await self._controls.audit(actor, "approve", str(number))
            dispatch = await self._loop.cycle(Approval(number, actor, given.proposals))
            if not dispatch.applied:
                raise RefusedError(dispatch.reason or dispatch.status, dispatch)
            return dispatch

    async def override(self, unit: str, override: Override, actor: str, reason: str, seconds: float) -> OverrideInForce:
        """Override a unit for this many seconds, and run a cycle.

        It is tried on fresh measurements first, together with the other overrides. Raises `RefusedError` if that fails.
        """
        async with self._loop.lock:
            self._must_lead()
            check_override(self._loop.runtime.site.network, unit, override)
            trial = await self._loop.runtime.cycle.try_overrides(self._controls.in_force | {unit: override}, unit)
            if trial.status != "accepted":
                raise RefusedError(trial.reason or trial.status, trial)
            in_force = await self._controls.override(unit, override, actor, reason, seconds)
            self._loop.withdraw_advice()
            await self._loop.cycle()
            return in_force

    async def end_override(self, unit: str, actor: str) -> None:
        """Give a unit back to the dispatch from the next cycle on. Raises `NotFoundError` if it has no override."""
        async with self._loop.lock:
            self._must_lead()
            if unit not in self._controls.overrides:
                raise NotFoundError(f"{quoted(unit)} has no override")
            await self._controls.end_override(unit, actor)
            self._loop.withdraw_advice()

    async def acknowledge(self, number: int, actor: str) -> LoggedAlarm:
        """The open alarm with this id, acknowledged. Raises `NotFoundError` if there is none."""
        if (alarm := self._alarms.find(number)) is None:
            raise NotFoundError(f"there is no open alarm {number}")
        if not alarm.acknowledged:
            await self._controls.audit(actor, "acknowledge", str(number), message=alarm.message)
        return await self._alarms.acknowledge(alarm, actor)

    async def upload(self, forecasts: Forecasts, data: bytes, date_order: str | None, actor: str) -> None:
        """Check a CSV forecast, audit it, and then put it in force. Raises `SiteError` if it cannot be read."""
        async with self._uploading:
            put_in_force = await asyncio.to_thread(forecasts.stage, data, date_order)
            if self._shared.store.lease:
                await self._controls.share_forecast(actor, data, date_order)
            else:
                await self._controls.audit(actor, "forecast", bytes=len(data))
            await asyncio.to_thread(put_in_force)

    async def drop_invalid_overrides(self) -> None:
        """On the leader, end the overrides that do not fit the site as it is now."""
        if self._loop.term is not None:
            await self._controls.drop_invalid_overrides(self._loop.runtime.site.network)

    async def follow_reloads(self) -> None:
        """On standby, reload whenever the leader's site differs, so as to take over with the same one."""
        tried = None
        while await self._loop.next_cycle():
            runtime, wanted = self._loop.runtime, self._loop.failover.leader_digest
            if self._loop.term is None and wanted not in (None, runtime.digest):
                with suppress(GridkeelError, OSError):
                    # Its own copy of the file may be changed only later.
                    if (attempt := (wanted, (await asyncio.to_thread(runtime.site.path.stat)).st_mtime_ns)) != tried:
                        tried = attempt
                        await self.audited(SERVICE, "reload", "", self.reload(SERVICE))

    def _must_lead(self) -> None:
        """The lease may have run out while a command waited for its turn."""
        if not self._loop.failover.leadership.leads:
            raise StoreError("this instance no longer leads: try again in a few seconds")

    async def reload(self, actor: str) -> None:
        """Read the site file again, and run a cycle on it.

        The old site goes on cycling until the new one's solver is ready, and for good if anything fails.
        """
        async with self._reloading:
            old = self._loop.runtime
            new = Runtime(await asyncio.to_thread(_read_again, old.wiring), self._shared)
            try:
                await new.start()
                await new.problem.ready()
                async with self._loop.lock:
                    await self._controls.audit(actor, "reload", new.digest, was=old.digest)
                    await _hand_over(old, new, self._loop.term)
                    self._loop.runtime, self._loop.results = new, None
                    self._loop.withdraw_advice()
                    await self.drop_invalid_overrides()
            finally:
                await (old if self._loop.runtime is new else new).close()
        await self._loop.step()


def _read_again(running: Wiring) -> Wiring:
    wiring = load_wiring(running.site.path)
    if wiring.site.name != running.site.name:
        reason = f"name: it names the history, so it must stay {quoted(running.site.name)}: restart to change it"
        raise SiteError(str(running.site.path), [reason])
    return wiring.on_loopback(running.first_port) if running.first_port else wiring


async def _hand_over(old: Runtime, new: Runtime, term: int | None) -> None:
    if (old.wiring.devices, old.wiring.elements) == (new.wiring.devices, new.wiring.elements):
        await new.connect(term, old.devices)
        return
    await old.devices.close()  # the new one may listen on the same ports
    try:
        await new.connect(term)
    except DriverError as error:
        await old.connect(term)
        raise SiteError(str(new.site.path), [str(error)]) from error
