"""What a standby shows: the leader's latest cycles, from the store. It sends nothing to any device."""

import time
from dataclasses import dataclass
from typing import Any

from gridkeel_drivers.fleet import Reading, Snapshot
from gridkeel_service.records import Dispatch
from gridkeel_service.store import Store
from gridkeel_service.store.journal import LoggedAlarm

FOLLOW_S = 0.25


@dataclass(frozen=True)
class LeaderState:
    """What the leader has stored. `changed` is whether any of it is new since the last poll."""

    controls: dict[str, Any]
    alarms: tuple[list[LoggedAlarm], int]
    cycles: list[tuple[Dispatch, float]]  # oldest first, each with the earliest that it can have begun
    snapshot: Snapshot | None  # of the last of them that read the plant
    site: str | None  # the leader's digest
    changed: bool


class Follower:
    def __init__(self, store: Store) -> None:
        self._store, self._after, self._looked = store, 0, 0.0
        self._newest: Dispatch | None = None
        self._newest_began = 0.0
        self._journalled: object = None

    def poll(self) -> LeaderState:
        """The leader's controls and alarms, and its cycles since the last call. It blocks.

        A record is amended after it is added, so the newest is read again until another follows it.
        """
        history, journal, looking = self._store.history, self._store.journal, time.monotonic()
        found = [own for own in history.since(self._after) if own != self._newest]
        if not self._after and (applied := history.last_applied()) and applied.id not in {own.id for own in found}:
            found.insert(0, applied)
        # At first only the wall clocks can say how old they are.
        began = [self._looked - own.seconds if self._after else looking - _age_s(own) for own in found]
        if found and found[0].id == self._after:  # an amendment must not make its settings last longer
            began[0] = self._newest_began
        inputs = next((kept for own in found[::-1] if (kept := history.inputs(own.id)) and kept.readings), None)
        snapshot = None
        if inputs:
            readings = {signal: Reading(*reading) for signal, reading in inputs.readings.items()}
            snapshot = Snapshot(max(reading.time for reading in readings.values()), readings, inputs.faults)
        site = history.site_of(found[-1].id) if found else None
        journalled = journal.controls(), journal.alarm_state()
        changed = bool(found) or journalled != self._journalled
        if found:
            self._after, self._newest, self._newest_began = found[-1].id, found[-1], began[-1]
        self._looked, self._journalled = looking, journalled
        return LeaderState(*journalled, list(zip(found, began, strict=True)), snapshot, site, changed)


def _age_s(dispatch: Dispatch) -> float:
    return abs(time.time() - dispatch.time.timestamp()) + dispatch.seconds
