"""The two places where a store can be: a SQLite file, or a schema of a PostgreSQL database."""

import hashlib
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import platformdirs
import sqlalchemy as sa
from pydantic_core import to_json

from gridkeel.errors import GridkeelError

URL_ENV = "GRIDKEEL_DATABASE_URL"
BUSY_TIMEOUT_S = 2.0
# A peer that is frozen or cut off must not keep a lock, and a server that is out of reach must not keep us waiting.
_LIMITS = "-c statement_timeout=10s -c lock_timeout=4s -c idle_in_transaction_session_timeout=3s"
_PATIENCE = {"connect_timeout": 2, "tcp_user_timeout": 3000, "keepalives_idle": 1, "keepalives_interval": 1}


class StoreError(GridkeelError):
    """The history cannot be read or written."""


@dataclass(frozen=True)
class Location:
    """With a `url` the store is in PostgreSQL, and `path` only names it and places the files that go beside it."""

    path: Path
    url: sa.URL | None = field(default=None, repr=False)

    @property
    def schema(self) -> str:
        """PostgreSQL cuts a name short at 63 bytes."""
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
    return Path(os.environ.get("GRIDKEEL_DATA_DIR") or platformdirs.user_data_dir("gridkeel", appauthor=False))


def file_name(site_name: str) -> str:
    """A name that is safe on every file system, and distinct for every site name."""
    plain = re.sub(r"[^a-z0-9_-]", "_", site_name.lower())
    return f"history-{plain}{'' if plain == site_name else '-' + _short_digest(site_name)}.sqlite"


def location_of(site_name: str) -> Location:
    """As the environment has it."""
    path, given = data_dir() / file_name(site_name), os.environ.get(URL_ENV, "").strip()
    if not given:
        return Location(path)
    try:
        url = sa.make_url(given)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    if url is None or url.get_backend_name() not in ("postgresql", "postgres"):
        raise GridkeelError(f"{URL_ENV} must look like postgresql://USER:PASSWORD@HOST:5432/DATABASE, or be unset")
    return Location(path, url.set(drivername="postgresql+psycopg"))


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
    # No limit on connections: the cycle must never wait for readers to give one back.
    common: dict[str, Any] = {"json_serializer": _json, "max_overflow": -1}
    if location.url is None:
        url = sa.URL.create("sqlite", database=str(location.path))
        engine = sa.create_engine(url, connect_args={"timeout": BUSY_TIMEOUT_S}, **common)
        sa.event.listen(engine, "connect", _configure_sqlite)
        sa.event.listen(engine, "begin", _begin_sqlite)
        return engine
    arguments = {key: value for key, value in _PATIENCE.items() if key not in location.url.query}
    options = f'{_LIMITS} -c search_path="{location.schema}"'
    try:
        return sa.create_engine(
            location.url, connect_args={**arguments, "options": options}, pool_pre_ping=True, **common
        )
    except ImportError as error:
        raise GridkeelError("PostgreSQL needs gridkeel's extra `postgres`: pip install '.[postgres]'") from error
