"""A smaller case with the same loss."""

from collections.abc import Callable
from dataclasses import replace

from benchmarks.paired.generator import Case

AFTER_TRIP_S = 3.0  # longer than any relay's delay, so that droop alone is seen to survive the same event


def shrunk(case: Case, trip_s: float, lost_at: Callable[[Case], float | None]) -> Case:
    """Drop events and end the run sooner, for as long as `lost_at` gives the time of a loss."""

    def attempt(events: list[dict]) -> bool:
        nonlocal case, trip_s
        end_s = round(min(case.scenario["duration_s"], trip_s + AFTER_TRIP_S), 1)
        changes = {"event": [event for event in events if event["at_s"] < end_s], "duration_s": end_s}
        smaller = replace(case, scenario=case.scenario | changes)
        if smaller == case or (found := lost_at(smaller)) is None:
            return False
        case, trip_s = smaller, found
        return True

    while True:
        events = case.scenario["event"]
        fewer = (events[:k] + events[k + 1 :] for k in reversed(range(len(events))))
        if not any(map(attempt, [events, *fewer])):
            return case
