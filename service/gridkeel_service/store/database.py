"""The connection to the store, and bringing its tables up to date."""

import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from alembic.util import CommandError

from gridkeel.errors import GridkeelError
from gridkeel_service.store.backends import URL_ENV, Location, StoreError, as_store_error, engine_for

MIGRATION_S = 600


class Database:
    def __init__(self, location: Location) -> None:
        self.location, self.shared, folder = location, location.url is not None, location.path.parent
        self.fence: Callable[[sa.Connection], None] = lambda connection: None  # raises unless this is the leader
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StoreError(f"cannot make {folder}: {error.strerror} (set GRIDKEEL_DATA_DIR)") from error
        self._engine = engine_for(location)
        self._writer = self._engine.execution_options(writes=True)
        try:
            self._upgrade()
        except StoreError as error:
            self.close()
            way_out = f"check {URL_ENV}" if self.shared else "mend or move the file, or set GRIDKEEL_DATA_DIR"
            raise StoreError(f"{error} ({way_out})") from error
        except GridkeelError:
            self.close()
            raise

    @contextmanager
    def transaction(self, *, writes: bool = False, leading: bool = False) -> Iterator[sa.Connection]:
        """A connection that commits when the block ends. Raises `StoreError`.

        With `writes` it waits for other writers, on PostgreSQL as on SQLite. With `leading`, only the leader may.
        """
        with as_store_error(self.location), (self._writer if writes else self._engine).begin() as connection:
            if writes and self.shared:
                self._wait_for_turn(connection)
            if leading:
                self.fence(connection)
            yield connection

    def rows(self, query: Any) -> list[Any]:
        """All rows of a query, read in a transaction of its own."""
        with self.transaction() as connection:
            return list(connection.execute(query))

    def at_once(self, statement: Any) -> list[Any]:
        """The rows of one autocommitted statement on PostgreSQL. It holds no lock while we might be frozen."""
        with as_store_error(self.location), self._engine.connect() as connection:
            return list(connection.execution_options(isolation_level="AUTOCOMMIT").execute(statement))

    def close(self) -> None:
        """Close the pooled connections."""
        self._engine.dispose()

    def _wait_for_turn(self, connection: sa.Connection) -> None:
        key = zlib.crc32(self.location.schema.encode())
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.literal(key, sa.BigInteger))))

    def _upgrade(self) -> None:
        config = Config()
        config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
        with self.transaction(writes=not self.shared) as connection:
            if self.shared and not self._prepare_schema(connection, config):
                return
            config.attributes["connection"] = connection
            try:
                command.upgrade(config, "head")
            except CommandError as error:
                raise GridkeelError(f"{self.location} was written by a later release: upgrade gridkeel") from error
        if self.shared:
            self._engine.dispose()  # of the connection that was given so much time

    def _prepare_schema(self, connection: sa.Connection, config: Config) -> bool:
        """False if it is up to date: an instance that starts must not hold up the leader's writes for nothing."""
        for limit in "statement_timeout", "lock_timeout", "idle_in_transaction_session_timeout":
            connection.exec_driver_sql(f"SET LOCAL {limit} = '{MIGRATION_S}s'")
        present = MigrationContext.configure(connection).get_current_revision()
        if present == ScriptDirectory.from_config(config).get_current_head():
            return False
        driver: Any = connection.connection.driver_connection
        driver.silence_s = MIGRATION_S
        self._wait_for_turn(connection)
        if not sa.inspect(connection).has_schema(self.location.schema):
            connection.execute(sa.schema.CreateSchema(self.location.schema))
        return True
