"""Load, PV and price over time. Times are aware and kept in UTC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from gridkeel.numerics.arrays import Floats

DAY_S = 86_400
PRICES = ("price", "export_price")


def value_at(name: str, places: Floats, seconds: Floats, values: Floats, period: float | None) -> Floats:
    """A series at the times `places`, from its `values` at `seconds`. A price is stepped, and any other is linear.

    All times are in seconds. With a `period` the series repeats.
    """
    if name not in PRICES:
        return np.asarray(np.interp(places, seconds, values, period=period))
    rows = np.searchsorted(seconds, places + 1e-3) - 1  # before a day's first row, the day before's last one holds
    return values[rows if period else np.maximum(rows, 0)]


@dataclass(frozen=True, eq=False)
class Forecast:
    """Series that are linear between their rows, except that a price holds until the next.

    "load" and "pv" are factors on every load's and PV unit's rating, and "price" is per kWh. A series under an
    element's name is its own factor, and goes before the common one.
    """

    seconds: Floats  # rising: Unix time, or with `daily_in`, local time of day
    series: Mapping[str, Floats]
    daily_in: ZoneInfo | None = None  # it repeats every day, by the clocks of this zone
    gaps: tuple[tuple[float, float], ...] = ()  # open intervals of `seconds` that are too long to be bridged

    def _places(self, times: Sequence[datetime]) -> Floats:
        if self.daily_in is None:
            return np.array([time.timestamp() for time in times])
        local = (time.astimezone(self.daily_in) for time in times)
        return np.array([3600 * time.hour + 60 * time.minute + time.second + time.microsecond / 1e6 for time in local])

    def covers(self, times: Sequence[datetime]) -> list[bool]:
        """For each time, whether it lies within the forecast and outside its gaps."""
        places = self._places(times)
        inside = bool(self.daily_in) | ((places >= self.seconds[0]) & (places <= self.seconds[-1]))
        for start, end in self.gaps:
            inside &= ~((places > start) & (places < end))
        return [bool(flag) for flag in inside]

    def factors(self, names: Sequence[str], common: str, times: Sequence[datetime]) -> Floats | None:
        """The series' values, with a row for each time and a column for each name.

        A name with no series of its own takes the `common` one. None if there is no such series either.
        """
        if any(name not in self.series and common not in self.series for name in names):
            return None
        places, period = self._places(times), DAY_S if self.daily_in else None
        keys = [name if name in self.series else common for name in names]
        found = {key: value_at(key, places, self.seconds, self.series[key], period) for key in set(keys)}
        return np.array([found[key] for key in keys]).reshape(len(names), len(times)).T
