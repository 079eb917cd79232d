"""The network: immutable, per unit, indexed by node. Each kind of element is a table of parallel arrays.

Symbols used across the engine: v voltage (vm magnitude, va angle), s = p + jq power, y admittance, z = r + jx
impedance, w frequency over nominal, m and n the frequency and voltage droop gains. An absent limit is infinite.
"""

import hashlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cached_property, wraps
from threading import RLock
from typing import Concatenate, ParamSpec, Self, TypeVar, cast

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gridkeel.network.phases import Phases
from gridkeel.numerics.arrays import Bools, Complexes, Floats, Ints
from gridkeel.units.interface import FormingModel, UnitModel
from gridkeel.units.synchronous_machine import Machine


class Control(IntEnum):
    """What a unit regulates in steady state."""

    FORMING = 0  # droop laws: an inverter's, at its terminal behind a coupling impedance, or a machine's
    FOLLOWING = 1  # p and q
    STIFF = 2  # voltage and angle: a grid connection
    VOLTAGE = 3  # p and voltage: a network file's generator
    SLACK = 4  # angle and voltage: a network file's reference generator. Its voltage is a decision.
    CURVES = 5  # p and q, as functions of its voltage


class Table:
    """Makes a dataclass's arrays read-only, so that a network can be shared and cached safely."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def subset(self, rows: Ints, **changes: object) -> Self:
        """Only these rows, with `changes` in place of some columns."""
        columns = {
            key: value[rows] if isinstance(value, np.ndarray) else tuple(value[k] for k in rows)
            for key, value in vars(self).items()
        }
        return type(self)(**(columns | changes))

    def joined(self, other: Self) -> Self:
        """These rows, followed by those of `other`."""
        columns = {
            key: np.append(value, vars(other)[key]) if isinstance(value, np.ndarray) else value + vars(other)[key]
            for key, value in vars(self).items()
        }
        return type(self)(**columns)


@dataclass(frozen=True, eq=False)
class Nodes(Table):
    names: tuple[str, ...]
    kv: Floats  # zero where a network file gives none
    v_min: Floats
    v_max: Floats
    shunt: Complexes


@dataclass(frozen=True, eq=False)
class Branches(Table):
    """Pi sections behind an ideal transformer of complex `ratio` at the from end."""

    names: tuple[str, ...]
    start: Ints
    end: Ints
    z: Complexes
    shunt_start: Complexes
    shunt_end: Complexes
    ratio: Complexes
    s_max: Floats
    i_max: Floats
    angle_min: Floats  # on the from bus's angle less the to bus's
    angle_max: Floats


@dataclass(frozen=True, eq=False)
class Loads(Table):
    """`s` is drawn at any voltage, or, where `impedance` is set, at nominal voltage and frequency."""

    names: tuple[str, ...]
    node: Ints
    s: Complexes
    impedance: Bools


@dataclass(frozen=True)
class Cost:
    """Per hour: quadratic p² + linear p + fixed + the highest of the `pieces` (slope, intercept), if there are any."""

    quadratic: float = 0.0
    linear: float = 0.0
    fixed: float = 0.0
    pieces: tuple[tuple[float, float], ...] = ()

    def at(self, p: float) -> float:
        """The cost per hour at the output `p`, in per unit."""
        highest = max((slope * p + intercept for slope, intercept in self.pieces), default=0.0)
        return (self.quadratic * p + self.linear) * p + self.fixed + highest


@dataclass(frozen=True)
class Unit:
    """A source. Limits and cost apply at its node; setpoints and droop at its terminal, behind `coupling`."""

    name: str
    node: int
    control: Control
    p_min: float
    p_max: float
    q_min: float
    q_max: float
    s_max: float = np.inf
    cost: Cost = Cost()
    p_set: float = 0.0
    q_set: float = 0.0
    v_set: float = 1.0
    angle: float = 0.0
    coupling: complex = 0j
    m: float = 0.0
    n: float = 0.0
    m_range: tuple[float, float] | None = None
    n_range: tuple[float, float] | None = None
    dynamics: UnitModel | None = None
    response_s: tuple[float, float] = (0.0, 0.0)  # of volt-var and volt-watt, to 90% of a step
    update_s: float = 0.0  # between the samples of its voltage
    unreachable: bool = False  # it keeps whatever settings it has
    rated: "Unit | None" = None  # as it was before it became unreachable, and its limits widened for that
    override: tuple[float | None, float | None, float | None] = (None, None, None)  # an operator's p, q and v
    solar: bool = False  # `p_max` is what the sun gave at one moment
    origin: tuple[str, str] | None = None  # its bus in a MATPOWER case, and which of that bus's generators it is
    machine_base: float = 0.0  # if that case gives one

    @property
    def forming(self) -> FormingModel:
        """The model of a unit whose control is FORMING, which always has one."""
        return cast("FormingModel", self.dynamics)

    @property
    def rotating(self) -> bool:
        """Whether it is a real machine, of any model."""
        return self.dynamics is not None and self.dynamics.rotating

    @property
    def voltage_exponent(self) -> int:
        """At one frequency and setpoint, its active power goes as this power of its terminal voltage."""
        return self.forming.voltage_exponent if self.control is Control.FORMING else 0

    @property
    def machine(self) -> Machine | None:
        """Its model if that is the two-axis machine, for the methods that are written for that one."""
        return self.dynamics if isinstance(self.dynamics, Machine) else None

    @property
    def rating(self) -> float:
        """`s_max`, or else the corner of its p and q limits."""
        corner = np.hypot(max(-self.p_min, self.p_max), max(-self.q_min, self.q_max))
        return max(float(min(corner, self.s_max)), 1e-3)


@dataclass(frozen=True)
class Battery:
    """Energy is in per unit times hours, and charges are parts of `capacity`. It discharges through all `units`."""

    name: str
    units: tuple[str, ...]
    capacity: float
    charge: float  # as the site file has it
    lowest: float
    highest: float
    reserve: float
    terminal: float  # at the end of a plan
    charge_efficiency: float
    discharge_efficiency: float
    leak_per_h: float

    def after(self, charge: float, p: float, hours: float) -> float:
        """The charge, as a part of its capacity, after discharging `p` per unit for `hours`."""
        drawn = p / self.discharge_efficiency if p > 0 else p * self.charge_efficiency
        return float(charge * (1 - self.leak_per_h) ** hours - drawn * hours / self.capacity)


@dataclass(frozen=True)
class Market:
    """The prices at every grid connection, and for each battery the power that the plan wants and its worth."""

    buy: float
    sell: float
    targets: tuple[float, ...]
    worths: tuple[float, ...]
    firmness: float  # the cost of missing a target is half this times the square of the miss


@dataclass(frozen=True)
class Weather:
    available: tuple[tuple[str, float], ...] = ()  # the most that each of these grid-following units can give now
    daylight: float = 1.0  # the part of its rating that fixed PV may give at any moment


@dataclass(frozen=True, eq=False)
class Network:
    base_kva: float
    frequency_hz: float
    frequency_tolerance: float
    follows_frequency: bool  # whether reactances scale with frequency; the reduced model keeps them at nominal
    nodes: Nodes
    branches: Branches
    loads: Loads
    units: tuple[Unit, ...]
    phases: Phases | None = None  # if it is unbalanced; it then has no `branches`
    batteries: tuple[Battery, ...] = ()
    market: Market | None = None  # its values are run-time parameters, like the loads' powers
    constant_power_loads: bool = (
        False  # whether constant-power loads stay so in the reduced model, as they do beside machines
    )
    # Nothing answers a change of frequency. In steady state the first machine is then taken to balance the network.
    drifts: bool = False
    weather: Weather = Weather()  # a run-time parameter too

    def with_loads(self, s: Complexes) -> "Network":
        """The same network under other loads. It shares every compiled model with this one."""
        return self._sharing(replace(self, loads=replace(self.loads, s=np.array(s, dtype=complex))))

    def in_market(self, market: Market) -> "Network":
        """The same network at these prices. It shares its compiled models if it had a market already."""
        changed = replace(self, market=market)
        return self._sharing(changed) if self.market else changed

    def in_weather(self, weather: Weather) -> "Network":
        """The same network in this weather. It shares every compiled model with this one."""
        return self if weather == self.weather else self._sharing(replace(self, weather=weather))

    def under(self, other: "Network") -> "Network":
        """Under the loads and weather of another version of this network."""
        return self.with_loads(other.loads.s).in_weather(other.weather)

    @property
    def available(self) -> Floats:
        """The most that the weather lets each unit give."""
        known = dict(self.weather.available)
        return np.array([known.get(unit.name, np.inf) for unit in self.units])

    def _sharing(self, changed: "Network") -> "Network":
        vars(changed).update(structure=self.structure, islanded=self.islanded, references=self.references)
        return changed

    @property
    def costs(self) -> list[Cost]:
        """Each unit's, at the market's prices if there is one."""
        if self.market is None:
            return [unit.cost for unit in self.units]
        traded = Cost(pieces=((self.market.buy, 0.0), (self.market.sell, 0.0)))
        return [traded if unit.control is Control.STIFF else unit.cost for unit in self.units]

    def units_of(self, battery: Battery) -> list[int]:
        """The indices of the units that a battery discharges through."""
        return [k for k, unit in enumerate(self.units) if unit.name in battery.units]

    def units_with(self, *controls: Control) -> list[int]:
        """The indices of the units that have one of these controls, in order."""
        return [k for k, unit in enumerate(self.units) if unit.control in controls]

    @cached_property
    def structure(self) -> bytes:
        """A digest of everything but the run-time parameters: the loads' powers, the market's values, the weather."""
        digest = hashlib.sha256()
        for field in (field for field in fields(self) if field.name != "weather"):
            part = self.market is None if field.name == "market" else getattr(self, field.name)
            for key, value in vars(part).items() if isinstance(part, Table) else [(field.name, part)]:
                if not (part is self.loads and key == "s"):
                    digest.update(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
        return digest.digest()

    @property
    def line_names(self) -> tuple[str, ...]:
        """The names of its branches or, if it is unbalanced, of its elements."""
        return tuple(dict.fromkeys(e.name for e in self.phases.elements)) if self.phases else self.branches.names

    @cached_property
    def islanded(self) -> bool:
        """True if no stiff source sets the frequency."""
        return not self.units_with(Control.STIFF, Control.SLACK)

    @cached_property
    def references(self) -> list[int]:
        """The units whose nodes fix the angles: the stiff sources, or else the first grid-forming unit."""
        return self.units_with(Control.STIFF, Control.SLACK) or self.units_with(Control.FORMING)[:1]

    @property
    def reference_nodes(self) -> list[int]:
        """The node of each of `references`."""
        return [self.units[k].node for k in self.references]

    @property
    def free_nodes(self) -> Ints:
        """All nodes but `reference_nodes`, in order."""
        return np.setdiff1d(np.arange(len(self.nodes.names)), self.reference_nodes)

    def islands(self) -> Ints:
        """For each node, the number of the connected part that it belongs to."""
        links = self.phases.links() if self.phases else (self.branches.start, self.branches.end)
        return connected_parts(len(self.nodes.names), *links)


def connected_parts(size: int, start: Ints, end: Ints) -> Ints:
    """For each of `size` nodes, the number of its part of the graph with these edges."""
    graph = sparse.coo_array((np.ones(len(start)), (start, end)), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


P = ParamSpec("P")
T = TypeVar("T")
STRUCTURES_KEPT = 512


def per_structure(build: Callable[Concatenate[Network, P], T]) -> Callable[Concatenate[Network, P], T]:
    """Cache `build` by the network's structure and the other arguments. It must not read the loads' powers."""
    kept: OrderedDict[Hashable, T] = OrderedDict()
    lock = RLock()

    @wraps(build)
    def cached(network: Network, /, *args: P.args, **kwargs: P.kwargs) -> T:
        key = (network.structure, args, tuple(kwargs.items()))
        with lock:
            if key not in kept:
                kept[key] = build(network.in_weather(Weather()), *args, **kwargs)
                if len(kept) > STRUCTURES_KEPT:
                    kept.popitem(last=False)
            kept.move_to_end(key)
            return kept[key]

    return cast("Callable[Concatenate[Network, P], T]", cached)
