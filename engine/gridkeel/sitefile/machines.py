"""Machines in per unit on the network's base, from their tables on their own."""

import math
from collections.abc import Iterator
from dataclasses import replace

from gridkeel.network import machines
from gridkeel.network.model import Control, Unit
from gridkeel.schema import machines as tables
from gridkeel.schema import site as schema

_NEEDED = {"rotor": ("inertia_s", "xd1_pu"), "exciter": ("ka", "ta_s", "te_s"), "governor": ("droop_pct", "valve_s")}


def machine_problems(given: schema.UnitKeys, has_base: bool) -> Iterator[str]:
    """What is missing or contradictory, once all of a machine's tables are merged."""
    rotor, exciter, governor = given.rotor or tables.Rotor(), given.exciter, given.governor
    for name, table in ("rotor", rotor), ("exciter", exciter), ("governor", governor):
        yield from (f"{name}.{key} is missing" for key in _NEEDED[name] if table and getattr(table, key) is None)
    if not (has_base or rotor.base_kva or given.s_max_kva):
        yield "rotor.base_kva is missing: it is the rating that the machine's per-unit values are on"
    for keys in ("xd_pu", "xq_pu", "td1_s"), ("xq1_pu", "tq1_s"):
        if 0 < sum(getattr(rotor, key) is not None for key in keys) < len(keys):
            yield f"rotor: give all of {', '.join(keys)}, or none"
    if not rotor.td1_s and (exciter or rotor.tq1_s):
        yield f"{'an exciter' if exciter else 'rotor.tq1_s'} needs the two-axis model: give xd_pu, xq_pu and td1_s"
    for name, table, low, high in (
        ("rotor", rotor, "xd1_pu", "xd_pu"),
        ("rotor", rotor, "xq1_pu", "xq_pu"),
        ("exciter", exciter, "vr_min_pu", "vr_max_pu"),
        ("governor", governor, "valve_min_pu", "valve_max_pu"),
    ):
        yield from (f"{name}: {problem}" for problem in (table.misordered((low, high)) if table else ()))
    if governor and governor.lead_s and not governor.lag_s:
        yield "governor.lead_s needs a lag_s above zero"
    if governor and (kva := rotor.base_kva or (not has_base and given.s_max_kva)):
        lowest, highest = _between(governor.valve_min_pu, governor.valve_max_pu, kva)
        p_min, p_max = _between(given.p_min_kw, given.p_max_kw)
        if lowest > p_max or highest < p_min:
            yield f"governor: the valve gives {lowest:g} to {highest:g} kW, none of it within p_min_kw and p_max_kw"


def _between(low: float | None, high: float | None, scale: float = 1.0) -> tuple[float, float]:
    return -math.inf if low is None else low * scale, math.inf if high is None else high * scale


def _exciter(given: tables.Exciter) -> machines.Exciter:
    assert given.ka and given.ta_s and given.te_s  # noqa: PT018
    saturation = machines.Saturation(given.saturation_a, given.saturation_b, given.saturation == "quadratic")
    loop = given.ka, given.ta_s, given.ke, given.te_s, given.kf, given.tf_s, given.tr_s
    return machines.Exciter(*loop, *_between(given.vr_min_pu, given.vr_max_pu), saturation)


def as_machine(unit: Unit, given: schema.UnitKeys, base_kva: float) -> Unit:
    """`given` must have no `machine_problems`."""
    rotor, exciter, governor = given.rotor, given.exciter, None
    assert rotor and rotor.inertia_s and rotor.xd1_pu  # noqa: PT018
    size = (rotor.base_kva or unit.machine_base * base_kva or given.s_max_kva or math.nan) / base_kva
    m, p_min, p_max = 0.0, unit.p_min, unit.p_max
    if (own := given.governor) and own.droop_pct and own.valve_s:
        valve = _between(own.valve_min_pu, own.valve_max_pu, size)
        governor = machines.Governor(own.valve_s, own.lead_s, own.lag_s, *valve)
        m, p_min, p_max = own.droop_pct / 100 / size, max(p_min, valve[0]), min(p_max, valve[1])
    xq = rotor.xq_pu or rotor.xd1_pu
    machine = machines.Machine(
        inertia_s=rotor.inertia_s * size,
        damping=rotor.damping_pu * size,
        r=rotor.r_pu / size,
        xd=(rotor.xd_pu or rotor.xd1_pu) / size,
        xq=xq / size,
        xd1=rotor.xd1_pu / size,
        xq1=(rotor.xq1_pu or xq) / size,
        td1_s=rotor.td1_s or 0.0,
        tq1_s=rotor.tq1_s or 0.0,
        exciter=_exciter(exciter) if exciter else None,
        governor=governor,
    )
    n = exciter.droop_pct / 100 / size if exciter else 0.0
    return replace(unit, control=Control.FORMING, dynamics=machine, m=m, n=n, p_min=p_min, p_max=p_max)
