"""The result of the read stage."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from gridkeel.gate.device_state import DeviceState
from gridkeel.powerflow.setpoints import Settings
from gridkeel_drivers.errors import EncodingError
from gridkeel_drivers.fleet import Snapshot
from gridkeel_service.scada.data_quality import Readings


@dataclass(frozen=True)
class Scan:
    """One frozen look at the plant: what was read, the part that is fit to use, and what each device holds."""

    snapshot: Snapshot
    readings: Readings
    devices: DeviceState
    at: float = 0.0  # when the read began, on the monotonic clock

    @property
    def rounding(self) -> Callable[[Settings], Settings]:
        """`devices.as_stored` for a solver: settings that do not fit come back as they are, for the gate to refuse."""
        return partial(_as_stored_or_given, self.devices)


def _as_stored_or_given(devices: DeviceState, settings: Settings) -> Settings:
    try:
        return devices.as_stored(settings)
    except EncodingError:
        return settings
