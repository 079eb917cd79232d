"""What a cycle worked from, as it is stored."""

from collections.abc import Sequence

from pydantic import BaseModel, Field

from gridkeel.moves import Step
from gridkeel.overrides import Override
from gridkeel_drivers.fleet import Quality
from gridkeel_service.stages import Evidence


class StoredStep(BaseModel):
    settings: dict[str, float]
    waves: list[list[str]] = Field(description="The devices, in the order in which they switch.")


class StoredOutage(BaseModel):
    units: list[str] = []
    lines: list[str] = []


class Inputs(BaseModel):
    """A cycle's evidence. What it did not get as far as is empty."""

    readings: dict[str, tuple[float | None, float, Quality]] = Field({}, description="Value, Unix time and quality.")
    faults: dict[str, str] = {}
    fixed: dict[str, float] = Field({}, description="Settings that could not be written.")
    outage: StoredOutage = StoredOutage()
    loads: dict[str, tuple[float, float]] = Field({}, description="As estimated, in kW and kvar.")
    overrides: dict[str, Override] = {}
    steps: list[StoredStep] = Field([], description="The write.")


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
        inputs["loads"] = {
            name: [s.real, s.imag]
            for island in situation.networks
            for name, s in zip(island.loads.names, (island.loads.s * island.base_kva).tolist(), strict=True)
        }
    return inputs
