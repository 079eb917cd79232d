"""What operators have set: the mode and the overrides. Each change is in the audit trail before it takes effect."""

import asyncio
import base64
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

from gridkeel.errors import GridkeelError
from gridkeel.network.model import Network
from gridkeel.opf.overrides import Override, check_override
from gridkeel.result import Record
from gridkeel_service.records import Mode
from gridkeel_service.store.journal import FORECAST, AuditEntry, Journal
from gridkeel_service.store.tokens import SERVICE


class OverrideInForce(Record):
    unit: str
    override: Override
    author: str
    reason: str
    since: datetime
    expires: datetime


class Controls:
    """The mode and the overrides. Its commands raise `StoreError`, and then change nothing here.

    An override runs out on the monotonic clock, so a step of the wall clock counts only across a restart.
    """

    def __init__(self, journal: Journal, monotonic: Callable[[], float]) -> None:
        self._journal, self._now, self._lock = journal, monotonic, asyncio.Lock()
        self.listeners: list[Callable[[AuditEntry], None]] = []
        self.mode: Mode = "advise"
        self.overrides: dict[str, OverrideInForce] = {}
        self._ends: dict[str, float] = {}
        self.adopt(journal.controls())

    def adopt(self, stored: Mapping[str, Any]) -> None:
        """Take the mode and overrides from `Journal.controls`, as an earlier run or the other instance set them."""
        found = {own["unit"]: OverrideInForce.model_validate(own) for own in stored.get("overrides", ())}
        unchanged = {unit: end for unit, end in self._ends.items() if self.overrides[unit] == found.get(unit)}
        self._ends = {unit: self._end_of(own) for unit, own in found.items()} | unchanged
        self.mode, self.overrides = stored.get("mode", "advise"), found

    async def reload(self) -> None:
        """Adopt what the store has now."""
        async with self._lock:
            self.adopt(await asyncio.to_thread(self._journal.controls))

    @property
    def in_force(self) -> dict[str, Override]:
        """Each override by its unit, without its author and times."""
        return {unit: own.override for unit, own in self.overrides.items()}

    async def audit(self, actor: str, action: str, subject: str = "", refused: bool = False, **detail: Any) -> None:
        """Add an entry to the audit trail, and tell the listeners."""
        await self._record(AuditEntry(actor=actor, action=action, subject=subject, refused=refused, detail=detail))

    async def share_forecast(self, actor: str, data: bytes, date_order: str | None) -> None:
        """Put an uploaded CSV forecast in the store, with its audit entry, for the other instance of a pair."""
        kept = {FORECAST: {"data": base64.b64encode(data).decode(), "date_order": date_order}}
        await self._record(AuditEntry(actor=actor, action="forecast", detail={"bytes": len(data)}), kept)

    async def set_mode(self, mode: Mode, actor: str, reason: str | None = None) -> None:
        """Store and audit the mode, and then put it in force."""
        async with self._lock:
            entry = AuditEntry(actor=actor, action="mode", subject=mode, detail={"was": self.mode, "reason": reason})
            entry = await asyncio.to_thread(self._journal.record, entry, {"mode": mode})
            self.mode = mode
            self._announce(entry)

    async def override(self, unit: str, override: Override, actor: str, reason: str, seconds: float) -> OverrideInForce:
        """Set or replace a unit's override for this many seconds. The caller must have checked that it is safe."""
        now = datetime.now(UTC)
        times: dict[str, Any] = {"since": now, "expires": now + timedelta(seconds=seconds)}
        own = OverrideInForce(unit=unit, override=override, author=actor, reason=reason, **times)
        detail = own.model_dump(mode="json", include={"override", "reason", "expires"}, exclude_defaults=True)
        await self._change(unit, own, AuditEntry(actor=actor, action="override", subject=unit, detail=detail))
        return own

    async def end_override(self, unit: str, actor: str, reason: str | None = None) -> None:
        """Remove a unit's override, with an audit entry that gives the reason."""
        entry = AuditEntry(actor=actor, action="override-end", subject=unit, detail={"reason": reason})
        await self._change(unit, None, entry)

    async def expire(self) -> None:
        """End the overrides whose time is up."""
        for unit in [unit for unit, end in self._ends.items() if end <= self._now()]:
            await self.end_override(unit, SERVICE, "it has expired")

    async def drop_invalid_overrides(self, network: Network) -> None:
        """End the overrides that do not fit this network, as after a change to the site file."""
        for unit, override in self.in_force.items():
            try:
                check_override(network, unit, override)
            except GridkeelError as error:
                await self.end_override(unit, SERVICE, f"the site file has changed: {error}")

    def _end_of(self, own: OverrideInForce) -> float:
        return self._now() + (own.expires - max(datetime.now(UTC), own.since)).total_seconds()

    async def _change(self, unit: str, own: OverrideInForce | None, entry: AuditEntry) -> None:
        async with self._lock:
            overrides = {name: other for name, other in self.overrides.items() if name != unit}
            overrides |= {unit: own} if own else {}
            stored = [other.model_dump(mode="json") for other in overrides.values()]
            entry = await asyncio.to_thread(self._journal.record, entry, {"overrides": stored})
            self.overrides = overrides
            self._ends.pop(unit, None)
            self._ends |= {unit: self._end_of(own)} if own else {}
            self._announce(entry)

    async def _record(self, entry: AuditEntry, changes: Mapping[str, object] | None = None) -> None:
        self._announce(await asyncio.to_thread(self._journal.record, entry, changes))

    def _announce(self, entry: AuditEntry) -> None:
        for listen in self.listeners:
            listen(entry)
