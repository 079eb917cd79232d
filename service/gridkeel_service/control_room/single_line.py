"""The site and its present state, as a console draws them."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime

import numpy as np
from pydantic import Field

from gridkeel.errors import NoEquilibriumError
from gridkeel.network.model import Control, Network, Unit
from gridkeel.powerflow.equations import entering
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.results import unit_settings
from gridkeel.powerflow.setpoints import P, Q, default_setpoints, from_settings
from gridkeel.result import CurveSet, Droop, Record, Setpoint
from gridkeel.site import Site
from gridkeel.voltvar import curves
from gridkeel.voltvar.verify import curve_sets
from gridkeel.voltvar.window import window
from gridkeel_service.cycle.stage_types import StateEstimate

PROBE = 0.5  # of the loads, to see how the voltages follow them
LEAST_SENSITIVITY_PU = 1e-3
_KINDS = {Control.FORMING: "grid-forming", Control.FOLLOWING: "grid-following", Control.CURVES: "curves"}


class BusInfo(Record):
    name: str
    kv: float = Field(description="Line to neutral if the network is unbalanced; zero if unknown.")
    v_min_pu: float | None
    v_max_pu: float | None
    nodes: list[str] = Field(description="Its keys in results: itself, or one for each phase.")


class LineInfo(Record):
    name: str
    start: str
    end: str


class UnitInfo(Record):
    """A limit that is null is none."""

    name: str
    bus: str
    kind: str = Field(description="grid-forming, grid-following, machine, curves or connection.")
    battery: str | None
    p_min_kw: float | None
    p_max_kw: float | None
    q_min_kvar: float | None
    q_max_kvar: float | None


class LoadInfo(Record):
    name: str
    bus: str
    p_kw: float = Field(description="Its rating. Fixed PV is negative.")


class SiteInfo(Record):
    name: str
    digest: str = Field(description="It changes when a changed site file is loaded.")
    frequency_hz: float
    frequency_tolerance_hz: float
    timezone: str | None
    plans: bool = Field(description="Whether there is a `/plan`.")
    designs: bool = Field(description="Whether its units follow curves.")
    buses: list[BusInfo]
    lines: list[LineInfo]
    units: list[UnitInfo]
    loads: list[LoadInfo]


class LineFlow(Record):
    """At its start, over all phases."""

    p_kw: float
    q_kvar: float
    loading: float | None = Field(description="As a part of its limit, if it has one.")


class Flow(Record):
    """The model's steady state at the estimated loads and the settings in force. What is dark or open is left out."""

    v_pu: dict[str, float] = Field(description="By node.")
    lines: dict[str, LineFlow]


class Commanded(Record):
    """The settings that a unit holds, as last read."""

    setpoint: Setpoint | None = None
    droop: Droop | None = None
    curves: CurveSet | None = None


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _bus_names(network: Network) -> tuple[str, ...]:
    return network.phases.bus if network.phases else network.nodes.names


def _ends(network: Network) -> dict[str, tuple[int, int]]:
    """Each line's first node, and one of its other bus. A capacitor has none, and is no line."""
    if not network.phases:
        lines = network.branches
        return dict(zip(lines.names, zip(lines.start.tolist(), lines.end.tolist(), strict=True), strict=True))
    bus = network.phases.bus
    pairs = ((e.name, (e.nodes[0], node)) for e in network.phases.elements for node in e.nodes)
    return {name: ends for name, ends in pairs if bus[ends[0]] != bus[ends[1]]}


def site_info(site: Site, digest: str) -> SiteInfo:
    """The site's buses, lines, units and loads, in kV, kW and kvar. `digest` names this version of it."""
    network = site.network
    nodes, bus, kva = network.nodes, _bus_names(network), network.base_kva
    members: dict[str, list[int]] = {}
    for k, name in enumerate(bus):
        members.setdefault(name, []).append(k)
    stores = {name: battery.name for battery in network.batteries for name in battery.units}

    def unit_info(unit: Unit) -> UnitInfo:
        kind = "machine" if unit.rotating else _KINDS.get(unit.control, "connection")
        limits = {key: _finite(getattr(unit, key[:5]) * kva) for key in UnitInfo.model_fields if key[1] == "_"}
        return UnitInfo(name=unit.name, bus=bus[unit.node], kind=kind, battery=stores.get(unit.name), **limits)

    return SiteInfo(
        name=site.name,
        digest=digest,
        frequency_hz=network.frequency_hz,
        frequency_tolerance_hz=network.frequency_tolerance * network.frequency_hz,
        timezone=str(site.zone) if site.zone else None,
        plans=site.schedule is not None,
        designs=site.study is not None,
        buses=[
            BusInfo(
                name=name,
                kv=nodes.kv[own[0]],
                v_min_pu=_finite(nodes.v_min[own[0]]),
                v_max_pu=_finite(nodes.v_max[own[0]]),
                nodes=[nodes.names[k] for k in own],
            )
            for name, own in members.items()
        ],
        lines=[LineInfo(name=name, start=bus[start], end=bus[end]) for name, (start, end) in _ends(network).items()],
        units=list(map(unit_info, network.units)),
        loads=[
            LoadInfo(name=name, bus=bus[node], p_kw=s.real * kva)
            for name, node, s in zip(network.loads.names, network.loads.node, network.loads.s, strict=True)
        ],
    )


def commanded_settings(site: Site, present: Mapping[str, float]) -> dict[str, Commanded]:
    """The settings `present`, which are by signal, as each unit's setpoint and droop, or its curves."""
    network = site.network
    if site.study:
        known = {name.rpartition(".")[0] for name in present}
        in_force = curves.from_settings(network, {**curves.to_settings(network, curves.ieee1547(network)), **present})
        return {name: Commanded(curves=own) for name, own in curve_sets(network, in_force).items() if name in known}
    return {unit.name: Commanded(**own) for unit in network.units if (own := unit_settings(unit.name, present))}


def estimated_flow(site: Site, estimate: StateEstimate, time: datetime) -> Flow | None:
    """The voltages and line flows that a cycle's estimate gives under the settings in force, if it gives any."""
    points, values = [], estimate.scan.readings.values
    with suppress(NoEquilibriumError):
        if site.study and not estimate.skipped:
            points.append(_as_measured(site, values, time))
        for part in estimate.networks:
            points.append(settle(part, from_settings(part, estimate.scan.devices.present)))
    volts = {name: v for point in points for name, v in zip(point.network.nodes.names, point.vm.tolist(), strict=True)}
    if site.study and points:
        volts |= {site.network.nodes.names[k]: v for k, v in _voltages(site.network, values).items()}
    return Flow(v_pu=volts, lines={name: own for p in points for name, own in _lines(p).items()}) if points else None


def _as_measured(site: Site, values: dict[str, float], time: datetime) -> OperatingPoint:
    """A site with curves has no estimate. Its forecast stands in for unmetered loads, scaled to fit the voltages."""
    assert site.study
    network, setpoints = site.network, default_setpoints(site.network)
    case = window(network, site.study, site.study.forecast, time, 1).cases[0]
    setpoints[P, network.units_with(Control.CURVES)] = case.available

    def metered(name: str, otherwise: complex) -> complex:
        p, q = values.get(f"{name}.p_kw"), values.get(f"{name}.q_kvar")
        return otherwise if p is None or q is None else complex(p, q) / network.base_kva

    for k in network.units_with(Control.CURVES):
        s = metered(network.units[k].name, setpoints[P, k])
        setpoints[P, k], setpoints[Q, k] = s.real, s.imag
    drawn, seen = case.loads.real > 0, _voltages(network, values)

    def scaled(by: float) -> OperatingPoint:
        loads = map(metered, network.loads.names, np.where(drawn, by, 1.0) * case.loads)
        return settle(network.with_loads(np.array(list(loads))), setpoints)

    forecast, nodes = scaled(1.0), list(seen)
    slope = (scaled(1 - PROBE).vm - forecast.vm)[nodes] / -PROBE
    if np.abs(slope).max(initial=0) < LEAST_SENSITIVITY_PU:
        return forecast
    return scaled(max(0.0, 1 + slope @ (np.array(list(seen.values())) - forecast.vm[nodes]) / (slope @ slope)))


def _voltages(network: Network, values: dict[str, float]) -> dict[int, float]:
    """Those that are measured, by node. Zero is what a unit that has stopped may show."""
    places = [*((u.name, u.node) for u in network.units), *zip(network.loads.names, network.loads.node, strict=True)]
    return {int(node): v for name, node in places if (v := values.get(f"{name}.v_pu"))}


def _lines(point: OperatingPoint) -> dict[str, LineFlow]:
    network, (power, current) = point.network, entering(point)
    if phases := network.phases:
        ends, sums, loading, k = _ends(network), dict[str, complex](), dict[str, float](), 0
        for element in phases.elements:
            for node in element.nodes:
                if element.name in ends and phases.bus[node] == phases.bus[ends[element.name][0]]:
                    sums[element.name] = sums.get(element.name, 0) + power[k]
                    loading[element.name] = max(loading.get(element.name, 0), current[k] / element.i_max)
                k += 1
    else:
        lines = network.branches
        sums = dict(zip(lines.names, power, strict=True))
        loading = dict(zip(lines.names, np.maximum(np.abs(power) / lines.s_max, current / lines.i_max), strict=True))
    kva = network.base_kva
    return {
        name: LineFlow(p_kw=s.real * kva, q_kvar=s.imag * kva, loading=loading[name] or None)
        for name, s in sums.items()
    }
