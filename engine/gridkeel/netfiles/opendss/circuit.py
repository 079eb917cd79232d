"""The elements of a circuit that OpenDSS has solved, in per unit. What cannot be represented is refused by name."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gridkeel.errors import quoted
from gridkeel.netfiles.draft import MAX_BUSES, MAX_NAME, Names, UnreadableError, ordinary
from gridkeel.netfiles.opendss.feeder import BASE_KVA, Feeder, Load, Node, Part, Place
from gridkeel.netfiles.opendss.script import Engine
from gridkeel.network.load_models import at_voltage
from gridkeel.network.model import Battery, Control, Unit
from gridkeel.network.phases import GROUND, SOURCE_IMPEDANCE, Element, LoadShape, Section, square
from gridkeel.numerics.arrays import Complexes

DEAD_PU = 1e-6
NEUTRAL_PU = 0.3
DEFAULT_AMPS = 400.0  # what OpenDSS gives a line that has no rating
NEGLIGIBLE_SHUNT_PU = 1e-5  # over the part in a million by which OpenDSS ties a transformer to ground
# They draw nothing, and what they have done to taps, switches and outputs is in the solution.
_CONTROLS_AND_METERS = frozenset(
    [
        "regcontrol",
        "capcontrol",
        "swtcontrol",
        "invcontrol",
        "expcontrol",
        "storagecontroller",
        "gendispatcher",
        "fuse",
        "relay",
        "recloser",
        "monitor",
        "energymeter",
        "sensor",
    ]
)
_EXPONENTS = {1: (0.0, 0.0), 2: (2.0, 2.0), 3: (0.0, 2.0), 5: (1.0, 1.0)}
_CVR, _CURRENT, _IMPEDANCE = 4, 5, 2


def _complexes(pairs: ArrayLike) -> Complexes:
    return np.array(pairs, dtype=float).view(complex)


def _with_section(part: Part) -> Iterator[Part]:
    """The part as a section if it is one, with a transformer's magnetising branch as a shunt of the same name."""
    y, size = part.y, len(part.places) // 2
    start, end = part.ends
    across = y[:size, size:]
    two_ended = len(part.buses) == 2 == len({bus for bus, _ in start}) + len({bus for bus, _ in end})
    if not (two_ended and len(start) == len(end) and np.linalg.cond(across) < 1e9):
        yield part
        return
    transformer = part.name.startswith(("transformer.", "autotrans."))
    tap = -(y.diagonal()[:size] / across.diagonal()).real if transformer else np.ones(size)
    series = -across / tap[:, None]
    shunt = np.zeros((size, size)) if transformer else y[size:, size:] - series
    section = Section(square(np.linalg.inv(series)), square(shunt), tuple(tap.tolist()))
    rest = y - np.array(Element.of_section("", range(size), range(size), section).y)
    if not (tap.min() > 0 and np.abs(rest[size:, :size]).max() < 1e-9 * np.abs(y).max()):
        yield part
        return
    yield replace(part, y=y - rest, section=section)
    for places, block in ((start, rest[:size, :size]), (end, rest[size:, size:])):
        if np.abs(block).max() > NEGLIGIBLE_SHUNT_PU:
            yield Part(part.name, places, block)


class _Reader:
    """Each method reads the engine's active element."""

    def __init__(self, engine: Engine, frozen: bool) -> None:
        self._engine, self._element, self._frozen = engine, engine.CktElement, frozen
        self._regulated = {engine.RegControls.Transformer().lower() for _ in engine.RegControls}
        self._bus_names = Names(engine.Circuit.AllBusNames())
        self.problems: list[str] = []
        self.feeder = Feeder(engine.Solution.Frequency(), dict(self._nodes()))

    def _nodes(self) -> Iterator[tuple[Place, Node]]:
        circuit, bus, settings = self._engine.Circuit, self._engine.Bus, self._engine.Settings
        if circuit.NumNodes() > MAX_BUSES:
            raise UnreadableError(f"it has {circuit.NumNodes()} nodes, and the limit is {MAX_BUSES}: reduce it")
        for k, name in enumerate(circuit.AllBusNames()):
            circuit.SetActiveBusi(k)
            volts, kv = _complexes(bus.Voltages()), bus.kVBase()
            if not ordinary(*volts):
                raise UnreadableError(f"bus {quoted(name)}: its solved voltage is not a number: check its elements")
            if not kv > 0 and volts.any():
                raise UnreadableError(
                    f"bus {quoted(name)} has no base voltage: end the model with Set VoltageBases and CalcVoltageBases"
                )
            for phase, v in sorted(zip(bus.Nodes(), (volts / (1000 * kv or 1)).tolist(), strict=True)):
                if abs(v) > DEAD_PU and (phase > 3 or abs(v) < NEUTRAL_PU):
                    self.problems.append(
                        f"node {quoted(f'{name}.{phase}')}, at {abs(v):.2g} pu, is a neutral or a floating conductor, "
                        "which is not supported: ground it as node 0, or reduce it out of the line's matrix"
                    )
                if abs(v) > DEAD_PU:
                    yield (name, int(phase)), Node(kv, v, settings.NormVminpu(), settings.NormVmaxpu())

    def read(self) -> None:
        readers: dict[str, Callable[[str], None]] = {
            **dict.fromkeys(("line", "transformer", "autotrans", "capacitor", "reactor"), self._passive),
            "vsource": self._source,
            "load": self._load,
            "generator": self._generator,
            "pvsystem": self._pv,
            "storage": self._storage,
        }
        for full in self._engine.Circuit.AllElementNames():
            self._engine.Circuit.SetActiveElement(full)
            kind, name = full.lower().split(".", 1)
            try:
                if self._element.Enabled() and kind not in _CONTROLS_AND_METERS:
                    if kind not in readers:
                        raise UnreadableError("this kind of element is not supported: disable it")
                    readers[kind](name)
            except UnreadableError as error:
                self.problems.append(f"{kind} {quoted(name)}: {error}")

    def _text(self, key: str) -> str:
        return str(self._engine.Properties.Value(key)).lower()

    def _number(self, key: str) -> float:
        text = self._text(key)  # dashes stand for a value that is not a number
        if not ordinary(value := float(text) if text.strip("-") else math.nan):
            raise UnreadableError(f"its {key} is not a usable number")
        return value

    def _conductors(self) -> list[Place]:
        """Phase 0 is ground."""
        buses = [bus.split(".")[0].lower() for bus in self._element.BusNames()]
        each = self._element.NumConductors()
        return [(buses[k // each], int(phase)) for k, phase in enumerate(self._element.NodeOrder())]

    def _open(self) -> set[int]:
        each, terminals = self._element.NumConductors(), self._element.NumTerminals()
        return {k for k in range(each * terminals) if self._element.IsOpen(k // each + 1, k % each + 1)}

    def _admittance(self) -> Complexes:
        y = _complexes(self._element.YPrim())
        if not ordinary(*y):
            raise UnreadableError("its admittance is not a finite number: check its impedance and ratings")
        return y.reshape(math.isqrt(len(y)), -1).T

    def _in_per_unit(self, y: Complexes, conductors: list[Place | None]) -> tuple[tuple[Place, ...], Complexes]:
        """On the live nodes: a delta winding has two conductors at each."""
        places = tuple(dict.fromkeys(place for place in conductors if place and place in self.feeder.nodes))
        kv = np.array([[self.feeder.nodes[to].kv * (place == to) for to in places] for place in conductors])
        return places, kv.T @ y @ kv * 1000 / BASE_KVA

    def _passive(self, name: str) -> None:
        full, opened = self._element.Name().lower(), self._open()
        conductors = [None if k in opened else place for k, place in enumerate(self._conductors())]
        places, y = self._in_per_unit(self._admittance(), conductors)
        if not places:
            return
        part = Part(full, places, y, regulator=full.startswith("transformer.") and name in self._regulated)
        if full.startswith("line."):
            amps, kv = self._element.NormalAmps(), self.feeder.nodes[places[0]].kv
            i_max = amps * kv / BASE_KVA if 0 < amps != DEFAULT_AMPS else math.inf
            part = replace(part, i_max=i_max, switch=self._text("switch").startswith(("y", "t")))
        self.feeder.parts += _with_section(part)

    def _source(self, name: str) -> None:
        """A stiff bus of its own, behind the source's impedance."""
        size, conductors = self._element.NumConductors(), self._conductors()
        places, nodes = conductors[:size], self.feeder.nodes
        if any(phase for _, phase in conductors[size:]) or self._open() or not set(places) <= nodes.keys():
            raise UnreadableError("only a live source between a bus and ground is supported: mend or disable it")
        y = self._in_per_unit(self._admittance()[:size, :size], [*places])[1]
        z, v = np.linalg.inv(y), np.array([nodes[place].v for place in places])
        taken = (_complexes(self._element.Powers())[:size] / BASE_KVA / v).conj()
        bus = self._bus_names.take(f"{name}_emf")
        inner = [(bus, phase) for _, phase in places]
        for place, outer, emf in zip(inner, places, (v - z @ taken).tolist(), strict=True):
            nodes[place] = Node(nodes[outer].kv, emf, 0.5, 1.5)
        section = Section(square(z), square(np.zeros((size, size))), (1.0,) * size)
        both = np.block([[y, -y], [-y, y]])
        self.feeder.parts.append(Part(SOURCE_IMPEDANCE + name, (*inner, *places), both, section=section))
        self.feeder.add_source(self._name(name), bus)

    def _name(self, name: str) -> str:
        return self.feeder.names.take(name[: MAX_NAME - 8])

    def _legs(self) -> list[tuple[Place, Place | None]]:
        """The two ends of each phase of a load or unit. None is ground, and one that is switched off has no legs."""
        conductors, count = self._conductors(), self._element.NumPhases()
        if opened := self._open():
            if opened >= set(range(count)):
                return []
            raise UnreadableError("it is open on only some phases, which is not supported: give each phase its own")
        if any(place[1] and place not in self.feeder.nodes for place in conductors):
            raise UnreadableError(f"bus {quoted(conductors[0][0])} has no supply on its phases: connect or disable it")
        delta = self._text("conn") in ("delta", "ll")
        legs = [(conductors[k], conductors[(k + 1) % len(conductors) if delta else count]) for k in range(count)]
        if any(first == second for first, second in legs):
            raise UnreadableError("both ends of a phase are on one node: check the nodes of its bus")
        return [(a, b if b[1] else None) if a[1] else (b, None) for a, b in legs]

    def _drawn(self) -> dict[Place, complex]:
        powers = (_complexes(self._element.Powers()) / BASE_KVA).tolist()
        return {place: s for place, s in zip(self._conductors(), powers, strict=True) if place[1]}

    def _shape(self, kv: float) -> LoadShape:
        model, count = int(self._engine.Loads.Model()), self._element.NumPhases()
        exponents = (self._number("cvrwatts"), self._number("cvrvars")) if model == _CVR else _EXPONENTS.get(model)
        if exponents is None:
            raise UnreadableError(f"model {model} is not supported: use one of 1 to 5, or set grid.simplify")
        rated = self._engine.Loads.kV() / kv / (1 if count == 1 or self._engine.Loads.IsDelta() else math.sqrt(3))
        if not rated > 0:
            raise UnreadableError("its kV must be above zero")
        if model == _IMPEDANCE or self._engine.Solution.LoadModel() == _IMPEDANCE:
            return LoadShape(rated=rated, p_exponent=2.0, q_exponent=2.0)
        low, high, lowest = (self._number(key) for key in ("vminpu", "vmaxpu", "vlowpu"))
        return LoadShape(GROUND, rated, *exponents, low, high or math.inf, lowest, float(model == _CURRENT))

    def _load(self, name: str) -> None:
        loads, nodes = self._engine.Loads, self.feeder.nodes
        if not (legs := self._legs()):
            return
        drawn, stem = self._drawn(), self._name(name)
        if self._frozen:
            self.feeder.loads += [Load(f"{stem}.{place[1]}", place, s) for place, s in drawn.items()]
            return
        loads.Name(name)
        scale = self._engine.Solution.LoadMult() if self._text("status") == "variable" else 1.0
        s, shape = complex(loads.kW(), loads.kvar()) * scale / len(legs) / BASE_KVA, self._shape(nodes[legs[0][0]].kv)
        ours = sum(at_voltage(s, abs(nodes[a].v - (nodes[b].v if b else 0)), shape) for a, b in legs)
        if not abs(ours - sum(drawn.values())) <= 1e-4 * abs(s) + 1e-9:
            raise UnreadableError(
                f"OpenDSS has it draw {sum(drawn.values()).real * BASE_KVA:.5g} kW where its model gives "
                f"{ours.real * BASE_KVA:.5g}: remove growth and neutral impedance, or set grid.simplify"
            )
        self.feeder.loads += [Load(f"{stem}.{a[1]}{b[1] if b else ''}", a, s, shape, b) for a, b in legs]

    def _units(
        self, name: str, models: tuple[int, ...], p_kw: tuple[float, float], q_kvar: tuple[float, float], kva: float
    ) -> tuple[str, ...]:
        """One for each phase, set to what it gives in the solution."""
        legs = self._legs()
        if any(other for _, other in legs):
            raise UnreadableError("a unit between phases is not supported: connect it in wye, to ground")
        if (model := int(self._number("model"))) not in models:
            raise UnreadableError(f"model {model} is not supported: use model 1, constant power")
        if not (p_kw[0] <= p_kw[1] and q_kvar[0] <= q_kvar[1] and kva > 0):
            raise UnreadableError("a lower limit is above its upper one, or its kVA is not above zero")
        drawn, stem, names = self._drawn(), self._name(name), []
        for place, _ in legs:
            p_min, p_max, q_min, q_max, s_max = (limit / len(legs) / BASE_KVA for limit in (*p_kw, *q_kvar, kva))
            unit = Unit(f"{stem}.{place[1]}", 0, Control.FOLLOWING, p_min, p_max, q_min, q_max, s_max)
            self.feeder.units.append((place, replace(unit, p_set=-drawn[place].real, q_set=-drawn[place].imag)))
            names.append(unit.name)
        return tuple(names)

    def _generator(self, name: str) -> None:
        reactive = self._number("minkvar"), self._number("maxkvar")
        self._units(name, (1, 7), (0.0, self._number("kw")), (min(reactive), max(reactive)), self._number("kva"))

    def _inverter_kvar(self) -> tuple[float, float]:
        return -self._number("kvarmaxabs"), self._number("kvarmax")

    def _pv(self, name: str) -> None:
        """What it gives in the solution is what the sun allows."""
        available = max(-sum(self._drawn().values()).real * BASE_KVA, 0.0)
        names = self._units(name, (1,), (0.0, available), self._inverter_kvar(), self._number("kva"))
        self.feeder.units[:] = [(at, replace(u, solar=True) if u.name in names else u) for at, u in self.feeder.units]

    def _storage(self, name: str) -> None:
        kw, kwh = self._number("kwrated"), self._number("kwhrated")
        stored, reserve, idling, *efficiencies = (
            self._number(key) / 100 for key in ("%stored", "%reserve", "%idlingkw", "%effcharge", "%effdischarge")
        )
        if not (kw > 0 and 0 <= idling * kw < kwh and all(0 < part <= 1 for part in efficiencies)):
            raise UnreadableError("it needs kWrated, kWhrated over an hour's idling loss, and efficiencies up to 100%")
        if units := self._units(name, (1,), (-kw, kw), self._inverter_kvar(), self._number("kva")):
            self.feeder.batteries.append(
                Battery(
                    name=units[0].rpartition(".")[0],
                    units=units,
                    capacity=kwh / BASE_KVA,
                    charge=stored,
                    lowest=reserve,
                    highest=1.0,
                    reserve=0.0,
                    terminal=min(stored, 1.0),
                    charge_efficiency=efficiencies[0],
                    discharge_efficiency=efficiencies[1],
                    leak_per_h=idling * kw / kwh,
                )
            )


def feeder_of(engine: Engine, frozen: bool) -> Feeder:
    """The feeder in an engine's solved circuit. Raises `UnreadableError` with every element that cannot be read.

    With `frozen`, each load is the constant power that it draws from each node in the solution.
    """
    reader = _Reader(engine, frozen)
    reader.read()
    if reader.problems:
        raise UnreadableError(*reader.problems)
    return reader.feeder
