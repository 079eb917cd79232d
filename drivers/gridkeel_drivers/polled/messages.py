"""What passes between the service and a box, whatever carries it.

The two share no clock. So a box counts an order's times from when it sent the request that fetched it, and the service
dates a report by the ticket that it quotes. Both err towards "older", so no delay can make anything look fresh.
"""

import zlib
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

UINT32_MAX = 2**32 - 1
FOREVER_MS = UINT32_MAX


class Action(IntEnum):
    HOLD = 0  # nothing to do
    APPLY = 1  # put the values in force together, and restart the watchdogs
    RENEW = 2  # restart the watchdogs, and change nothing else


@dataclass(frozen=True)
class Layout:
    """The signals of one box, in the order in which they travel."""

    measurements: tuple[str, ...]
    settings: tuple[str, ...]

    @cached_property
    def reported(self) -> tuple[str, ...]:
        """The signals of a report: the measurements, then the settings in force."""
        return self.measurements + self.settings

    @cached_property
    def id(self) -> int:
        """Binary forms carry no names. This exposes a box that was built for another list of the same length."""
        return zlib.crc32("\n".join(self.reported).encode())


@dataclass(frozen=True, slots=True)
class Order:
    """The answer to one poll."""

    session: int  # differs after each start of the service
    ticket: int  # differs in each answer
    sequence: int  # rises with each order, renewal and withdrawal
    action: Action
    act_ms: int  # the time left for starting the action
    valid_ms: int  # the time left until the first watchdog is due
    values: tuple[float, ...] | None  # as Layout.settings; None while no order stands


@dataclass(frozen=True, slots=True)
class Report:
    session: int
    ticket: int  # of the last answer that the box had dealt with when it sampled `values`
    ack: int  # the sequence that it last acted on
    refused: bool  # that it would not take that order
    values: tuple[float, ...]  # as Layout.reported; NaN where it has none


def next_counter(number: int) -> int:
    """The uint32 after `number`. Counters skip 0, which is what a box sends before it has heard anything."""
    return number % UINT32_MAX + 1


def is_later(sequence: int, than: int) -> bool:
    """Whether one uint32 counter is ahead of another, allowing for its wrapping round."""
    return 0 < (sequence - than) % 2**32 < 2**31
