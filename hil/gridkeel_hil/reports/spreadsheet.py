"""CSV that a spreadsheet opens as it is meant."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import islice

import numpy as np

from gridkeel_hil.scenarios.trace import Trace

ROWS_AT_ONCE = 200


def _cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if isinstance(value, datetime):
        return value.isoformat(timespec="milliseconds")
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value


def chunks(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    yield "\ufeff"  # or Excel takes it for a legacy code page
    remaining, batch = iter(rows), list[Sequence[object]]([headings])
    while batch:
        text = io.StringIO()
        # Quoted, so that a spreadsheet that splits at semicolons cannot start a cell in the middle of a text.
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([_cell(value) for value in row] for row in batch)
        yield text.getvalue()
        batch = list(islice(remaining, ROWS_AT_ONCE))


def trace_chunks(trace: Trace) -> Iterator[str]:
    """A missing value is an empty cell."""
    yield from chunks(["time_s", *trace.signals], [])
    line = "%.12g" + ",%.8g" * len(trace.signals) + "\r\n"  # several times as fast as the csv module
    for first in range(0, len(trace.time_s), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        block = np.column_stack([trace.time_s[rows], trace.values[rows]])
        block[np.isinf(block)] = np.nan
        yield (line * len(block) % tuple(block.ravel().tolist())).replace("nan", "")
