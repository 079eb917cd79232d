"""A trace as CSV."""

from collections.abc import Iterator

import numpy as np

from gridkeel.files.spreadsheet import ROWS_AT_ONCE, chunks
from gridkeel_hil.scenarios.trace import Trace


def trace_chunks(trace: Trace) -> Iterator[str]:
    """The CSV text in pieces, with a row for each time. A missing value is an empty cell."""
    yield from chunks(["time_s", *trace.signals], [])
    line = "%.12g" + ",%.8g" * len(trace.signals) + "\r\n"  # several times as fast as the csv module
    for first in range(0, len(trace.time_s), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        block = np.column_stack([trace.time_s[rows], trace.values[rows]])
        block[np.isinf(block)] = np.nan
        yield (line * len(block) % tuple(block.ravel().tolist())).replace("nan", "")
