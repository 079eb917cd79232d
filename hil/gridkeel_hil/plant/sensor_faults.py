"""Faults between a plant's meters and its devices. The plant itself, and its protection, see the truth."""

import math
from collections.abc import Iterable, Mapping

from gridkeel_hil.events.disturbances import SensorFault


class Sensors:
    def __init__(self) -> None:
        self._stuck: dict[str, float] = {}
        self._offsets: dict[str, float] = {}
        self._shown: dict[str, float] = {}

    def inject(self, fault: SensorFault, signals: Iterable[str]) -> None:
        """It replaces any earlier fault of these signals. A frozen one stays at what it last showed."""
        for signal in signals:
            self._stuck.pop(signal, None)
            self._offsets.pop(signal, None)
            if fault.offset is not None:
                self._offsets[signal] = fault.offset
            elif fault.mode != "healthy":
                self._stuck[signal] = self._shown.get(signal, math.nan) if fault.mode == "frozen" else math.nan

    def heal(self) -> None:
        """End every fault."""
        self._stuck, self._offsets = {}, {}

    def shown(self, values: Mapping[str, float]) -> dict[str, float]:
        """`values`, by signal, as the faulty sensors show them. A sensor that freezes later keeps its last."""
        shifted = {signal: values[signal] + offset for signal, offset in self._offsets.items() if signal in values}
        self._shown = {**values, **shifted, **self._stuck}
        return self._shown
