"""CSV that a spreadsheet opens as it is meant."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import islice

ROWS_AT_ONCE = 200


def _cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    if isinstance(value, datetime):
        return value.isoformat(timespec="milliseconds")
    return f"'{value}" if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") else value


def chunks(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> Iterator[str]:
    """The text of a CSV file in pieces, for streaming: a byte-order mark, the headings, then batches of rows."""
    yield "\ufeff"  # or Excel takes it for a legacy code page
    remaining, batch = iter(rows), list[Sequence[object]]([headings])
    while batch:
        text = io.StringIO()
        # Quoted, so that a spreadsheet that splits at semicolons cannot start a cell in the middle of a text.
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC).writerows([_cell(value) for value in row] for row in batch)
        yield text.getvalue()
        batch = list(islice(remaining, ROWS_AT_ONCE))
