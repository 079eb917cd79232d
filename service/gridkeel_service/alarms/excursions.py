"""Where an island is outside its normal limits: as measured, and where there is no meter, as estimated."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import median

from gridkeel.errors import ModelError, NoEquilibriumError
from gridkeel.network.model import Control, Network, Unit
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import Settings, from_settings
from gridkeel.result import LimitState
from gridkeel.schema.site import Estimation

FREQUENCY_ERROR_HZ = 0.01
Values = Mapping[str, float]  # readings by signal


@dataclass(frozen=True)
class Excursion:
    """A limit that is exceeded, and how far a meter could be wrong about that."""

    state: LimitState
    tolerance: float  # the excess that a meter's error could account for, in the state's unit

    @property
    def subject(self) -> str:
        """The element and the limit's key, which name its alarm."""
        return f"{self.state.element}: {self.state.key}"


def bus_voltages(island: Network, values: Values) -> dict[int, float]:
    """The median of the voltage readings on each metered node, in per unit."""
    loads, found = zip(island.loads.names, island.loads.node.tolist(), strict=True), dict[int, list[float]]()
    for name, node in *((unit.name, unit.node) for unit in island.units), *loads:
        if (vm := values.get(f"{name}.v_pu")) is not None:
            found.setdefault(node, []).append(vm)
    return {node: median(readings) for node, readings in found.items()}


def find_measured(island: Network, values: Values, errors: Estimation) -> Iterator[Excursion]:
    """The limits that these readings exceed: of bus voltages, frequency, and the powers of units and connections."""
    nodes = island.nodes
    for node, vm in bus_voltages(island, values).items():
        band = {"v_min_pu": nodes.v_min[node]}, {"v_max_pu": nodes.v_max[node]}
        yield from _outside("voltage", f"bus {nodes.names[node]}", vm, *band, "pu", errors.voltage_error)
    readings = [hz for unit in island.units if (hz := values.get(f"{unit.name}.frequency_hz"))]
    if island.islanded and readings:
        nominal, tolerance = island.frequency_hz, island.frequency_tolerance
        low, high = ({"the frequency band": nominal * (1 + k * tolerance)} for k in (-1, 1))
        name = f"the island of bus {nodes.names[0]}"
        yield from _outside("frequency", name, median(readings), low, high, "Hz", FREQUENCY_ERROR_HZ)
    for unit in island.units:
        if unit.control is not Control.CURVES:  # its limits are those of one moment's sun
            yield from _of_unit(unit, island.base_kva, values, errors)


def _of_unit(unit: Unit, base: float, values: Values, errors: Estimation) -> Iterator[Excursion]:
    p_kw, q_kvar = (values.get(f"{unit.name}.{quantity}", math.nan) for quantity in ("p_kw", "q_kvar"))
    bounds = (unit.p_min, unit.p_max, unit.q_min, unit.q_max, unit.s_max)
    tolerance = errors.power_error * base * (max((abs(x) for x in bounds if math.isfinite(x)), default=0.0) or 1.0)
    for check, value, low, high, label in (
        ("active-power", p_kw, {"p_min_kw": unit.p_min * base}, {"p_max_kw": unit.p_max * base}, "kW"),
        ("reactive-power", q_kvar, {"q_min_kvar": unit.q_min * base}, {"q_max_kvar": unit.q_max * base}, "kvar"),
        ("apparent-power", math.hypot(p_kw, q_kvar), {}, {"s_max_kva": unit.s_max * base}, "kVA"),
    ):
        yield from _outside(check, unit.name, value, low, high, label, tolerance)


def _outside(
    check: str, element: str, value: float, low: Mapping[str, float], high: Mapping[str, float], unit: str, error: float
) -> Iterator[Excursion]:
    """`low` and `high` are the limits, each under its key in the site file."""
    for sign, bounds in (-1, low), (1, high):
        for key, limit in bounds.items():
            if (excess := sign * (value - limit)) > 0:
                state = LimitState(
                    check=check, element=element, key=key, value=value, limit=limit, excess=excess, unit=unit
                )
                yield Excursion(state, error)


def find_modelled(island: Network, settings: Settings, values: Values, errors: Estimation) -> list[Excursion]:
    """The limits of line flow, unbalance and unmetered voltage that the island exceeds under these settings."""
    try:
        point = settle(island, from_settings(island, settings))
    except (NoEquilibriumError, ModelError):
        return []  # there are no flows to judge, and the meters show the rest
    table, metered = limits(island), {f"bus {island.nodes.names[node]}" for node in bus_voltages(island, values)}
    found = []
    for state in table.violations(table.values(point)):
        if state.check == "line-flow":
            found.append(Excursion(state, errors.power_error * state.limit))
        elif state.check == "unbalance":
            found.append(Excursion(state, 100 * errors.voltage_error))
        elif state.check == "voltage" and state.element not in metered:
            found.append(Excursion(state, errors.voltage_error))
    return found
