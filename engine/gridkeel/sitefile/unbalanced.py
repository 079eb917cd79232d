"""An unbalanced site, taken apart phase by phase so that the rest of the builder can treat each phase as a bus."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from gridkeel.errors import quoted
from gridkeel.network import model as net
from gridkeel.network.phases import SOURCE_IMPEDANCE, Element, LoadShape, Phases, Section, square
from gridkeel.numerics.arrays import Floats, solve_complex
from gridkeel.powerflow.equations import admittance
from gridkeel.schema import site as schema
from gridkeel.schema import voltvar as voltvar_schema
from gridkeel.sitefile import units
from gridkeel.units.keys import Base

GROUNDED_KVA = 20.0  # a fault to ground that draws less is fed only by the lines' capacitance
ALL = [1, 2, 3]
ANGLES = {1: 0.0, 2: -2 * math.pi / 3, 3: 2 * math.pi / 3}
EXPONENTS = {"power": 0.0, "current": 1.0, "impedance": 2.0}
_TOTAL = re.compile(r"[pqs](_min|_max)?_k(w|var|va)|k(w|var)_per_pu")  # the keys that are sums over the phases
T = TypeVar("T", schema.Load, schema.Inverter, schema.Connection, voltvar_schema.Pv)


def is_unbalanced(file: schema.SiteFile, imported: net.Network | None) -> bool:
    """Whether the network file has phases or, if there is no such file, some [[bus]] has."""
    return imported.phases is not None if imported else any(bus.phases for bus in file.bus)


def balanced_problems(file: schema.SiteFile) -> Iterator[str]:
    """Keys that mean something only on an unbalanced network."""
    keys = {"phases", "tap", "r_matrix_ohm", "x_matrix_ohm", "c_matrix_uf", "connection"}
    for kind in ("bus", "line", "load", "inverter", "pv", "capacitor"):
        for table in getattr(file, kind):
            used = sorted(keys & table.model_fields_set)
            used += ['model = "current"'] if kind == "load" and table.model == "current" else []
            if used:
                yield f"{kind} {quoted(table.name)}: {used[0]} is for unbalanced networks: give a [[bus]] its phases"
    if file.grid.unbalance_max_pct:
        yield "grid.unbalance_max_pct needs an unbalanced network"


def _taken_names(file: schema.SiteFile, imported: net.Network) -> Iterator[str]:
    taken = {name.rpartition(".")[0] for name in (*imported.loads.names, *(unit.name for unit in imported.units))}
    for kind in ("load", "inverter", "pv", "connection"):
        for table in getattr(file, kind):
            if table.name in taken:
                yield f"{kind} {quoted(table.name)}: the network file has a load or unit of that name: rename it"


def ungrounded_problems(network: net.Network) -> Iterator[str]:
    """A unit feeds each phase against ground, which needs a way back for the current."""
    free, fed = network.free_nodes, [unit for unit in network.units if unit.node not in network.reference_nodes]
    if not fed:
        return
    probes = (free[:, None] == [unit.node for unit in fed]).astype(complex)
    with suppress(np.linalg.LinAlgError):  # a phase with no supply, which the power flow reports
        impedances = np.abs((solve_complex(admittance(network)[free][:, free], probes) * probes).sum(axis=0))
        for unit, z in zip(fed, impedances, strict=True):
            if network.base_kva < z * GROUNDED_KVA:
                yield (
                    f"unit {quoted(unit.name.rpartition('.')[0])}: its bus is ungrounded, which is not supported: "
                    "connect it through a transformer with a grounded wye on its side"
                )


def _share(table: Any, count: int) -> dict[str, Any]:
    changes = {key: value / count for key, value in table if value is not None and _TOTAL.fullmatch(key)}
    if cost := getattr(table, "cost", None):
        changes["cost"] = cost.model_copy(update={"per_kw2_h": cost.per_kw2_h * count, "per_h": cost.per_h / count})
    if setpoint := getattr(table, "setpoint", None):
        changes["setpoint"] = setpoint.model_copy(update=_share(setpoint, count))
    return changes


def _full(rows: list[list[float]] | None, diagonal: float, size: int) -> Floats:
    """A symmetric matrix from its lower triangle."""
    if rows is None:
        return diagonal * np.eye(size)
    return np.array([[rows[max(i, j)][min(i, j)] for j in range(size)] for i in range(size)])


class Unbalanced:
    """`file` has a bus for each node and a load or unit for each phase. `completed` adds what that leaves out."""

    def __init__(self, file: schema.SiteFile, imported: net.Network | None) -> None:
        self._given, self._imported = file, imported.phases if imported else None
        self.problems: list[str] = []
        self._places = list(zip(self._imported.bus, self._imported.phase, strict=True)) if self._imported else []
        self._places += [(bus.name, phase) for bus in file.bus for phase in bus.phases or ALL]
        self._node = {place: k for k, place in enumerate(self._places)}
        self._shapes: dict[str, LoadShape] = {}
        buses = [
            bus.model_copy(update={"name": f"{bus.name}.{phase}", "kv": bus.kv / math.sqrt(3)})
            for bus in file.bus
            for phase in bus.phases or ALL
        ]
        self.problems += [
            f"inverter {quoted(unit.name)}: on an unbalanced network it must be grid-following"
            for unit in file.inverter
            if unit.control == "grid-forming"
        ]
        self._sources: dict[str, net.Unit] = {}  # the network file's, by the connection that takes the place of each
        connections = [part for given in file.connection for part in self._connection_parts(given, imported)]
        self.imported = imported and replace(
            imported, units=tuple(unit for unit in imported.units if unit not in self._sources.values())
        )
        if imported and connections and not self._sources and imported.units_with(net.Control.STIFF):
            self.problems.append(
                f"connection {quoted(file.connection[0].name)}: the network file's own source would stay beside it, at "
                f"no cost: put it at that source's bus, or set grid.source_bus = {quoted(file.connection[0].bus)}"
            )
        self.problems += _taken_names(file, self.imported) if self.imported else ()
        self.file = file.model_copy(
            update={
                "connection": connections,
                "generators": None,
                "generator": list(self._generator_parts(imported.units if imported else ())),
                "bus": buses,
                "line": [],
                "capacitor": [],
                "load": [part for load in file.load for part in self._load_parts(load)],
                **{kind: [p for t in getattr(file, kind) for p in self._parts(kind, t)] for kind in ("inverter", "pv")},
            }
        )

    def _phases(self, place: str, given: Sequence[int] | None, *buses: str) -> list[int]:
        """Those given, or else all that the buses share."""
        phases = list(given or (phase for phase in ALL if all((bus, phase) in self._node for bus in buses)))
        missing = [(bus, phase) for bus in buses for phase in phases if (bus, phase) not in self._node]
        if missing:
            self.problems.append(f"{place}: bus {quoted(missing[0][0])} has no phase {missing[0][1]}")
        elif not phases:
            self.problems.append(f"{place}: its buses share no phase")
        return [] if missing else phases

    def _parts(self, kind: str, table: T) -> list[T]:
        phases = self._phases(f"{kind} {quoted(table.name)}", getattr(table, "phases", None), table.bus)
        names = [{"name": f"{table.name}.{phase}", "bus": f"{table.bus}.{phase}"} for phase in phases]
        return [table.model_copy(update=_share(table, len(phases)) | own) for own in names]

    def _connection_parts(self, given: schema.Connection, imported: net.Network | None) -> list[schema.Connection]:
        """One at the bus of a network file's source gives that source its name, prices and limits."""
        sources = {
            unit.node: unit for unit in (imported.units if imported else ()) if unit.control is net.Control.STIFF
        }
        for element in self._imported.elements if self._imported else ():
            if element.name.startswith(SOURCE_IMPEDANCE):
                half = len(element.nodes) // 2
                sources |= {end: sources[k] for k, end in zip(element.nodes[:half], element.nodes[half:], strict=True)}
        at_node = {"{}.{}".format(*self._places[node]): unit for node, unit in sources.items()}
        parts = self._parts("connection", given)
        for k, part in enumerate(parts):
            if source := at_node.get(part.bus):
                self._sources[part.name] = source
                v_pu = given.v_pu if "v_pu" in given.model_fields_set else source.v_set
                parts[k] = part.model_copy(update={"bus": "{}.{}".format(*self._places[source.node]), "v_pu": v_pu})
        return parts

    def _generator_parts(self, imported: Sequence[net.Unit]) -> Iterator[schema.Generator]:
        """[generators] and a table with a unit's whole name give totals; a table for one phase gives that phase's."""
        given = self._given
        counts = Counter(unit.name.rpartition(".")[0] for unit in imported)
        for unit in imported:
            whole, source = unit.name.rpartition(".")[0], unit.control is net.Control.STIFF
            keys = units.keys_for(whole, given.model_copy(update={"generators": None}) if source else given)
            shared = keys.model_copy(update=_share(keys, counts[whole]))
            keys = units.keys_for(unit.name, given.model_copy(update={"generators": shared}))
            if keys.control not in (None, "connection" if source else "grid-following"):
                self.problems.append(f"generator {quoted(unit.name)}: on an unbalanced network its control is fixed")
            yield schema.Generator.model_construct(name=unit.name, **dict(keys))

    def _load_parts(self, load: schema.Load) -> list[schema.Load]:
        exponent, place = EXPONENTS[load.model], f"load {quoted(load.name)}"
        if load.connection == "wye":
            parts = self._parts("load", load)
            self._shapes |= {part.name: LoadShape(p_exponent=exponent, q_exponent=exponent) for part in parts}
            return parts
        phases = self._phases(place, load.phases, load.bus)
        if len(phases) == 1:
            self.problems.append(f"{place}: a delta load needs two phases or three")
        pairs = list(zip(phases, phases[1:] + phases[:1], strict=True))[: 3 if len(phases) == 3 else 1]
        for first, second in pairs:
            shape = LoadShape(self._node[load.bus, second], math.sqrt(3), exponent, exponent)
            self._shapes[f"{load.name}.{first}{second}"] = shape
        names = [{"name": f"{load.name}.{first}{second}", "bus": f"{load.bus}.{first}"} for first, second in pairs]
        return [load.model_copy(update=_share(load, len(pairs)) | own) for own in names]

    def _line(self, line: schema.Line, network: net.Network) -> Iterator[Element]:
        place = f"line {quoted(line.name)}"
        if not (phases := self._phases(place, line.phases, line.start, line.end)):
            return
        start, end = ([self._node[bus, phase] for phase in phases] for bus in (line.start, line.end))
        size, by_phase = len(phases), (line.r_matrix_ohm, line.x_matrix_ohm, line.c_matrix_uf, line.tap)
        if any(len(given) != size for given in by_phase if given):
            self.problems.append(
                f"{place}: it has {size} phases, so its matrices need {size} rows and `tap` {size} values"
            )
            return
        base = Base(network.base_kva, float(network.nodes.kv[end[0]]), network.frequency_hz)
        own = base.impedance(line)
        r, x = _full(line.r_matrix_ohm, own.real * base.ohm, size), _full(line.x_matrix_ohm, own.imag * base.ohm, size)
        z = (r + 1j * x) / base.ohm
        if np.linalg.cond(z) > 1e9 or line.s_max_kva:
            what = "rate it by i_max_a" if line.s_max_kva else "its impedance matrix is singular"
            self.problems.append(f"{place}: {what}")
            return
        shunt = 0.5j * base.susceptance(1.0) * _full(line.c_matrix_uf, line.c_uf, size)
        section = Section(square(z), square(shunt), tuple(line.tap or [1.0] * size))
        yield Element.of_section(line.name, start, end, section, (line.i_max_a or math.inf) * base.kv / base.kva)

    def completed(self, network: net.Network) -> net.Network:
        """The network that was built from `file`, with its lines, capacitors, load shapes and source angles."""
        given, imported = self._given, self._imported
        shunt = network.nodes.shunt.copy()
        for capacitor in given.capacitor:
            phases = self._phases(f"capacitor {quoted(capacitor.name)}", capacitor.phases, capacitor.bus)
            for phase in phases:
                shunt[self._node[capacitor.bus, phase]] += 1j * capacitor.kvar / len(phases) / network.base_kva
        kept = imported.shapes if imported else ()
        if given.grid.load_model:
            exponent = EXPONENTS[given.grid.load_model]
            kept = tuple(LoadShape(shape.other, shape.rated, exponent, exponent) for shape in kept)
        buses, numbers = zip(*self._places, strict=True)
        own = {connection.name for connection in self.file.connection}
        angles = {unit.name: ANGLES[numbers[unit.node]] for unit in network.units if unit.name in own}
        angles |= {name: source.angle for name, source in self._sources.items()}
        static = (replace(unit, dynamics=None, angle=angles.get(unit.name, unit.angle)) for unit in network.units)
        lines = [element for line in given.line for element in self._line(line, network)]
        shapes = (*kept, *(self._shapes.get(name, LoadShape()) for name in network.loads.names[len(kept) :]))
        unbalance_max = (given.grid.unbalance_max_pct or math.inf) / 100
        parts = Phases(buses, numbers, (*(imported.elements if imported else ()), *lines), shapes, unbalance_max)
        nodes = replace(network.nodes, shunt=shunt)
        loads = replace(network.loads, impedance=np.zeros(len(network.loads.names), dtype=bool))
        return replace(network, nodes=nodes, loads=loads, units=tuple(static), phases=parts)
