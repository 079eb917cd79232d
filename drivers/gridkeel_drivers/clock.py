"""A calendar that may run fast, and that two processes can share."""

import time
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Protocol


class TellsTime(Protocol):
    @property
    def speed(self) -> float:
        """Its seconds in one of the monotonic clock's."""

    def now(self) -> datetime:
        """The present moment on this calendar, with its time zone."""


@dataclass(frozen=True)
class Calendar:
    """It shows `start` when the machine's clock shows `epoch`, both in Unix seconds. The default is the real one."""

    start: float = 0.0
    epoch: float = 0.0
    speed: float = 1.0

    def now(self) -> datetime:
        """The present moment on this calendar, in UTC."""
        return datetime.fromtimestamp(self.start + self.speed * (time.time() - self.epoch), UTC)
