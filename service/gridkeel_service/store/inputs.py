"""What a cycle worked from, as it is stored."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from gridkeel.gate.transition import Step
from gridkeel.margins.charge import Charge
from gridkeel.network.model import Network
from gridkeel.numerics.arrays import Floats
from gridkeel.opf.overrides import Override
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Status
from gridkeel.transient.certificate import Candidate
from gridkeel_drivers.fleet import Quality
from gridkeel_drivers.signals import element_of
from gridkeel_service.cycle.stages import Evidence, Levels, Worked
from gridkeel_service.scada.device_io import View

MOST_NUMBERS = 600  # in an island's Lyapunov functions, which are left out if they have more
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


def inputs_of(evidence: Evidence, steps: Sequence[Step]) -> dict[str, object]:
    """The fields of `Inputs`, without the cost of validating them."""
    inputs: dict[str, object] = {"steps": [{"settings": dict(s.settings), "waves": s.waves} for s in steps]}
    if evidence.overrides:
        inputs["overrides"] = {unit: own.model_dump(exclude_defaults=True) for unit, own in evidence.overrides.items()}
    if view := evidence.view:
        inputs["readings"] = {signal: [r.value, r.time, r.quality] for signal, r in view.snapshot.readings.items()}
        inputs |= {"faults": dict(view.snapshot.faults), "fixed": dict(view.storage.fixed)}
    if situation := evidence.situation:
        inputs["outage"] = {"units": sorted(situation.outage.units), "lines": sorted(situation.outage.lines)}
        inputs["loads"] = loads_of(situation.networks)
    if view := evidence.view:
        inputs["belief"] = _belief(view)
        if situation and evidence.islands:
            left = view.belief.present | {name: value for step in steps for name, value in step.settings.items()}
            inputs["islands"] = [
                _island(*pair, left) for pair in zip(situation.networks, evidence.islands, strict=True)
            ]
    designed = {"design": evidence.design, "window": _levels(evidence.window), "moment": _levels(evidence.moment)}
    return inputs | _given({"ramp": dict(evidence.ramp), "available": dict(evidence.available), **designed})


def loads_of(islands: Sequence[Network]) -> dict[str, tuple[float, float]]:
    return {
        name: (s.real, s.imag)
        for island in islands
        for name, s in zip(island.loads.names, (island.loads.s * island.base_kva).tolist(), strict=True)
    }


def _given(fields: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in fields.items() if value}


def _belief(view: View) -> dict[str, object]:
    screened, belief, read = view.readings, view.belief, view.snapshot.readings
    return _given(
        {
            "ignored": screened.ignored,
            "stand_ins": {s: v for s, v in screened.values.items() if s not in read or read[s].value is None},
            "newly_invalid": screened.newly_invalid,
            "writable": {device: sorted(set(map(element_of, own))) for device, own in belief.writable.items()},
            "pinned": sorted(belief.pinned),
            "never_read": sorted(belief.never_read),
            "awaited": belief.awaited,
            "alternatives": [dict(other) for other in belief.alternatives],
        }
    )


def _island(network: Network, worked: Worked, left: Settings) -> dict[str, object]:
    hours = next((limit.hours for limit in worked.limits if isinstance(limit, Charge)), 0.0)
    fields = _given({"market": network.market and vars(network.market), "hours": hours, "floor": worked.floor})
    fields |= _given({"nearest": worked.nearest, "ramp_part": worked.ramp_part})
    if network.weather.daylight < 1:
        fields["daylight"] = network.weather.daylight
    if worked.settings is not None:
        fields["stretches"] = dict(worked.stretches)
    if worked.solver_functions:
        fields["solver_functions"] = _functions(worked.solver_functions)
    if worked.gate_functions and worked.gate_functions is not worked.solver_functions:
        fields["gate_functions"] = _functions(worked.gate_functions)
    if worked.verdict:
        fields |= {"status": worked.verdict.status, "cost_per_h": worked.verdict.cost_per_h}
    if worked.settings is not None:
        fields["settings"] = {name: value for name, value in worked.settings.items() if left.get(name) != value}
    return fields


def _functions(candidates: Sequence[Candidate]) -> list[dict[str, Any]] | None:
    parts = [({"p": c.p, "weights": c.weights, "multipliers": c.multipliers}, vars(c.region)) for c in candidates]
    if sum(np.size(array) for pair in parts for arrays in pair for array in arrays.values()) > MOST_NUMBERS:
        return None
    return [_listed(own) | {"region": _listed(region)} for own, region in parts]


def _listed(arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {key: np.asarray(array).tolist() for key, array in arrays.items()}


def _levels(levels: Levels | None) -> dict[str, object] | None:
    def short(factors: Floats) -> object:
        return float(factors[0]) if len(np.unique(factors)) == 1 else factors.tolist()

    if levels is None:
        return None
    return {"start": levels.start.timestamp(), "steps": [step and [*map(short, step)] for step in levels.steps]}
