"""From the site file's engineering units to the per-unit network, on top of the network file that it may name."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from gridkeel.dynamics import Detail
from gridkeel.errors import NoEquilibriumError, quoted
from gridkeel.netfiles.draft import Branch, Load, Node, columns
from gridkeel.network import model as net
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import default_setpoints
from gridkeel.schema import site as schema
from gridkeel.schema import voltvar as voltvar_schema
from gridkeel.sitefile import units
from gridkeel.sitefile.unbalanced import Unbalanced, balanced_problems, is_unbalanced, ungrounded_problems
from gridkeel.units.keys import Base, NoVoltageError
from gridkeel.units.registry import UnitKeys

T = TypeVar("T")
_Placed = schema.Inverter | schema.Machine | schema.Connection | voltvar_schema.Pv


def most_detailed(file: schema.SiteFile) -> Detail:
    """The most detailed model that the site has data for.

    Inner loops always count. The site's own lines count unless it says not. A network file holds steady-state
    equivalents, and machines are too slow to meet the lines' modes, so there lines count only if the site says so.
    """
    if any(keys.inner_loops for keys in (*file.inverter, *file.generator, file.generators) if keys):
        return "full"
    machines_alone = file.machine and not any(unit.control == "grid-forming" for unit in file.inverter)
    steady_lines = file.grid.file or file.pv or machines_alone or any(bus.phases for bus in file.bus)
    asked = file.stability.model or ("reduced" if steady_lines else "network")
    return "reduced" if asked == "reduced" else "network"


class Builder:
    """`network` is usable only if there are no `problems`."""

    def __init__(self, file: schema.SiteFile, imported: net.Network | None, recorded: Mapping[str, UnitKeys]) -> None:
        """`recorded` is what a dyr file says of the generators."""
        self._recorded = recorded
        unbalanced, given = Unbalanced(file, imported) if is_unbalanced(file, imported) else None, file
        self.problems: list[str] = [] if unbalanced else list(balanced_problems(file))
        self._file = file = unbalanced.file if unbalanced else file
        grid, imported = file.grid, unbalanced.imported if unbalanced else imported
        sizes = [abs(unit.p_max_kw or 0) for unit in (*file.machine, *file.inverter)]
        largest = max([1.0, *sizes, *(load.p_kw for load in file.load)])
        self._kva = imported.base_kva if imported else grid.base_kva or 10.0 ** round(math.log10(largest))
        self._hz = grid.frequency_hz or (imported.frequency_hz if imported else 0.0)
        nodes = net.Nodes(**columns([Node(bus.name, bus.kv, bus.v_min_pu, bus.v_max_pu) for bus in file.bus], Node))
        self._nodes = self._imported_nodes(imported).joined(nodes) if imported else nodes
        self._node = {name: k for k, name in enumerate(self._nodes.names)}
        branches, loads = net.Branches(**columns([self._branch(line) for line in file.line], Branch)), self._loads()
        generators = list(self._generators(imported) if imported else ())
        if imported:
            as_impedance = imported.loads.impedance if grid.load_model is None else grid.load_model == "impedance"
            flags = np.broadcast_to(as_impedance, len(imported.loads.names)).copy()
            branches, loads = imported.branches.joined(branches), replace(imported.loads, impedance=flags).joined(loads)
        if unbalanced and file.machine:
            self.problems.append("an unbalanced network has no dynamic model, so it takes no machines")
        own = [self._unit("machine", units.modelled, given) for given in file.machine if not unbalanced]
        own += [self._unit("inverter", units.modelled, given) for given in file.inverter]
        own += [self._unit("pv", units.pv, given) for given in file.pv if given.control == "curves"]
        own += [self._unit("connection", units.connection, given) for given in file.connection]
        every = (*generators, *filter(None, own))
        self.network = net.Network(
            base_kva=self._kva,
            frequency_hz=self._hz,
            frequency_tolerance=grid.frequency_tolerance_hz / self._hz,
            follows_frequency=most_detailed(file) != "reduced",
            nodes=self._with_capacitors(),
            branches=branches,
            loads=loads,
            units=every if unbalanced else self._ready_for_dynamics(list(every)),
        )
        if unbalanced:
            self.network = unbalanced.completed(self.network)
            self.problems += unbalanced.problems
        self._provide_for_machines()
        batteries = tuple(units.battery(unit, self.network) for unit in given.inverter if unit.battery)
        self.network = replace(self.network, batteries=(*(imported.batteries if imported else ()), *batteries))
        self.problems = self.problems or list(supply_problems(self.network))
        if unbalanced and imported and not self.problems:
            self.problems = list(dict.fromkeys(ungrounded_problems(self.network)))

    def _converted(self, place: str, node: int, convert: Callable[[Base], T]) -> T | None:
        try:
            return convert(Base(self._kva, float(self._nodes.kv[node]), self._hz))
        except NoVoltageError:
            bus = quoted(self._nodes.names[node])
            self.problems.append(f"{place}: the network file gives bus {bus} no voltage: use the keys that end in _pu")
            return None

    def _unit(self, kind: str, build: Callable[..., net.Unit], given: _Placed) -> net.Unit | None:
        node = self._node[given.bus]
        return self._converted(f"{kind} {quoted(given.name)}", node, lambda base: build(given, node, base))

    def _provide_for_machines(self) -> None:
        network = self.network
        if not any(unit.rotating for unit in network.units):
            return
        forming = (network.units[k] for k in network.units_with(net.Control.FORMING))
        drifts = network.islanded and not any(unit.forming.frequency_response(unit.m) for unit in forming)
        self.network = replace(network, constant_power_loads=True, drifts=drifts)
        if drifts and network.follows_frequency:
            self.problems.append('nothing holds the frequency: give a machine a governor, or use model = "reduced"')

    def _with_capacitors(self) -> net.Nodes:
        shunt = self._nodes.shunt.copy()
        for capacitor in self._file.capacitor:
            shunt[self._node[capacitor.bus]] += 1j * capacitor.kvar / self._kva
        return replace(self._nodes, shunt=shunt)

    def _imported_nodes(self, imported: net.Network) -> net.Nodes:
        nodes, grid = imported.nodes, self._file.grid
        v_min = nodes.v_min if grid.v_min_pu is None else np.full(len(nodes.names), grid.v_min_pu)
        v_max = nodes.v_max if grid.v_max_pu is None else np.full(len(nodes.names), grid.v_max_pu)
        for k in np.flatnonzero(v_min > v_max):
            self.problems.append(f"bus {quoted(nodes.names[k])}: its lowest voltage is above its highest: give both")
        return replace(nodes, v_min=v_min, v_max=v_max)

    def _branch(self, line: schema.Line) -> Branch:
        start, end = self._node[line.start], self._node[line.end]

        def convert(base: Base) -> Branch:
            z, half, s_max = base.impedance(line), 0.5j * base.susceptance(line.c_uf), base.power(line.s_max_kva)
            return Branch(line.name, start, end, z, half, half, 1, s_max, base.current(line.i_max_a))

        return self._converted(f"line {quoted(line.name)}", start, convert) or Branch(line.name, start, end, 1, 0, 0, 1)

    def _loads(self) -> net.Loads:
        file, node, kva = self._file, self._node, self._kva
        rows = [Load(d.name, node[d.bus], complex(d.p_kw, d.q_kvar) / kva, d.model == "impedance") for d in file.load]
        rows += [Load(pv.name, node[pv.bus], complex(-pv.p_kw) / kva) for pv in file.pv if pv.control == "fixed"]
        return net.Loads(**columns(rows, Load))

    def _generators(self, imported: net.Network) -> Iterator[net.Unit]:
        said = {u.name: units.keys_for(u.name, self._file, self._recorded.get(u.name)) for u in imported.units}
        # A machine's references follow from its whole operating point, of which a network file fixes only a part.
        for unit in _as_solved(imported) if any(k.control == "machine" for k in said.values()) else imported.units:
            keys, place = said[unit.name], f"generator {quoted(unit.name)}"
            self.problems += [f"{place}: {problem}" for problem in keys.control_problems(unit.machine_base > 0)]
            changed = self._converted(place, unit.node, partial(units.amended, unit, keys)) or unit
            if changed.p_min > changed.p_max or changed.q_min > changed.q_max:
                self.problems.append(f"{place}: a lower limit is above the network file's upper one: give both")
            yield changed

    def _ready_for_dynamics(self, every: list[net.Unit]) -> tuple[net.Unit, ...]:
        """Beside inverters, a reference generator is the grid connection, and no other can do without dynamic data."""
        if not any(unit.dynamics or unit.control is net.Control.CURVES for unit in every):
            return tuple(every)
        every = [replace(u, control=net.Control.STIFF) if u.control is net.Control.SLACK else u for u in every]
        for unit in every:
            if unit.control not in (net.Control.STIFF, net.Control.CURVES) and unit.dynamics is None:
                self.problems.append(
                    f"generator {quoted(unit.name)} has no dynamic data, so stability cannot be checked: "
                    "give it a `control` in [generators] or [[generator]]"
                )
        return tuple(every)


def _as_solved(network: net.Network) -> tuple[net.Unit, ...]:
    """Its units, each set to its output in the network's own power flow, if that has a solution."""
    try:
        point = settle(network, default_setpoints(network)) if network.references else None
    except NoEquilibriumError:
        point = None
    if point is None:
        return network.units
    outputs = zip(network.units, point.s.tolist(), strict=True)
    return tuple(replace(u, p_set=s.real, q_set=s.imag, v_set=float(point.vm[u.node])) for u, s in outputs)


def supply_problems(network: net.Network) -> Iterator[str]:
    """A message for each bus that has no source of voltage, or several stiff ones."""
    if not network.references:
        yield "nothing holds the voltage: add a [[connection]], a [[machine]], or a grid-forming [[inverter]]"
        return
    names, islands = network.nodes.names, network.islands()
    regulating = network.units_with(net.Control.STIFF, net.Control.SLACK, net.Control.VOLTAGE)
    for node, count in Counter(network.units[k].node for k in regulating).items():
        if count > 1:
            yield f"bus {quoted(names[node])} has {count} grid connections: merge them, or put a line between them"
    source = f"bus {quoted(names[network.reference_nodes[0]])}" if network.islanded else "a grid connection"
    for node in np.flatnonzero(~np.isin(islands, islands[network.reference_nodes])).tolist():
        yield f"bus {quoted(names[node])} has no path to {source}: add a line to it, or remove it"
