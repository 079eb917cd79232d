"""The record of a write: its intent, its outcome, and settling one that was cut short from what the devices hold."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from gridkeel.errors import quoted
from gridkeel.powerflow.setpoints import Settings
from gridkeel_drivers.signals import FALLBACK_OF, element_of, quantity_of
from gridkeel_drivers.timeouts import answer_within
from gridkeel_service.records import Dispatch, Write, summarise
from gridkeel_service.store import StoreError
from gridkeel_service.store.history import History
from gridkeel_service.store.inputs import Inputs
from gridkeel_service.store.journal import AuditEntry
from gridkeel_service.store.tokens import SERVICE

STORE_S = 8.0
WAIT_CYCLES = 10  # cycles, for any device to answer: after a power cut they too are starting
LOOKBACK_CYCLES = 2 * WAIT_CYCLES
T = TypeVar("T")


def _explains(settings: Mapping[str, float | None], present: Settings, signals: Sequence[str]) -> bool:
    """Whether a device that was given these settings could now hold those, its watchdog having run out or not."""

    def could_be(signal: str) -> tuple[float | None, ...]:
        return settings.get(signal), settings.get(f"{element_of(signal)}.{FALLBACK_OF.get(quantity_of(signal))}")

    return all(signal in present and present[signal] in could_be(signal) for signal in signals)


def _outcome(inputs: Inputs, present: Settings, devices: Mapping[str, Sequence[str]]) -> tuple[Write, str]:
    before = {signal: reading[0] for signal, reading in inputs.readings.items()}
    after = {**before, **{signal: value for step in inputs.steps for signal, value in step.settings.items()}}
    written = dict.fromkeys(device for step in inputs.steps for wave in step.waves for device in wave)
    new = {name for name in written if name in devices and _explains(after, present, devices[name])}
    old = {name for name in written if name in devices and _explains(before, present, devices[name])}
    # A device on its fallback can fit both, and then says nothing either way.
    if not (doubtful := [quoted(name) for name in written if name not in new - old]):
        return ("confirmed", "every device holds the new settings") if written else ("none", "it had nothing to write")
    if old - new == written.keys():
        return "none", "no device had taken the new settings"
    return "unconfirmed", f"the new settings are not known to be in force on {summarise(doubtful)}"


class WriteLog:
    """The cycle's way to the history. Its methods raise `StoreError`.

    Settling is due on starting to lead, and whenever the store has failed.
    """

    def __init__(self, history: History) -> None:
        self._history, self._due = history, True
        self._unsaved: Dispatch | None = None
        self._latest: asyncio.Future[Any] | None = None

    async def add(self, site: str, dispatch: Dispatch, inputs: Mapping[str, object]) -> int:
        """Store a cycle's record and inputs under the digest `site`, and return its id."""
        return await self._in_time(lambda: self._history.add(site, dispatch, inputs))

    async def amend(self, dispatch: Dispatch) -> None:
        """Replace a cycle's record with its outcome. If that fails, the outcome is kept for `settle`."""
        self._unsaved = dispatch
        await self._in_time(lambda: self._history.amend(dispatch))
        self._unsaved = None

    async def settle(self, present: Settings, devices: Mapping[str, Sequence[str]]) -> None:
        """Close the records of writes that were cut short, from this cycle's readings and each device's signals.

        It must succeed before the next write, which wipes out the traces.
        """
        if self._due:
            self._due = not await self._in_time(lambda: self._settle(present, devices))
            self._unsaved = None

    async def _in_time(self, work: Callable[[], T]) -> T:
        """One call at a time, so that a record that goes in late is settled, and hung threads do not pile up."""
        try:
            async with answer_within(STORE_S):
                if self._latest and not self._latest.done():
                    await asyncio.wait([self._latest])
                self._latest = call = asyncio.ensure_future(asyncio.to_thread(work))
                call.add_done_callback(lambda _: call.cancelled() or call.exception())  # nobody may be waiting
                return await asyncio.shield(call)
        except StoreError:
            self._due = True  # it may have gone in all the same
            raise
        except TimeoutError:
            self._due = True
            raise StoreError(f"the history has not answered in {STORE_S:g} s") from None

    def _settle(self, present: Settings, devices: Mapping[str, Sequence[str]]) -> bool:
        """False if a record is left for later. With no reachable device, nothing can be written meanwhile."""
        blind, done = not any(signal in present for own in devices.values() for signal in own), True
        for age, dispatch in enumerate(self._history.page(LOOKBACK_CYCLES)):
            if not dispatch.writing:
                continue
            if (known := self._unsaved) and known.id == dispatch.id:
                self._close(known)
            elif blind and age < WAIT_CYCLES:
                done = False
            else:
                write, found = _outcome(self._history.inputs(dispatch.id) or Inputs(), present, devices)
                changes = {"writing": False, "write": write, "applied": write == "confirmed"}
                self._close(dispatch.model_copy(update=changes | {"reason": f"Interrupted: afterwards, {found}."}))
        return done

    def _close(self, dispatch: Dispatch) -> None:
        entry = AuditEntry(actor=SERVICE, action="recover", subject=str(dispatch.id), detail={"write": dispatch.write})
        self._history.amend(dispatch, entry)
