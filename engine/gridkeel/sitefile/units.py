"""Units in per unit: the site's own inverters and connections, and a network file's generators as it amends them."""

import math
from dataclasses import replace
from typing import Any

from gridkeel.network import model as net
from gridkeel.schema import site as schema
from gridkeel.schema import voltvar as voltvar_schema
from gridkeel.sitefile.base import Base
from gridkeel.sitefile.machines import as_machine

REACTIVE_SHARE = 0.44  # IEEE 1547, category B
_CONTROLS = {
    "grid-forming": net.Control.FORMING,
    "grid-following": net.Control.FOLLOWING,
    "connection": net.Control.STIFF,
}


def _inner_loops(given: schema.InnerLoops, base: Base) -> net.InnerLoops:
    return net.InnerLoops(
        xf=base.reactance(given.lf_mh),
        rf=given.rf_ohm / base.ohm,
        bf=base.susceptance(given.cf_uf),
        feedforward=given.feedforward,
        kpv=given.kpv * base.ohm,
        kiv=given.kiv * base.ohm,
        kpc=given.kpc / base.ohm,
        kic=given.kic / base.ohm,
    )


def _limits(given: schema.UnitKeys | schema.Connection, base: Base) -> dict[str, Any]:
    keys = ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar", "s_max_kva")
    return {key[:5]: base.power(value) for key in keys if (value := getattr(given, key)) is not None}


def _gains(given: schema.UnitKeys, base: Base) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for symbol, keys in zip("mn", schema.GAIN_KEYS, strict=True):
        for key in keys:
            if (gain := getattr(given.droop, key, None)) is not None:
                fields[symbol] = base.gain(key, gain)
            if allowed := getattr(given.droop_range, key, None):
                fields[f"{symbol}_range"] = tuple(base.gain(key, end) for end in allowed)
    return fields


def amended(unit: net.Unit, given: schema.UnitKeys, base: Base) -> net.Unit:
    fields = _limits(given, base) | _gains(given, base)
    if given.control in _CONTROLS:
        fields["control"] = _CONTROLS[given.control]
    if cost := given.cost:
        fields["cost"] = net.Cost(cost.per_kw2_h * base.kva**2, cost.per_kwh * base.kva, cost.per_h)
    if told := given.setpoint:
        fields |= {"p_set": base.power(told.p_kw), "q_set": base.power(told.q_kvar), "v_set": told.v_pu}
    if given.coupling and given.power_filter_rad_s:
        inner = _inner_loops(given.inner_loops, base) if given.inner_loops else None
        fields["coupling"] = base.impedance(given.coupling)
        fields["dynamics"] = net.FormingDynamics(given.power_filter_rad_s, inner)
    if given.control == "grid-following":
        lag_s = given.current_loop_ms / 1e3 if given.current_loop_ms else net.TYPICAL.current_loop_s
        pll_rad_s = 2 * math.pi * given.pll_hz if given.pll_hz else net.TYPICAL.pll_rad_s
        fields["dynamics"] = net.FollowingDynamics(lag_s, pll_rad_s)
    return replace(unit, **fields)


def _unlimited(name: str, node: int) -> net.Unit:
    return net.Unit(name, node, net.Control.STIFF, -math.inf, math.inf, -math.inf, math.inf)


def inverter(given: schema.Inverter, node: int, base: Base) -> net.Unit:
    unit = amended(_unlimited(given.name, node), given, base)
    if given.battery and (wear := given.battery.wear_per_kwh * base.kva):
        return replace(unit, cost=replace(unit.cost, pieces=((wear, 0.0), (-wear, 0.0))))
    return unit


def machine(given: schema.Machine, node: int, base: Base) -> net.Unit:
    return as_machine(amended(_unlimited(given.name, node), given, base), given, base.kva)


def battery(given: schema.Inverter, network: net.Network) -> net.Battery:
    data, own = given.battery, {f"{given.name}.{phase}" for phase in (1, 2, 3)} if network.phases else {given.name}
    assert data is not None
    return net.Battery(
        name=given.name,
        units=tuple(unit.name for unit in network.units if unit.name in own),
        capacity=data.capacity_kwh / network.base_kva,
        charge=data.soc_pct / 100,
        lowest=data.soc_min_pct / 100,
        highest=data.soc_max_pct / 100,
        reserve=data.reserve_pct / 100,
        terminal=(min(data.soc_pct, data.soc_max_pct) if data.terminal_pct is None else data.terminal_pct) / 100,
        charge_efficiency=data.charge_efficiency,
        discharge_efficiency=data.discharge_efficiency,
        leak_per_h=data.self_discharge_pct_per_h / 100,
    )


def connection(given: schema.Connection, node: int, base: Base) -> net.Unit:
    buy = given.import_per_kwh * base.kva
    sell = buy if given.export_per_kwh is None else given.export_per_kwh * base.kva
    cost = net.Cost(linear=buy) if sell == buy else net.Cost(pieces=((buy, 0.0), (sell, 0.0)))
    return replace(_unlimited(given.name, node), cost=cost, v_set=given.v_pu, **_limits(given, base))


def pv(given: voltvar_schema.Pv, node: int, base: Base) -> net.Unit:
    s_max = base.power(given.s_kva or given.p_kw)
    q_max = base.power(given.q_max_kvar, REACTIVE_SHARE * s_max)
    response_s = (given.volt_var_response_s, given.volt_watt_response_s)
    limits = (0.0, base.power(given.p_kw), -q_max, q_max, s_max)
    return net.Unit(given.name, node, net.Control.CURVES, *limits, response_s=response_s, update_s=given.update_s)


def keys_for(name: str, file: schema.SiteFile, recorded: schema.UnitKeys | None = None) -> schema.UnitKeys:
    """What the dyr file, [generators] and this generator's own table say of it. The later counts."""
    own = next((table for table in file.generator if table.name == name), None)
    keys: dict[str, Any] = {}
    for table in filter(None, (recorded, file.generators, own)):
        said = {key: value for key, value in table if value is not None and key != "name"}
        if "control" in said:  # what all generators share need not fit the one that is the exception
            keys = {key: value for key, value in keys.items() if key not in schema.foreign_keys(said["control"])}
        for key in keys.keys() & said.keys() & set(schema.CONTROL_KEYS["machine"]):
            said[key] = keys[key].model_copy(update=said[key].model_dump(exclude_unset=True))
        keys |= said
    return schema.UnitKeys(**keys)
