"""An unbalanced site, taken apart phase by phase so that the rest of the builder can treat each phase as a bus."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from gridkeel import network as net
from gridkeel.arrays import Floats
from gridkeel.errors import quoted
from gridkeel.phases import Element, LoadShape, Phases, Section, square
from gridkeel.sitefile import design_schema, schema
from gridkeel.sitefile.base import Base

ALL = [1, 2, 3]
ANGLES = {1: 0.0, 2: -2 * math.pi / 3, 3: 2 * math.pi / 3}
EXPONENTS = {"power": 0.0, "current": 1.0, "impedance": 2.0}
_TOTALS = (
    "p_kw",
    "q_kvar",
    "p_min_kw",
    "p_max_kw",
    "q_min_kvar",
    "q_max_kvar",
    "s_max_kva",
    "s_kva",
    "kvar_per_pu",
    "kw_per_pu",
)
T = TypeVar("T", schema.Load, schema.Inverter, schema.Connection, design_schema.Pv)


def is_unbalanced(file: schema.SiteFile, imported: net.Network | None) -> bool:
    return imported.phases is not None if imported else any(bus.phases for bus in file.bus)


def balanced_problems(file: schema.SiteFile) -> Iterator[str]:
    """Keys that mean something only on an unbalanced network."""
    keys = {"phases", "tap", "r_matrix_ohm", "x_matrix_ohm", "c_matrix_uf", "connection"}
    for kind in ("bus", "line", "load", "inverter", "pv", "capacitor"):
        for table in getattr(file, kind):
            used = sorted(keys & table.model_fields_set) + ['model = "current"'] * (
                getattr(table, "model", "") == "current"
            )
            if used:
                yield f"{kind} {quoted(table.name)}: {used[0]} is for unbalanced networks: give a [[bus]] its phases"
    if file.grid.unbalance_max_pct:
        yield "grid.unbalance_max_pct needs an unbalanced network"


def _share(table: Any, count: int) -> dict[str, Any]:
    changes = {key: value / count for key in _TOTALS if (value := getattr(table, key, None)) is not None}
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
        self.file = file.model_copy(
            update={
                "bus": buses,
                "line": [],
                "capacitor": [],
                "load": [part for load in file.load for part in self._load_parts(load)],
                **{
                    kind: [p for t in getattr(file, kind) for p in self._parts(kind, t)]
                    for kind in ("inverter", "pv", "connection")
                },
            }
        )

    def _phases(self, place: str, given: Sequence[int] | None, *buses: str) -> list[int]:
        """Those given, or else all that the buses share."""
        phases = list(given or (phase for phase in ALL if all((bus, phase) in self._node for bus in buses)))
        missing = [(bus, phase) for bus in buses for phase in phases if (bus, phase) not in self._node]
        if missing or not phases:
            what = (
                f"bus {quoted(missing[0][0])} has no phase {missing[0][1]}" if missing else "its buses share no phase"
            )
            self.problems.append(f"{place}: {what}")
        return [] if missing else phases

    def _parts(self, kind: str, table: T) -> list[T]:
        phases = self._phases(f"{kind} {quoted(table.name)}", getattr(table, "phases", None), table.bus)
        names = [{"name": f"{table.name}.{phase}", "bus": f"{table.bus}.{phase}"} for phase in phases]
        return [table.model_copy(update=_share(table, len(phases)) | own) for own in names]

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
        size, (start, end) = (
            len(phases),
            ([self._node[bus, phase] for phase in phases] for bus in (line.start, line.end)),
        )
        if any(
            len(given) != size for given in (line.r_matrix_ohm, line.x_matrix_ohm, line.c_matrix_uf, line.tap) if given
        ):
            self.problems.append(
                f"{place}: it has {size} phases, so its matrices need {size} rows and `tap` {size} values"
            )
            return
        base = Base(network.base_kva, float(network.nodes.kv[end[0]]), network.frequency_hz)
        own = base.impedance(line)
        z = (
            _full(line.r_matrix_ohm, own.real * base.ohm, size)
            + 1j * _full(line.x_matrix_ohm, own.imag * base.ohm, size)
        ) / base.ohm
        if np.linalg.cond(z) > 1e9 or line.s_max_kva:
            self.problems.append(
                f"{place}: " + ("rate it by i_max_a" if line.s_max_kva else "its impedance matrix is singular")
            )
            return
        shunt = 0.5j * base.susceptance(1.0) * _full(line.c_matrix_uf, line.c_uf, size)
        section = Section(square(z), square(shunt), tuple(line.tap or [1.0] * size))
        yield Element.of_section(line.name, start, end, section, (line.i_max_a or math.inf) * base.kv / base.kva)

    def completed(self, network: net.Network) -> net.Network:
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
        units = (
            replace(unit, dynamics=None, angle=ANGLES[numbers[unit.node]] if unit.name in own else unit.angle)
            for unit in network.units
        )
        parts = Phases(
            bus=buses,
            phase=numbers,
            elements=(
                *(imported.elements if imported else ()),
                *(e for line in given.line for e in self._line(line, network)),
            ),
            shapes=(*kept, *(self._shapes.get(name, LoadShape()) for name in network.loads.names[len(kept) :])),
            unbalance_max=(given.grid.unbalance_max_pct or math.inf) / 100,
        )
        loads = replace(network.loads, impedance=np.zeros(len(network.loads.names), dtype=bool))
        return replace(
            network, nodes=replace(network.nodes, shunt=shunt), loads=loads, units=tuple(units), phases=parts
        )
