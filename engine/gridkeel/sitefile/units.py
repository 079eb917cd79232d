"""Units in per unit: the site's own inverters and connections, and a network file's generators as it amends them."""

import math
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from gridkeel.errors import SiteError, quoted
from gridkeel.network import model as net
from gridkeel.schema import site as schema
from gridkeel.schema import voltvar as voltvar_schema
from gridkeel.sitefile.problems import explain
from gridkeel.units.keys import Base, PartialTable
from gridkeel.units.registry import UnitKeys, find_model, foreign_keys

REACTIVE_SHARE = 0.44  # IEEE 1547, category B


def _limits(given: UnitKeys | schema.Connection, base: Base) -> dict[str, Any]:
    keys = ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar", "s_max_kva")
    return {key[:5]: base.power(value) for key in keys if (value := getattr(given, key)) is not None}


def amended(unit: net.Unit, given: UnitKeys, base: Base) -> net.Unit:
    """`unit` with what `given` says of it, in per unit. It takes its model only if no key of that is missing."""
    fields = _limits(given, base)
    if given.control == "connection":
        fields["control"] = net.Control.STIFF
    if cost := given.cost:
        fields["cost"] = net.Cost(cost.per_kw2_h * base.kva**2, cost.per_kwh * base.kva, cost.per_h)
    if setpoint := given.setpoint:
        fields |= {"p_set": base.power(setpoint.p_kw), "q_set": base.power(setpoint.q_kvar), "v_set": setpoint.v_pu}
    unit, model = replace(unit, **fields), find_model(given.control, given.model)
    if model is None or any(model.missing(given, unit.machine_base > 0)):
        return unit
    converted = vars(model.from_keys(given, replace(base, unit_kva=unit.machine_base * base.kva)))
    if given.control == "grid-following":
        return replace(unit, control=net.Control.FOLLOWING, **converted)
    unit = replace(unit, control=net.Control.FORMING, **converted)
    if governor := unit.forming.swing.governor:
        return replace(unit, p_min=max(unit.p_min, governor.valve_min), p_max=min(unit.p_max, governor.valve_max))
    return unit


def _unlimited(name: str, node: int) -> net.Unit:
    return net.Unit(name, node, net.Control.STIFF, -math.inf, math.inf, -math.inf, math.inf)


def modelled(given: schema.Inverter | schema.Machine, node: int, base: Base) -> net.Unit:
    """An [[inverter]] or a [[machine]] as a unit at `node`, in per unit."""
    unit = amended(_unlimited(given.name, node), given, base)
    if isinstance(given, schema.Inverter) and given.battery and (wear := given.battery.wear_per_kwh * base.kva):
        return replace(unit, cost=replace(unit.cost, pieces=((wear, 0.0), (-wear, 0.0))))
    return unit


def battery(given: schema.Inverter, network: net.Network) -> net.Battery:
    """An inverter's battery, with energy in per unit times hours and charges as parts of the capacity."""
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
    """A [[connection]] as a stiff unit at `node`, in per unit."""
    buy = given.import_per_kwh * base.kva
    sell = buy if given.export_per_kwh is None else given.export_per_kwh * base.kva
    cost = net.Cost(linear=buy) if sell == buy else net.Cost(pieces=((buy, 0.0), (sell, 0.0)))
    return replace(_unlimited(given.name, node), cost=cost, v_set=given.v_pu, **_limits(given, base))


def pv(given: voltvar_schema.Pv, node: int, base: Base) -> net.Unit:
    """A [[pv]] that follows curves as a unit at `node`, in per unit."""
    s_max = base.power(given.s_kva or given.p_kw)
    q_max = base.power(given.q_max_kvar, REACTIVE_SHARE * s_max)
    response_s = (given.volt_var_response_s, given.volt_watt_response_s)
    limits = (0.0, base.power(given.p_kw), -q_max, q_max, s_max)
    return net.Unit(given.name, node, net.Control.CURVES, *limits, response_s=response_s, update_s=given.update_s)


def keys_for(name: str, file: schema.SiteFile, recorded: UnitKeys | None = None) -> UnitKeys:
    """What the dyr file, [generators] and this generator's own table say of it. The later counts."""
    own = next((table for table in file.generator if table.name == name), None)
    keys: dict[str, Any] = {}
    for table in filter(None, (recorded, file.generators, own)):
        said = {key: value for key, value in table if value is not None and key != "name"}
        if "control" in said and said["control"] != keys.get("control", said["control"]):
            keys.pop("model", None)
        if said.keys() & {"control", "model"}:  # what all generators share need not fit the one that is the exception
            chosen = keys | said
            foreign = foreign_keys(find_model(chosen.get("control"), chosen.get("model")))
            keys = {key: value for key, value in keys.items() if key not in foreign}
        for key in (key for key in said if isinstance(keys.get(key), PartialTable)):
            said[key] = keys[key].model_copy(update=said[key].model_dump(exclude_unset=True))
        keys |= said
    return UnitKeys(**keys)


def recorded_keys(grid: schema.Grid, imported: net.Network | None, folder: Path) -> dict[str, UnitKeys]:
    """What the dyr file says of each generator of a MATPOWER case. Raises `SiteError`.

    A case has no ids, so those of a bus with several generators are 1, 2, ... in the case's order.
    """
    if not (grid.dyr and imported):
        return {}
    from gridkeel.netfiles.dyr import read_dyr

    entries, units = read_dyr(folder / grid.dyr, grid.dyr_ignore), [unit for unit in imported.units if unit.origin]
    names = {unit.origin: unit.name for unit in units if unit.origin}
    sharing = Counter(bus for bus, _ in entries) + Counter(unit.origin[0] for unit in units if unit.origin)
    # A bus's only record fits its only generator whatever its id, but not one that follows another out of service.
    alone = {bus: name for (bus, number), name in names.items() if sharing[bus] == 2 and number == "1"}
    found, problems = {}, []
    for (bus, number), entry in entries.items():
        place = f"line {entry.line}: machine {quoted(f'{bus}:{number}')}"
        if (name := names.get((bus, number)) or alone.get(bus)) is None:
            problems.append(f"{place} is no generator in service in the MATPOWER case: list it in grid.dyr_ignore")
            continue
        try:
            found[name] = UnitKeys.model_validate({"control": "machine", **entry.tables})
        except ValidationError as error:
            problems += [f"{place}: {problem}" for problem in explain(error, UnitKeys, entry.tables)]
    if problems:
        raise SiteError(str(folder / grid.dyr), problems)
    return found
