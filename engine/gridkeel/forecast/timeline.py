"""Where each row lies in time: date order, zones and daylight saving."""

import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from itertools import groupby, pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

from gridkeel.errors import quoted
from gridkeel.files.text import UNDECODED
from gridkeel.forecast import DAY_S
from gridkeel.forecast.columns import Layout
from gridkeel.forecast.problems import CODE_PAGE, Problems
from gridkeel.forecast.stamps import AmbiguousDateError, Stamp, orders_shown, stamp
from gridkeel.forecast.table import Row

_DATE_AND_HOUR = re.compile(r"20\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-4])")


class _Entry(NamedTuple):
    row: int
    text: str
    stamp: Stamp


class _Moment(NamedTuple):
    entry: _Entry
    early: float
    late: float  # differs only in the hour that the clocks repeat


def timeline(
    rows: Sequence[Row], layout: Layout, zone: ZoneInfo, date_order: str | None, problems: Problems
) -> tuple[dict[int, float], ZoneInfo | None]:
    """The seconds of each sound row by its number, and the zone of a daily profile, as `Forecast` has them."""
    entries, zone = _entries(rows, layout, layout.date_order or date_order, problems), layout.zone or zone
    if _are_periods(entries):
        what = f"{quoted(entries[0].text)} is a period, not a time with an offset (give its middle)"
        problems.add_once([entry.row for entry in entries], what)
        return {}, None
    dated, daily = [e for e in entries if e.stamp.day], [e for e in entries if not e.stamp.day]
    if dated and daily:
        odd, what = (daily, "no date") if len(daily) <= len(dated) else (dated, "a date")
        what = f"{quoted(odd[0].text)} has {what}, unlike other rows (give every row a date, or none)"
        problems.add_once([entry.row for entry in odd], what)
    if dated:
        return _dated(dated, zone, problems), None
    shifted = [entry for entry in daily if entry.stamp.offset is not None]
    if shifted and (len(shifted) < len(daily) or any(entry.stamp.offset for entry in shifted)):
        what = f"{quoted(shifted[0].text)} has an offset but no date (remove the offset, or add the date)"
        problems.add_once([entry.row for entry in shifted], what)
    return {entry.row: (entry.stamp.seconds or 0) % DAY_S for entry in daily}, ZoneInfo("UTC") if shifted else zone


def _are_periods(entries: Sequence[_Entry]) -> bool:
    """One "08:00-09:00" is a time nine hours behind UTC. But a real offset does not move along with the time."""
    lengths = {-(entry.stamp.offset or 0) - (entry.stamp.seconds or 0) for entry in entries}
    offsets = {entry.stamp.offset for entry in entries}
    return len(offsets) == len(entries) > 1 and min(lengths) > 0


def _entries(rows: Sequence[Row], layout: Layout, order: str | None, problems: Problems) -> list[_Entry]:
    places = [layout.when[name] for name in ("date", "time") if name in layout.when]
    if all(_DATE_AND_HOUR.fullmatch(row.cell(places[0])) for row in rows):
        what = "could be Unix time or a date and an hour (write times like 2027-06-21 13:00)"
        problems.add_once([row.number for row in rows], f"{quoted(rows[0].cell(places[0]))} {what}")
        return []
    order = order or _order_shown(rows, places[0], problems)
    entries, ambiguous = [], {}
    for row in rows:
        cells = [row.cell(place) for place in places]
        text = " ".join(cells).strip()
        if not all(cells):
            problems.add(row.number, f"the {'time' if cells[0] or not cells[1:] else 'date'} is empty (fill it in)")
            continue
        try:
            entries.append(_Entry(row.number, text, _joined([stamp(cell, order) for cell in cells])))
        except AmbiguousDateError as error:
            ambiguous[row.number] = f"{quoted(text)} {error}"
        except ValueError as error:
            problems.add(row.number, f"{quoted(text)} {CODE_PAGE if UNDECODED in text else error}")
    if ambiguous:
        problems.add_once(list(ambiguous), next(iter(ambiguous.values())))
    return entries


def _order_shown(rows: Sequence[Row], place: int, problems: Problems) -> str | None:
    shown: dict[str, Row] = {}
    for row in rows:
        for order in orders_shown(row.cell(place)):
            shown.setdefault(order, row)
    if len(shown) > 1:
        first, second = shown.values()
        problems.add(
            second.number,
            f"{quoted(second.cell(place))} has day and month the other way round from {quoted(first.cell(place))} "
            f"in row {first.number} (write all dates alike)",
        )
        return None
    return next(iter(shown), None)


def _joined(stamps: Sequence[Stamp]) -> Stamp:
    first, last = stamps[0], stamps[-1]
    if len(stamps) == 1 or (last.day and last.day == first.day and last.seconds is not None):
        return last
    if not first.day or first.seconds or first.offset is not None or last.day:
        raise ValueError("is not a date and a time of day (put only the date in one column, and the time in the other)")
    return last._replace(day=first.day)


def _dated(entries: Sequence[_Entry], zone: ZoneInfo, problems: Problems) -> dict[int, float]:
    moments = []
    for entry in entries:
        day, seconds, offset = entry.stamp
        wall = datetime.combine(day or date.min, time()) + timedelta(seconds=seconds or 0)
        if offset is None:
            early, late = (wall.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
        else:
            early = late = wall.replace(tzinfo=UTC).timestamp() - offset
        if early <= late:
            moments.append(_Moment(entry, early, late))
        else:
            what = f"does not exist in {zone}, whose clocks skip it (remove the row, or give every time its offset)"
            problems.add(entry.row, f"{quoted(entry.text)} {what}")
    if repeated := [moment.entry for moment in moments if moment.early < moment.late]:
        readings = [reading for order in (moments, moments[::-1]) if (reading := _rising(order))]
        if len(readings) == 1:
            return readings[0]
        for entry in repeated:
            what = "and the order of the rows does not say which is meant (add its offset, or list the hour twice)"
            problems.add(entry.row, f"{quoted(entry.text)} comes twice in {zone}, {what}")
    return {moment.entry.row: moment.early for moment in moments if moment.early == moment.late}


def _rising(moments: Sequence[_Moment]) -> dict[int, float] | None:
    """The only reading in which time never runs backwards, if there is one."""
    seconds: dict[int, float] = {}
    for repeated_on, group in groupby(moments, lambda moment: moment.early < moment.late and moment.entry.stamp.day):
        run = list(group)
        turns = [k for k in range(1, len(run)) if run[k].early <= run[k - 1].early] if repeated_on else [0]
        if len(turns) != 1:
            return None
        seconds |= {moment.entry.row: moment.early if k < turns[0] else moment.late for k, moment in enumerate(run)}
    return seconds if all(a <= b for a, b in pairwise(seconds.values())) else None
