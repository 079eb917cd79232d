"""What a cycle worked from, as it is stored."""

from pydantic import BaseModel, Field

from gridkeel.opf.overrides import Override
from gridkeel.result import Status
from gridkeel_drivers.fleet import Quality

Factors = float | list[float]  # one number if all are the same


class StoredStep(BaseModel):
    settings: dict[str, float]
    waves: list[list[str]] = Field(description="The devices, in the order in which they switch.")


class StoredOutage(BaseModel):
    units: list[str] = []
    lines: list[str] = []


class StoredBelief(BaseModel):
    """What the service made of the readings, given those before them. A device in reach holds what was read."""

    ignored: dict[str, str] = Field({}, description="Readings that were left out, and why.")
    stand_ins: dict[str, float] = Field({}, description="Values that were used in place of a reading.")
    newly_invalid: list[str] = []
    writable: dict[str, list[str]] = Field({}, description="The devices in reach, each with its units.")
    pinned: list[str] = Field([], description="Units out of reach.")
    never_read: list[str] = []
    awaited: list[str] = Field([], description="Devices with a write whose outcome is unknown.")
    alternatives: list[dict[str, float]] = Field([], description="What devices out of reach may hold instead.")


class StoredMarket(BaseModel):
    """The prices and the plan's step, in per unit."""

    buy: float
    sell: float
    targets: tuple[float, ...]
    worths: tuple[float, ...]
    firmness: float


class StoredFunction(BaseModel):
    """A Lyapunov function."""

    region: dict[str, float | list[float]]
    p: list[list[float]]
    weights: list[float]
    multipliers: list[float]


class StoredIsland(BaseModel):
    """What an island was dispatched under, and its proposal before any deadband or ramp."""

    market: StoredMarket | None = None
    hours: float = Field(0.0, description="For which the batteries had to stay inside their limits.")
    solver_functions: list[StoredFunction] | None = Field([], description="Null if they were too large to keep.")
    gate_functions: list[StoredFunction] | None = Field([], description="The same, and empty if they are the solver's.")
    floor: float = Field(0.0, description="Of voltage stability.")
    daylight: float = Field(1.0, description="The part of its rating that fixed PV might have returned to.")
    stretches: dict[str, float] | None = Field(None, description="The solver's factors on the faults' clearing times.")
    nearest: bool = Field(False, description="It was proposed as the nearest dispatch.")
    ramp_part: float | None = Field(None, description="Of the way to its dispatch, if any island was on a ramp.")
    status: Status | None = None
    cost_per_h: float | None = None
    settings: dict[str, float] | None = Field(None, description="Those that differ from what the write was to leave.")


class StoredLevels(BaseModel):
    start: float = Field(description="Unix time.")
    steps: list[tuple[Factors, Factors] | None] = Field(description="The forecast's factors on the loads and the PV.")


class Inputs(BaseModel):
    """A cycle's evidence. What it did not get as far as is empty."""

    readings: dict[str, tuple[float | None, float, Quality]] = Field({}, description="Value, Unix time and quality.")
    faults: dict[str, str] = {}
    fixed: dict[str, float] = Field({}, description="Settings that could not be written.")
    outage: StoredOutage = StoredOutage()
    loads: dict[str, tuple[float, float]] = Field({}, description="As estimated, in kW and kvar.")
    overrides: dict[str, Override] = {}
    steps: list[StoredStep] = Field([], description="The write.")
    belief: StoredBelief | None = Field(None, description="Null in the records of the first release.")
    islands: list[StoredIsland] = []
    available: dict[str, float] = Field({}, description="The power that earlier cycles found units to have, per unit.")
    ramp: dict[str, float] = Field({}, description="The most that one cycle could change each quantity.")
    design: str | None = Field(None, description="Names the curve design in force. Its first cycle has the window.")
    window: StoredLevels | None = None
    moment: StoredLevels | None = Field(None, description="At which no safe way to the curves was found.")
