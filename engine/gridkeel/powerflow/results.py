"""From an operating point in per unit to a result in engineering units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gridkeel.powerflow.equations import losses
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Explanation, LimitState, NearestDispatch, PowerFlow, Result

_SETPOINT = (("p_kw", "p_set_kw"), ("q_kvar", "q_set_kvar"), ("v_pu", "v_set_pu"))


def unit_settings(name: str, settings: Settings) -> dict[str, Any]:
    """The `setpoint` and `droop` fields of one unit."""
    fields: dict[str, Any] = {}
    setpoint = {key: settings[signal] for key, quantity in _SETPOINT if (signal := f"{name}.{quantity}") in settings}
    if setpoint:
        fields["setpoint"] = setpoint
    if f"{name}.hz_per_kw" in settings:
        fields["droop"] = {key: settings[f"{name}.{key}"] for key in ("hz_per_kw", "v_per_kvar")}
    return fields


def flow_fields(point: OperatingPoint, settings: Settings) -> dict[str, Any]:
    """The fields of a `PowerFlow`."""
    network = point.network
    outputs = (point.s * network.base_kva).tolist()
    voltages = zip(network.nodes.names, point.vm.tolist(), (np.degrees(point.va).round(12) + 0.0).tolist(), strict=True)
    return {
        "frequency_hz": point.w * network.frequency_hz,
        "cost_per_h": point.cost_per_h,
        "losses_kw": losses(point) * network.base_kva,
        "units": {
            unit.name: {"p_kw": s.real, "q_kvar": s.imag, **unit_settings(unit.name, settings)}
            for unit, s in zip(network.units, outputs, strict=True)
        },
        "buses": {name: {"v_pu": vm, "angle_deg": va} for name, vm, va in voltages},
    }


def as_nearest(result: Result, exceeded: list[LimitState], remedies: list[str]) -> Result:
    """With its own dispatch as the nearest."""
    flow = {key: getattr(result, key) for key in PowerFlow.model_fields}
    nearest = NearestDispatch(checks=result.checks, exceeded=exceeded, remedies=remedies, **flow)
    return result.model_copy(update={"nearest": nearest})


def merged(islands: Sequence[Result]) -> Result:
    """The results of several islands as one. Its frequency is that of the first, and it is accepted if all are."""
    if len(islands) == 1:
        return islands[0]
    worst = next((result for result in islands if result.status != "accepted"), islands[0])
    whole = worst.model_copy(
        update={
            "frequency_hz": islands[0].frequency_hz,
            "warnings": list(dict.fromkeys(warning for result in islands for warning in result.warnings)),
            "violations": [state for result in islands for state in result.violations],
            "cost_per_h": sum(result.cost_per_h or 0 for result in islands),
            "losses_kw": sum(result.losses_kw or 0 for result in islands),
            "units": {name: unit for result in islands for name, unit in result.units.items()},
            "buses": {name: bus for result in islands for name, bus in result.buses.items()},
            "checks": [c.model_copy(update={"island": next(iter(r.buses))}) for r in islands for c in r.checks],
        }
    )
    if not (parts := [result.nearest for result in islands if result.nearest]):
        return whole
    return as_nearest(whole, [s for own in parts for s in own.exceeded], [r for own in parts for r in own.remedies])


def joined(parts: Sequence[Explanation]) -> Explanation:
    """Those of a site's islands, as one."""
    costs = [part.margin_cost_per_h for part in parts if part.margin_cost_per_h is not None]
    return Explanation(
        binding=[limit for part in parts for limit in part.binding],
        binding_margins=list(dict.fromkeys(name for part in parts for name in part.binding_margins)),
        price_per_kwh={bus: price for part in parts for bus, price in part.price_per_kwh.items()},
        margin_cost_per_h=sum(costs) if len(costs) == len(parts) else None,
    )
