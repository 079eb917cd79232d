"""In what order devices go from old settings to new, and the states that the plant is in meanwhile."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import prod

from gridkeel.gate.emergency_limits import LimitMargin
from gridkeel.powerflow.setpoints import Settings

WriteGroup = tuple[str, ...]  # devices that switch together
MOST_COMBINATIONS = 16


def same_direction_changes(present: Settings, changes: Sequence[Settings]) -> Iterator[dict[str, float]]:
    """The changes that raise active power taken together, then those that lower it, and the same for q and v."""
    for quantity, sign in product(("p_set_kw", "q_set_kvar", "v_set_pu"), (1, -1)):
        rises = (sum(v - present[s] for s, v in own.items() if s.endswith(f".{quantity}")) for own in changes)
        ranked = sorted(zip((sign * rise for rise in rises), changes, strict=True), key=lambda pair: pair[0])
        yield {name: value for rise, own in ranked if rise > 0 for name, value in own.items()}


def combine_alternatives(present: Settings, alternatives: Sequence[Settings]) -> list[Settings]:
    """What the unreachable devices may hold between them, given what each may hold instead of its `present` settings.

    That is every combination if there are few. Otherwise it is each alone, all at once, and those of one direction.
    """
    devices: dict[frozenset[str], list[Settings]] = {}
    for own in alternatives:
        devices.setdefault(frozenset(own), [{}]).append(own)
    found: list[Settings]
    if prod(map(len, devices.values())) <= MOST_COMBINATIONS:
        found = [{name: value for own in each for name, value in own.items()} for each in product(*devices.values())]
    else:
        everyone = {name: value for own in alternatives for name, value in own.items()}
        found = [*alternatives, everyone, *same_direction_changes(present, alternatives)]
    return [own for k, own in enumerate(found) if own and own not in found[:k]]


@dataclass(frozen=True)
class WriteOrder:
    devices: Mapping[str, Sequence[str]]  # with their signals, in the preferred order
    most_groups: int
    margin_of: Callable[[Settings], LimitMargin]
    present: Settings

    def changing(self, old: Settings, new: Settings) -> list[WriteGroup]:
        """The devices whose settings differ, in the preferred order, as at most `most_groups` write groups."""
        devices = [device for device, signals in self.devices.items() if any(old[s] != new[s] for s in signals)]
        count = min(len(devices), self.most_groups)
        edges = [len(devices) * k // count for k in range(count + 1)] if count else []
        return [tuple(devices[first:last]) for first, last in pairwise(edges)]

    def switched(self, state: Settings, group: WriteGroup, new: Settings) -> dict[str, float]:
        """The settings of `state` after the devices of one write group have taken their `new` ones."""
        return {**state, **{name: new[name] for device in group for name in self.devices[device]}}

    def best_order(self, old: Settings, new: Settings) -> list[WriteGroup]:
        """The write groups from `old` to `new`, taking each time the one that leaves the largest margin."""
        order, waiting, state = [], self.changing(old, new), old
        while waiting:
            margins = [self.margin_of(self.switched(state, group, new)).margin for group in waiting]
            order.append(waiting.pop(margins.index(max(margins))))
            state = self.switched(state, order[-1], new)
        return order

    def objection(self, state: Settings) -> str | None:
        """Why the plant may not pass through this state, or None if it may.

        A plant that is outside the emergency limits may pass through any state that is no worse.
        """
        found = self.margin_of(state)
        return found.reason if found.margin < 0 and found.worse_than(self.margin_of(self.present)) else None

    def obstacle(self, old: Settings, new: Settings, order: Sequence[WriteGroup]) -> str | None:
        """The first objection to a state on the way from `old` to `new` in this order, or None if there is none."""
        state = old
        for group in order:
            if reason := self.objection(state := self.switched(state, group, new)):
                return reason
        return None
