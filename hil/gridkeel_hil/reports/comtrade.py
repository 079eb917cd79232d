"""A trace as COMTRADE: IEEE C37.111-1999 with binary data, which old readers take as well as new ones."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from numpy.typing import NDArray

from gridkeel.numerics.arrays import Floats
from gridkeel_drivers.signals import STATES, element_of, quantity_of
from gridkeel_hil.reports.wording import unit_of
from gridkeel_hil.scenarios.loading import Scenario
from gridkeel_hil.scenarios.outcome import Run

FULL_SCALE, MISSING = 32767, -32768
LONGEST_NAME = 64
LAST_STAMP = 2**31 - 1  # some readers take the stamps as signed


@dataclass(frozen=True)
class _Analog:
    """A value is gain * count + offset."""

    signal: str
    gain: float
    offset: float
    counts: NDArray[np.int16]


def render(scenario: Scenario, run: Run) -> tuple[bytes, bytes]:
    """The .cfg file and the .dat file."""
    trace, site = run.trace, scenario.wiring.site
    analogs = [_scaled(signal, trace[signal]) for signal in trace.signals if quantity_of(signal) not in STATES]
    states = dict(bit for own in trace.signals if quantity_of(own) in STATES for bit in _bits(own, trace[own]))
    names, microseconds, multiplier = _names([*(own.signal for own in analogs), *states]), trace.time_s * 1e6, 1
    while microseconds.max(initial=0) / multiplier > LAST_STAMP:
        multiplier *= 10
    trigger_s = next((event.at_s for event in scenario.timeline if not event.random), 0.0)
    lines = [
        f"{_plain(site.name)[:LONGEST_NAME]},gridkeel {run.controller},1999",
        f"{len(names)},{len(analogs)}A,{len(states)}D",
        *(
            f"{k},{names[own.signal]},,{_component(own.signal)},{unit_of(own.signal) or '-'},"
            f"{own.gain!r},{own.offset!r},0,{-FULL_SCALE},{FULL_SCALE},1,1,P"
            for k, own in enumerate(analogs, start=1)
        ),
        *(
            f"{k},{names[own]},,{_component(own)},{int(bits[:1].any())}"
            for k, (own, bits) in enumerate(states.items(), 1)
        ),
        f"{site.network.frequency_hz:g}",
        *_rate(trace.time_s, scenario.file.sample_s),
        *(f"{scenario.start + timedelta(seconds=at_s):%d/%m/%Y,%H:%M:%S.%f}" for at_s in (0, trigger_s)),
        "BINARY",
        str(multiplier),
    ]
    configuration = "".join(f"{line}\r\n" for line in lines).encode("ascii")
    return configuration, _samples(np.rint(microseconds / multiplier), analogs, list(states.values()))


def _scaled(signal: str, values: Floats) -> _Analog:
    known = np.isfinite(values)
    low, high = (float(values[known].min()), float(values[known].max())) if known.any() else (0.0, 0.0)
    gain, offset = (high - low) / (2 * FULL_SCALE) or 1.0, (high + low) / 2
    counts = np.where(known, np.rint((values - offset) / gain).clip(-FULL_SCALE, FULL_SCALE), MISSING)
    return _Analog(signal, gain, offset, counts.astype(np.int16))


def _bits(signal: str, values: Floats) -> Iterator[tuple[str, NDArray[np.bool_]]]:
    """A bit cannot be missing. It holds through a gap, so as to show no false trip, and another bit marks the gap."""
    gaps = np.isnan(values)
    yield signal, values[np.maximum.accumulate(np.where(gaps, 0, np.arange(len(values))))] >= 0.5
    if gaps.any():
        yield f"{signal}_missing", gaps


def _plain(words: str) -> str:
    """The format is ASCII, and has no way to quote a comma."""
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", words))
    return re.sub("[^ -~]", lambda found: f"u{ord(found[0]):04X}", bare).replace(",", ";")


def _component(signal: str) -> str:
    return _plain(element_of(signal))[:LONGEST_NAME]


def _names(signals: Sequence[str]) -> dict[str, str]:
    """All different. A name that needs no change keeps it, and one that is cut short keeps its quantity."""
    names, taken = {}, set[str]()
    for signal in sorted(signals, key=lambda signal: _plain(signal) != signal):
        element, dot, quantity = _plain(signal).rpartition(".")
        ending, copy = dot + quantity, 1
        while (name := element[: LONGEST_NAME - len(ending)] + ending) in taken:
            copy += 1
            ending = f"~{copy}{dot}{quantity}"
        names[signal] = name
        taken.add(name)
    return names


def _rate(time_s: Floats, sample_s: float) -> list[str]:
    """With no rate, a reader goes by the stamps."""
    if np.allclose(time_s, np.arange(len(time_s)) * sample_s, rtol=0, atol=1e-6):
        return ["1", f"{1 / sample_s:.15g},{len(time_s)}"]
    return ["0", f"0,{len(time_s)}"]


def _samples(stamps: Floats, analogs: Sequence[_Analog], states: Sequence[NDArray[np.bool_]]) -> bytes:
    words = -(-len(states) // 16)
    layout = [("number", "<u4"), ("stamp", "<u4"), ("analog", "<i2", (len(analogs),)), ("status", "<u2", (words,))]
    rows = np.zeros(len(stamps), np.dtype(layout))
    rows["number"], rows["stamp"] = np.arange(1, len(stamps) + 1), stamps
    for k, own in enumerate(analogs):
        rows["analog"][:, k] = own.counts
    for k, bits in enumerate(states):
        rows["status"][:, k // 16] |= bits.astype(np.uint16) << k % 16
    return rows.tobytes()
