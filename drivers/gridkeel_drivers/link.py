"""What `Fleet` needs from a protocol."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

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


class Link(Protocol):
    """The way to one device. Calls come one at a time, and each gives up by itself if the device is silent."""

    async def start(self) -> None:
        """Open what the device connects to, if anything. Raises DriverError. It never waits for the device."""

    def rounders(self) -> Mapping[str, Rounder]:
        """For each setting. Some devices say only when read how they scale, so ask again after each read."""

    async def read(self) -> Poll:
        """Read every mapped signal, connecting if need be. Device trouble is returned, not raised."""

    async def read_states(self) -> Poll:
        """Like `read`, but only `running` and `closed` need be in it, and they must be as fresh as can be had."""

    async def prepare(self, settings: Mapping[str, float]) -> None:
        """Do all that can be done without changing the device's behaviour. Raises LinkError if it is not ready."""

    async def activate(self, settings: Mapping[str, float]) -> None:
        """Put the prepared settings in force together, in one attempt. After a LinkError the outcome is unknown."""

    async def read_settings(self) -> Mapping[str, float]:
        """The settings in force. Raises LinkError."""

    async def heartbeat(self) -> None:
        """Restart the validity time of the settings in force, and change nothing else. Raises LinkError."""

    async def inspect(self) -> Inspection:
        """Read every point with its raw form, and look for mistakes in the map. It writes nothing."""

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
