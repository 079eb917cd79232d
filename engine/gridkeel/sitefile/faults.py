"""The faults that a site file lists, as a margin."""

import math
from collections.abc import Iterator

from gridkeel.errors import quoted
from gridkeel.margins.transient import Transient
from gridkeel.network.model import Control, Network
from gridkeel.schema import faults as fault_schema
from gridkeel.schema import site as schema
from gridkeel.transient.faults import BOLTED, Fault
from gridkeel.units.keys import Base

MAX_BUSES = 150
MAX_CERTIFIED_SOURCES = 10


def _fault(given: fault_schema.Fault, network: Network) -> Fault:
    resistance = given.r_pu or BOLTED
    if given.r_ohm and given.bus:
        kv = float(network.nodes.kv[network.nodes.names.index(given.bus)])
        resistance = given.r_ohm / Base(network.base_kva, kv, network.frequency_hz).ohm
    return Fault(given.name, given.clearing_s, given.line, given.bus, max(resistance, BOLTED))


def transient_of(file: schema.SiteFile, network: Network) -> Transient:
    rules, faults = file.transient, tuple(_fault(given, network) for given in file.fault)
    return Transient(
        faults, rules.require == "certificate", rules.horizon_s, rules.inverter_current_max_pu or math.inf, rules.facets
    )


def fault_problems(file: schema.SiteFile, network: Network) -> Iterator[str]:
    if not file.fault and file.transient.model_fields_set:
        yield "[transient] applies to faults: add a [[fault]], or remove it"
    if not file.fault or network.phases:
        return
    if network.units_with(Control.CURVES):
        yield "inverters that follow curves have no dynamic model: remove [[fault]]"
    if (buses := len(network.nodes.names)) > MAX_BUSES:
        yield f"faults are checked on up to {MAX_BUSES} buses, and there are {buses}"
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
