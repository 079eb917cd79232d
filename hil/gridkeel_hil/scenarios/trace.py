"""Signals over the time of a run."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

import numpy as np

from gridkeel.errors import GridkeelError, quoted, suggestion
from gridkeel.numerics.arrays import Floats

DERIVED = ("frequency_hz", "cost_per_h", "load_kw")  # of the whole site
NEAR_S = 1e-9


def matching(pattern: str, signals: Iterable[str]) -> list[str]:
    """The signals that fit a pattern, in which only * is special."""
    literal = "".join(f"[{letter}]" if letter in "[?" else letter for letter in pattern)
    return [signal for signal in signals if fnmatchcase(signal, literal)]


@dataclass(frozen=True, eq=False)
class Trace:
    """`trace["dg1.p_kw"]` has one value for each of `time_s`, and NaN where there was none."""

    time_s: Floats
    signals: tuple[str, ...]
    values: Floats  # a row for each time

    def __getitem__(self, signal: str) -> Floats:
        if signal not in self.signals:
            raise GridkeelError(f"there is no signal {quoted(signal)}{suggestion(signal, self.signals)}")
        return self.values[:, self.signals.index(signal)]

    def between(self, from_s: float = 0.0, to_s: float = math.inf) -> "Trace":
        """The samples from `from_s` to `to_s` seconds, both included."""
        rows = slice(*np.searchsorted(self.time_s, [from_s - NEAR_S, to_s + NEAR_S]))
        return Trace(self.time_s[rows], self.signals, self.values[rows])


class Recorder:
    def __init__(self, signals: Sequence[str], samples: int = 1024) -> None:
        self._signals, self._count = tuple(signals), 0
        self._rows: Floats = np.empty((samples, 1 + len(signals)))

    def add(self, time_s: float, values: Mapping[str, float]) -> None:
        """Append one sample at `time_s` seconds. A signal that `values` lacks is recorded as NaN."""
        if self._count == len(self._rows):
            self._rows = np.concatenate([self._rows, np.empty_like(self._rows)])
        self._rows[self._count] = [time_s, *(values.get(signal, math.nan) for signal in self._signals)]
        self._count += 1

    @property
    def trace(self) -> Trace:
        """The samples so far."""
        return Trace(self._rows[: self._count, 0], self._signals, self._rows[: self._count, 1:])
