"""What the service keeps: the history of its cycles, the journal of what people did, and the tokens."""

from pathlib import Path

from gridkeel_service.store.backends import Location, StoreError, data_dir, file_name, location_of
from gridkeel_service.store.database import Database
from gridkeel_service.store.history import History
from gridkeel_service.store.journal import Journal
from gridkeel_service.store.lease import Lease
from gridkeel_service.store.tokens import Tokens

__all__ = ["Location", "Store", "StoreError", "data_dir", "file_name", "location_of"]


class Store:
    """Opens a store, making or migrating it. Its parts block, so call them in threads. They raise `StoreError`."""

    def __init__(self, where: Location | Path) -> None:
        self.location = where if isinstance(where, Location) else Location(where)
        self.path, self._database = self.location.path, Database(self.location)
        self.history, self.journal = History(self._database), Journal(self._database)
        self.tokens = Tokens(self._database)
        self.lease = Lease(self._database) if self._database.shared else None

    def close(self) -> None:
        """Close its connections to the database."""
        self._database.close()
