"""The audit trail, the controls that it accounts for, and the alarms."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa
from pydantic import Field

from gridkeel.result import Record
from gridkeel_service.store.database import Database
from gridkeel_service.store.tables import alarms, audit, controls

FORECAST = "forecast"


class AuditEntry(Record):
    """Who did what. A command that was refused has an entry too."""

    id: int = 0
    time: datetime = Field(default_factory=lambda: datetime.now(UTC))
    actor: str = Field(description="A token's name, `gridkeel` for the service itself, or `shell:` and a user.")
    action: str
    subject: str = ""
    refused: bool = False
    detail: dict[str, Any] = Field({})


class LoggedAlarm(Record):
    """It is open until it has both cleared and been acknowledged."""

    id: int
    kind: str
    subject: str
    message: str = Field(description="The latest.")
    raised: datetime
    times: int = Field(1, description="How often it was raised while it was open.")
    cleared: datetime | None = None
    acknowledged: datetime | None = None
    acknowledged_by: str | None = None
    first_message: str | None = Field(None, description="What it was raised with.")

    @property
    def closed(self) -> datetime | None:
        """When it had both cleared and been acknowledged, or None while it is open."""
        return max(self.cleared, self.acknowledged) if self.cleared and self.acknowledged else None


def append(connection: sa.Connection, entry: AuditEntry) -> AuditEntry:
    """Add an audit entry inside a write transaction, and return it with its id.

    The id is counted here, since a sequence would leave a gap for each failed transaction.
    """
    number = (connection.scalar(sa.select(sa.func.max(audit.c.id))) or 0) + 1
    entry = entry.model_copy(update={"id": number, "subject": entry.subject.replace("\0", "\ufffd")})
    connection.execute(audit.insert(), entry.model_dump(mode="json") | {"time": entry.time.timestamp()})
    return entry


def _put(connection: sa.Connection, key: sa.Column[Any], value: object, fields: Mapping[str, object]) -> None:
    if not connection.execute(key.table.update().where(key == value), fields).rowcount:
        connection.execute(key.table.insert(), {key.name: value, **fields})


class Journal:
    def __init__(self, database: Database) -> None:
        self._database = database

    def record(self, entry: AuditEntry, changes: Mapping[str, object] | None = None) -> AuditEntry:
        """Store an audit entry with the controls that it `changes`, all or nothing, and return it with its id."""
        with self._database.transaction(writes=True, leading=bool(changes)) as connection:
            for name, value in (changes or {}).items():
                _put(connection, controls.c.name, name, {"value": value})
            return append(connection, entry)

    def controls(self) -> dict[str, Any]:
        """The stored "mode" and "overrides", as far as they have ever been set."""
        return dict(map(tuple, self._database.rows(sa.select(controls).where(controls.c.name != FORECAST))))

    def forecast(self) -> dict[str, Any] | None:
        """The latest upload that a pair of instances has shared: its "data" in base64, and its "date_order"."""
        rows = self._database.rows(sa.select(controls.c.value).where(controls.c.name == FORECAST))
        return rows[0].value if rows else None

    def audit(self, limit: int, before: int | None = None) -> list[AuditEntry]:
        """Up to `limit` audit entries with ids below `before`, newest first."""
        return [AuditEntry.model_validate(row._asdict()) for row in self._page(audit, limit, before)]

    def alarms(self, limit: int, before: int | None = None) -> list[LoggedAlarm]:
        """Up to `limit` alarms, open or closed, with ids below `before`, newest first."""
        return [LoggedAlarm.model_validate(row.alarm) for row in self._page(alarms, limit, before)]

    def open_alarms(self) -> list[LoggedAlarm]:
        """The alarms that have yet to clear or to be acknowledged, oldest first."""
        query = sa.select(alarms.c.alarm).where(alarms.c.closed.is_(None)).order_by(alarms.c.id)
        return [LoggedAlarm.model_validate(row.alarm) for row in self._database.rows(query)]

    def alarm_state(self) -> tuple[list[LoggedAlarm], int]:
        """The open alarms, and the last id that was given out."""
        return self.open_alarms(), self._database.rows(sa.select(sa.func.max(alarms.c.id)))[0][0] or 0

    def keep_alarms(self, changed: Iterable[LoggedAlarm]) -> None:
        """Insert or replace these alarms by id. Only the leader may."""
        with self._database.transaction(writes=True, leading=True) as connection:
            for alarm in changed:
                fields = {"closed": alarm.closed and alarm.closed.timestamp(), "alarm": alarm.model_dump(mode="json")}
                _put(connection, alarms.c.id, alarm.id, fields)

    def prune(self, before: float) -> None:
        """Delete the alarms that closed before this Unix time. The newest stays, so that its id is not reused."""
        newest = sa.select(sa.func.max(alarms.c.id)).scalar_subquery()
        with self._database.transaction(writes=True) as connection:
            connection.execute(alarms.delete().where(alarms.c.closed < before, alarms.c.id < newest))

    def _page(self, table: sa.Table, limit: int, before: int | None) -> list[Any]:
        query = sa.select(table).order_by(table.c.id.desc()).limit(limit)
        return self._database.rows(query if before is None else query.where(table.c.id < before))
