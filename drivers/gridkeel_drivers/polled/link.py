"""The link to a box that polls: orders wait here to be fetched, and reports to be read."""

import asyncio
import math
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

from gridkeel_drivers.errors import DriverError, EncodingError, LinkError
from gridkeel_drivers.link import Inspected, Inspection, Link, LinkContext, Poll, Rounder
from gridkeel_drivers.polled.config import PolledDevice
from gridkeel_drivers.polled.messages import FOREVER_MS, UINT32_MAX, Action, Order, Report, is_later, next_counter
from gridkeel_drivers.rounding import FLOAT32_MAX, as_float32
from gridkeel_drivers.signals import STATES, quantity_of

_MOST_TICKETS = 256  # that are out and not yet quoted


def _stored(signal: str, float32: bool, value: float) -> float:
    if not math.isfinite(value) or (float32 and abs(value) > FLOAT32_MAX):
        raise EncodingError(f'"{signal}": {value:.10g} does not fit a finite float{32 if float32 else 64}')
    return as_float32(value) if float32 else float(value)


def _random_counter() -> int:
    return next_counter(secrets.randbits(32))


class PolledLink(Link):
    """What the three forms share. A front end calls `order`, `take` and `note`, from the event loop's thread."""

    def __init__(self, device: PolledDevice, context: LinkContext, float32: bool) -> None:
        self.device, self.layout = device, device.layout(context.owners)
        self._now, self._permit, self._float32 = context.monotonic, context.permit, float32
        self._states = [signal for signal in self.layout.measurements if quantity_of(signal) in STATES]
        # Random starts, so that nothing which a box kept from an earlier run of the service fits this one.
        self.session, self.sequence, self._ticket = _random_counter(), _random_counter(), _random_counter()
        self._tickets: OrderedDict[int, float] = OrderedDict()  # when each was given out
        self._action, self._act_until = Action.HOLD, 0.0
        self._values: tuple[float, ...] | None = None
        self._valid_until = -math.inf
        self._report: Report | None = None
        self._sampled = -math.inf
        # After an order with no acknowledgement, only reports on later tickets than this say what is in force.
        self._doubt_through: int | None = None
        self._noted: str | None = None
        self._waiters: dict[asyncio.Event, Callable[[], bool]] = {}

    def order(self) -> Order:
        """The answer to a poll."""
        now = self._now()
        self._ticket = next_counter(self._ticket)
        self._tickets[self._ticket] = now
        if len(self._tickets) > _MOST_TICKETS:
            self._tickets.popitem(last=False)
        left_ms = max(0.0, 1e3 * (self._valid_until - now))
        valid_ms = FOREVER_MS if left_ms == math.inf else int(min(left_ms, UINT32_MAX - 1))
        # This goes by the clock, not by the withdrawal, which a busy event loop can make late.
        act_ms = max(0, int(1e3 * (self._act_until - time.monotonic())))
        if self._action is Action.APPLY:
            act_ms = min(act_ms, valid_ms)
        try:
            self._permit()  # an order leaves when it is fetched, which can be long after it was offered
        except LinkError:
            return Order(self.session, self._ticket, self.sequence, Action.HOLD, 0, valid_ms, None)
        action = self._action if act_ms else Action.HOLD
        values = self._values if valid_ms else None
        return Order(self.session, self._ticket, self.sequence, action, act_ms, valid_ms, values)

    def take(self, report: Report) -> bool:
        """Keep a report, unless it is repeated, overtaken, or meant for an earlier run of the service."""
        if report.session != self.session or report.ticket not in self._tickets:
            self.note("a report was ignored for its ticket (quote the session and ticket of the latest answer)")
            return False
        ticket = None
        while ticket != report.ticket:
            ticket, self._sampled = self._tickets.popitem(last=False)
        self._report, self._noted = report, None
        if self._doubt_through is not None and is_later(report.ticket, self._doubt_through):
            self._doubt_through = None
        if report.ack == self.sequence:
            # At once, or a box that restarted now would take the order for a new one.
            self._action, self._act_until = Action.HOLD, 0.0
        self._wake()
        return True

    def note(self, trouble: str) -> None:
        """Why the box's last message was turned away. It shows in the fault, since a log would flood."""
        self._noted = trouble

    async def until(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Wait for a report or an order to make `condition` true, and say whether it is."""
        if not condition():
            woken = asyncio.Event()
            self._waiters[woken] = condition
            try:
                with suppress(TimeoutError):
                    async with asyncio.timeout(seconds):
                        await woken.wait()
            finally:
                del self._waiters[woken]
        return condition()

    def rounders(self) -> dict[str, Rounder]:
        return {signal: partial(_stored, signal, self._float32) for signal in self.layout.settings}

    async def read(self) -> Poll:
        try:
            await self.start()
        except DriverError as error:
            return Poll({}, str(error))
        if silence := self._silence():
            return Poll({}, silence)
        values, fault = self._reported(), self._unsure()
        if fault:
            values = {signal: values[signal] for signal in self.layout.measurements}
        return Poll(values, fault, dict.fromkeys(values, self._now() - self._sampled))

    async def read_states(self) -> Poll:
        """From the next report. Of a box that sends none within its timeout, the latest is all there is."""
        latest = self._report
        await self.until(lambda: self._report is not latest, self.device.timeout_s)
        return await self.read()

    async def prepare(self, settings: Mapping[str, float]) -> None:
        if silence := self._silence():
            raise LinkError(silence)

    async def activate(self, settings: Mapping[str, float]) -> None:
        self._values = tuple(settings[signal] for signal in self.layout.settings)
        await self._offer(Action.APPLY, settings)

    async def read_settings(self) -> dict[str, float]:
        await self.until(lambda: not self._unsure(), self.device.timeout_s)
        if reason := self._unsure():
            raise LinkError(reason)
        return self._in_force()

    async def heartbeat(self) -> None:
        if not self.layout.settings:
            return
        await self.prepare({})
        in_force = self._in_force()
        if self._values != tuple(in_force.values()):
            self._values = None  # the box has fallen back or restarted, and that order is over
        await self._offer(Action.RENEW, in_force)

    async def inspect(self) -> Inspection:
        with suppress(DriverError):  # `read` says why
            await self.start()
            await self.until(lambda: not self._unsure(), self.device.timeout_s)
        poll = await self.read()
        raw = self._report.values if self._report and poll.values else None
        points = [
            Inspected(signal, f"report value {index}", f"{raw[index]:.9g}" if raw else "", poll.values.get(signal))
            for index, signal in enumerate(self.layout.reported)
        ]
        findings = [poll.fault] if poll.fault else []
        findings += [
            f'"{signal}" is not reported, so no order can be confirmed (have the box report every setting in force)'
            for signal in self.layout.settings
            if not math.isfinite(poll.values.get(signal, 0.0))
        ]
        return Inspection(points, findings)

    async def _offer(self, action: Action, settings: Mapping[str, float]) -> None:
        """Publish an order or a renewal, and withdraw it unless the box acknowledges in time."""
        self._permit()
        timeout_s, valid_until = self.device.timeout_s, self._valid_until
        limits = [value for signal, value in settings.items() if quantity_of(signal) == "valid_s" and value > 0]
        self._publish(action, time.monotonic() + timeout_s, self._now() + min(limits, default=math.inf))
        answered = False
        try:
            answered = await self.until(lambda: bool(self._report and self._report.ack == self.sequence), timeout_s)
        finally:
            refused = bool(answered and self._report and self._report.refused)
            if refused or not answered:
                if action is Action.APPLY:
                    self._values, self._doubt_through = None, None if answered else self._ticket
                self._publish(Action.HOLD, 0.0, valid_until)
        what = "order" if action is Action.APPLY else "heartbeat"
        if not answered:
            raise LinkError(f"the box did not acknowledge the {what} within {timeout_s:g} s, so it was withdrawn")
        if refused:
            raise LinkError(f"the box refused the {what}")

    def _publish(self, action: Action, act_until: float, valid_until: float) -> None:
        self.sequence = next_counter(self.sequence)
        self._action, self._act_until, self._valid_until = action, act_until, valid_until
        self._wake()

    def _wake(self) -> None:
        for woken, condition in self._waiters.items():
            if condition():
                woken.set()

    def _reported(self) -> dict[str, float]:
        values = dict(zip(self.layout.reported, self._report.values, strict=True)) if self._report else {}
        return values | {s: float(values[s] != 0) for s in self._states if math.isfinite(values.get(s, math.nan))}

    def _in_force(self) -> dict[str, float]:
        values = self._reported()
        return {signal: values[signal] for signal in self.layout.settings}

    def _silence(self) -> str | None:
        age, limit = self._now() - self._sampled, self.device.max_age_s
        if age <= limit:
            return None
        reason = f"the last report is older than {limit:g} s" if self._report else "the box has not reported yet"
        return f"{reason}; {self._noted}" if self._noted else reason

    def _unsure(self) -> str | None:
        """Why the settings in force are not known, if they are not."""
        doubt = "the box has not reported its settings since an order was withdrawn"
        return self._silence() or (None if self._doubt_through is None else doubt)
