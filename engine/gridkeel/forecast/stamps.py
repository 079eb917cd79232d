"""Dates and times as cells spell them. Date libraries guess at 01/02/2027, which is what must not happen here."""

import re
from collections.abc import Iterable
from datetime import date, timedelta
from typing import NamedTuple

from gridkeel.forecast import DAY_S

ORDERS = ("dmy", "mdy")
_YEARS = range(2000, 2100)
_SERIAL_ZERO, _UNIX_ZERO = date(1899, 12, 30), date(1970, 1, 1)
_SERIALS, _UNIX = range(36_526, 73_051), range(946_684_800, 4_102_444_800)  # the same years
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:length]: k for k, name in enumerate(_NAMES.split(), 1) for length in (3, 4, 9)}
_FLAGS = re.IGNORECASE | re.ASCII
_CLOCK = re.compile(
    r"(?:^|,? +|(?<=\d)T)(?P<h>\d\d?)(?=:| ?[ap]\.?m)(?::(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d{1,9})?))?)?"
    r"(?: ?(?P<half>[ap])\.?m\.?)? ?(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<oh>\d\d?)(?::?(?P<om>[0-5]\d))?)?$",
    _FLAGS,
)
_COMPACT = re.compile(r"(\d{8})T(\d\d)(\d\d)(\d\d)?(Z|[+-]\d{2,4})?", _FLAGS)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", _FLAGS)
_YEAR_LAST = re.compile(r"(\d\d?)[./-] ?(\d\d?)[./-] ?(\d{4}|\d\d)", _FLAGS)
_DATES = [
    re.compile(form, _FLAGS)
    for form in (
        r"(?P<y>\d{4})[./-](?P<m>\d\d?)[./-](?P<d>\d\d?)",
        r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)",
        r"(?P<d>\d\d?)\.?[ /-](?P<m>[a-z]+)\.?[ /-](?P<y>\d{4}|\d\d)",
        r"(?P<m>[a-z]+)\.? (?P<d>\d\d?),? (?P<y>\d{4})",
    )
]
_UNREADABLE = 'is not a time (write one like "2027-06-21 13:00", or "13:00" for every day)'


class AmbiguousDateError(ValueError):
    """The cell is a date in more than one way."""


class Stamp(NamedTuple):
    day: date | None
    seconds: float | None  # on the clock, up to 24:00
    offset: int | None = None  # seconds ahead of UTC


def orders_shown(cell: str) -> Iterable[str]:
    """The order of day and month, if this cell allows only one."""
    if found := _YEAR_LAST.match(_WEEKDAY.sub("", cell)):
        first, second = int(found[1]), int(found[2])
        if first <= 12 < second <= 31:
            yield "mdy"
        elif second <= 12 < first <= 31 and len(found[3]) == 4:  # 27/06/21 may have its year first
            yield "dmy"


def stamp(cell: str, order: str | None) -> Stamp:
    """The date, time and offset that a cell spells, in the `order` "dmy" or "mdy" if that is known.

    Raises ValueError with the way out.
    """
    if len(cell) > 64:
        raise ValueError(_UNREADABLE)
    if re.fullmatch(r"(?!\d{8}$)\d+([.,]\d+)?", cell, _FLAGS):
        return _counted(float(cell.replace(",", ".")))
    if compact := _COMPACT.fullmatch(cell):
        cell = f"{compact[1]} {compact[2]}:{compact[3]}:{compact[4] or '00'}{compact[5] or ''}"
    if not (clock := _CLOCK.search(cell)):
        return Stamp(_date(cell, order), None)
    return Stamp(_date(cell[: clock.start()], order) if clock.start() else None, _seconds(clock), _offset(clock))


def _counted(count: float) -> Stamp:
    """A spreadsheet's days, which are on the local clock, or Unix time. Their ranges are far apart."""
    if count <= 1:
        return Stamp(None, round(count * DAY_S))
    if int(count) in _SERIALS:
        days, seconds = divmod(round(count * DAY_S), DAY_S)
        return Stamp(_SERIAL_ZERO + timedelta(days), seconds)
    for unix in (count, count / 1000):
        if int(unix) in _UNIX:
            return Stamp(_UNIX_ZERO + timedelta(unix // DAY_S), unix % DAY_S, 0)
    raise ValueError(_UNREADABLE)


def _seconds(clock: re.Match[str]) -> float:
    hour, minute, second = int(clock["h"]), int(clock["m"] or 0), float((clock["s"] or "0").replace(",", "."))
    possible = minute < 60 and second < 60 and (1 <= hour <= 12 or not clock["half"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    seconds = 3600 * hour + 60 * minute + second
    if not possible or seconds > DAY_S:
        raise ValueError("is not on the clock (write 00:00 to 24:00, or 12:00 AM to 11:59 PM)")
    return seconds


def _offset(clock: re.Match[str]) -> int | None:
    if not clock["sign"]:
        return 0 if clock["utc"] else None
    if int(clock["oh"]) > 14:
        raise ValueError("has an offset of more than 14 hours (if it is a period, give its middle)")
    return (3600 * int(clock["oh"]) + 60 * int(clock["om"] or 0)) * (-1 if clock["sign"] == "-" else 1)


def _date(text: str, order: str | None) -> date:
    text, hint = _WEEKDAY.sub("", text), ""
    if found := _YEAR_LAST.fullmatch(text):
        day, month, year = found.groups()
        order = order or next(iter(orders_shown(text)), None)
        if order is None and int(day) != int(month) and min(int(day), int(month)) <= 12:
            raise AmbiguousDateError(
                'can be read as more than one date (set date_order to "dmy" or "mdy", or write dates like 2027-06-21)'
            )
        if order == "mdy":
            day, month = month, day
        hint = f' in the order "{order}"' if order else ""
    elif found := next(filter(None, (form.fullmatch(text) for form in _DATES)), None):
        day, month, year = found["d"], found["m"], found["y"]
    if not found or not (month.isdigit() or month.lower() in _MONTHS):
        raise ValueError(_UNREADABLE)
    try:
        read = date(int(year) + 2000 * (len(year) == 2), _MONTHS.get(month.lower()) or int(month), int(day))
    except ValueError:
        raise ValueError(f"is not in the calendar{hint} (check its day and month)") from None
    if read.year not in _YEARS:
        raise ValueError(f"is not in the years {_YEARS[0]} to {_YEARS[-1]} (check its year)")
    return read
