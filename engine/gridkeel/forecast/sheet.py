"""Forecasts from CSV. docs/forecasts.md gives the rules."""

import math
import re
from collections.abc import Mapping, Sequence
from zoneinfo import ZoneInfo

import numpy as np

from gridkeel.errors import SiteError, quoted
from gridkeel.files.text import UNDECODED
from gridkeel.forecast import DAY_S, PRICES, Forecast, value_at
from gridkeel.forecast.columns import COMMON, Series, Vocabulary
from gridkeel.forecast.gaps import long_gaps
from gridkeel.forecast.numerals import decimal_marks, number
from gridkeel.forecast.problems import CODE_PAGE, Problems
from gridkeel.forecast.stamps import ORDERS
from gridkeel.forecast.table import MAX_BYTES, Row, read_table
from gridkeel.forecast.timeline import timeline
from gridkeel.numerics.arrays import Floats

__all__ = ["MAX_BYTES", "parse_forecast"]

MAX_FACTOR = 5.0
MAX_PV_FACTOR = 1.5
MAX_PRICE = 1e9
_SUMMARIES = ("total", "totals", "sum", "average", "mean", "min", "max")


def parse_forecast(
    data: bytes,
    source: str,
    zone: ZoneInfo,
    ratings_kw: Mapping[str, float],
    date_order: str | None = None,
    with_pv: bool = True,
) -> Forecast:
    """The forecast in the bytes of a CSV file. Raises `SiteError` under the name `source`, with the problems by row.

    Times with no offset are in `zone`. `ratings_kw` has the loads and PV units that may have a column of their own.
    `date_order` is "dmy" or "mdy", and `with_pv` says whether the site needs a PV series.
    """
    if date_order is not None and date_order not in ORDERS:
        raise SiteError(source, [f'date_order must be "dmy" or "mdy", not {quoted(date_order)}'])
    vocabulary, problems = Vocabulary(ratings_kw, with_pv), Problems(source)
    table = read_table(data, source, vocabulary.likeness)
    units = table.rows[0] if table.rows and _holds_units(table.rows[0]) else None
    layout, rows = vocabulary.layout(table.header, units, problems), table.rows[bool(units) :]
    while rows and any(rows[-1].cell(place).lower().rstrip(":") in _SUMMARIES for place in layout.when.values()):
        rows.pop()
    if not rows:
        problems.add(table.header.number, "there are no rows below the header (add one for each time)")
    if not rows or not layout.when:
        problems.raise_any()

    for row in rows:
        if stray := next((cell for k, cell in enumerate(row.cells) if cell and k not in layout.named), None):
            what = "is in a column with no name (name it; with decimal commas, part the cells by semicolons)"
            problems.add(row.number, f"{quoted(stray)} {what}")
    places, daily_in = timeline(rows, layout, zone, date_order, problems)
    marks = decimal_marks((row.cell(column.index) for column in layout.series for row in rows), table.separator)
    seconds = np.unique(np.array(list(places.values()), dtype=float))
    slots = dict(zip(places, np.searchsorted(seconds, list(places.values())).tolist(), strict=True))
    series = {}
    for column in layout.series:
        values = _values(column, rows, marks, problems)
        if values is None:
            problems.add(table.header.number, f"the column {quoted(column.title)} has no values (fill or remove it)")
        series[column.name] = _by_time(column, values or {}, slots, len(seconds), problems)
    problems.raise_any()
    if len(seconds) < 2 and not daily_in:
        raise SiteError(source, [f"row {rows[0].number}: one moment is no forecast (add a row for a later time)"])

    # A design needs no price, so a price list that ends early must not cost it the load and the PV.
    gaps = long_gaps(seconds, (values for name, values in series.items() if name not in PRICES), daily_in is not None)
    filled = {name: _filled(name, seconds, values, DAY_S if daily_in else None) for name, values in series.items()}
    return Forecast(seconds, filled, daily_in, gaps)


def _holds_units(row: Row) -> bool:
    return not any(re.search(r"\d", cell) and not cell.upper().startswith(("UTC", "GMT")) for cell in row.cells)


def _values(
    column: Series, rows: Sequence[Row], marks: Mapping[str, str], problems: Problems
) -> dict[int, float] | None:
    """The sound values by row number, or None if every cell is empty."""
    values, large, empty = {}, {}, 0
    limit = MAX_PRICE if column.kind == "price" else MAX_PV_FACTOR if column.name == "pv" else MAX_FACTOR
    for row in rows:
        cell = row.cell(column.index)
        try:
            value = _scaled(column, *number(cell, marks))
        except ValueError as error:
            problems.add(row.number, f"{column.name}: {quoted(cell)} {CODE_PAGE if UNDECODED in cell else error}")
            continue
        if math.isnan(value):
            empty += 1
        elif abs(value) > limit:
            large[row.number] = cell
        else:
            values[row.number] = value
    if large:
        problems.add_once(list(large), f"{column.name}: {quoted(next(iter(large.values())))} {_excess(column, limit)}")
    return None if empty == len(rows) else values


def _scaled(column: Series, value: float, unit: str) -> float:
    if value < 0 and column.kind != "price":
        raise ValueError("is negative (consumption and generation are both positive; write 0 for none)")
    if unit == "%" and column.kind == "factor":
        return value / 100
    fitting = {"factor": ("pu",) if column.scale == 1 else (), "power": (column.unit,), "price": tuple("$€£¥₹")}
    if unit and unit not in fitting[column.kind]:
        raise ValueError(f"is not in the unit of the column {quoted(column.title)} (put the unit in the header)")
    return value * column.scale


def _excess(column: Series, limit: float) -> str:
    if column.kind == "price":
        return f"is beyond {limit:g} (check the cell)"
    if column.kind == "power":
        return f"is more than {limit:g} times the rating (check the column's unit, and the rating in the site file)"
    in_kw = "divide by the total rating, or give each element a column NAME_kw"
    if column.name not in COMMON:
        in_kw = f"name the column {quoted(column.name + '_kw')}"
    in_percent = f"name it {quoted(column.name + ' (%)')}"
    return f"is more than {limit:g} times the rating (if it is in kW, {in_kw}; if in percent, {in_percent})"


def _by_time(
    column: Series, values: Mapping[int, float], slots: Mapping[int, int], count: int, problems: Problems
) -> Floats:
    """A value or NaN for each distinct time. Rows for one time may repeat or complete each other, but not differ."""
    ordered = np.full(count, np.nan)
    first: dict[int, int] = {}
    for row, value in values.items():
        if row in slots:
            earlier = first.setdefault(slots[row], row)
            ordered[slots[row]] = values[earlier]
            if not math.isclose(value, values[earlier]):
                problems.add(row, f"{column.name}: row {earlier} has another value for the same time (keep one)")
    return ordered


def _filled(name: str, seconds: Floats, values: Floats, period: float | None) -> Floats:
    known = ~np.isnan(values)
    return value_at(name, seconds, seconds[known], values[known], period)
