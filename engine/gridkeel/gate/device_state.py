"""What the devices hold, and what they would hold if they were written."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from gridkeel.powerflow.setpoints import Settings


@dataclass(frozen=True)
class DeviceState:
    """The devices' settings, in engineering units: as read, or as far as they are known of those that cannot be read.

    It can be pickled, for the solver's process.
    """

    present: Settings
    writable: Mapping[str, Sequence[str]]  # the reachable devices, with their signals, in the preferred order
    alternatives: Sequence[Settings]  # what each unreachable device may hold instead, now or once its watchdog lapses
    rounded: Callable[[Settings], Settings]  # as the devices' registers round settings
    unreachable: frozenset[str] = frozenset()  # units
    never_read: frozenset[str] = frozenset()  # units too
    awaited: Sequence[str] = ()  # devices that must be read back before anything is decided

    @cached_property
    def fixed(self) -> Settings:
        """The present settings that cannot be written."""
        writable = {name for signals in self.writable.values() for name in signals}
        return {name: value for name, value in self.present.items() if name not in writable}

    def as_stored(self, settings: Settings) -> Settings:
        """What the devices would hold if sent these settings: rounded, and with the fixed ones as they are now."""
        stored = self.rounded({name: value for name, value in settings.items() if name not in self.fixed})
        return {name: self.fixed[name] if name in self.fixed else stored[name] for name in settings}
