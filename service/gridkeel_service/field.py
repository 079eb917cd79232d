"""The devices as the cycle sees them. `Field.apply` is the only way to a write, and it takes only the gate's word."""

from collections.abc import Mapping
from dataclasses import dataclass

from gridkeel.gate import Verified
from gridkeel.setpoints import Settings, standing, to_settings
from gridkeel_drivers.errors import EncodingError
from gridkeel_drivers.fleet import Fleet, Quality, Snapshot, WriteReport
from gridkeel_drivers.rounding import Rounding
from gridkeel_hil.wiring import Wiring

NAMED = 2


@dataclass(frozen=True)
class Storage:
    """What the devices would hold if told these settings. It can be sent to the solver's process."""

    rounding: Rounding
    unwired: Settings  # gains with no point stay as the site file has them, whatever a solver says

    def as_stored(self, settings: Settings) -> Settings:
        return self.rounding.as_stored({**settings, **self.unwired})

    def nearest(self, settings: Settings) -> Settings:
        """The same, but settings that do not fit come back as they are, for the cycle to refuse by name."""
        try:
            return self.as_stored(settings)
        except EncodingError:
            return settings


class Field:
    def __init__(self, wiring: Wiring) -> None:
        self._fleet = Fleet(wiring.devices, wiring.elements)
        wired, network = {point.signal for device in wiring.devices for point in device.points}, wiring.site.network
        unwired = {name: value for name, value in to_settings(network, standing(network)).items() if name not in wired}
        self.storage = Storage(self._fleet.rounding, unwired)

    async def read(self) -> Snapshot:
        return await self._fleet.read()

    async def apply(self, verdict: Verified) -> WriteReport:
        if type(verdict) is not Verified:
            raise TypeError(f"only the gate's Verified can be written, not a {type(verdict).__name__}")
        return await self._fleet.write(verdict.settings)

    async def close(self) -> None:
        await self._fleet.close()


def good_values(snapshot: Snapshot) -> dict[str, float]:
    return {signal: reading.value for signal, reading in snapshot.readings.items() if reading.value is not None}


def _some(problems: list[str]) -> str:
    return "; ".join(problems[:NAMED]) + (f"; and {len(problems) - NAMED} more" if len(problems) > NAMED else "")


def device_faults(faults: Mapping[str, str]) -> str:
    return _some([f'device "{name}": {reason}' for name, reason in faults.items()])


def trouble(snapshot: Snapshot) -> str | None:
    """Why the snapshot cannot be used, if it cannot."""
    invalid = [signal for signal, reading in snapshot.readings.items() if reading.quality is Quality.INVALID]
    return device_faults(snapshot.faults) or _some([f"{signal} is not a number" for signal in invalid]) or None
