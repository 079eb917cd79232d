"""The time of day for control, which a step of the wall clock leaves alone."""

import time
from collections.abc import Iterator
from datetime import UTC, datetime

from gridkeel_service.records import Alarm

SLEW = 5e-4  # the most that it runs fast or slow to follow the wall clock, as NTP does
APART_S = 5.0


class SteadyCalendar:
    """A calendar that starts from the wall clock, and then runs on the monotonic one."""

    speed = 1.0

    def __init__(self) -> None:
        self._time, self._then = time.time(), time.monotonic()

    def now(self) -> datetime:
        """The time in UTC, slewed towards the wall clock by at most SLEW of the time since the last call."""
        elapsed, self._then = (now := time.monotonic()) - self._then, now
        behind = time.time() - self._time - elapsed
        self._time += elapsed + max(-SLEW * elapsed, min(behind, SLEW * elapsed))
        return datetime.fromtimestamp(self._time, UTC)

    def alarms(self) -> Iterator[Alarm]:
        """An alarm if the wall clock is more than APART_S seconds from this one."""
        if abs(apart := time.time() - self.now().timestamp()) > APART_S:
            message = f"the wall clock has stepped by {apart:+.0f} s, which is ignored: if it is right, restart"
            yield Alarm(kind="clock", subject="wall clock", message=message)
