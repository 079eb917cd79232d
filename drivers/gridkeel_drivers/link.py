"""What `Fleet` needs from a protocol."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from gridkeel_drivers.signals import Element

T = TypeVar("T")
Rounder = Callable[[float], float]  # a setting as its device will hold it; raises EncodingError; can be pickled


@dataclass(frozen=True)
class Poll:
    """The signals that a device answered for, NaN where the answer means nothing, and what went wrong."""

    values: Mapping[str, float]
    fault: str | None = None
    ages: Mapping[str, float] = field(default_factory=dict)  # seconds since a value was sampled, if the device says
    stale: frozenset[str] = frozenset()  # those that are too old to use


@dataclass(frozen=True)
class Inspected:
    """One point as a commissioning engineer wants to see it."""

    signal: str
    address: str
    raw: str
    value: float | None


@dataclass(frozen=True)
class Inspection:
    points: list[Inspected]
    findings: list[str]  # what looks wrong, each with its way out


class Link(ABC):
    """The way to one device. Calls come one at a time, and each gives up by itself if the device is silent."""

    @abstractmethod
    async def start(self) -> None:
        """Open what the device connects to, if anything. Raises DriverError. It never waits for the device."""

    @abstractmethod
    def rounders(self) -> Mapping[str, Rounder]:
        """How each setting is stored, by signal. Some devices say so only when read, so ask again after each read."""

    @abstractmethod
    async def read(self) -> Poll:
        """Read every mapped signal, connecting if need be. Device trouble is returned, not raised."""

    @abstractmethod
    async def read_states(self) -> Poll:
        """Like `read`, but only `running` and `closed` need be in it, and they must be as fresh as can be had."""

    @abstractmethod
    async def prepare(self, settings: Mapping[str, float]) -> None:
        """Do all that can be done without changing the device's behaviour. Raises LinkError if it is not ready."""

    @abstractmethod
    async def activate(self, settings: Mapping[str, float]) -> None:
        """Put the prepared settings in force together, in one attempt. After a LinkError the outcome is unknown."""

    @abstractmethod
    async def read_settings(self) -> Mapping[str, float]:
        """The settings in force. Raises LinkError."""

    @abstractmethod
    async def heartbeat(self) -> None:
        """Restart the validity time of the settings in force, and change nothing else. Raises LinkError."""

    @abstractmethod
    async def inspect(self) -> Inspection:
        """Read every point with its raw form, and look for mistakes in the map. It writes nothing."""

    @abstractmethod
    async def close(self) -> None:
        """Let go of the connection. A later call opens a new one."""


def mismatch(wanted: Mapping[str, float], found: Mapping[str, float]) -> str | None:
    """Say which settings differ, if any do."""
    wrong = [
        f'"{signal}" is {found[signal]:.10g}, not {value:.10g}'
        for signal, value in wanted.items()
        if found[signal] != value
    ]
    return "; ".join(wrong) or None


def unfenced() -> None:
    """The permit for writes that are not the service's, such as a test rig's events."""


@dataclass
class LinkContext:
    """What the links of one fleet share: the site's signals, a monotonic clock, gateways and listeners."""

    owners: Mapping[str, Element]
    monotonic: Callable[[], float]
    permit: Callable[[], None]  # a link must call it just before each write leaves; it may raise LinkError
    _shared: dict[Hashable, Any] = field(default_factory=dict)

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """The one object that the fleet's links have under `key`. The first to ask creates it with `make`."""
        if key not in self._shared:
            self._shared[key] = make()
        found: T = self._shared[key]
        return found
