"""The margins that a site file asks for, with its contingencies and faults, and what is wrong with them."""

import math
from collections.abc import Iterator

from gridkeel.errors import quoted
from gridkeel.margins import Margin
from gridkeel.margins.contingency import Contingencies, Event
from gridkeel.margins.damping import Damping
from gridkeel.margins.reserve import Reserve
from gridkeel.margins.small_signal import SmallSignal
from gridkeel.margins.transient import Transient
from gridkeel.margins.voltage import VoltageStability
from gridkeel.network.model import Control, Network
from gridkeel.network.topology import Outage, islands
from gridkeel.schema import site as schema
from gridkeel.sitefile.build import most_detailed
from gridkeel.transient.faults import BOLTED, Fault
from gridkeel.units.keys import Base

RIDE_THROUGH = 0.04  # of the nominal frequency
MAX_FAULT_BUSES = 150
MAX_CERTIFIED_SOURCES = 10


def _small_signal(file: schema.SiteFile, network: Network, rate: float) -> tuple[Margin, ...]:
    if not any(unit.dynamics for unit in network.units):
        return ()
    detail = most_detailed(file)
    if detail != "reduced" and network.constant_power_loads and not network.loads.impedance.all():
        # Only the reduced model keeps the loads' power constant, which can be what undamps a machine.
        return SmallSignal(rate, detail), SmallSignal(rate, "reduced", "small-signal-reduced")
    if (asked := file.stability.model or detail) == detail:
        return (SmallSignal(rate, detail),)
    # A coarser model calls unstable plants well damped, so asking for one adds a check and removes none.
    return SmallSignal(rate, asked), SmallSignal(rate, detail, f"small-signal-{detail}")


def _voltage_stability(given: schema.Stability) -> tuple[Margin, ...]:
    if given.singular_value_min is None and given.singular_value_gain_pct is None:
        return ()
    gain = given.singular_value_gain_pct / 100 if given.singular_value_gain_pct else None
    return (VoltageStability(given.singular_value_min or 0.0, given.singular_value_base_kva, gain),)


def _with_phases(names: list[str], network: Network) -> frozenset[str]:
    """A unit on an unbalanced network trips with all its phases."""
    return frozenset([*names, *(f"{name}.{phase}" for name in names for phase in (1, 2, 3) if network.phases)])


def events_of(file: schema.SiteFile, network: Network) -> list[Event]:
    """The file's contingencies in per unit, and then every single outage if it asks for those."""
    listed = [
        Event(
            given.name,
            Outage(_with_phases(given.trip, network), frozenset(given.open)),
            given.load_scale,
            tuple((step.load, complex(step.p_kw, step.q_kvar) / network.base_kva) for step in given.load_steps),
        )
        for given in file.contingency
    ]
    taken = {event.name for event in listed}
    singles = _single_outages(network) if file.contingencies.all_single_outages else ()
    return listed + [event for event in singles if event.name not in taken]


def _single_outages(network: Network) -> Iterator[Event]:
    for unit in network.units:
        # No dispatch can do anything about the loss of the only voltage source.
        if islands(network, outage := Outage(units=frozenset([unit.name]))):
            yield Event(f"trip {unit.name}", outage, automatic=True)
    for name in network.line_names:
        yield Event(f"open {name}", Outage(lines=frozenset([name])))


def reserve_of(file: schema.SiteFile, network: Network) -> Reserve | None:
    """None if the site cannot run as an island, or says that it wants no reserve. Format 1 only warns by default."""
    given, kept = file.reserve, file.keeps_reserve
    if given.rule == "none" or not network.units_with(Control.FORMING):
        return None
    band = given.frequency_tolerance_hz / network.frequency_hz if given.frequency_tolerance_hz else RIDE_THROUGH
    fixed_pv = tuple((pv.name, pv.p_kw / network.base_kva) for pv in file.pv if pv.control == "fixed")
    return Reserve(file.writes.power_leeway, band, given.load_step_pct / 100 * kept, fixed_pv, kept)


def margins_of(file: schema.SiteFile, network: Network, events: list[Event]) -> tuple[Margin, ...]:
    """Every margin that the gate must check on this site, with `events` as its contingencies."""
    rate, after = file.stability.decay_rate_per_s, file.contingencies
    margins = (*_small_signal(file, network, rate), *_voltage_stability(file.stability))
    if (ratio := file.stability.damping_ratio_min) and any(unit.dynamics for unit in network.units):
        margins = (*margins, Damping(ratio, most_detailed(file)))
    if file.fault:
        margins = (*margins, transient_of(file, network))
    if file.reserve.required and (reserve := reserve_of(file, network)):
        margins = (*margins, reserve)
    if not events:
        return margins
    band = (after.frequency_tolerance_hz or file.grid.frequency_tolerance_hz) / network.frequency_hz
    stable = _small_signal(file, network, rate if after.decay_rate_per_s is None else after.decay_rate_per_s)
    return (*margins, Contingencies(tuple(events), stable, band))


def _fault(given: schema.Fault, network: Network) -> Fault:
    resistance = given.r_pu or BOLTED
    if given.r_ohm and given.bus:
        kv = float(network.nodes.kv[network.nodes.names.index(given.bus)])
        resistance = given.r_ohm / Base(network.base_kva, kv, network.frequency_hz).ohm
    return Fault(given.name, given.clearing_s, given.line, given.bus, max(resistance, BOLTED))


def transient_of(file: schema.SiteFile, network: Network) -> Transient:
    """The margin for the file's faults, with their resistances in per unit."""
    rules, faults = file.transient, tuple(_fault(given, network) for given in file.fault)
    return Transient(
        faults, rules.require == "certificate", rules.horizon_s, rules.inverter_current_max_pu or math.inf, rules.facets
    )


def fault_problems(file: schema.SiteFile, network: Network) -> Iterator[str]:
    """A message for each reason that the file's faults cannot be checked on this network."""
    if not file.fault and file.transient.model_fields_set:
        yield "[transient] applies to faults: add a [[fault]], or remove it"
    if not file.fault or network.phases:
        return
    if network.units_with(Control.CURVES):
        yield "inverters that follow curves have no dynamic model: remove [[fault]]"
    if (buses := len(network.nodes.names)) > MAX_FAULT_BUSES:
        yield f"faults are checked on up to {MAX_FAULT_BUSES} buses, and there are {buses}"
    stiff = {network.nodes.names[network.units[k].node] for k in network.units_with(Control.STIFF)}
    for given in file.fault:
        if given.bus in stiff:
            yield (
                f"fault {quoted(given.name)}: a grid connection is an ideal source, which no fault at its bus can pull "
                "down: move the connection to a bus of its own, behind a line with the grid's impedance"
            )
        if given.r_ohm and given.bus and not network.nodes.kv[network.nodes.names.index(given.bus)]:
            yield f"fault {quoted(given.name)}: the network file gives its bus no voltage: use r_pu"
    if file.transient.require == "simulation":
        return
    way_out = 'or set transient.require = "simulation"'
    if (count := len(network.units_with(Control.FORMING, Control.STIFF))) > MAX_CERTIFIED_SOURCES:
        yield f"certificates cover up to {MAX_CERTIFIED_SOURCES} sources, and there are {count}: merge some, {way_out}"
    for unit in (network.units[k] for k in network.units_with(Control.FORMING)):
        if not unit.forming.classical:
            yield f"{quoted(unit.name)}: no certificate covers {unit.forming.label}: remove [[fault]], {way_out}"
        if unit.m_range:
            yield f"{quoted(unit.name)}: a certificate is for one frequency droop: remove its droop_range, {way_out}"


def margin_problems(file: schema.SiteFile, network: Network, events: int) -> Iterator[str]:
    """A message for each margin that cannot be checked on this network, which has `events` contingencies."""
    if events > schema.MAX_CONTINGENCIES:
        yield f"there are {events} contingencies, and the limit is {schema.MAX_CONTINGENCIES}: list those that matter"
    if events and network.drifts:
        yield "nothing holds the frequency after a contingency: give a machine a governor, or remove the contingencies"
    inverters = sum(unit.dynamics is not None for unit in network.units)
    if inverters > schema.MAX_UNITS:
        yield f"there are {inverters} inverters and machines, and the limit is {schema.MAX_UNITS}"
    dynamic = [f"stability.{key}" for key in ("decay_rate_per_s", "damping_ratio_min") if getattr(file.stability, key)]
    dynamic += ["[[fault]]"] if file.fault else []
    if network.phases and (unfit := dynamic + (["stability.model"] if file.stability.model else [])):
        yield f"an unbalanced network has no dynamic model: remove {' and '.join(unfit)}"
    elif dynamic and network.units_with(Control.SLACK, Control.VOLTAGE):
        yield f"{dynamic[0]} cannot be checked without dynamic data: give [generators] a `control`"
