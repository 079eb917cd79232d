"""A history, opened only to be read. The service's own `Store` would make the file, and migrate it."""

import json
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridkeel.errors import GridkeelError
from gridkeel_service import store
from gridkeel_service.records import Dispatch
from gridkeel_service.store.backends import BUSY_TIMEOUT_S, Location, as_store_error, engine_for
from gridkeel_service.store.inputs import Inputs


@dataclass(frozen=True)
class StoredCycle:
    dispatch: Dispatch
    inputs: Inputs


@dataclass(frozen=True)
class StoredSite:
    digest: str
    document: dict[str, Any]
    path: Path | None  # the first release kept neither this nor `files`
    files: dict[str, str] | None


def _read_only_uri(path: Path) -> str:
    try:
        path.open("rb").close()
    except OSError as error:
        raise GridkeelError(f"cannot read the history {path}: {error.strerror}") from error
    # With no write-ahead log nothing has the file open, and SQLite would make one even to read.
    real = path.resolve()
    return f"{real.as_uri()}?{'mode=ro' if Path(f'{real}-wal').exists() else 'immutable=1'}"


def _named(row: Any) -> dict[str, Any]:
    return dict(row) if isinstance(row, sqlite3.Row) else row._asdict()


class Archive:
    """Reads cycles and sites from SQLite or PostgreSQL. A record that is malformed raises `ValueError`."""

    def __init__(self, where: Location) -> None:
        self._where, path = where, where.path
        self._engine = engine_for(self._where) if self._where.url else None
        self._uri = "" if self._engine else _read_only_uri(path)
        if self._engine and self._rows("SELECT to_regclass('cycles')")[0][0] is None:
            raise GridkeelError(f"there is no history in {self._where}: check --site")
        known = [file.name for file in (Path(store.__file__).parent / "migrations" / "versions").iterdir()]
        for row in self._rows("SELECT version_num FROM alembic_version"):
            if not any(name.startswith(f"v{row[0]}_") for name in known):
                raise GridkeelError(f"{self._where} was written by a later release: upgrade gridkeel")

    def _rows(self, query: str, *values: object) -> list[Any]:
        """No transaction stays open, so that a running service can go on trimming its log."""
        if self._engine:
            try:
                with as_store_error(self._where), self._engine.connect() as shared:
                    shared.execution_options(postgresql_readonly=True)
                    return list(shared.exec_driver_sql(query.replace("?", "%s"), values))
            finally:
                self._engine.dispose()
        try:
            with closing(sqlite3.connect(self._uri, timeout=BUSY_TIMEOUT_S, uri=True)) as connection:
                connection.row_factory = sqlite3.Row
                return connection.execute(query, values).fetchall()
        except sqlite3.Error as error:
            raise GridkeelError(f"{self._where} cannot be read as a gridkeel history: {error}") from error

    def summary(self, number: int) -> dict[str, Any]:
        """The cycle's site, status and whether it was applied, as the table's own columns have them."""
        if rows := self._rows("SELECT site, status, applied FROM cycles WHERE id = ?", number):
            return _named(rows[0])
        ((first, last),) = self._rows("SELECT (SELECT min(id) FROM cycles), (SELECT max(id) FROM cycles)")
        kept = f"cycles {first} to {last}" if last else "no cycles"
        raise GridkeelError(f"{self._where}: there is no cycle {number} (it has {kept})")

    def cycle(self, number: int) -> StoredCycle | None:
        """The dispatch and inputs of the cycle with this id, if it is still there."""
        query = "SELECT CAST(inputs AS text), CAST(dispatch AS text) FROM cycles WHERE id = ?"
        for inputs, dispatch in self._rows(query, number):
            decided = Dispatch.model_validate(json.loads(dispatch)).model_copy(update={"id": number})
            return StoredCycle(decided, Inputs.model_validate(json.loads(inputs)))
        return None

    def site(self, digest: str) -> StoredSite:
        """The version of the site that has this digest."""
        columns = "path, CAST(files AS text) AS files, CAST(document AS text) AS document" if self._engine else "*"
        for row in map(_named, self._rows(f"SELECT {columns} FROM sites WHERE digest = ?", digest)):
            path, files = row.get("path"), json.loads(row.get("files") or "null")
            return StoredSite(digest, json.loads(row["document"]), Path(path) if path else None, files)
        raise ValueError("its site is not in the history")

    def design_cycle(self, later: StoredCycle) -> StoredCycle | None:
        """The cycle that made the design which this one kept. A design's cycles follow each other, so it bisects."""
        low, high = self._rows("SELECT min(id) FROM cycles")[0][0], later.dispatch.id
        # Those in between that failed, were in hold or approved name no design, and are stepped over.
        design = "CASE WHEN json_valid(inputs) THEN json_extract(inputs, '$.design') END"
        if self._engine:
            design = r"NULLIF(CAST(replace(CAST(inputs AS text), '\u0000', '\u0020') AS jsonb) -> 'design', 'null')"
        query = f"SELECT id, {design} FROM cycles WHERE id BETWEEN ? AND ? AND {design} IS NOT NULL ORDER BY id LIMIT 1"
        first = high
        while low < high:
            rows = self._rows(query, middle := (low + high) // 2, high - 1)
            if rows and rows[0][1] != later.inputs.design:
                low = rows[0][0] + 1
            else:
                first, high = rows[0][0] if rows else first, middle
        found = self.cycle(first)
        return found if found and found.inputs.window else None
