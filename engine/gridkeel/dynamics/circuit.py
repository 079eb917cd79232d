"""The passive network in a rotating frame: inductor currents, capacitor voltages and Kirchhoff's law.

Where only inductors and current sources meet, Kirchhoff's law ties states to each other and says nothing of the
voltage. One current at each such place is eliminated exactly, and the law's derivative gives the voltage. That needs
no large virtual resistors, and leaves no false modes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

import casadi as ca
import numpy as np
from scipy import linalg, sparse

from gridkeel.network.model import connected_parts
from gridkeel.numerics.arrays import Complexes, Ints, Matrix
from gridkeel.numerics.symbolic import Expr, Phasor
from gridkeel.powerflow.equations import admittance_at
from gridkeel.units.equations import SAGGED, CurrentSource, Saliency, States

NEGLIGIBLE = 1e-9
RESISTIVE = 1e-3  # a reactance this much smaller than its resistance settles in microseconds: it gets no state
GROUND = -1


class Form(IntEnum):
    """How a shunt element enters the circuit."""

    ABSENT = 0
    STATIC = 1
    INDUCTIVE = 2  # series R-L
    CAPACITIVE = 3  # parallel R-C
    SOURCE = 4  # a load that generates: a grid-following inverter
    POWER = 5  # its admittance is that at nominal voltage, and falls as the voltage rises


def forms_of(y: Complexes) -> tuple[int, ...]:
    """The `Form` of a shunt with each of these per-unit admittances."""
    reactive = np.abs(y.imag) > RESISTIVE * np.abs(y.real)
    forms = np.where(reactive, np.where(y.imag < 0, Form.INDUCTIVE, Form.CAPACITIVE), Form.STATIC)
    return tuple(np.where(np.abs(y) < NEGLIGIBLE, Form.ABSENT, forms).tolist())


@dataclass(frozen=True)
class Series:
    """An impedance whose current flows from `start`, through an ideal `ratio`, to `end`. An end may be GROUND."""

    name: str
    start: int
    end: int
    z: Phasor
    at_rest: Phasor
    inductive: bool
    ratio: complex = 1
    emf: Phasor | None = None
    saliency: Saliency | None = None  # of a stator, whose reactances are those of nominal speed


@dataclass(frozen=True)
class Shunt:
    node: int
    y: Phasor
    form: int

    @property
    def capacitive(self) -> bool:
        """Whether it makes its node's voltage a state."""
        return self.form == Form.CAPACITIVE

    def current(self, v: Phasor, w: Expr) -> Phasor:
        """What it draws in steady state at the voltage `v` and the frequency `w`, all in per unit."""
        y: Phasor = self.y * (1 / ca.fmax(v.abs2(), SAGGED**2)) if self.form == Form.POWER else admittance_at(self.y, w)
        return v * y


class Circuit:
    """Builds voltages and currents on construction; `close` then returns the algebraic equations."""

    def __init__(
        self,
        states: States,
        names: Sequence[str],
        fixed: dict[int, Phasor],
        v_at_rest: Phasor,
        series: Sequence[Series],
        shunts: Sequence[Shunt],
        sources: Sequence[tuple[int, CurrentSource]],  # each with its node
        w: Expr,
        w_nominal: float,
    ) -> None:
        self._states, self._series, self._shunts, self._sources = states, series, shunts, sources
        self._w, self._w_nominal, self._size = w, w_nominal, len(names)
        self._charged = sorted({shunt.node for shunt in shunts if shunt.capacitive} - fixed.keys())
        self._free = sorted(set(range(self._size)) - fixed.keys() - set(self._charged))
        self.unknowns, self.unknowns_at_rest = Phasor.symbol("v", len(self._free)), v_at_rest[self._free]
        voltages = {node: states.phasor(f"bus {names[node]}.v", v_at_rest[node]) for node in self._charged}
        voltages |= fixed | {node: self.unknowns[k] for k, node in enumerate(self._free)}
        self._voltages = voltages
        self.v = Phasor.join([voltages[node] for node in range(self._size)])

        self._incidence = self._incidence_matrix()
        self._inductors = [k for k, element in enumerate(series) if element.inductive]
        self._groups = self._floating_groups()
        membership = sparse.lil_array((len(self._groups), self._size))
        for row, group in enumerate(self._groups):
            membership[row, group] = 1
        stateful = [*self._inductors, *range(len(series), len(series) + len(sources))]
        self._ties: Matrix = sparse.csr_array(membership) @ self._incidence[:, stateful]
        self._kept: dict[int, Phasor] = {}
        self.currents = self._currents()
        flowing = Phasor.join([*self.currents, *(source.current for _, source in sources)]).mapped(self._incidence)
        drawn = Phasor.join([shunt.current(voltages[shunt.node], w) for shunt in shunts])
        self.surplus = flowing - drawn.summed_at([shunt.node for shunt in shunts], self._size)  # into each node

    def close(self, source_rates: Sequence[Phasor]) -> Expr:
        """Give the circuit's states their derivatives. The result is zero for the right `unknowns`."""
        rates = {}
        for k in self._inductors:
            element = self._series[k]
            drop = self._across(element) - self.currents[k] * self._impedance(element)
            if element.saliency:
                drop = drop - element.saliency.drop(self.currents[k])
            # When a switch forces inductor currents to jump, flux is conserved: the larger ones give way less.
            self._states.keep_continuous(f"{element.name}.i", self.currents[k], element.z.im)
            rates[k] = drop * (self._w_nominal / element.z.im)
        for k, current in self._kept.items():
            self._states.evolve(current, rates[k])
        for node in self._charged:
            susceptance = sum(shunt.y.im for shunt in self._shunts if shunt.capacitive and shunt.node == node)
            self._states.evolve(self._voltages[node], self.surplus[node] * (self._w_nominal / susceptance))
        tied = Phasor.join([*rates.values(), *source_rates]).mapped(self._ties) * (1 / self._w_nominal)
        replaced = {int(group[0]) for group in self._groups}
        return Phasor.join([self.surplus[[node for node in self._free if node not in replaced]], tied]).flat()

    def _impedance(self, element: Series) -> Phasor:
        return element.z if element.saliency else Phasor(element.z.re, element.z.im * self._w)

    def _across(self, element: Series) -> Phasor:
        voltage = element.emf or Phasor(0, 0)
        if element.start != GROUND:
            voltage = voltage + self._voltages[element.start] * Phasor.of(1 / element.ratio)
        return voltage if element.end == GROUND else voltage - self._voltages[element.end]

    def _incidence_matrix(self) -> Matrix:
        """The current into each node for a unit current in each series element, then in each source."""
        matrix = sparse.lil_array((self._size, len(self._series) + len(self._sources)), dtype=np.complex128)
        for k, element in enumerate(self._series):
            if element.start != GROUND:
                matrix[element.start, k] = -1 / np.conj(element.ratio)
            if element.end != GROUND:
                matrix[element.end, k] = 1
        for k, (node, _) in enumerate(self._sources, start=len(self._series)):
            matrix[node, k] = 1
        return sparse.csc_array(matrix)

    def _floating_groups(self) -> list[Ints]:
        """Sets of nodes that are joined by resistors, and to everything else only by inductors and sources."""
        ground = self._size
        links = [(element.start, element.end) for element in self._series if not element.inductive]
        links += [(shunt.node, GROUND) for shunt in self._shunts]
        links += [(node, GROUND) for node in set(range(self._size)) - set(self._free)]
        ends = np.array(links, dtype=np.int64).reshape(-1, 2) % (ground + 1)
        parts = connected_parts(ground + 1, ends[:, 0], ends[:, 1])
        return [np.flatnonzero(parts == part) for part in np.unique(parts) if part != parts[ground]]

    def _currents(self) -> list[Phasor]:
        ties, count = self._ties.toarray(), len(self._inductors)
        tied = sorted(linalg.qr(ties[:, :count], mode="r", pivoting=True)[1][: len(ties)].tolist()) if len(ties) else []
        others = sorted(set(range(ties.shape[1])) - set(tied))
        for k in (self._inductors[column] for column in others if column < count):
            self._kept[k] = self._states.phasor(f"{self._series[k].name}.i", self._series[k].at_rest)
        currents = dict(self._kept)
        if tied:
            weights = -np.linalg.solve(ties[:, tied], ties[:, others])
            weights[np.abs(weights) < NEGLIGIBLE] = 0
            known = Phasor.join([*self._kept.values(), *(source.current for _, source in self._sources)])
            implied = known.mapped(sparse.csc_array(weights))
            currents |= {self._inductors[column]: implied[row] for row, column in enumerate(tied)}
        for k, element in enumerate(self._series):
            if not element.inductive:
                across, z = self._across(element), self._impedance(element)
                currents[k] = element.saliency.current(across, z) if element.saliency else across / z
        return [currents[k] for k in range(len(self._series))]
