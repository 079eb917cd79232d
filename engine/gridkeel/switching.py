"""In what order devices go from old settings to new, and the states that the plant is in meanwhile."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from gridkeel.leeway import Standing
from gridkeel.setpoints import Settings

Wave = tuple[str, ...]  # devices that switch together


@dataclass(frozen=True)
class Switching:
    devices: Mapping[str, Sequence[str]]  # with their signals, in the preferred order
    most_waves: int
    judge: Callable[[Settings], Standing]
    present: Settings

    def changing(self, old: Settings, new: Settings) -> list[Wave]:
        devices = [device for device, signals in self.devices.items() if any(old[s] != new[s] for s in signals)]
        count = min(len(devices), self.most_waves)
        edges = [len(devices) * k // count for k in range(count + 1)] if count else []
        return [tuple(devices[first:last]) for first, last in pairwise(edges)]

    def switched(self, state: Settings, wave: Wave, new: Settings) -> dict[str, float]:
        return {**state, **{name: new[name] for device in wave for name in self.devices[device]}}

    def best_order(self, old: Settings, new: Settings) -> list[Wave]:
        """Each time, the wave that leaves the most to spare."""
        order, waiting, state = [], self.changing(old, new), old
        while waiting:
            spares = [self.judge(self.switched(state, wave, new)).spare for wave in waiting]
            order.append(waiting.pop(spares.index(max(spares))))
            state = self.switched(state, order[-1], new)
        return order

    def objection(self, state: Settings) -> str | None:
        """A plant that is outside the short-time limits may pass through any state that is no worse."""
        found = self.judge(state)
        return found.reason if found.spare < 0 and found.spare < self.judge(self.present).spare else None

    def obstacle(self, old: Settings, new: Settings, order: Sequence[Wave]) -> str | None:
        state = old
        for wave in order:
            if reason := self.objection(state := self.switched(state, wave, new)):
                return reason
        return None
