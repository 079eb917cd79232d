"""The classical model: constant voltages that swing against each other through a network of impedances.

    M angle'' + D angle' = p - sum over pairs of (±b sin + g cos) of the pair's angle

A droop inverter is such a rotor, with D = 1 / m and M = D / its power filter's bandwidth. Everything here works on
many operating points at once, along the first axis, so that a gradient costs little more than a value.
"""

import math
from collections import deque
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gridkeel.errors import ModelError
from gridkeel.network.model import Control, Network, per_structure
from gridkeel.numerics.arrays import Complexes, Floats
from gridkeel.powerflow.equations import load_powers
from gridkeel.powerflow.newton import unloaded_angles
from gridkeel.powerflow.operating_point import OperatingPoint, layout
from gridkeel.transient.faults import Fault, faulted

STEP = 0.2  # of the shortest time constant, which leaves Runge-Kutta an error of about 1e-5
NUDGE = 1e-7
LEAST_LAG_S = 0.02  # lends a unit that has no inertia enough for this model to guide the optimiser


class Sources:
    """The grid-forming units, which move, and then the grid connections. A state is angles, then speeds in rad/s.

    On an island the angles are relative to the first unit's, which takes the zero mode out.
    """

    def __init__(self, network: Network) -> None:
        moving, stiff = network.units_with(Control.FORMING), network.units_with(Control.STIFF)
        self.units, self.moving = [*moving, *stiff], len(moving)
        self.nodes = [network.units[k].node for k in self.units]
        self.certifiable = all(network.units[k].forming.classical for k in moving)
        self.topology = tuple(network.units[k].name for k in self.units), network.branches.names
        own = [network.units[k].forming.swing.reactance for k in moving] + [0.0] * len(stiff)
        self.behind = np.array([network.units[k].coupling for k in self.units]) + 1j * np.array(own)
        first, second = np.triu_indices(len(self.units), 1)
        self.first, self.second = first[first < len(moving)], second[first < len(moving)]  # the ends of each pair
        identity = np.eye(len(self.units))
        across = (identity[self.first] - identity[self.second])[:, : len(moving)]
        self.pair_angles: Floats = across[:, 1:] if network.islanded else across
        self.angle_rates: Floats = np.eye(len(moving))
        if network.islanded:
            self.angle_rates = self.angle_rates[1:] - self.angle_rates[0]
        self.pulls: Floats = np.hstack([across.T, np.abs(across.T)])  # on each rotor: of the sines, then the cosines


sources = per_structure(Sources)


@per_structure
def _admittance(network: Network) -> Complexes:
    """Between the nodes and, after them, the inner voltages of the units that move. Loads are left out."""
    lines, own, size = network.branches, sources(network), len(network.nodes.names)
    y = np.diag(np.append(network.nodes.shunt + 1e-12, np.zeros(own.moving)))
    start, end = np.append(lines.start, size + np.arange(own.moving)), np.append(lines.end, own.nodes[: own.moving])
    series, ratio = 1 / np.append(lines.z, own.behind[: own.moving]), np.append(lines.ratio, np.ones(own.moving))
    at_start, at_end = (np.append(shunt, np.zeros(own.moving)) for shunt in (lines.shunt_start, lines.shunt_end))
    start, end = start.astype(int), end.astype(int)
    np.add.at(y, (start, start), (series + at_start) / np.abs(ratio) ** 2)
    np.add.at(y, (end, end), series + at_end)
    np.add.at(y, (start, end), -series / ratio.conj())
    np.add.at(y, (end, start), -series / ratio)
    return np.asarray(y, dtype=np.complex128)


class Swing:
    """At `point` and, if `nudged`, at each point that differs from it by NUDGE in one of `varied`."""

    def __init__(self, point: OperatingPoint, nudged: bool = False) -> None:
        self.network = network = point.network
        self.sources, at, loads = (own := sources(network)), layout(network), network.loads
        unit_nodes, following = [unit.node for unit in network.units], network.units_with(Control.FOLLOWING)
        varied = [at.vm.start + np.append(unit_nodes, loads.node), at.va.start + np.array(own.nodes), np.r_[at.p, at.q]]
        self.varied = np.unique(np.concatenate(varied)).astype(int) if nudged else np.zeros(0, dtype=int)
        x = np.tile(point.x, (1 + len(self.varied), 1))
        x[1 + np.arange(len(self.varied)), self.varied] += NUDGE
        self._size, vm, s = len(point.x), x[:, at.vm], x[:, at.p] + 1j * x[:, at.q]
        drawn = load_powers(point).conj() / np.where(loads.impedance, point.vm[loads.node], vm[:, loads.node]) ** 2
        self._shunts = np.zeros(vm.shape, dtype=complex)
        np.add.at(self._shunts.T, loads.node, drawn.T)
        for k in following:
            self._shunts[:, unit_nodes[k]] -= s[:, k].conj() / vm[:, unit_nodes[k]] ** 2
        v = (vm * np.exp(1j * x[:, at.va]))[:, own.nodes]
        self._emf = v + own.behind * (s[:, own.units] / v).conj()
        self._before = self._flows(network)
        # Transformers' phase shifts are taken out. That leaves the flows symmetric, if they cancel round every loop.
        inner = self._emf * np.exp(-1j * unloaded_angles(network)[own.nodes])
        self.angles: Floats = np.angle(inner[:, own.first] / inner[:, own.second])  # of each pair, at rest
        self.inertia, self.damping = np.array([_rotor(point, k) for k in own.units[: own.moving]]).reshape(-1, 2).T

    def _flows(self, network: Network) -> Complexes:
        """At rest, entry (i, j) is the power that source i sends because of the voltage of j."""
        own, size = self.sources, len(network.nodes.names)
        y = np.tile(_admittance(network), (len(self._emf), 1, 1))
        y[:, np.arange(size), np.arange(size)] += self._shunts
        kept = np.array([*range(size, size + own.moving), *own.nodes[own.moving :]])
        gone = np.setdiff1d(np.arange(size), kept)
        try:
            through = np.linalg.solve(y[:, gone[:, None], gone], y[:, gone[:, None], kept])
        except np.linalg.LinAlgError as error:
            raise ModelError("the network cannot be reduced to its sources") from error
        reduced = y[:, kept[:, None], kept] - y[:, kept[:, None], gone] @ through
        return np.asarray(self._emf[:, :, None] * (reduced * self._emf[:, None, :]).conj(), dtype=np.complex128)

    @cached_property
    def strengths(self) -> Floats:
        """b of each pair, then g."""
        turn, first, second = np.exp(1j * self.angles), self.sources.first, self.sources.second
        there, back = self._before[:, first, second] / turn, self._before[:, second, first] * turn
        if np.abs(there - back).max(initial=0) > 1e-7 * np.abs(there).max(initial=0):
            raise ModelError("a phase shifter drives power round a loop, which no certificate here covers")
        return np.hstack([-there.imag, there.real])

    @cached_property
    def quickest(self) -> float:
        """A bound on the rates of the modes, in rad/s."""
        ties = np.abs(self._before[0] - np.diag(self._before[0].diagonal())).sum(axis=1)[: self.sources.moving]
        return float(np.maximum(np.sqrt(2 * ties / self.inertia), self.damping / self.inertia).max(initial=1.0))

    def motion(self, fault: Fault | None, seconds: float, start: Floats | None = None) -> Iterator[Floats]:
        """At equal steps, the last of which ends after `seconds`: how far each rotor has moved, and then its speed."""
        count, flows = self.sources.moving, self._flows(faulted(self.network, fault)) if fault else self._before
        shaft = self._before.sum(axis=2)[:, :count].real
        flows, fixed = flows[:, :count, :count], flows[:, :count, count:].sum(axis=2)

        def rates(state: Floats) -> Floats:
            turn, speed = np.exp(1j * state[:, :count]), state[:, count:]
            sent = (turn * ((flows @ turn.conj()[:, :, None])[:, :, 0] + fixed)).real
            return np.concatenate([speed, (shaft - sent - self.damping * speed) / self.inertia], axis=1)

        steps = max(10, math.ceil(seconds * self.quickest / STEP))
        state, h = np.zeros((len(shaft), 2 * count)) if start is None else start, seconds / steps
        for _ in range(steps):
            a = rates(state)
            b = rates(state + h / 2 * a)
            c = rates(state + h / 2 * b)
            state = state + h / 6 * (a + 2 * (b + c) + rates(state + h * c))
            yield state

    def cleared(self, fault: Fault) -> Floats:
        """The motion when the fault clears, in radians and rad/s."""
        return deque(self.motion(fault, fault.clearing_s), maxlen=1)[0]

    def states(self, motion: Floats) -> Floats:
        """A motion as states, in which an island's angles are relative to its first unit's."""
        count = self.sources.moving
        return np.concatenate([motion[..., :count] @ self.sources.angle_rates.T, motion[..., count:]], axis=-1)

    def gradients(self, values: Floats) -> Floats:
        """With respect to the operating point, of quantities that have one row for each of the points."""
        found = np.zeros((values.shape[1], self._size))
        found[:, self.varied] = (values[1:] - values[0]).T / NUDGE
        return found


def _rotor(point: OperatingPoint, k: int) -> tuple[float, float]:
    """M and D, for angles in radians."""
    model, w_nominal = point.network.units[k].forming, 2 * math.pi * point.network.frequency_hz
    own, droop = model.swing, 0.0 if model.rotating else 1 / float(point.x[layout(point.network).m][k])
    return ((own.inertia + own.droop_lag_s * droop) or LEAST_LAG_S * droop) / w_nominal, (
        own.damping + droop
    ) / w_nominal
