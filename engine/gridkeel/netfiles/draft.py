"""A network being put together, in per unit, with the checks that hold whichever format it came from."""

import cmath
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridkeel.network.model import Branches, Loads, Network, Nodes, Unit, connected_parts
from gridkeel.numerics.arrays import Ints

MAX_BUSES = 3000
MAX_ROWS = 20_000  # of any other table
MAX_NAME = 64
FREQUENCY_TOLERANCE_HZ = 0.5
# No real quantity in per unit lies outside these, and their squares stay well inside the range of a float.
SMALLEST, LARGEST = 1e-12, 1e15


class UnreadableError(Exception):
    """Its arguments are the problems. `read_network` adds the file's name."""


def check_size(table: str, rows: int) -> None:
    """Raise `UnreadableError` if the table with this name has more rows than are read."""
    limit = MAX_BUSES if table == "bus" else MAX_ROWS
    if rows > limit:
        raise UnreadableError(f"the {table} table has {rows} rows, and the limit is {limit}: reduce the network")


def ordinary(*values: complex) -> bool:
    """Whether all these numbers are finite, with no real or imaginary part larger than `LARGEST`."""
    return all(abs(value.real) <= LARGEST and abs(value.imag) <= LARGEST for value in values)


class Names:
    """One name space. A name that is taken gets "#2", "#3" and so on, and one that is too long is cut."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(taken)
        self._repeats: Counter[str] = Counter()

    def take(self, wanted: str) -> str:
        """The wanted name, or the nearest that is free and short enough. It is then taken."""
        name = stem = wanted[:MAX_NAME].rstrip()
        while name in self._taken:
            self._repeats[stem] += 1
            suffix = f"#{self._repeats[stem] + 1}"
            name = stem[: MAX_NAME - len(suffix)] + suffix
        self._taken.add(name)
        return name


@dataclass
class Node:
    name: str
    kv: float
    v_min: float
    v_max: float
    shunt: complex = 0j


@dataclass(frozen=True)
class Branch:
    name: str
    start: int
    end: int
    z: complex
    shunt_start: complex
    shunt_end: complex
    ratio: complex
    s_max: float = math.inf
    i_max: float = math.inf
    angle_min: float = -math.inf
    angle_max: float = math.inf


@dataclass(frozen=True)
class Load:
    name: str
    node: int
    s: complex
    impedance: bool = False


@dataclass(frozen=True, eq=False)
class Imported(Network):
    """It knows what its file has switched off, so that a site that names such an element can be told why it is gone."""

    out_of_service: frozenset[tuple[str, str]] = frozenset()  # "line" or "unit", and the name


class Draft:
    """Each `place` says where the file describes the element, for the messages."""

    def __init__(self, base_mva: float, frequency_hz: float) -> None:
        self.base_mva, self._hz = base_mva, frequency_hz
        self.problems: list[str] = []
        self.nodes: list[Node] = []
        self.branches: list[Branch] = []
        self.loads: list[Load] = []
        self.units: list[Unit] = []
        self.out_of_service: set[tuple[str, str]] = set()
        self._branch_names = Names()
        if not 1e-6 <= base_mva <= 1e6:
            raise UnreadableError(f"the base power is {base_mva:g} MVA: it must be between 1e-6 and 1e6")
        if not 1 <= frequency_hz <= 1000:
            raise UnreadableError(f"the frequency is {frequency_hz:g} Hz: it must be between 1 and 1000")

    def require(self, holds: bool, place: str, problem: str) -> bool:
        """Note the problem at `place` unless the condition `holds`, and return whether it does."""
        if not holds:
            self.problems.append(f"{place}: {problem}")
        return holds

    def branch_name(self, start: str, end: str) -> str:
        """A new name for a branch between the buses with these names.

        Ask for those out of service too, so that switching one circuit does not rename its neighbour.
        """
        return self._branch_names.take(f"{start}-{end}")

    def add_node(self, place: str, node: Node) -> int:
        """Add a node and return its number. A fault in its voltages or its shunt is noted as a problem."""
        self.require(ordinary(node.kv) and node.kv >= 0, place, "its base voltage must be a number, zero or more")
        self.require(ordinary(node.shunt), place, "its shunt is not a finite number")
        self.check_range(place, "voltage", node.v_min, node.v_max)
        self.require(not node.v_max <= 0, place, "its highest voltage must be above zero")
        self.nodes.append(node)
        return len(self.nodes) - 1

    def add_branch(self, place: str, branch: Branch) -> None:
        """Add a branch. A fault in its ends, impedance, ratio or limits is noted as a problem."""
        self.require(branch.start != branch.end, place, "it joins a bus to itself")
        values = branch.z, branch.shunt_start, branch.shunt_end, branch.ratio
        if self.require(ordinary(*values), place, "its impedance, charging or ratio is not a finite number"):
            way_out = "merge its buses, or give it a small reactance"
            self.require(abs(branch.z) >= SMALLEST, place, f"it has no impedance: {way_out}")
            self.require(1e-3 <= abs(branch.ratio) <= 1e3, place, "its ratio must be between 0.001 and 1000")
        self.require(branch.s_max > 0 and branch.i_max > 0, place, "its rating must be a number above zero")
        self.check_range(place, "angle", branch.angle_min, branch.angle_max)
        self.branches.append(branch)

    def add_load(self, place: str, load: Load) -> None:
        """Add a load. A power that is not finite is noted as a problem."""
        self.require(ordinary(load.s), place, "its load is not a finite number")
        self.loads.append(load)

    def add_unit(self, place: str, unit: Unit) -> None:
        """Add a unit. A fault in its setpoints or limits is noted as a problem."""
        self.require(ordinary(unit.p_set, unit.q_set, unit.angle), place, "its power or angle is not a finite number")
        self.require(0 < unit.v_set < 10, place, f"its voltage setpoint, {unit.v_set:g}, is not one in per unit")
        self.check_range(place, "active power", unit.p_min, unit.p_max)
        self.check_range(place, "reactive power", unit.q_min, unit.q_max)
        self.units.append(unit)

    def check_range(self, place: str, quantity: str, low: float, high: float) -> None:
        """Note a problem unless `low` and `high` are usable limits on this quantity, in that order."""
        usable = low <= LARGEST and high >= -LARGEST
        if self.require(usable, place, f"a limit on its {quantity} is not a usable number"):
            self.require(low <= high, place, f"its lowest {quantity} is above its highest")

    def islands(self) -> Ints:
        """For each node, a number that it shares with all the nodes that branches join it to."""
        return connected_parts(len(self.nodes), *(_column(self.branches, key, np.int64) for key in ("start", "end")))

    def drop_dead_parts(self) -> None:
        """Leave out the islands with no load and no unit, such as a spare busbar behind open switches."""
        islands = self.islands()
        live = np.isin(islands, islands[[load.node for load in self.loads] + [unit.node for unit in self.units]])
        new = (np.cumsum(live) - 1).tolist()
        self.nodes = [node for node, kept in zip(self.nodes, live, strict=True) if kept]
        self.branches = [replace(b, start=new[b.start], end=new[b.end]) for b in self.branches if live[b.start]]
        self.loads = [replace(load, node=new[load.node]) for load in self.loads]
        self.units = [replace(unit, node=new[unit.node]) for unit in self.units]

    def network(self) -> Network:
        """The finished network. Raises `UnreadableError` with every problem that was noted, or if it is empty."""
        if self.problems:
            raise UnreadableError(*dict.fromkeys(self.problems))
        if not self.nodes:
            raise UnreadableError("nothing in the network is in service")
        return Imported(
            base_kva=1000 * self.base_mva,
            frequency_hz=self._hz,
            frequency_tolerance=FREQUENCY_TOLERANCE_HZ / self._hz,
            follows_frequency=False,
            nodes=Nodes(**columns(self.nodes, Node)),
            branches=Branches(**columns(self.branches, Branch)),
            loads=Loads(**columns(self.loads, Load)),
            units=tuple(self.units),
            out_of_service=frozenset(self.out_of_service),
        )


def ratio_of(tap: float, shift_degrees: float) -> complex:
    """A branch's complex ratio. A tap of zero stands for a line, in MATPOWER's tables and in pandapower's."""
    return cmath.rect(tap or 1.0, math.radians(shift_degrees)) if ordinary(tap, shift_degrees) else complex(math.nan)


def _column(rows: Sequence[Any], key: str, kind: type) -> Any:
    return np.array([getattr(row, key) for row in rows], dtype=np.int64 if kind is int else kind)


def columns(rows: Sequence[Any], record: type) -> dict[str, Any]:
    """Rows of `Node`, `Branch` or `Load` as the fields of the network's table of them."""
    arrays = {key: _column(rows, key, kind) for key, kind in record.__annotations__.items() if key != "name"}
    return {"names": tuple(row.name for row in rows), **arrays}
