"""From the tables of a MATPOWER case to the network."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from gridkeel.errors import quoted, suggestion
from gridkeel.netfiles import costs
from gridkeel.netfiles.draft import Branch, Draft, Load, Node, UnreadableError, check_size, ratio_of
from gridkeel.netfiles.matpower.case import BRANCH, BUS, GEN, Case
from gridkeel.network.model import Control, Cost, Network, Unit
from gridkeel.numerics.arrays import Floats

Row: TypeAlias = dict[str, float]

DEFAULT_HZ = 60.0
NEAR_UNITY = 0.005  # q over p, for a power factor of 0.99999
PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2
_FEWEST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4, "dcline": 3}
# Labels, and what solvers leave in a saved result. Any other table might change the problem.
_NO_BEARING = {"areas", "dclinecost", "order", "om", "x", "mu", "var", "nle", "nli", "nln", "lin", "qdc", "nlc", "cost"}
_NO_BEARING |= {"raw", "g", "dg", "internal", "bus_name", "gentype", "genfuel", "bus_coords"}


def network_of(case: Case) -> Network:
    """The case's elements in service, as a per-unit network. Raises `UnreadableError` with the problems found."""
    return _Converter(case).network()


def _tables(case: Case) -> dict[str, Floats]:
    if not case.fields.keys() & _FEWEST_COLUMNS.keys():
        raise UnreadableError("this is not a MATPOWER case: it has no bus, gen or branch table")
    tables, problems = {}, []
    for name, fewest in _FEWEST_COLUMNS.items():
        value = case.fields.get(name, np.zeros((0, 0)) if name in ("gencost", "dcline") else None)
        if not isinstance(value, np.ndarray):
            problems.append(f"there is no {name} table of numbers, which a MATPOWER case needs")
        elif value.size and value.shape[1] < fewest:
            problems.append(case.place(name, 0, f"the {name} table has {value.shape[1]} columns, and needs {fewest}"))
        else:
            tables[name] = value if value.size else np.zeros((0, fewest))
            check_size(name, len(tables[name]))
    if problems:
        raise UnreadableError(*problems)
    given = case.fields.get("version")
    version = f"{given.item():g}" if isinstance(given, np.ndarray) and given.size == 1 else given
    if version is None:
        version = "1" if tables["gen"].shape[1] < 21 and tables["branch"].shape[1] != 13 else "2"
    if not isinstance(version, str) or version not in ("1", "2"):
        raise UnreadableError(case.place("version", 0, "the version must be '1' or '2'"))
    if version == "1":  # it keeps results where version 2 has capability curves and angle limits
        tables |= {name: tables[name][:, : _FEWEST_COLUMNS[name]] for name in ("gen", "branch")}
    return tables


def _number(case: Case, name: str, default: float | None = None) -> float:
    value = case.fields.get(name, None if default is None else np.array(default))
    if not isinstance(value, np.ndarray) or value.size != 1:
        raise UnreadableError(case.place(name, 0, f"{name} must be given, as one number"))
    return float(value.item())


def _cuts_into_limits(gen: Row) -> bool:
    """Whether the sloped sides of the capability curve take anything off the box of limits."""
    if gen["PC1"] == gen["PC2"]:
        return False
    shares = [(gen[end] - gen["PC1"]) / (gen["PC2"] - gen["PC1"]) for end in ("PMIN", "PMAX")]
    return not all(
        gen["QC1MAX"] + share * (gen["QC2MAX"] - gen["QC1MAX"]) >= gen["QMAX"] - 1e-9
        and gen["QC1MIN"] + share * (gen["QC2MIN"] - gen["QC1MIN"]) <= gen["QMIN"] + 1e-9
        for share in shares
    )


def _ties_q_to_p(gen: Row) -> bool:
    """MATPOWER takes a dispatchable load's power factor from its one reactive limit that is not zero.

    PGLib has such rows that it means as plain limits, with so little reactive power that the two readings agree.
    """
    one_sided = bool(gen["QMIN"]) != bool(gen["QMAX"])
    return gen["PMIN"] < 0 == gen["PMAX"] and one_sided and abs(gen["QMIN"] + gen["QMAX"]) > -NEAR_UNITY * gen["PMIN"]


class _Converter:
    def __init__(self, case: Case) -> None:
        self._case, self._tables = case, _tables(case)
        self._draft = Draft(_number(case, "baseMVA"), _number(case, "freq", DEFAULT_HZ))
        self._node: dict[float, int | None] = {}  # by bus number; None where the bus is isolated
        self._buses: list[Row] = []  # by node

    def network(self) -> Network:
        self._add_buses()
        self._add_branches()
        self._add_generators()
        self._refuse_the_rest()
        self._assign_controls()
        return self._draft.network()

    def _rows(self, table: str, columns: dict[str, int]) -> Iterator[tuple[int, Row]]:
        for k, row in enumerate(self._tables[table][:, : max(columns.values())].tolist()):
            yield k, {name: row[column - 1] if column <= len(row) else 0.0 for name, column in columns.items()}

    def _add_buses(self) -> None:
        draft, base = self._draft, self._draft.base_mva
        for k, bus in self._rows("bus", BUS):
            number, name = bus["BUS_I"], f"{bus['BUS_I']:.15g}"
            place = self._case.place("bus", k, f"bus {name}")
            draft.require(number.is_integer() and 0 <= number < 1e15, place, "its number must be whole, zero or more")
            draft.require(number not in self._node, place, "an earlier bus has the same number")
            draft.require(bus["BUS_TYPE"] in (PQ, PV, REFERENCE, ISOLATED), place, "its type must be 1, 2, 3 or 4")
            if bus["BUS_TYPE"] == ISOLATED:
                self._node[number] = None
                continue
            draft.require(abs(bus["VA"]) <= 1e6, place, "its angle is not a finite number")
            shunt, v_min = complex(bus["GS"] / base, bus["BS"] / base), bus["VMIN"] or -math.inf
            self._node[number] = node = draft.add_node(place, Node(name, bus["BASE_KV"], v_min, bus["VMAX"], shunt))
            self._buses.append(bus)
            if bus["PD"] or bus["QD"]:
                draft.add_load(place, Load(f"load{name}", node, complex(bus["PD"] / base, bus["QD"] / base)))

    def _live_nodes(self, place: str, status: float, *numbers: float) -> list[int]:
        """The nodes of an element, or none if it or one of its buses is out of service."""
        self._draft.require(not math.isnan(status), place, "its status is not a number")
        if not status > 0:
            return []
        for number in numbers:
            self._draft.require(number in self._node, place, f"bus {number:.15g} does not exist")
        nodes = [node for number in numbers if (node := self._node.get(number)) is not None]
        return nodes if len(nodes) == len(numbers) else []

    def _add_branches(self) -> None:
        draft = self._draft
        for k, row in self._rows("branch", BRANCH):
            name = draft.branch_name(f"{row['F_BUS']:.15g}", f"{row['T_BUS']:.15g}")
            place = self._case.place("branch", k, f"branch {name}")
            draft.require(not row["BR_STATUS"] < 0, place, "its status must be 0 or 1")
            if not (ends := self._live_nodes(place, row["BR_STATUS"], row["F_BUS"], row["T_BUS"])):
                draft.out_of_service.add(("line", name))
                continue
            low, high = (row["ANGMIN"], row["ANGMAX"]) if row["ANGMIN"] or row["ANGMAX"] else (-360, 360)
            draft.require(not row["TAP"] < 0, place, "its ratio is negative")
            branch = Branch(
                name=name,
                start=ends[0],
                end=ends[1],
                z=complex(row["BR_R"], row["BR_X"]),
                shunt_start=0.5j * row["BR_B"],
                shunt_end=0.5j * row["BR_B"],
                ratio=ratio_of(row["TAP"], row["SHIFT"]),
                s_max=row["RATE_A"] / draft.base_mva or math.inf,
                angle_min=-math.inf if low <= -360 else math.radians(low),
                angle_max=math.inf if high >= 360 else math.radians(high),
            )
            draft.add_branch(place, branch)

    def _add_generators(self) -> None:
        draft, count, priced = self._draft, len(self._tables["gen"]), len(self._tables["gencost"])
        place = self._case.place("gencost", 0, "gencost")
        draft.require(priced in (0, count, 2 * count), place, f"it has {priced} rows for {count} generators")
        at_bus: Counter[float] = Counter()
        for k, gen in self._rows("gen", GEN):
            place = self._case.place("gen", k, f"generator gen{k + 1}")
            at_bus[gen["GEN_BUS"]] += 1
            if not (nodes := self._live_nodes(place, gen["GEN_STATUS"], gen["GEN_BUS"])):
                draft.out_of_service.add(("unit", f"gen{k + 1}"))
                continue
            if _cuts_into_limits(gen):
                draft.problems.append(f"{place}: a capability curve cannot be represented: set PC1 and PC2 to 0")
            if _ties_q_to_p(gen):
                draft.problems.append(
                    f"{place}: a dispatchable load with a fixed power factor cannot be represented: "
                    "set QMIN and QMAX to 0, or make it a fixed load"
                )
            if priced == 2 * count and any(self._cost_row(count + k)[1]):
                where = self._cost_place(count + k)
                draft.problems.append(f"{where}: a cost on reactive power cannot be represented: set it to 0")
            p_min, p_max, q_min, q_max, p, q = (
                gen[key] / draft.base_mva for key in ("PMIN", "PMAX", "QMIN", "QMAX", "PG", "QG")
            )
            unit = Unit(f"gen{k + 1}", nodes[0], Control.FOLLOWING, p_min, p_max, q_min, q_max, p_set=p, q_set=q)
            base = gen["MBASE"] / draft.base_mva if 0 < gen["MBASE"] < 1e9 else 0.0
            unit = replace(unit, origin=(f"{gen['GEN_BUS']:.15g}", str(at_bus[gen["GEN_BUS"]])), machine_base=base)
            # On a PQ bus MATPOWER never reads the voltage, so files often leave it at zero.
            v_set = gen["VG"] if self._buses[unit.node]["BUS_TYPE"] != PQ or 0 < gen["VG"] < 10 else 1.0
            draft.add_unit(place, replace(unit, v_set=v_set, cost=self._cost(k) if k < priced else Cost()))

    def _cost_place(self, row: int) -> str:
        return self._case.place("gencost", row, f"generator gen{row % len(self._tables['gen']) + 1}")

    def _cost_row(self, row: int) -> tuple[list[float], list[float]]:
        """The powers and costs of a piecewise-linear row, or no powers and the coefficients of a polynomial."""
        model, _, _, count, *given = self._tables["gencost"][row].tolist()
        needed, place = count * (2 if model == PIECEWISE else 1), self._cost_place(row)
        known = self._draft.require(model in (PIECEWISE, POLYNOMIAL), place, "its cost model must be 1 or 2")
        fits = count.is_integer() and 0 <= needed <= len(given)
        if not (self._draft.require(fits, place, f"its cost row does not hold {count:g} terms") and known):
            return [], []
        given = given[: int(needed)]
        return (given[::2], given[1::2]) if model == PIECEWISE else ([], given)

    def _cost(self, row: int) -> Cost:
        powers, values = self._cost_row(row)
        if powers:
            return costs.piecewise(self._draft, self._cost_place(row), list(zip(powers, values, strict=True)))
        return costs.polynomial(self._draft, self._cost_place(row), values[::-1])

    def _refuse_the_rest(self) -> None:
        for k, (start, end, status) in enumerate(self._tables["dcline"][:, :3].tolist()):
            place = self._case.place("dcline", k, f"DC line {start:.15g}-{end:.15g}")
            way_out = "set its status to 0, and put a generator at each end"
            self._draft.require(status <= 0, place, f"DC lines cannot be represented: {way_out}")
        for name, value in self._case.fields.items():
            if name in _FEWEST_COLUMNS or name.partition(".")[0] in _NO_BEARING:
                continue
            holds_data = isinstance(value, np.ndarray) and (value.size > 1 or "." in name) and value.any()
            if holds_data or name.partition(".")[0] == "userfcn":
                place = self._case.place(name, 0, f"field {quoted(name)}{suggestion(name, ['gencost'])}")
                self._draft.problems.append(f"{place}: what it describes cannot be represented: remove it")

    def _assign_controls(self) -> None:
        units, buses = self._draft.units, self._buses
        first = {unit.node: k for k, unit in reversed(list(enumerate(units))) if buses[unit.node]["BUS_TYPE"] != PQ}
        voltage = {unit.node: unit.v_set for unit in units}  # as in MATPOWER, the last on a bus has the say
        declared = [node for node, bus in enumerate(buses) if bus["BUS_TYPE"] == REFERENCE]
        slack, islands = {node for node in declared if node in first}, self._draft.islands()
        # Where the reference bus has no generator in service, the first PV bus that has one takes its place.
        wanting = set(islands[declared or sorted(first)[:1]]) - set(islands[sorted(slack)])
        for node, k in sorted(first.items()):
            if node in slack or islands[node] in wanting:
                wanting.discard(islands[node])
                angle = math.radians(buses[node]["VA"])
                units[k] = replace(units[k], control=Control.SLACK, v_set=voltage[node], angle=angle)
            else:
                units[k] = replace(units[k], control=Control.VOLTAGE, v_set=voltage[node])
