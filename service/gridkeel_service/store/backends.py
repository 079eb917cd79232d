"""The two places where a store can be: a SQLite file, or a schema of a PostgreSQL database."""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import platformdirs
import sqlalchemy as sa
from pydantic_core import to_json

from gridkeel.errors import GridkeelError

URL_ENV = "GRIDKEEL_DATABASE_URL"
BUSY_TIMEOUT_S = 2.0


class StoreError(GridkeelError):
    """The history cannot be read or written."""


@dataclass(frozen=True)
class Location:
    """Where a store is. With a `url` it is in PostgreSQL, and `path` only names it and places the files beside it."""

    path: Path
    url: sa.URL | None = field(default=None, repr=False)

    @property
    def schema(self) -> str:
        """The name of its PostgreSQL schema, shortened to fit that database's limit of 63 bytes."""
        name = self.path.stem.removeprefix("history-")
        return f"gridkeel_{name if len(name) <= 54 else name[:45] + '-' + _short_digest(name)}"

    def __str__(self) -> str:
        """Without the password."""
        if self.url is None:
            return str(self.path)
        return f"PostgreSQL at {self.url.host or 'its socket'}, database {self.url.database}, schema {self.schema}"


def _short_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:8]


def data_dir() -> Path:
    """The folder for histories: GRIDKEEL_DATA_DIR, or else the user's data folder."""
    return Path(os.environ.get("GRIDKEEL_DATA_DIR") or platformdirs.user_data_dir("gridkeel", appauthor=False))


def file_name(site_name: str) -> str:
    """The name of a site's SQLite file. It is safe on every file system, and distinct for every site name."""
    plain = re.sub(r"[^a-z0-9_-]", "_", site_name.lower())
    return f"history-{plain}{'' if plain == site_name else '-' + _short_digest(site_name)}.sqlite"


def location_of(site_name: str) -> Location:
    """Where this site's store is, by GRIDKEEL_DATA_DIR and GRIDKEEL_DATABASE_URL."""
    return Location(data_dir() / file_name(site_name), database_url())


def database_url() -> sa.URL | None:
    """The PostgreSQL URL in the environment, if there is one. Raises `GridkeelError` if it is malformed."""
    if not (given := os.environ.get(URL_ENV, "").strip()):
        return None
    try:
        url = sa.make_url(given)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    if given.count("@") > 1:  # part of the password would be taken for the host, and shown in messages
        raise GridkeelError(f"{URL_ENV} has more than one @: in a user's name or a password, write it as %40")
    if url is None or url.get_backend_name() not in ("postgresql", "postgres"):
        raise GridkeelError(f"{URL_ENV} must look like postgresql://USER:PASSWORD@HOST:5432/DATABASE, or be unset")
    return url.set(drivername="postgresql+psycopg")


def _json(value: object) -> str:
    """JSON has no NaN, and PostgreSQL insists on that."""
    return to_json(value, inf_nan_mode="strings", fallback=str).decode()


def _configure_sqlite(connection: Any, _: object) -> None:
    connection.isolation_level = None  # the driver's own transactions leave schema changes out
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA synchronous = FULL")  # a record must outlive a power cut, since a write follows it
    connection.execute("PRAGMA foreign_keys = ON")


def _begin_sqlite(connection: sa.Connection) -> None:
    # A transaction that has read cannot wait for its turn to write, so a writer takes its turn first.
    connection.exec_driver_sql("BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN")


def engine_for(location: Location) -> sa.Engine:
    """The SQLAlchemy engine for this location. It connects only on use."""
    # No limit on connections: the cycle must never wait for readers to give one back.
    common: dict[str, Any] = {"json_serializer": _json, "max_overflow": -1}
    if location.url is None:
        url = sa.URL.create("sqlite", database=str(location.path))
        engine = sa.create_engine(url, connect_args={"timeout": BUSY_TIMEOUT_S}, **common)
        sa.event.listen(engine, "connect", _configure_sqlite)
        sa.event.listen(engine, "begin", _begin_sqlite)
        return engine
    try:
        from gridkeel_service.store.postgresql import postgresql_engine
    except ImportError as error:
        raise GridkeelError("PostgreSQL needs gridkeel's extra `postgres`: pip install '.[postgres]'") from error
    try:
        return postgresql_engine(location.url, location.schema, **common)
    except sa.exc.ArgumentError:
        raise GridkeelError(f"{URL_ENV}: its hosts and ports do not match up") from None


@contextmanager
def as_store_error(location: Location) -> Iterator[None]:
    """Turn an error of the database inside the block into a `StoreError` that names the location."""
    try:
        yield
    except sa.exc.SQLAlchemyError as error:
        why = str(getattr(error, "orig", error)).strip().partition("\n")[0]
        raise StoreError(f"the history in {location} cannot be used: {why}") from error
