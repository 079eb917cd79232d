"""The confirm stage: a dispatch counts as applied only if every device has shown its settings to be in force.

The read-backs are made during the write, since a group of devices must not switch before the last one has.
"""

from dataclasses import dataclass

from gridkeel.gate.refusal import Refusal
from gridkeel_service.alarms.devices import write_alarms
from gridkeel_service.records import INTERNAL_ERROR, Alarm, Write, device_faults, summarise
from gridkeel_service.scada.device_io import WriteResult

# A write was not begun, or came to its end or a stop, or was cut short by a bug.
Written = Refusal | WriteResult | Exception


@dataclass(frozen=True)
class Confirmation:
    """Whether a transition is in force. If it is not, `reason` is a sentence on what fell short."""

    write: Write | None  # None if nothing is known beyond the intent
    reason: str | None = None
    alarms: tuple[Alarm, ...] = ()


def confirm(written: Written) -> Confirmation:
    """Judge a write by what the devices read back."""
    if isinstance(written, Refusal):
        return Confirmation("none", f"Nothing written: {written.reason}.")
    if isinstance(written, Exception):
        reason = f"Written but not confirmed: {INTERNAL_ERROR} ({written!r})."
        return Confirmation(None, reason, (Alarm(kind="write", subject="service", message=reason),))
    if why := summarise(written.changed) or device_faults(written.problems):
        reason = f"{'Nothing written' if written.write == 'none' else 'Written but not confirmed'}: {why}."
    elif written.unrenewed:
        reason = f"Not renewed: {device_faults(written.unrenewed)}."
    else:
        return Confirmation(written.write)
    return Confirmation(written.write, reason, tuple(write_alarms(written)))
