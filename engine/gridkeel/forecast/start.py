"""Where a window that is solved on request begins."""

from datetime import UTC, datetime, time

from gridkeel.forecast import Forecast
from gridkeel.schema.voltvar import Timeline

ANY_DAY = (2001, 6, 21)  # a daily profile needs a date, and one with no change of clocks


def first_start(rules: Timeline, forecast: Forecast | None) -> datetime:
    """The site's `start` in its own zone, or else the forecast's first time. A time of day is on its first day."""
    start, zone = rules.start, rules.zone
    begins = datetime(*ANY_DAY, tzinfo=zone)
    if forecast and forecast.daily_in is None:
        begins = datetime.fromtimestamp(forecast.seconds[0], zone)
    if isinstance(start, time):
        return datetime.combine(begins.date(), start, start.tzinfo or zone).astimezone(zone)
    return begins if start is None else start.replace(tzinfo=start.tzinfo or zone).astimezone(UTC).astimezone(zone)
