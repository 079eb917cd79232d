"""The gate for curves: as the devices will store them, in every case of the window."""

from types import MappingProxyType

import numpy as np

from gridkeel.errors import NoEquilibriumError
from gridkeel.gate.verify import SEAL, Rejected, Verified, malformed, refuse, result_of_checks
from gridkeel.margins.contingency import severity
from gridkeel.network.model import Network
from gridkeel.numerics.arrays import Floats
from gridkeel.powerflow.equations import losses
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.results import flow_fields
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Check, CurveSet, DesignDetail, DesignStep
from gridkeel.voltvar.curves import (
    SHORTEST_SEGMENT,
    VV_Q,
    VV_RESPONSE,
    VV_V,
    VW_P,
    VW_RESPONSE,
    VW_V,
    Curves,
    curve_units,
    from_settings,
    step_response,
    to_settings,
)
from gridkeel.voltvar.flow import flow
from gridkeel.voltvar.problem import Problem
from gridkeel.voltvar.window import Case

RANGE_TOLERANCE = 1e-3  # what a register may round off


def _malformed(problem: Problem, settings: Settings) -> str | None:
    if fault := malformed(to_settings(problem.network, problem.shape), settings):
        return fault
    for unit, curve in zip(curve_units(problem.network), from_settings(problem.network, settings).T, strict=True):
        # Curves that only fall as voltage rises have one equilibrium, so the one that is checked is the one reached.
        falling = (np.diff(curve[xs]).min() >= 0 >= np.diff(curve[ys]).max() for xs, ys in ((VV_V, VV_Q), (VW_V, VW_P)))
        if not all(falling):
            return f"the curves of {unit.name} must fall as the voltage rises"
        if curve[VW_P].min() < 0 or min(curve[VV_RESPONSE], curve[VW_RESPONSE]) < 0:
            return f"{unit.name} has a negative power or response time"
    return None


def _range_check(problem: Problem, curves: Curves) -> Check:
    units = curve_units(problem.network)
    for unit, allowed, curve, fixed in zip(units, problem.study.ranges, curves.T, problem.fixed, strict=True):
        (v1, v2, v3, v4), (start, end) = curve[VV_V], curve[VW_V]
        centre = (v2 + v3) / 2
        for key, value, (low, high) in (
            ("volt_var_centre_pu", centre, allowed.volt_var_centre_pu),
            *(("volt_var_half_width_pu", half, allowed.volt_var_half_width_pu) for half in (centre - v1, v4 - centre)),
            ("volt_watt_start_pu", start, allowed.volt_watt_start_pu),
            ("volt_watt_width_pu", end - start, allowed.volt_watt_width_pu),
            ("volt_watt_end_pu", end, (0.0, allowed.volt_watt_end_pu)),
        ):
            if not (fixed or low - RANGE_TOLERANCE <= value <= high + RANGE_TOLERANCE):
                reason = f"{unit.name} would have {value:.4g} for {key}, outside {low:g} to {high:g}"
                return Check(name="curve-range", passed=False, value=value, element=unit.name, reason=reason)
    return Check(name="curve-range", passed=True)


def loop_radius(point: OperatingPoint, curves: Curves, available: Floats) -> float:
    """The spectral radius of one update of all the local controllers. They hunt unless it is under one.

    It is taken with the slopes at the equilibrium, and with every curve on its steepest part, as in a transient.
    """
    units, solver = curve_units(point.network), flow(point.network)
    part = step_response(curves, np.tile([unit.update_s for unit in units], 2))

    def steepest(xs: slice, ys: slice, ratings: list[float]) -> Floats:
        widths = np.maximum(np.diff(curves[xs], axis=0), SHORTEST_SEGMENT)
        return np.diag((np.diff(curves[ys], axis=0) / widths).min(axis=0) * ratings)

    watt = steepest(VW_V, VW_P, [unit.p_max for unit in units]) * (available > 0)
    worst = np.vstack([watt, steepest(VV_V, VV_Q, [unit.s_max for unit in units])])
    stiffness, here = solver.response(point).state[solver.nodes], solver.wanted(point.vm, curves, available)[1]
    updates = (np.diag(1 - part) + part[:, None] * (slopes @ stiffness) for slopes in (here, worst))
    return max(float(np.abs(np.linalg.eigvals(update)).max()) for update in updates)


def _when(case: Case) -> str:
    return f"at {case.time:%H:%M} {case.label}".strip()


def _in_case(check: Check, case: Case) -> Check:
    when = _when(case)
    return check.model_copy(update={"when": when, "reason": check.reason and f"{when}, {check.reason}"})


def verify(problem: Problem, settings: Settings) -> Verified | Rejected:
    """Find where the feeder settles under these curve settings in each case, and check every limit and margin.

    The curves must also be within the site's ranges, and the local controllers must converge.
    """
    settings, network, cases = dict(settings), problem.network, problem.window.cases
    if fault := _malformed(problem, settings):
        return refuse("settings", fault)
    curves, table = from_settings(network, settings), limits(network)
    points: list[OperatingPoint] = []
    for case in cases:
        try:
            points.append(flow(network).settle(network, case, curves, start=points[-1].x if points else None))
        except NoEquilibriumError as error:
            return refuse("equilibrium", f"{_when(case)}, {error}")

    values = np.array([table.values(point) for point in points])
    rooms, checks = np.array([table.room(row) for row in values]), []
    for k, members in enumerate(table.groups):
        worst = int(np.argmin(rooms[:, members].min(axis=1)))
        checks.append(_in_case(table.checks(values[worst])[k], cases[worst]))
    radii = [loop_radius(point, curves, case.available) for point, case in zip(points, cases, strict=True)]
    radius, case = max(radii), cases[int(np.argmax(radii))]
    hunting = f"the local controllers would hunt: each update would multiply an error by {radius:.3g}"
    check = Check(name="convergence", passed=radius < 1, value=radius, limit=1, reason=None if radius < 1 else hunting)
    checks.append(_in_case(check, case))
    checks.append(_range_check(problem, curves))
    for margin in problem.study.margins:
        check, case = min(zip(map(margin.assess, points), cases, strict=True), key=lambda pair: severity(pair[0]))
        checks.append(_in_case(check, case))

    fields = _fields(problem, curves, points) | {"checks": checks}
    result = result_of_checks(fields, table.violations(values[int(np.argmin(rooms.min(axis=1)))]))
    if result.status != "accepted":
        return Rejected(result)
    passed = {"margins": problem.study.margins, "point": points[0]}
    return Verified(SEAL, settings=MappingProxyType(settings), result=result, **passed)


def curve_sets(network: Network, curves: Curves) -> dict[str, CurveSet]:
    """Each unit's curves as users see them, by name: corners in pu, kvar and kW, and response times in seconds."""
    kva = network.base_kva
    return {
        unit.name: CurveSet(
            volt_var=[(v, q * unit.s_max * kva) for v, q in zip(curve[VV_V], curve[VV_Q], strict=True)],
            volt_watt=[(v, p * unit.p_max * kva) for v, p in zip(curve[VW_V], curve[VW_P], strict=True)],
            volt_var_response_s=curve[VV_RESPONSE],
            volt_watt_response_s=curve[VW_RESPONSE],
        )
        for unit, curve in zip(curve_units(network), curves.T.tolist(), strict=True)
    }


def _fields(problem: Problem, curves: Curves, points: list[OperatingPoint]) -> dict[str, object]:
    """Units and buses are shown at the step with the highest voltage."""
    network, kva = problem.network, problem.network.base_kva
    expected = [(point, case) for point, case in zip(points, problem.window.cases, strict=True) if not case.label]
    fields = flow_fields(max((point for point, _ in expected), key=lambda point: point.vm.max()), {})
    for name, own in curve_sets(network, curves).items():
        fields["units"][name]["curves"] = own
    steps = [
        DesignStep(
            time=case.time,
            v_min_pu=point.vm.min(),
            v_max_pu=point.vm.max(),
            curtailed_kw=problem.curtailment(point, case) * kva,
            losses_kw=losses(point) * kva,
        )
        for point, case in expected
    ]
    voltages, hours = np.array([point.vm for point in points]), problem.window.step.total_seconds() / 3600
    bands = zip(voltages.min(axis=0), voltages.max(axis=0), strict=True)
    detail = DesignDetail(
        steps=steps,
        voltage_bands=dict(zip(network.nodes.names, bands, strict=True)),
        curtailed_kwh=hours * sum(step.curtailed_kw for step in steps),
        losses_kwh=hours * sum(step.losses_kw for step in steps),
        steps_without_forecast=len(problem.window.guessed),
    )
    objective = sum(problem.objective(point, case) for point, case in expected)
    return fields | {"objective": objective, "v_max_pu": voltages.max(), "design": detail}
