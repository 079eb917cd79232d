"""What the service knows and shows: measurements, and one record for each cycle."""

from datetime import UTC, datetime
from typing import Literal

from pydantic import Field

from gridkeel import estimation
from gridkeel.network import Network
from gridkeel.result import Droop, Record, Result, Setpoint
from gridkeel_drivers.fleet import Quality, Snapshot
from gridkeel_drivers.signals import is_setting
from gridkeel_service.field import good_values

# none: nothing took effect on any device. unconfirmed: some or all of it may have. confirmed: all read back as sent.
Write = Literal["none", "unconfirmed", "confirmed"]


class Dispatch(Result):
    """One cycle. `applied` means that every device has shown these very settings to be in force."""

    id: int = 0
    time: datetime
    applied: bool = False
    write: Write = Field("none", description="`none`: the plant is certainly unchanged. `unconfirmed`: it may not be.")
    stage_seconds: dict[str, float] = Field(default_factory=dict)


class Metered(Record):
    """One element's readings. A value is null if it is not mapped or not good; `quality` is that of the worst."""

    p_kw: float | None = None
    q_kvar: float | None = None
    v_pu: float | None = None
    frequency_hz: float | None = None
    running: bool | None = None
    quality: Quality = Quality.GOOD


class Measurements(Record):
    """The snapshot that the latest cycle read."""

    time: datetime
    frequency_hz: float | None
    cost_per_h: float | None
    units: dict[str, Metered]
    loads: dict[str, Metered]
    faults: dict[str, str] = Field(description="Why a device could not be read, by its name.")


class UnitSetpoint(Setpoint):
    """A unit's part of the latest applied dispatch."""

    unit: str
    dispatch_id: int
    time: datetime
    droop: Droop | None = None


def measurements(network: Network, snapshot: Snapshot) -> Measurements:
    elements: dict[str, dict[str, object]] = {}
    for signal, reading in snapshot.readings.items():
        if not is_setting(signal):
            name, _, quantity = signal.rpartition(".")
            elements.setdefault(name, {})[quantity] = reading.value
            if reading.quality is not Quality.GOOD:
                elements[name]["quality"] = reading.quality
    metered, good = {name: Metered.model_validate(fields) for name, fields in elements.items()}, good_values(snapshot)
    return Measurements(
        time=datetime.fromtimestamp(snapshot.time, UTC),
        frequency_hz=estimation.frequency_hz(good),
        cost_per_h=estimation.cost_per_h(network, good),
        units={unit.name: metered[unit.name] for unit in network.units if unit.name in metered},
        loads={name: metered[name] for name in network.loads.names if name in metered},
        faults=dict(snapshot.faults),
    )
