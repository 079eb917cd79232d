"""The connection to the store, and bringing its tables up to date."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.util import CommandError

from gridkeel.errors import GridkeelError

BUSY_TIMEOUT_S = 2.0


class StoreError(GridkeelError):
    """The history cannot be read or written."""


def _configure(connection: Any, _: object) -> None:
    connection.isolation_level = None  # the driver's own transactions leave schema changes out
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA foreign_keys = ON")


def _begin(connection: sa.Connection) -> None:
    # A transaction that has read cannot wait for its turn to write, so a writer takes its turn first.
    connection.exec_driver_sql("BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN")


class Database:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StoreError(f"cannot make {path.parent}: {error.strerror} (set GRIDKEEL_DATA_DIR)") from error
        self._engine = sa.create_engine(
            sa.URL.create("sqlite", database=str(path)),
            connect_args={"timeout": BUSY_TIMEOUT_S},
            json_serializer=partial(json.dumps, separators=(",", ":"), default=str),
            max_overflow=-1,  # the cycle must never wait for readers to give back a connection
        )
        sa.event.listen(self._engine, "connect", _configure)
        sa.event.listen(self._engine, "begin", _begin)
        self._writer = self._engine.execution_options(writes=True)
        try:
            self._upgrade()
        except StoreError as error:
            self.close()
            raise StoreError(f"{error} (mend or move the file, or set GRIDKEEL_DATA_DIR)") from error
        except GridkeelError:
            self.close()
            raise

    @contextmanager
    def transaction(self, *, writes: bool = False) -> Iterator[sa.Connection]:
        try:
            with (self._writer if writes else self._engine).begin() as connection:
                yield connection
        except sa.exc.SQLAlchemyError as error:
            raise StoreError(f"the history in {self.path} cannot be used: {getattr(error, 'orig', error)}") from error

    def rows(self, query: Any) -> list[Any]:
        with self.transaction() as connection:
            return list(connection.execute(query))

    def close(self) -> None:
        self._engine.dispose()

    def _upgrade(self) -> None:
        with self.transaction(writes=True) as connection:
            config = Config(attributes={"connection": connection})
            config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
            try:
                command.upgrade(config, "head")
            except CommandError as error:
                raise GridkeelError(f"{self.path} was written by a later release: upgrade gridkeel") from error
