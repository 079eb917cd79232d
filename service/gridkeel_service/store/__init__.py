"""What the service keeps: the history of its cycles, the journal of what people did, and the tokens."""

import hashlib
import os
import re
from pathlib import Path

import platformdirs

from gridkeel_service.store.database import Database, StoreError
from gridkeel_service.store.history import History
from gridkeel_service.store.journal import Journal
from gridkeel_service.store.tokens import Tokens

__all__ = ["Store", "StoreError", "data_dir", "file_name"]


def data_dir() -> Path:
    return Path(os.environ.get("GRIDKEEL_DATA_DIR") or platformdirs.user_data_dir("gridkeel", appauthor=False))


def file_name(site_name: str) -> str:
    """A name that is safe on every file system, and distinct for every site name."""
    plain = re.sub(r"[^a-z0-9_-]", "_", site_name.lower())
    suffix = "" if plain == site_name else "-" + hashlib.sha256(site_name.encode()).hexdigest()[:8]
    return f"history-{plain}{suffix}.sqlite"


class Store:
    """Its parts block, so the service calls them in threads. They raise `StoreError`."""

    def __init__(self, path: Path) -> None:
        self.path, self._database = path, Database(path)
        self.history, self.journal = History(self._database), Journal(self._database)
        self.tokens = Tokens(self._database)

    def close(self) -> None:
        self._database.close()
