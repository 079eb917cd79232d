"""What `Fleet` needs from a protocol."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol


@dataclass(frozen=True)
class Poll:
    """The signals that a device answered for, NaN where the answer means nothing, and what went wrong."""

    values: Mapping[str, float]
    fault: str | None = None


class Link(Protocol):
    """The way to one device. Calls come one at a time, and each gives up by itself if the device is silent."""

    async def read(self) -> Poll:
        """Read every mapped signal, connecting if need be. Device trouble is returned, not raised."""

    async def prepare(self, settings: Mapping[str, float]) -> None:
        """Do all that can be done without changing the device's behaviour. Raises LinkError if it is not ready."""

    async def activate(self, settings: Mapping[str, float]) -> None:
        """Put the prepared settings in force together, in one attempt. After a LinkError the outcome is unknown."""

    async def read_settings(self) -> Mapping[str, float]:
        """The settings in force. Raises LinkError."""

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
