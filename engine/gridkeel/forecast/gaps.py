"""Which holes in a series are bridged by a straight line, and which count as having no forecast."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from gridkeel.forecast import DAY_S
from gridkeel.numerics.arrays import Floats

ALWAYS_BRIDGED_S = 3600
_SLACK_S = 1  # for times that were rounded


def long_gaps(seconds: Floats, series: Iterable[Floats], daily: bool) -> tuple[tuple[float, float], ...]:
    """The open intervals in which some series, with NaN for its empty cells, says too little."""
    steps = np.sort(np.diff(np.append(seconds, seconds[0] + DAY_S) if daily else seconds))
    longest = max(ALWAYS_BRIDGED_S, 2 * float(steps[(len(steps) - 1) // 2]))
    merged: list[tuple[float, float]] = []
    for start, end in sorted({gap for values in series for gap in _gaps(seconds, values, longest, daily)}):
        if merged and start < merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return tuple(merged)


def _gaps(seconds: Floats, values: Floats, longest: float, daily: bool) -> Iterator[tuple[float, float]]:
    known = seconds[~np.isnan(values)]
    if daily:
        known = np.append(known, known[0] + DAY_S)
    else:
        # Nothing is extrapolated. The intervals are open, so they reach past the row that they must include.
        if known[0] > seconds[0]:
            yield float(seconds[0] - 1), float(known[0])
        if known[-1] < seconds[-1]:
            yield float(known[-1]), float(seconds[-1] + 1)
    spans = np.diff(known)
    for k in np.flatnonzero((spans > longest + _SLACK_S) & ~_regular(spans)):
        yield float(known[k]), float(known[k + 1])
        if daily and known[k + 1] > DAY_S:
            yield float(known[k] - DAY_S), float(known[k + 1] - DAY_S)


def _regular(spans: Floats) -> NDArray[np.bool_]:
    """Three equal spans in a row are a longer step, as weather services use for later days, and not three holes."""
    equal = np.abs(np.diff(spans)) <= _SLACK_S
    starts = np.flatnonzero(equal[:-1] & equal[1:])
    return np.isin(np.arange(len(spans)), np.concatenate([starts, starts + 1, starts + 2]))
