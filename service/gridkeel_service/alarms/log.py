"""From what each cycle finds wrong to alarms that raise, clear and are acknowledged, without a flood."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime

from gridkeel_service.records import HELD, Alarm, Dispatch, summarise
from gridkeel_service.store import StoreError
from gridkeel_service.store.journal import Journal, LoggedAlarm

QUIET_CYCLES = 3  # before an alarm clears
TROUBLED_CYCLES = 2  # in a row, before that is an alarm
MOST_OF_A_KIND = 5  # more at once make a single alarm
MOST_OPEN = 200  # past this, the oldest that have cleared are closed unacknowledged


def _grouped(found: Sequence[Alarm]) -> Iterator[Alarm]:
    for kind in dict.fromkeys(alarm.kind for alarm in found):
        own = list({alarm.subject: alarm for alarm in found if alarm.kind == kind}.values())
        if len(own) > MOST_OF_A_KIND:
            yield Alarm(kind=kind, subject="(several)", message=summarise([alarm.message for alarm in own]))
        else:
            yield from own


class AlarmLog:
    """The open alarms. They are kept in memory, so that it works while the store is out and catches up later."""

    def __init__(self, journal: Journal) -> None:
        self._journal, self._saving = journal, asyncio.Lock()
        self.open: dict[tuple[str, str], LoggedAlarm] = {}
        self._last_id = 0
        self._quiet: dict[tuple[str, str], int] = {}
        self._troubled = 0
        self._unsaved: dict[int, LoggedAlarm] = {}
        self.listeners: list[Callable[[LoggedAlarm], None]] = []
        self.adopt(*journal.alarm_state())

    def adopt(self, stored: Sequence[LoggedAlarm], last_id: int) -> None:
        """Replace the open alarms, saved or not, by those that an earlier run or the other instance has stored."""
        self.open, self._last_id = {(alarm.kind, alarm.subject): alarm for alarm in stored}, last_id
        self._unsaved = {}

    async def observe(self, dispatch: Dispatch, save: bool = True) -> None:
        """Raise, update and clear alarms from one cycle's record. With `save`, put the changes in the store."""
        now = datetime.now(UTC)
        wrong = _grouped([*dispatch.alarms, *self._of_cycle(dispatch)])
        found = {(alarm.kind, alarm.subject): alarm for alarm in wrong}
        for key, alarm in found.items():
            self._quiet[key] = 0
            if (known := self.open.get(key)) is None:
                self._last_id += 1
                self._keep(LoggedAlarm(id=self._last_id, raised=now, first_message=alarm.message, **dict(alarm)))
            elif known.cleared:  # one that comes and goes stays one alarm
                again = {"message": alarm.message, "cleared": None, "times": known.times + 1}
                self._keep(known.model_copy(update=again))
            else:
                self.open[key] = known.model_copy(update={"message": alarm.message})
        # A cycle that failed before it read the plant found nothing wrong only because it did not look.
        blind = dispatch.status == "failed" and dispatch.id and "read" not in dispatch.stage_seconds
        absent = [pair for pair in self.open.items() if pair[0] not in found and not pair[1].cleared]
        for key, known in [] if blind else absent:
            self._quiet[key] = self._quiet.get(key, 0) + 1
            if self._quiet[key] >= QUIET_CYCLES:
                del self._quiet[key]
                self._keep(known.model_copy(update={"cleared": now}))
        for known in [alarm for alarm in self.open.values() if alarm.cleared][: max(0, len(self.open) - MOST_OPEN)]:
            self._keep(known.model_copy(update={"acknowledged": now}))
        if save:
            await self._save()

    def find(self, number: int) -> LoggedAlarm | None:
        """The open alarm with this id, if there is one."""
        return next((alarm for alarm in self.open.values() if alarm.id == number), None)

    async def acknowledge(self, alarm: LoggedAlarm, actor: str) -> LoggedAlarm:
        """The alarm, acknowledged by `actor` unless someone has done so already."""
        alarm = self.find(alarm.id) or alarm
        if not alarm.acknowledged:
            self._keep(alarm := alarm.model_copy(update={"acknowledged": datetime.now(UTC), "acknowledged_by": actor}))
            await self._save()
        return alarm

    def _of_cycle(self, dispatch: Dispatch) -> Iterator[Alarm]:
        # In hold nothing is dispatched, and settings that have drifted just over a limit are no news.
        fine = dispatch.status == "rejected" and dispatch.mode == "hold"
        fine |= dispatch.status == "accepted" and not dispatch.reason
        # The nearest dispatch has an alarm of its own.
        fine |= bool(dispatch.nearest and dispatch.as_intended and HELD not in (dispatch.reason or ""))
        self._troubled = 0 if fine else self._troubled + 1
        if dispatch.id and (self._troubled >= TROUBLED_CYCLES or dispatch.write == "unconfirmed"):
            yield Alarm(kind="cycle", subject="dispatch", message=dispatch.reason or dispatch.status)

    def _keep(self, alarm: LoggedAlarm) -> None:
        self.open[alarm.kind, alarm.subject] = self._unsaved[alarm.id] = alarm
        if alarm.closed:
            del self.open[alarm.kind, alarm.subject]
        for listen in self.listeners:
            listen(alarm)

    async def _save(self) -> None:
        async with self._saving:
            if changed := dict(self._unsaved):
                with suppress(StoreError):
                    await asyncio.to_thread(self._journal.keep_alarms, changed.values())
                    self._unsaved = {k: alarm for k, alarm in self._unsaved.items() if changed.get(k) is not alarm}
