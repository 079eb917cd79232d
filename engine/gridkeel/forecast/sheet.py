"""Forecasts from CSV."""

from collections.abc import Mapping
from zoneinfo import ZoneInfo

from gridkeel.errors import SiteError
from gridkeel.forecast import Forecast

MAX_BYTES = 8 * 2**20


def parse_forecast(
    data: bytes, source: str, zone: ZoneInfo, ratings_kw: Mapping[str, float], date_order: str | None = None
) -> Forecast:
    """Raises `SiteError`."""
    raise SiteError(source, ["cannot be read"])
