"""The routes that look back: cycles, trends, alarms and the audit trail, in pages and as CSV."""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Query, Response
from fastapi.responses import StreamingResponse
from pydantic import AwareDatetime, Field

from gridkeel.files.spreadsheet import chunks
from gridkeel.result import Record, Status
from gridkeel_service.api.polling import LARGEST_ID, MAX_PAGE, Before, Id, Limit
from gridkeel_service.api.problems import error_responses
from gridkeel_service.operator_commands import NotFoundError
from gridkeel_service.records import Mode, Write
from gridkeel_service.service import Service
from gridkeel_service.store.inputs import Inputs
from gridkeel_service.store.journal import AuditEntry, LoggedAlarm

MAX_POINTS, MAX_SIGNALS = 1000, 200
CSV: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {}}}}
Since = Annotated[AwareDatetime | None, Query(description="With a time zone, as 2027-06-21T08:00:00Z.")]
Signals = Annotated[
    list[str],
    Query(max_length=MAX_SIGNALS, description="As `dg1.p_kw`, `dg1.p_set_kw`, `cost_per_h` or `check:small-signal`."),
]
Numbered = TypeVar("Numbered", AuditEntry, LoggedAlarm)


class CycleSummary(Record):
    id: int
    time: datetime
    mode: Mode = "automatic"
    status: Status
    applied: bool
    write: Write
    cost_per_h: float | None = None
    seconds: float
    approved_by: str | None = None
    reason: str | None = None


class Trend(Record):
    """Every `stride`-th cycle. A value is null where it was not good, or not there."""

    stride: int
    ids: list[int]
    times: list[datetime]
    series: dict[str, list[float | None]] = Field(description="By signal.")


def _bounds(since: datetime | None, until: datetime | None) -> tuple[float, float]:
    return since.timestamp() if since else -1e18, until.timestamp() if until else 1e18


def _all(page: Callable[[int, int | None], Sequence[Numbered]]) -> Iterator[Numbered]:
    before = None
    while found := page(MAX_PAGE, before):
        yield from found
        before = found[-1].id


def _csv_download(name: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> StreamingResponse:
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(chunks(headings, rows), headers=headers, media_type="text/csv")


def history_routes(service: Service) -> APIRouter:
    """The routes that read the store. Their handlers are not coroutines, so they run in threads."""
    router = APIRouter(prefix="/api/v1", tags=["history"])
    history, journal = service.store.history, service.store.journal

    @router.get("/history")
    def summaries(
        limit: Limit = 50,
        before: Before = None,
        until: Since = None,
        troubled: Annotated[bool, Query(description="Only the cycles that were not accepted.")] = False,
    ) -> list[CycleSummary]:
        """A line for each cycle, newest first."""
        if until:
            before = min(history.span(*_bounds(None, until)).stop, before or LARGEST_ID)
        return [CycleSummary.model_validate(fields) for fields in history.raw_page(limit, before, troubled)]

    @router.get("/dispatches/{id}/inputs", responses=error_responses(404))
    def inputs(id: Id) -> Inputs:
        """What a cycle read, estimated and wrote."""
        if (found := history.inputs(id)) is None:
            raise NotFoundError(f"there is no dispatch {id}")
        return found

    @router.get("/trends")
    def trends(
        signal: Signals,
        since: Since = None,
        until: Since = None,
        points: Annotated[int, Query(ge=2, le=MAX_POINTS)] = 300,
    ) -> Trend:
        """Signals over time. A long span is thinned out, and can then miss a spike: the CSV has every cycle."""
        ids = history.span(*(bounds := _bounds(since, until)))
        stride = max(1, math.ceil(len(ids) / points))
        found = list(history.samples(ids[::-stride][::-1], *bounds, signal))
        return Trend(
            stride=stride,
            ids=[sample.id for sample in found],
            times=[datetime.fromtimestamp(sample.time, UTC) for sample in found],
            series={name: [sample.values[k] for sample in found] for k, name in enumerate(signal)},
        )

    @router.get("/history.csv", response_class=Response, responses=CSV)
    def history_csv(signal: Signals = [], since: Since = None, until: Since = None) -> Response:  # noqa: B006
        """Every cycle, oldest first, with these signals or else all that the site has."""
        ids, signals = history.span(*(bounds := _bounds(since, until))), signal or service.runtime.devices.signals
        rows = (
            [*dict(CycleSummary.model_validate(fields)).values(), *sample.values]
            for fields, sample in history.sampled(ids, *bounds, signals)
        )
        return _csv_download("history", [*CycleSummary.model_fields, *signals], rows)

    @router.get("/alarm-log")
    def alarm_log(limit: Limit = 50, before: Before = None) -> list[LoggedAlarm]:
        """Open and closed alarms, newest first. `/state` has all the open ones."""
        return journal.alarms(limit, before)

    @router.get("/alarm-log.csv", response_class=Response, responses=CSV)
    def alarm_log_csv() -> Response:
        rows = (list(dict(alarm).values()) for alarm in _all(journal.alarms))
        return _csv_download("alarms", list(LoggedAlarm.model_fields), rows)

    @router.get("/audit")
    def audit(limit: Limit = 50, before: Before = None) -> list[AuditEntry]:
        """Who did what, newest first."""
        return journal.audit(limit, before)

    @router.get("/audit.csv", response_class=Response, responses=CSV)
    def audit_csv() -> Response:
        entries = (dict(e) | {"detail": json.dumps(e.detail, ensure_ascii=False)} for e in _all(journal.audit))
        return _csv_download("audit", list(AuditEntry.model_fields), (list(entry.values()) for entry in entries))

    return router
