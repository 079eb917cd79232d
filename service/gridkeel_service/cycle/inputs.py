"""From a cycle's stage results to the inputs that are stored for its replay."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gridkeel.gate.transition import WriteSettings
from gridkeel.margins.charge import Charge
from gridkeel.network.model import Network
from gridkeel.numerics.arrays import Floats
from gridkeel.powerflow.setpoints import Settings
from gridkeel.transient.certificate import Candidate
from gridkeel_drivers.signals import element_of
from gridkeel_service.cycle.stage_types import IslandVerdict, Levels, StageResults
from gridkeel_service.scada.scan import Scan
from gridkeel_service.workers.jobs import Island

MOST_NUMBERS = 600  # in an island's Lyapunov functions, which are left out if they have more


def inputs_of(results: StageResults, steps: Sequence[WriteSettings], ramp: Mapping[str, float]) -> dict[str, object]:
    """The fields of `store.inputs.Inputs`, without the cost of validating them."""
    scan, estimate, decision = results.scan, results.estimate, results.decision
    inputs: dict[str, object] = {"steps": [{"settings": dict(s.settings), "waves": s.groups} for s in steps]}
    if overrides := results.context.overrides:
        inputs["overrides"] = {unit: own.model_dump(exclude_defaults=True) for unit, own in overrides.items()}
    if scan:
        inputs["readings"] = {signal: [r.value, r.time, r.quality] for signal, r in scan.snapshot.readings.items()}
        inputs |= {"faults": dict(scan.snapshot.faults), "fixed": dict(scan.devices.fixed), "belief": _belief(scan)}
    if not estimate:
        return inputs
    inputs["outage"] = {"units": sorted(estimate.outage.units), "lines": sorted(estimate.outage.lines)}
    inputs["loads"] = loads_of(estimate.networks)
    if estimate.islands:
        left = {**estimate.scan.devices.present, **{name: v for step in steps for name, v in step.settings.items()}}
        parts = decision.transition.parts if decision.transition and decision.transition.part < 1 else {}
        each = zip(estimate.islands, decision.islands or [IslandVerdict(())] * len(estimate.islands), strict=True)
        islands = [_island(island, verdict, parts.get(island.name), left) for island, verdict in each]
        inputs |= _given({"islands": islands, "ramp": dict(ramp)})
    window = _levels(estimate.feeder.window) if estimate.feeder else None
    designed = {"design": decision.design, "window": window, "moment": _levels(decision.moment)}
    return inputs | _given({"available": dict(estimate.available), **designed})


def loads_of(islands: Sequence[Network]) -> dict[str, tuple[float, float]]:
    """What each load on these islands draws, in kW and kvar."""
    return {
        name: (s.real, s.imag)
        for island in islands
        for name, s in zip(island.loads.names, (island.loads.s * island.base_kva).tolist(), strict=True)
    }


def _given(fields: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in fields.items() if value}


def _belief(scan: Scan) -> dict[str, object]:
    readings, devices, read = scan.readings, scan.devices, scan.snapshot.readings
    return _given(
        {
            "ignored": readings.ignored,
            "stand_ins": {s: v for s, v in readings.values.items() if s not in read or read[s].value is None},
            "newly_invalid": readings.newly_invalid,
            "writable": {device: sorted(set(map(element_of, own))) for device, own in devices.writable.items()},
            "pinned": sorted(devices.unreachable),
            "never_read": sorted(devices.never_read),
            "awaited": devices.awaited,
            "alternatives": [dict(other) for other in devices.alternatives],
        }
    )


def _island(island: Island, verdict: IslandVerdict, ramp_part: float | None, left: Settings) -> dict[str, object]:
    network, hours = island.network, next((own.hours for own in island.margins if isinstance(own, Charge)), 0.0)
    fields = _given({"market": network.market and vars(network.market), "hours": hours, "ramp_part": ramp_part})
    if network.weather.daylight < 1:
        fields["daylight"] = network.weather.daylight
    if island.certificates:
        fields["solver_functions"] = _functions(island.certificates)
    if verdict.certificates and verdict.certificates is not island.certificates:
        fields["gate_functions"] = _functions(verdict.certificates)
    if verdict.result:
        fields |= {"status": verdict.result.status, "cost_per_h": verdict.result.cost_per_h}
    if proposal := verdict.proposal:
        fields |= _given({"floor": proposal.floor, "nearest": proposal.nearest})
        fields["stretches"] = dict(proposal.stretches)
        fields["settings"] = {name: value for name, value in proposal.settings.items() if left.get(name) != value}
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
