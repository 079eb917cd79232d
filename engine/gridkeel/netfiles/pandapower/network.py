"""From a pandapower network's buses, switches and branches to nodes and branches."""

import math
from collections import defaultdict

import numpy as np

from gridkeel.files.text import UNDECODED
from gridkeel.netfiles.draft import MAX_NAME, Branch, Draft, Names, Node, UnreadableError, ordinary
from gridkeel.netfiles.pandapower.branches import ENDS, Section, model_of
from gridkeel.netfiles.pandapower.injections import Injections
from gridkeel.netfiles.pandapower.tables import Element, Net
from gridkeel.network.model import Network, connected_parts

SWITCH_DIRECTION = (2 + 1j) / math.sqrt(5)  # pandapower gives a switch's impedance an r/x of 2
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}


def network_of(net: Net) -> Network:
    """The elements in service, as a per-unit network. Raises `UnreadableError` with the problems found."""
    if not net["bus"]:
        raise UnreadableError("the network has no buses")
    return _Grid(net).network()


def _bus_names(buses: list[Element]) -> dict[float, str]:
    given = [bus.cells.get("name") for bus in buses]
    names = [f"{name:.15g}" if isinstance(name, float) else name if isinstance(name, str) else "" for name in given]
    names = [name.strip() for name in names]
    for bus, name in zip(buses, names, strict=True):
        if UNDECODED in name:
            bus.refuse("its name is not in UTF-8: save the file as UTF-8")
    usable = len(set(names)) == len(names) and all(0 < len(name) <= MAX_NAME and name.isprintable() for name in names)
    return {bus.index: name if usable else f"{bus.index:.15g}" for bus, name in zip(buses, names, strict=True)}


class _Grid:
    def __init__(self, net: Net) -> None:
        self._net, self._draft = net, Draft(net.settings.number("sn_mva"), net.settings.number("f_hz"))
        self._draft.problems = net.settings.problems
        self._name = _bus_names(net["bus"])
        self._inner_names = Names(self._name.values())
        self._buses: dict[float, Element] = {bus.index: bus for bus in net.in_service("bus")}
        self._node: dict[float, int] = {}  # of each bus in service
        self._open: set[tuple[str, float, float]] = set()  # table, index and bus
        self._couplers: list[tuple[Element, float, float]] = []  # the closed switches between two buses

    def network(self) -> Network:
        self._read_switches()
        self._add_buses()
        Injections(self._net, self._draft, self._name, self._node, self._inner_names).add_all()
        model = model_of(self._net)
        for bus, node in self._node.items():
            self._draft.nodes[node].shunt += (shunt := model.shunts[int(bus)])
            self._draft.require(ordinary(shunt), self._buses[bus].place, "its shunt is not a finite number")
        for table in ENDS:
            for element in self._net[table]:
                add = self._add_windings if table == "trafo3w" else self._add_branch
                add(element, model.sections.get((table, element.index), []))
        self._add_couplers()
        self._draft.drop_dead_parts()
        return self._draft.network()

    def _read_switches(self) -> None:
        indexed = {table: {float(e.index): e for e in self._net[table]} for table in _SWITCHED.values()}
        for switch in self._net["switch"]:
            bus, other, kind = switch.number("bus"), switch.number("element"), str(switch.cells.get("et"))
            closed = switch.flag("closed", True)
            if kind == "b":
                if missing := [end for end in (bus, other) if end not in self._name]:
                    switch.refuse(f"bus {missing[0]:.15g} does not exist")
                elif closed and bus in self._buses and other in self._buses:
                    self._couplers.append((switch, bus, other))
            elif (table := _SWITCHED.get(kind)) is None:
                switch.refuse("et must be one of b, l, t, t3")
            elif not closed:
                element = indexed[table].get(other)
                if element is None or bus not in [element.cells.get(end) for end in ENDS[table]]:
                    switch.refuse(f"there is no {table} {other:.15g} at bus {bus:.15g}")
                self._open.add((table, other, bus))

    def _add_buses(self) -> None:
        row = {index: k for k, index in enumerate(self._buses)}
        solid = [(row[a], row[b]) for switch, a, b in self._couplers if switch.number("z_ohm", 0.0) <= 0]
        parts = connected_parts(len(row), *np.array(solid, dtype=np.int64).reshape(-1, 2).T)
        merged = defaultdict(list)
        for part, bus in zip(parts, self._buses.values(), strict=True):
            merged[part].append(bus)
        for buses in merged.values():
            first, kv = buses[0], buses[0].number("vn_kv")
            self._draft.require(kv >= 1e-6, first.place, "vn_kv must be above zero")
            for bus in buses[1:]:
                if bus.number("vn_kv") != kv:
                    bus.refuse(f"a closed switch joins it to {first.place}, whose vn_kv differs")
            v_min = max(bus.number("min_vm_pu", 0.0) for bus in buses) or -math.inf
            v_max = min(bus.number("max_vm_pu", math.inf) for bus in buses)
            node = self._draft.add_node(first.place, Node(self._name[first.index], kv, v_min, v_max, 0j))
            self._node |= dict.fromkeys((bus.index for bus in buses), node)

    def _inner_node(self, element: Element, name: str, bus: float) -> int:
        kv = self._buses[bus].number("vn_kv") if bus in self._buses else 0.0
        return self._draft.add_node(element.place, Node(self._inner_names.take(name), kv, -math.inf, math.inf, 0j))

    def _end(self, element: Element, bus: float, branch: str, other: float) -> int | None:
        """A branch that is open at one end still draws its charging or its iron losses from the other."""
        if bus in self._node and (element.table, element.index, bus) not in self._open:
            return self._node[bus]
        if bus in self._node or element.table == "line":
            return self._inner_node(element, f"{branch} open end", bus if bus in self._node else other)
        return None

    def _add_branch(self, element: Element, sections: list[Section]) -> None:
        start, end = (element.number(column, math.nan) for column in ENDS[element.table])
        name = self._draft.branch_name(self._name.get(start, ""), self._name.get(end, ""))
        for section in sections:
            nodes = self._end(element, start, name, end), self._end(element, end, name, start)
            self._join(element, name, *nodes, section)

    def _add_windings(self, element: Element, sections: list[Section]) -> None:
        if not sections:
            return
        buses = [element.number(column) for column in ENDS["trafo3w"]]
        star = self._inner_node(element, f"trafo3w{element.row + 1}", buses[0])
        for k, (bus, section) in enumerate(zip(buses, sections, strict=True)):
            inwards = 1 if k == 0 else -1  # the high-voltage winding runs to the star point, the others from it
            name = self._draft.branch_name(*(self._name[bus], self._draft.nodes[star].name)[::inwards])
            start, end = (self._end(element, bus, name, bus), star)[::inwards]
            self._join(element, name, start, end, section)

    def _add_couplers(self) -> None:
        for switch, start, end in self._couplers:
            if (ohm := switch.number("z_ohm", 0.0)) > 0:
                z = SWITCH_DIRECTION * ohm * self._draft.base_mva / self._buses[start].number("vn_kv") ** 2
                name = self._draft.branch_name(self._name[start], self._name[end])
                self._join(switch, name, self._node[start], self._node[end], Section(z, z, 0j, 0j, 1 + 0j, math.inf))

    def _join(self, element: Element, name: str, start: int | None, end: int | None, section: Section) -> None:
        if start is None or end is None:
            return
        if ordinary(section.z) and section.z_back != section.z:
            element.refuse("an impedance that differs with direction cannot be represented: make the two equal")
        if start == end and section.ratio == 1 and ordinary(section.shunt_start, section.shunt_end):
            self._draft.nodes[start].shunt += section.shunt_start + section.shunt_end  # bypassed by closed switches
            return
        parts = section.z, section.shunt_start, section.shunt_end, section.ratio
        self._draft.add_branch(element.place, Branch(name, start, end, *parts, i_max=section.i_max))
