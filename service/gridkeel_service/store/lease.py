"""The row through which the instances of a site agree on a leader. It holds no time, so no clock has to be right."""

from typing import NamedTuple

import sqlalchemy as sa

from gridkeel_service.store.backends import StoreError
from gridkeel_service.store.database import Database
from gridkeel_service.store.tables import lease


class LeaseState(NamedTuple):
    term: int  # rises with each leader
    beat: int  # rises with each renewal
    address: str | None  # of the leader's API. None if nobody leads


class Lease:
    def __init__(self, database: Database) -> None:
        self._database, database.fence = database, self._fence
        self.term: int | None = None  # the last that we took, until we learn that it has passed
        self._address = ""

    def read(self) -> LeaseState:
        """The row as it is now."""
        return LeaseState(*self._database.at_once(sa.select(lease.c.term, lease.c.beat, lease.c.address))[0])

    def take(self, seen: LeaseState, address: str) -> bool:
        """Begin a new term for the instance at `address`. False if the row has changed since it was `seen`."""
        unchanged = lease.update().where(lease.c.term == seen.term, lease.c.beat == seen.beat)
        taken = self._database.at_once(unchanged.values(term=seen.term + 1, address=address).returning(lease.c.term))
        self.term, self._address = taken[0].term if taken else None, address
        return bool(taken)

    def renew(self) -> bool:
        """Show that this instance is alive. False if the lease is no longer its own."""
        ours = lease.update().where(self._ours())
        if not (kept := self._database.at_once(ours.values(beat=lease.c.beat + 1).returning(lease.c.term))):
            self.term = None
        return bool(kept)

    def release(self) -> None:
        """Free the lease if it is ours, so that another instance can take it at once."""
        if self.term is not None:
            freed = lease.update().where(self._ours()).values(address=None, beat=lease.c.beat + 1)
            self.term = None
            self._database.at_once(freed.returning(lease.c.term))

    def wait_for_writers(self) -> None:
        """Wait until all that the last leader wrote can be read. It may have passed the fence just before `take`."""
        with self._database.transaction(writes=True, leading=True):
            pass

    def _ours(self) -> sa.ColumnElement[bool]:
        """A database that has lost commits can give out the same term twice."""
        return sa.and_(lease.c.term == self.term, lease.c.address == self._address)

    def _fence(self, connection: sa.Connection) -> None:
        if self.term is None or connection.scalar(sa.select(lease.c.term).where(self._ours())) is None:
            raise StoreError("this instance does not lead")
