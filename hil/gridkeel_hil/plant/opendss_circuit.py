"""An unbalanced network as an OpenDSS circuit, in volts and ohms.

OpenDSS's names allow less than a site's, so buses and elements go by number.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from gridkeel.errors import GridkeelError, NoEquilibriumError, quoted
from gridkeel.network.model import Control, Network
from gridkeel.network.phases import GROUND, Element, Phases, Section
from gridkeel.numerics.arrays import Complexes, Floats

# OpenDSS has no ideal source or tap. Less reactance than this, on the whole load, is lost again in rounding.
NEARLY_IDEAL = 1e-7
TOLERANCE, MAX_ITERATIONS = 1e-8, 300
CONSTANT_POWER_PU = (0.5, 2.0)  # outside this, OpenDSS is let turn a load or a unit into an impedance
LOAD_MODELS = {(0.0, 0.0): 1, (2.0, 2.0): 2, (1.0, 1.0): 5}  # by the exponents of p and q
EXPONENTIAL_MODEL = 4


class Solution(NamedTuple):
    """Per unit."""

    v: Complexes
    unit_power: Complexes
    load_power: Complexes


def _engine() -> Any:
    try:
        import opendssdirect
    except ImportError as error:
        raise GridkeelError(
            'an unbalanced site is simulated by OpenDSS, which is not installed: pip install "gridkeel[opendss]"'
        ) from error
    opendssdirect.Basic.AllowChangeDir(False)  # else a new context moves the whole process to where the first began
    return opendssdirect.NewContext()


def _triangle(matrix: Floats) -> str:
    return "[" + " | ".join(" ".join(map(str, row[: k + 1])) for k, row in enumerate(matrix.tolist())) + "]"


class _Script:
    """The commands that build the circuit."""

    def __init__(self, network: Network, phases: Phases) -> None:
        self._network, self._phases, self._kv = network, phases, network.nodes.kv
        self._ohm = 1e3 * self._kv**2 / network.base_kva
        self._ideal = NEARLY_IDEAL / (float(np.abs(network.loads.s).sum()) or 1.0)
        number = {bus: k for k, bus in enumerate(dict.fromkeys(phases.bus))}
        self._bus = [f"b{number[bus]}" for bus in phases.bus]

    def at(self, *nodes: int) -> str:
        """Nodes of one bus, as a terminal."""
        return ".".join([self._bus[nodes[0]], *(str(self._phases.phase[k]) for k in nodes if k != GROUND)])

    def __iter__(self) -> Iterator[str]:
        yield f"set defaultbasefrequency={self._network.frequency_hz}"
        yield f"new circuit.plant bus1={self.at(0)} phases=1"
        yield "disable vsource.source"
        yield from self._units()
        for k, element in enumerate(self._phases.elements):
            if element.section and self._is_line(element, element.section):
                yield from self._line(f"e{k}", element.nodes, element.section)
            else:
                yield from self._mesh(f"e{k}", element.nodes, np.array(element.y))
        for node, y in enumerate(self._network.nodes.shunt.tolist()):
            if y.imag > 0 and not y.real:
                kvar = y.imag * self._network.base_kva
                yield f"new capacitor.n{node} phases=1 bus1={self.at(node)} kv={self._kv[node]} kvar={kvar}"
            else:
                yield from self._mesh(f"n{node}", [node], np.array([[y]]))
        yield from self._loads()
        yield f"set controlmode=off tolerance={TOLERANCE} maxiterations={MAX_ITERATIONS}"

    def _units(self) -> Iterator[str]:
        for k, unit in enumerate(self._network.units):
            place, kv = f"u{k} phases=1 bus1={self.at(unit.node)}", self._kv[unit.node]
            if unit.control is Control.STIFF:
                z = f"[0 {self._ideal * self._ohm[unit.node]}]"
                yield f"new vsource.{place} basekv={kv} pu={unit.v_set} angle={math.degrees(unit.angle)} z1={z} z0={z}"
            elif unit.control is Control.FOLLOWING:
                lowest, highest = CONSTANT_POWER_PU
                yield f"new generator.{place} kv={kv} model=1 vminpu={lowest} vmaxpu={highest}"
            else:
                raise GridkeelError(
                    f"unit {quoted(unit.name)}: the OpenDSS plant has only grid connections and grid-following units"
                )

    def _loads(self) -> Iterator[str]:
        for k, (node, shape) in enumerate(zip(self._network.loads.node.tolist(), self._phases.shapes, strict=True)):
            model = LOAD_MODELS.get((shape.p_exponent, shape.q_exponent), EXPONENTIAL_MODEL)
            yield (
                f"new load.l{k} phases=1 bus1={self.at(node, shape.other)} kv={shape.rated * self._kv[node]}"
                f" model={model} cvrwatts={shape.p_exponent} cvrvars={shape.q_exponent} vlowpu={shape.lowest or 0}"
                f" vminpu={max(shape.low, CONSTANT_POWER_PU[0])} vmaxpu={min(shape.high, CONSTANT_POWER_PU[1])}"
            )

    def _is_line(self, element: Element, section: Section) -> bool:
        """Whether OpenDSS's line can stand for it: one bus at each end, symmetric, and with no leakage."""
        z, size = np.array(section.z), len(section.tap)
        ends = element.nodes[:size], element.nodes[size:]
        simple = all(len({self._bus[node] for node in end}) == 1 for end in ends)
        return simple and np.allclose(z, z.T, rtol=1e-9, atol=0) and not np.array(section.shunt).real.any()

    def _line(self, name: str, nodes: Sequence[int], section: Section) -> Iterator[str]:
        """Behind a bank of transformers, where it has taps or joins two voltage levels."""
        size, network = len(section.tap), self._network
        start, end = list(nodes[:size]), list(nodes[size:])
        inner = self.at(*start)
        if set(section.tap) != {1.0} or (self._kv[start] != self._kv[end]).any():
            inner = ".".join([name, *(str(k + 1) for k in range(size))])
            for k, (first, second, tap) in enumerate(zip(start, end, section.tap, strict=True)):
                yield (
                    f"new transformer.{name}_{k} phases=1 buses=[{self.at(first)} {name}.{k + 1}]"
                    f" kvs=[{self._kv[first]} {self._kv[second]}] kvas=[{network.base_kva} {network.base_kva}]"
                    f" taps=[1 {tap}] xhl={100 * self._ideal} %rs=[0 0] ppm_antifloat=0"
                )
        ohm = self._ohm[end[0]]
        z, nanofarads = ohm * np.array(section.z), 1e9 * np.imag(section.shunt) / (math.pi * network.frequency_hz * ohm)
        yield (
            f"new line.{name} phases={size} bus1={inner} bus2={self.at(*end)} length=1"
            f" rmatrix={_triangle(z.real)} xmatrix={_triangle(z.imag)} cmatrix={_triangle(nanofarads)}"
        )

    def _mesh(self, name: str, nodes: Sequence[int], y: Complexes) -> Iterator[str]:
        """What is known only by its admittances: an impedance between each two conductors, and from each to ground."""
        kv = self._kv[list(nodes)]
        siemens = y * self._network.base_kva / (1e3 * np.outer(kv, kv))
        links = [(i, self.at(nodes[j]), -siemens[i, j]) for i, j in combinations(range(len(nodes)), 2)]
        links += [(i, f"{self._bus[node]}.0", siemens[i].sum()) for i, node in enumerate(nodes)]
        for k, (i, other, link) in enumerate(links):
            if link:
                z = 1 / link
                yield f"new reactor.{name}_{k} phases=1 bus1={self.at(nodes[i])} bus2={other} z=[{z.real} {z.imag}]"


class Circuit:
    """It has an engine of its own, so it disturbs no other use of OpenDSS in the process."""

    def __init__(self, network: Network) -> None:
        if network.phases is None:
            raise GridkeelError("the OpenDSS plant is for unbalanced networks: give a [[bus]] its phases")
        self._network, self._dss, script = network, _engine(), _Script(network, network.phases)
        try:
            self._dss.Commands([*script, "makebuslist"])
        except self._dss.DSSException as error:
            raise GridkeelError(f"OpenDSS cannot build this network: {error}") from error
        order = {name: k for k, name in enumerate(self._dss.Circuit.AllNodeNames())}
        self._order = [order[script.at(node)] for node in range(len(network.nodes.names))]
        self._units = [
            f"{'vsource' if unit.control is Control.STIFF else 'generator'}.u{k}"
            for k, unit in enumerate(network.units)
        ]

    def solve(self, loads: Complexes, outputs: Complexes) -> Solution:
        """The steady state with the loads at these ratings, and each grid-following unit at its entry of `outputs`.

        All powers are per unit. Raises NoEquilibriumError.
        """
        dss, network, kva = self._dss, self._network, self._network.base_kva
        for kind, powers in ((dss.Loads, loads), (dss.Generators, outputs[network.units_with(Control.FOLLOWING)])):
            for number, s in enumerate((kva * powers).tolist(), start=1):
                kind.Idx(number)
                kind.kW(s.real)
                kind.kvar(s.imag)
        try:
            dss.Solution.Solve()
        except dss.DSSException as error:
            raise NoEquilibriumError(f"OpenDSS finds no steady state: {error}") from error
        volts = np.array(dss.Circuit.AllBusVolts(), dtype=float).view(complex)[self._order]
        if not (dss.Solution.Converged() and np.isfinite(volts).all()):
            raise NoEquilibriumError("OpenDSS finds no steady state: the load may be more than the network can carry")
        drawn = self._taken([f"load.l{k}" for k in range(len(loads))])
        return Solution(volts / (1e3 * network.nodes.kv), -self._taken(self._units) / kva, drawn / kva)

    def _taken(self, elements: Sequence[str]) -> Complexes:
        powers = np.zeros(len(elements), dtype=complex)
        for k, element in enumerate(elements):
            self._dss.Circuit.SetActiveElement(element)
            powers[k] = complex(*self._dss.CktElement.TotalPowers()[:2])
        return powers
