"""A pandapower network's loads and sources, with the limits and costs that its OPF gives them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

from gridkeel.netfiles import costs
from gridkeel.netfiles.draft import Branch, Draft, Load, Names, Node, ordinary
from gridkeel.netfiles.pandapower.tables import Element, Net
from gridkeel.network.model import Control, Cost, Unit

_CONSUMERS = ("load", "storage")


class Injections:
    """`name` has every bus of the file, and `node` those in service."""

    def __init__(
        self, net: Net, draft: Draft, name: dict[float, str], node: dict[float, int], inner_names: Names
    ) -> None:
        self._net, self._draft, self._name, self._node, self._inner_names = net, draft, name, node, inner_names
        self._names = Names()
        self._regulated: set[int] = set()
        self._prices: dict[tuple[str, float], Element] = {}

    def add_all(self) -> None:
        """Add every load and source in service to the draft, and note what cannot be represented as a problem."""
        self._index_prices()
        for element, node in self._connected("ext_grid"):
            self._add_connection(element, node)
        # A slack generator must get its bus's voltage before any other generator there.
        for element, node in sorted(self._connected("gen"), key=lambda found: not found[0].flag("slack", False)):
            self._add_generator(element, node)
        for element, node in self._connected("sgen", *_CONSUMERS):
            self._add_power(element, node)
        for element, node in self._connected("motor"):
            self._add_motor(element, node)
        for element, node in self._connected("ward", "xward"):
            self._add_ward(element, node)

    def _connected(self, *tables: str) -> Iterator[tuple[Element, int]]:
        for table in tables:
            for element in self._net.in_service(table):
                if (bus := element.number("bus")) in self._node:
                    yield element, self._node[bus]
                elif bus not in self._name:
                    element.refuse(f"bus {bus:.15g} does not exist")

    def _power(self, element: Element, p: str = "p_mw", q: str = "q_mvar") -> complex:
        scale = element.number("scaling", 1.0) / self._draft.base_mva
        return complex(element.number(p) * scale, element.number(q, 0.0) * scale)

    def _new_name(self, element: Element) -> str:
        by_bus = element.table == "load"
        return self._names.take(f"{element.table}{self._name[element.number('bus')] if by_bus else element.row + 1}")

    def _unit(self, element: Element, node: int, s: complex, fixed: bool = False) -> Unit:
        """Free within its limits and at its cost, unless it is fixed at `s`."""
        unit = Unit(self._new_name(element), node, Control.FOLLOWING, s.real, s.real, s.imag, s.imag)
        unit = replace(unit, p_set=s.real, q_set=s.imag)
        if fixed:
            return unit
        if element.flag("reactive_capability_curve", False):
            element.refuse("a capability curve cannot be represented: use min_q_mvar and max_q_mvar")
        (p_min, p_max), (q_min, q_max) = (self._limits(element, quantity) for quantity in ("p_mw", "q_mvar"))
        return replace(unit, p_min=p_min, p_max=p_max, q_min=q_min, q_max=q_max, cost=self._cost(element))

    def _limits(self, element: Element, quantity: str) -> tuple[float, float]:
        low = element.number(f"min_{quantity}", -math.inf) / self._draft.base_mva
        high = element.number(f"max_{quantity}", math.inf) / self._draft.base_mva
        return (-high, -low) if element.table in _CONSUMERS else (low, high)

    def _add_regulating(self, element: Element, unit: Unit, control: Control) -> None:
        """Only one unit can regulate a node's voltage."""
        control = Control.FOLLOWING if unit.node in self._regulated else control
        self._regulated.add(unit.node)
        self._draft.add_unit(element.place, replace(unit, control=control, v_set=element.number("vm_pu")))

    def _add_connection(self, element: Element, node: int) -> None:
        unit = replace(self._unit(element, node, 0j), angle=math.radians(element.number("va_degree", 0.0)))
        free, bus = element.flag("controllable", False), self._draft.nodes[node]
        if not free:  # its voltage overrides the limits of its bus
            bus.v_min, bus.v_max = min(bus.v_min, element.number("vm_pu")), max(bus.v_max, element.number("vm_pu"))
        self._add_regulating(element, unit, Control.SLACK if free else Control.STIFF)

    def _add_generator(self, element: Element, node: int) -> None:
        unit, bus = self._unit(element, node, complex(self._power(element).real)), self._draft.nodes[node]
        if element.flag("controllable", True):
            bus.v_min = max(bus.v_min, element.number("min_vm_pu", 0.0) or -math.inf)
            bus.v_max = min(bus.v_max, element.number("max_vm_pu", math.inf))
            self._draft.check_range(element.place, "voltage", bus.v_min, bus.v_max)
        else:
            unit = replace(unit, p_min=unit.p_set, p_max=unit.p_set)
            bus.v_min = bus.v_max = element.number("vm_pu")
        self._add_regulating(element, unit, Control.SLACK if element.flag("slack", False) else Control.VOLTAGE)

    def _add_power(self, element: Element, node: int) -> None:
        s, free = self._power(element), element.flag("controllable", False)
        if element.table == "sgen":
            self._draft.add_unit(element.place, self._unit(element, node, s, fixed=not free))
            return
        as_impedance = self._impedance_part(element, s)
        if free:
            if as_impedance:
                element.refuse("a controllable load cannot also depend on voltage")
            self._draft.add_unit(element.place, self._unit(element, node, -s))
            return
        if s != as_impedance or not s:
            self._draft.add_load(element.place, Load(self._new_name(element), node, s - as_impedance))
        if as_impedance:
            self._draft.add_load(element.place, Load(self._new_name(element), node, as_impedance, impedance=True))

    def _impedance_part(self, element: Element, s: complex) -> complex:
        def shares(kind: str) -> list[float]:
            older = element.number(f"const_{kind}_percent", 0.0)  # one figure for both p and q
            return [element.number(f"const_{kind}_{part}_percent", older) / 100 for part in "pq"]

        if any(shares("i")):
            element.refuse("a constant-current share cannot be represented: split it between power and impedance")
        of_p, of_q = shares("z")
        if not (0 <= of_p <= 1 and 0 <= of_q <= 1):
            element.refuse("its constant-impedance share must be between 0 and 100 percent")
        return complex(s.real * of_p, s.imag * of_q)

    def _add_motor(self, element: Element, node: int) -> None:
        efficiency, cos_phi = element.number("efficiency_percent", 100.0), element.number("cos_phi")
        if not (efficiency > 0 and 0 < cos_phi <= 1):
            element.refuse("its efficiency must be above 0, and cos_phi above 0 and at most 1")
            return
        p = self._power(element, "pn_mech_mw").real * element.number("loading_percent", 100.0) / efficiency
        s = complex(p, p * math.tan(math.acos(cos_phi)))
        self._draft.add_load(element.place, Load(self._new_name(element), node, s))

    def _add_ward(self, element: Element, node: int) -> None:
        draft, bus, name = self._draft, self._draft.nodes[node], self._new_name(element)
        draft.add_load(element.place, Load(name, node, self._power(element, "ps_mw", "qs_mvar")))
        shunt = self._power(element, "pz_mw", "qz_mvar").conjugate()
        draft.require(ordinary(shunt), element.place, "its shunt is not a finite number")
        bus.shunt += shunt
        if element.table == "xward" and 0 < bus.kv * bus.kv < math.inf:
            # The extension is a source of fixed voltage and no active power, behind an impedance.
            v = element.number("vm_pu")
            inner = draft.add_node(element.place, Node(self._inner_names.take(name), bus.kv, v, v, 0j))
            z = complex(element.number("r_ohm"), element.number("x_ohm")) * draft.base_mva / bus.kv**2
            draft.add_branch(element.place, Branch(draft.branch_name(bus.name, name), node, inner, z, 0j, 0j, 1 + 0j))
            source = Unit(self._names.take(f"{name} source"), inner, Control.VOLTAGE, 0.0, 0.0, -math.inf, math.inf)
            self._add_regulating(element, source, Control.VOLTAGE)

    def _index_prices(self) -> None:
        for price in (*self._net["poly_cost"], *self._net["pwl_cost"]):
            kind, index = str(price.cells.get("et")), price.number("element")
            if kind not in ("ext_grid", "gen", "sgen", "dcline", *_CONSUMERS):
                price.refuse("et must be one of ext_grid, gen, sgen, load, storage, dcline")
            elif price.cells.get("power_type", "p") != "p":
                if any(cost for _, cost in _points(price)):
                    price.refuse("a cost on reactive power cannot be represented: remove it")
            elif self._prices.setdefault((kind, index), price) is not price:
                price.refuse(f"{kind} {index:.15g} has a cost already")

    def _cost(self, element: Element) -> Cost:
        if (price := self._prices.get((element.table, element.index))) is None:
            return Cost()
        place = f"{element.place}, {price.place}"
        if price.table == "pwl_cost":
            cost = costs.piecewise(self._draft, place, _points(price))
        else:
            if any(price.number(key, 0.0) for key in ("cq0_eur", "cq1_eur_per_mvar", "cq2_eur_per_mvar2")):
                self._draft.problems.append(f"{place}: a cost on reactive power cannot be represented: set it to 0")
            terms = [price.number(key, 0.0) for key in ("cp0_eur", "cp1_eur_per_mw", "cp2_eur_per_mw2")]
            cost = costs.polynomial(self._draft, place, terms)
        if element.table not in _CONSUMERS:
            return cost
        # pandapower negates a consumer's whole curve where it should mirror it. Only on a plain price do the two agree.
        plain = not (cost.quadratic or cost.pieces) and abs(cost.fixed) < 1e-9
        self._draft.require(plain, place, "the cost of a load or storage is read only as one price per MWh")
        return Cost(linear=-cost.linear)


def _points(price: Element) -> list[tuple[float, float]]:
    """The corners of a cost that is stored as [from MW, to MW, price] for each stretch."""
    given = price.cells.get("points")
    stretches = given if isinstance(given, list) else []
    shaped = all(isinstance(s, list) and len(s) == 3 and all(isinstance(v, float) for v in s) for s in stretches)
    if not (stretches and shaped and all(first[1] == second[0] for first, second in pairwise(stretches))):
        price.refuse("its points must be [from, to, price] stretches, each starting where the last one ends")
        return [(0.0, 0.0), (1.0, 0.0)]
    points = [(stretches[0][0], stretches[0][0] * stretches[0][2])]
    for low, high, slope in stretches:
        points.append((high, points[-1][1] + (high - low) * slope))
    return points
