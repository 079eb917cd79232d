"""What the service knows and shows: measurements, and one record for each cycle."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Literal

from pydantic import Field

from gridkeel import estimation
from gridkeel.gate.emergency_limits import Basis
from gridkeel.network.model import Network
from gridkeel.result import CurveSet, Droop, Record, Result, Setpoint
from gridkeel_drivers.fleet import Quality, Snapshot
from gridkeel_drivers.signals import is_setting

HELD = "Held "  # in the reason of a cycle that acted, before the islands that it left as they were
INTERNAL_ERROR = "internal error"  # in the reason of a cycle that met a bug
MOST_NAMED = 2
# observe: nothing is sent. advise: a dispatch is written once it is approved. hold: the settings stay as they are.
Mode = Literal["observe", "advise", "automatic", "hold"]
# none: nothing took effect on any device. unconfirmed: some or all of it may have. confirmed: all read back as sent.
Write = Literal["none", "unconfirmed", "confirmed"]


class Alarm(Record):
    """Something that is wrong now.

    `kind` is device, reading, unit, model, forecast, plan, certificate, settings, store, clock, cycle, write, watchdog,
    blackout, limit or override.
    """

    kind: str
    subject: str
    message: str


class Dispatch(Result):
    """One cycle. `applied` means that every device has shown these very settings to be in force."""

    id: int = 0
    time: datetime
    mode: Mode = "automatic"
    applied: bool = False
    approvable: bool = Field(False, description="It is advice, which an operator can approve.")
    approves: int | None = Field(None, description="The advice that this cycle verified again and wrote.")
    approved_by: str | None = None
    renewed: bool = Field(False, description="It left the earlier settings in force, and renewed their watchdogs.")
    overridden: list[str] = Field(default_factory=list, description="The units that had an override.")
    write: Write = Field("none", description="`none`: the plant is certainly unchanged. `unconfirmed`: it may not be.")
    writing: bool = Field(False, description="The write is under way, or was cut short and is yet to be looked into.")
    steps: int = Field(0, description="How many the write took. None are needed inside the deadband.")
    ramp_part: float = Field(1.0, description="Below 1, a ramp limit let the settings go only this part of the way.")
    ramp_basis: Basis | None = Field(None, description="On what ground the gate passed the state on the ramp.")
    fallback: dict[str, Setpoint] = Field(default_factory=dict, description="What each unit reverts to if unheard.")
    fallback_basis: Basis | None = Field(None, description="On what ground it passed the fallback.")
    valid_s: float | None = Field(None, description="For how long, from `time`.")
    alarms: list[Alarm] = Field(default_factory=list)
    stage_seconds: dict[str, float] = Field(default_factory=dict)

    @property
    def as_intended(self) -> bool:
        """Whether it was applied, or ran in a mode that applies nothing unasked."""
        return self.applied or (self.mode != "automatic" and self.approves is None)


class Metered(Record):
    """One element's readings. A value is null if it is not mapped or not good; `quality` is that of the worst."""

    p_kw: float | None = None
    q_kvar: float | None = None
    v_pu: float | None = None
    frequency_hz: float | None = None
    running: bool | None = None
    closed: bool | None = None
    soc_pct: float | None = None
    quality: Quality = Quality.GOOD


class Measurements(Record):
    """The snapshot that the latest cycle read."""

    time: datetime
    frequency_hz: float | None
    cost_per_h: float | None
    units: dict[str, Metered]
    loads: dict[str, Metered]
    breakers: dict[str, bool | None] = Field(description="Whether each line that has one is closed.")
    batteries: dict[str, float | None] = Field(default_factory=dict, description="The charge of each, in percent.")
    faults: dict[str, str] = Field(description="Why a device could not be read, by its name.")


class UnitSetpoint(Setpoint):
    """A unit's part of the latest applied dispatch."""

    unit: str
    dispatch_id: int
    time: datetime
    droop: Droop | None = None
    curves: CurveSet | None = None
    valid_s: float | None = Field(None, description="What is left of its validity time; then use `fallback`.")
    fallback: Setpoint | None = None


def unit_setpoint(name: str, dispatch: Dispatch, age_s: float) -> UnitSetpoint:
    """One unit's settings from an applied dispatch that was last renewed `age_s` seconds ago."""
    unit = dispatch.units[name]
    return UnitSetpoint(
        **dict(unit.setpoint or ()),
        droop=unit.droop,
        curves=unit.curves,
        unit=name,
        dispatch_id=dispatch.id,
        time=dispatch.time,
        valid_s=dispatch.valid_s and max(0.0, dispatch.valid_s - age_s),
        fallback=dispatch.fallback.get(name),
    )


def measurements_of(network: Network, snapshot: Snapshot) -> Measurements:
    """A snapshot's readings by element, with the frequency in Hz and the cost per hour that they give."""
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
        breakers={name: metered[name].closed for name in network.line_names if name in metered},
        batteries={b.name: metered[b.name].soc_pct for b in network.batteries if b.name in metered},
        faults=dict(snapshot.faults),
    )


def good_values(snapshot: Snapshot) -> dict[str, float]:
    """The readings of good quality, by signal, in the unit that each signal names."""
    return {signal: reading.value for signal, reading in snapshot.readings.items() if reading.value is not None}


def summarise(problems: Sequence[str]) -> str:
    """The first few problems, and how many more there are, as one clause."""
    more = len(problems) - MOST_NAMED
    return "; ".join(problems[:MOST_NAMED]) + (f"; and {more} more" if more > 0 else "")


def device_faults(faults: Mapping[str, str]) -> str:
    """A summary of these reasons, which are by device name."""
    return summarise([f'device "{name}": {reason}' for name, reason in faults.items()])
