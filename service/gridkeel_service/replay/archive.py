"""A history, opened only to be read. The service's own `Store` would make the file, and migrate it."""

import json
import sqlite3
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from gridkeel.errors import GridkeelError
from gridkeel_service import store
from gridkeel_service.records import Dispatch
from gridkeel_service.store.backends import BUSY_TIMEOUT_S
from gridkeel_service.store.inputs import Inputs


@dataclass(frozen=True)
class Stored:
    dispatch: Dispatch
    inputs: Inputs


@dataclass(frozen=True)
class StoredSite:
    digest: str
    document: dict[str, Any]
    path: Path | None  # the first release kept neither this nor `files`
    files: dict[str, str] | None


class Archive:
    """A record that is malformed raises `ValueError`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            path.open("rb").close()
        except OSError as error:
            raise GridkeelError(f"cannot read the history {path}: {error.strerror}") from error
        # With no write-ahead log nothing has the file open, and SQLite would make one even to read.
        real = path.resolve()
        access = "mode=ro" if Path(f"{real}-wal").exists() else "immutable=1"
        self._uri = f"{real.as_uri()}?{access}"
        known = [file.name for file in (Path(store.__file__).parent / "migrations" / "versions").iterdir()]
        for row in self._rows("SELECT version_num FROM alembic_version"):
            if not any(name.startswith(f"v{row[0]}_") for name in known):
                raise GridkeelError(f"{path} was written by a later release: upgrade gridkeel")

    def _rows(self, query: str, *values: object) -> list[sqlite3.Row]:
        """No transaction stays open, so that a running service can go on trimming its log."""
        try:
            connection = sqlite3.connect(self._uri, timeout=BUSY_TIMEOUT_S, uri=True)
            try:
                connection.row_factory = sqlite3.Row
                return connection.execute(query, values).fetchall()
            finally:
                connection.close()
        except sqlite3.Error as error:
            raise GridkeelError(f"{self.path} cannot be read as a gridkeel history: {error}") from error

    def summary(self, number: int) -> sqlite3.Row:
        """The cycle's site, status and whether it was applied, as the table's own columns have them."""
        if rows := self._rows("SELECT site, status, applied FROM cycles WHERE id = ?", number):
            return rows[0]
        ((first, last),) = self._rows("SELECT (SELECT min(id) FROM cycles), (SELECT max(id) FROM cycles)")
        kept = f"cycles {first} to {last}" if last else "no cycles"
        raise GridkeelError(f"{self.path}: there is no cycle {number} (it has {kept})")

    def cycle(self, number: int) -> Stored | None:
        for inputs, dispatch in self._rows("SELECT inputs, dispatch FROM cycles WHERE id = ?", number):
            decided = Dispatch.model_validate(json.loads(dispatch)).model_copy(update={"id": number})
            return Stored(decided, Inputs.model_validate(json.loads(inputs)))
        return None

    def site(self, digest: str) -> StoredSite:
        for row in map(dict, self._rows("SELECT * FROM sites WHERE digest = ?", digest)):
            path, files = row.get("path"), json.loads(row.get("files") or "null")
            return StoredSite(digest, json.loads(row["document"]), Path(path) if path else None, files)
        raise ValueError("its site is not in the history")

    def designing(self, later: Stored) -> Stored | None:
        """The cycle that made the design which this one kept. A design's cycles follow each other, so it bisects."""
        low, high = self._rows("SELECT min(id) FROM cycles")[0][0], later.dispatch.id
        # Those in between that failed, held or approved name no design, and are stepped over.
        query = (
            "SELECT id, json_extract(inputs, '$.design') AS design FROM cycles WHERE id BETWEEN ? AND ? "
            "AND CASE WHEN json_valid(inputs) THEN json_extract(inputs, '$.design') END IS NOT NULL ORDER BY id LIMIT 1"
        )
        first = high
        while low < high:
            rows = self._rows(query, middle := (low + high) // 2, high - 1)
            if rows and rows[0]["design"] != later.inputs.design:
                low = rows[0]["id"] + 1
            else:
                first, high = rows[0]["id"] if rows else first, middle
        found = self.cycle(first)
        return found if found and found.inputs.window else None
