"""The forecast in force: the site's own, or a later upload, which is kept beside the history."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from gridkeel.errors import SiteError
from gridkeel.files.text import read_bytes
from gridkeel.forecast import Forecast
from gridkeel.forecast.outlook import Schedule
from gridkeel.forecast.sheet import MAX_BYTES, parse_forecast
from gridkeel.site import Site
from gridkeel.sitefile.study import ratings_kw
from gridkeel.voltvar.window import Study
from gridkeel_service.store import StoreError

DATE_ORDERS = (None, "dmy", "mdy")


@dataclass(frozen=True)
class _Source:
    path: Path
    date_order: str | None

    def stamp(self) -> tuple[int, int] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_mtime_ns, status.st_size


@contextmanager
def _keeping(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(f"the forecast cannot be kept in {path}: {error.strerror}") from error


class Forecasts:
    def __init__(self, site: Site, timed: Study | Schedule, database: Path) -> None:
        self._zone, self._ratings = timed.rules.zone, ratings_kw(site.network)
        self._with_pv = bool(site.study or timed.fixed_pv)
        # The order of day and month that came with an upload is kept in the file's name.
        paths = {order: database.with_suffix(f".forecast-{order or 'iso'}.csv") for order in DATE_ORDERS}
        self._uploads = {order: _Source(path, order) for order, path in paths.items()}
        own = [_Source(site.path.parent / timed.source.file, timed.source.date_order)] if timed.source.file else []
        self._sources = [*own, *self._uploads.values()]
        self._read: object = None
        self.current: Forecast | None = timed.forecast
        self.problem: str | None = None  # with the newest file; the last good forecast stays in force

    def refresh(self) -> bool:
        """Take up the newest file. True if that changed the forecast."""
        stamped = [(stamp, source) for source in self._sources if (stamp := source.stamp())]
        if not stamped or (newest := max(stamped, key=lambda pair: pair[0])) == self._read:
            return False
        self._read, source = newest, newest[1]
        try:
            self.current = self._parse(read_bytes(source.path, MAX_BYTES), str(source.path), source.date_order)
        except SiteError as error:
            self.problem = f"{error.source}: {error.problems[0]}"
            return False
        self.problem = None
        return True

    def stage(self, data: bytes, date_order: str | None) -> Callable[[], None]:
        """Check and save an uploaded CSV, and return the function that puts it in force. Raises `SiteError`."""
        self._parse(data, "forecast", date_order)
        path = self._uploads[date_order].path
        with _keeping(path):
            (draft := path.with_suffix(".part")).write_bytes(data)

        def put_in_force() -> None:
            with _keeping(path):
                draft.replace(path)

        return put_in_force

    def _parse(self, data: bytes, source: str, date_order: str | None) -> Forecast:
        return parse_forecast(data, source, self._zone, self._ratings, date_order, self._with_pv)
