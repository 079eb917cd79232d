"""Settling the record of a write that was cut short, from what the devices hold."""

import asyncio
from collections.abc import Mapping, Sequence

from gridkeel.errors import quoted
from gridkeel.setpoints import Settings
from gridkeel_drivers.signals import FALLBACK_OF, element_of, quantity_of
from gridkeel_service.field import Write, some
from gridkeel_service.records import Dispatch
from gridkeel_service.store.history import History
from gridkeel_service.store.inputs import Inputs
from gridkeel_service.store.journal import AuditEntry
from gridkeel_service.store.tokens import SERVICE

LOOKED_BACK = 20  # cycles that could not read the plant may have followed it


def _explains(settings: Mapping[str, float | None], held: Settings, signals: Sequence[str]) -> bool:
    """Whether a device that was given these settings could now hold those, its watchdog having run out or not."""

    def could_be(signal: str) -> tuple[float | None, ...]:
        return settings.get(signal), settings.get(f"{element_of(signal)}.{FALLBACK_OF.get(quantity_of(signal))}")

    return all(signal in held and held[signal] in could_be(signal) for signal in signals)


def _outcome(inputs: Inputs, held: Settings, devices: Mapping[str, Sequence[str]]) -> tuple[Write, str]:
    before = {signal: reading[0] for signal, reading in inputs.readings.items()}
    after = {**before, **{signal: value for step in inputs.steps for signal, value in step.settings.items()}}
    written = dict.fromkeys(device for step in inputs.steps for wave in step.waves for device in wave)
    new = {name for name in written if name in devices and _explains(after, held, devices[name])}
    old = {name for name in written if name in devices and _explains(before, held, devices[name])}
    if new == written.keys() != old:
        return "confirmed", "every device holds the new settings"
    if old == written.keys() != new:
        return "none", "no device had taken the new settings"
    if doubtful := [quoted(name) for name in written if name not in new or name in old]:
        return "unconfirmed", f"the new settings are not known to be in force on {some(doubtful)}"
    return "unconfirmed", "it had nothing to write"


class Recovery:
    """It is `due` on starting to lead, and whenever the store has failed."""

    def __init__(self, history: History) -> None:
        self._history, self.due = history, True

    async def settle(self, held: Settings, devices: Mapping[str, Sequence[str]]) -> None:
        """`held` are the settings as just read. Raises `StoreError`, and is then still due."""
        if self.due:
            await asyncio.to_thread(self._settle, held, devices)
            self.due = False

    def _settle(self, held: Settings, devices: Mapping[str, Sequence[str]]) -> None:
        for dispatch in (own for own in self._history.page(LOOKED_BACK) if own.writing):
            write, found = _outcome(self._history.inputs(dispatch.id) or Inputs(), held, devices)
            changes = {"writing": False, "write": write, "applied": write == "confirmed"}
            settled: Dispatch = dispatch.model_copy(update=changes | {"reason": f"Interrupted: afterwards, {found}."})
            entry = AuditEntry(actor=SERVICE, action="recover", subject=str(dispatch.id), detail={"write": write})
            self._history.amend(settled, entry)
