"""The nonlinear model in time, through switching events."""

from collections.abc import Mapping
from dataclasses import dataclass

import casadi as ca
import numpy as np

from gridkeel.dynamics import Detail
from gridkeel.dynamics.integrator import Integrator
from gridkeel.dynamics.model import model
from gridkeel.errors import NoEquilibriumError
from gridkeel.network.model import Control, Network
from gridkeel.network.topology import Island, Outage, islands
from gridkeel.numerics.arrays import Complexes, Floats, dense
from gridkeel.numerics.symbolic import Compiled, stack
from gridkeel.powerflow.equations import nominal_admittance, steady
from gridkeel.powerflow.newton import flat_start, settle
from gridkeel.powerflow.operating_point import OperatingPoint, load_parameters
from gridkeel.powerflow.setpoints import Setpoints

LOAD_RECOVERY_S = 1.0
SMALLEST_LOAD = 1e-6  # of its rating: a load keeps its place in the circuit when it is switched off


@dataclass(frozen=True)
class Sample:
    """The plant at an instant. Powers are at the nodes; what is dark or out reads zero."""

    v: Complexes  # against a frame that turns at nominal frequency
    unit_power: Complexes
    unit_w: Floats
    load_power: Complexes
    unit_angle: Floats  # of each source's inner voltage, against its island's reference

    @property
    def vm(self) -> Floats:
        """Each node's voltage, in per unit."""
        return np.abs(self.v)

    @staticmethod
    def dark(network: Network) -> "Sample":
        """The sample of a blackout, in which everything reads zero."""
        nodes, units, loads = len(network.nodes.names), len(network.units), len(network.loads.names)
        v, unit_power, load_power = (np.zeros(size, complex) for size in (nodes, units, loads))
        return Sample(v, unit_power, np.zeros(units), load_power, np.zeros(units))


def _complex(flat: Floats) -> Complexes:
    return np.asarray(flat[: len(flat) // 2] + 1j * flat[len(flat) // 2 :], dtype=np.complex128)


class _IslandRun:
    """One island, from rest at `point` except for the states `inherited`, under which it had the voltages `v`."""

    def __init__(
        self, island: Island, point: OperatingPoint, detail: Detail, inherited: Mapping[str, float], v: Complexes
    ) -> None:
        self.island, network = island, island.network
        equations, system = steady(network), model(network, detail)
        at_rest = Compiled([equations.x, equations.loads], system.at_rest)
        self._states, self._unknowns, self._inputs = at_rest(point.x, load_parameters(network))
        self._integrator, self._names = Integrator(system), list(system.continuous)
        unit_power, load_power = system.unit_power.flat(), system.load_power.flat()
        outputs = [system.v.flat(), unit_power, system.unit_w, load_power, system.unit_angle]
        self._outputs = Compiled([system.states, system.unknowns, system.inputs], outputs)
        values, inertias = (stack([pair[k] for pair in system.continuous.values()]) for k in (0, 1))
        arguments = [system.states, system.inputs, system.frame_angle]
        self._continuous = Compiled(arguments, [values, inertias], [ca.jacobian(values, system.states)])
        reference = network.units[network.references[0]].name
        # A unit that has just started is in phase with the bus that it found live.
        live = int(np.argmax(np.abs(v)))
        here = _complex(self._outputs(self._states, self._unknowns, self._inputs)[0])[live]
        found = float(np.angle(v[live] / here)) if v[live] else 0.0
        self.frame = inherited.get(f"{reference}.angle", found) if network.islanded else 0.0
        if inherited:
            self._inherit(inherited)

    def continuous(self) -> dict[str, float]:
        values = self._continuous(self._states, self._inputs, np.array([self.frame]))[0]
        return dict(zip(self._names, values.tolist(), strict=True))

    def _inherit(self, inherited: Mapping[str, float]) -> None:
        values, inertias, slope = self._continuous(self._states, self._inputs, np.array([self.frame]))
        jump = np.array([inherited.get(name, value) for name, value in zip(self._names, values, strict=True)]) - values
        weight = np.sqrt(inertias)
        self._states = self._states + np.linalg.lstsq(dense(slope) * weight[:, None], jump * weight)[0]

    def step(self, inputs: Floats, seconds: float) -> Sample:
        self._inputs, network = inputs, self.island.network
        before = self._outputs(self._states, self._unknowns, inputs)[2]
        if seconds:
            self._states, self._unknowns = self._integrator.advance(self._states, self._unknowns, inputs, seconds)
        v, unit_power, unit_w, load_power, angle = self._outputs(self._states, self._unknowns, inputs)
        self.frame += np.pi * network.frequency_hz * (before + unit_w - 2)[network.references[0]] * seconds
        return Sample(_complex(v) * np.exp(1j * self.frame), _complex(unit_power), unit_w, _complex(load_power), angle)


class Simulation:
    """Starts at rest under `setpoints`. Change them and `load_level` between steps, and the rest with `switch`.

    A constant-power load is an impedance that recovers its power over about a second. That agrees with the linear
    model, in which every load is an impedance, and with the power flow. Beside machines, the reduced model holds
    its power throughout.
    """

    def __init__(self, network: Network, setpoints: Setpoints, detail: Detail) -> None:
        self.network, self.outage, self._detail = network, Outage(), detail
        self.setpoints, self.time = setpoints.copy(), 0.0
        self.load_level: Floats = np.ones(len(network.loads.names))  # each load over its rating
        self._admittance: Complexes = network.loads.s.conj()  # of each load at its rating
        self._runs = []
        for island in islands(network, self.outage):
            point = settle(island.network, setpoints[:, island.units])
            self._runs.append(_IslandRun(island, point, detail, {}, np.zeros(len(island.nodes), complex)))
            self._recover(island, point.vm, point.w, np.inf)
        self.sample = self.step(0.0)

    def switch(self, outage: Outage, network: Network | None = None, *, in_phase: bool = True) -> None:
        """Carry on with these units out and lines open, and with the loads and shunts of `network`."""
        if in_phase:
            self._synchronise(outage)
        inherited = {name: value for run in self._runs for name, value in run.continuous().items()}
        if network is not None:
            old, self.network = self.network.loads.s, network
            recovered = np.divide(np.abs(self._admittance), np.abs(old), out=np.ones(len(old)), where=old != 0)
            self._admittance = network.loads.s.conj() * recovered
        self.outage, self._runs = outage, []
        for island in islands(self.network, outage):
            setpoints = self.setpoints[:, island.units]
            try:
                point = settle(island.network, setpoints)
            except NoEquilibriumError:  # it will collapse, which is for the simulation to show
                point = OperatingPoint(island.network, flat_start(island.network, setpoints))
            self._runs.append(_IslandRun(island, point, self._detail, inherited, self.sample.v[island.nodes]))

    def _synchronise(self, outage: Outage) -> None:
        """An ideal synchroniser: an island is turned into phase with what it is about to be joined to."""
        network, v, lines = self.network, self.sample.v, self.network.branches
        home = {node: run for run in self._runs for node in run.island.nodes.tolist()}

        def turn(node: int, angle: float) -> bool:
            if free := node in home and home[node].island.network.islanded:
                gap = angle - np.angle(v[node])
                home[node].frame += gap
                v[home[node].island.nodes] *= np.exp(1j * gap)
            return free

        for unit in (network.units[k] for k in network.units_with(Control.STIFF)):
            if unit.name in self.outage.units - outage.units:
                turn(unit.node, unit.angle)
        for k in map(lines.names.index, sorted(self.outage.lines - outage.lines)):
            start, end, shift = int(lines.start[k]), int(lines.end[k]), np.angle(lines.ratio[k])
            apart = start in home and end in home and home[start] is not home[end]
            if apart and not turn(end, np.angle(v[start]) - shift):
                turn(start, np.angle(v[end]) + shift)

    def step(self, seconds: float) -> Sample:
        """Raises `ModelError` if the solution runs away."""
        sample, admittance = Sample.dark(self.network), self._admittance * np.maximum(self.load_level, SMALLEST_LOAD)
        for run in self._runs:
            island, y = run.island, admittance[run.island.loads]
            part = run.step(np.concatenate([self.setpoints[:, island.units].ravel(), y.real, y.imag]), seconds)
            sample.v[island.nodes], sample.load_power[island.loads] = part.v, part.load_power
            sample.unit_power[island.units], sample.unit_w[island.units] = part.unit_power, part.unit_w
            sample.unit_angle[island.units] = part.unit_angle
            self._recover(island, part.vm, part.unit_w[island.network.references[0]], seconds)
        self.time, self.sample = self.time + seconds, sample
        return sample

    def _recover(self, island: Island, vm: Floats, w: float, seconds: float) -> None:
        """Move each constant-power load's admittance towards the one that draws its power here."""
        if self.network.constant_power_loads and self._detail == "reduced":
            return
        loads, w = island.network.loads, w if self.network.follows_frequency else 1.0
        gap = nominal_admittance(loads.s, np.maximum(vm[loads.node], 0.5), w) - self._admittance[island.loads]
        self._admittance[island.loads] += ~loads.impedance * gap * -np.expm1(-seconds / LOAD_RECOVERY_S)
