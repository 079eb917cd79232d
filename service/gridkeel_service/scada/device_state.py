"""What each device holds: as read, or, while it cannot be read, as far as can be known."""

import math
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from gridkeel.gate.device_state import DeviceState
from gridkeel.powerflow.setpoints import Settings
from gridkeel_drivers.signals import FALLBACK_OF, element_of, quantity_of

CLOCK_SLACK = 1.05  # a device's watchdog may run this much slow


@dataclass
class _Entry:
    known: Settings | None = None  # last read or confirmed
    sent: Settings | None = None  # since then, with an unknown outcome
    reachable: bool = False
    failing: bool = False
    heard_at: float = -math.inf  # the last time that it can have heard from us
    renewed_at: float = -math.inf  # the last time that it is known to have
    reverted: set[str] = field(default_factory=set)  # units seen to go to their fallback, and still on it


def _reverted(settings: Settings, silent_s: float) -> dict[str, float]:
    """The settings after this long without a word from us."""
    reverted = dict(settings)
    for signal in settings:
        unit, fallback = element_of(signal), FALLBACK_OF.get(quantity_of(signal))
        if fallback and 0 < settings.get(f"{unit}.valid_s", 0) < silent_s:
            reverted[signal] = settings[f"{unit}.{fallback}"]
    return reverted


def _watched(settings: Settings, silent_s: float) -> set[str]:
    """The units whose watchdogs run out in this time."""
    return {element_of(s) for s, value in settings.items() if quantity_of(s) == "valid_s" and 0 < value < silent_s}


def _off_fallback(settings: Settings) -> set[str]:
    """The units whose setpoints a watchdog has yet to change."""
    return {element_of(signal) for signal, value in _reverted(settings, math.inf).items() if value != settings[signal]}


class DeviceTracker:
    """Follows each device's settings through reads, writes and heartbeats.

    Times are in seconds on the monotonic clock. A write with an unknown outcome is awaited for `await_s`.
    """

    def __init__(self, signals: Mapping[str, Sequence[str]], await_s: float) -> None:
        self._signals, self.await_s = signals, await_s
        self._entries = {device: _Entry() for device in signals}

    def observe(self, values: Mapping[str, float], now: float) -> None:
        """Take in one scan's usable values. A device is reachable if all its settings are among them."""
        for device, entry in self._entries.items():
            entry.reachable = all(signal in values for signal in self._signals[device])
            if entry.reachable:
                shown = {signal: values[signal] for signal in self._signals[device]}
                if entry.known is None:
                    entry.heard_at = entry.renewed_at = now  # from whoever ran before us
                elif shown == entry.sent:
                    entry.renewed_at, entry.reverted = entry.heard_at, set()
                elif shown != entry.known:
                    entry.reverted = (entry.reverted | _off_fallback(entry.known)) - _off_fallback(shown)
                    entry.reverted &= _watched(shown, math.inf)
                entry.known, entry.sent = shown, None

    def wrote(self, settings: Settings, done: Iterable[str], unknown: Iterable[str], now: float) -> None:
        """Note a write that the devices `done` have read back, and that the `unknown` ones may have taken."""
        for device in done:
            entry = self._entries[device]
            entry.known, entry.failing = {signal: settings[signal] for signal in self._signals[device]}, False
            entry.heard_at = entry.renewed_at = now
            entry.reverted = set()
        for device in unknown:
            entry = self._entries[device]
            entry.sent = {signal: settings[signal] for signal in self._signals[device]}
            entry.failing, entry.heard_at = True, now

    def renewed(self, devices: Iterable[str], failed: Container[str], now: float) -> None:
        """Note a heartbeat to these devices. One that `failed` may have arrived all the same."""
        for device in devices:
            entry = self._entries[device]
            entry.heard_at, entry.renewed_at = now, entry.renewed_at if device in failed else now

    def dispatched(self, units: Iterable[str]) -> None:
        """Note that what these units hold is their dispatch, even if it began as their fallback."""
        for entry in self._entries.values():
            entry.reverted.difference_update(units)

    @property
    def unconfirmed(self) -> list[str]:
        """The devices that have not been read back since a write with an unknown outcome."""
        return [device for device, entry in self._entries.items() if entry.sent is not None]

    def lapsed(self, now: float) -> set[str]:
        """The units on their fallback: as read, or else by the time since they were last renewed."""
        units: set[str] = set()
        for entry in self._entries.values():
            known = entry.known or {}
            overdue = _watched(known, now - entry.renewed_at)
            units |= entry.reverted | (overdue - _off_fallback(known) if entry.reachable else overdue)
        return units

    def state(self, now: float, unwired: Settings, rounded: Callable[[Settings], Settings]) -> DeviceState:
        """What the devices hold. `unwired` are the settings that no device carries, and `rounded` is their rounding."""
        present, writable, alternatives, awaited = dict[str, float](), {}, [], []
        unreachable, never_read = frozenset[str](), frozenset[str]()
        # A device that failed last time goes first, so that if it fails again no other has moved.
        for device, entry in sorted(self._entries.items(), key=lambda item: not item[1].failing):
            units = set(map(element_of, self._signals[device]))
            if entry.known is None:
                never_read |= units
            elif entry.reachable:
                present |= entry.known
                writable[device] = self._signals[device]
            else:
                if entry.sent is not None and now - entry.heard_at < self.await_s:
                    awaited.append(device)
                likeliest, *others = self._possible(entry, now)
                present |= likeliest
                alternatives += others
                unreachable |= units
        return DeviceState({**present, **unwired}, writable, alternatives, rounded, unreachable, never_read, awaited)

    def _possible(self, entry: _Entry, now: float) -> list[dict[str, float]]:
        """Likeliest first, and with what its watchdog has yet to put in force."""
        silences = (now - entry.renewed_at, (now - entry.heard_at) / CLOCK_SLACK, math.inf)
        found = [_reverted(known, silent_s) for known in (entry.known, entry.sent) if known for silent_s in silences]
        return [settings for k, settings in enumerate(found) if settings not in found[:k]]
