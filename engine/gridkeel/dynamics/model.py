"""Units and circuit assembled into one model: states' = rates(states, unknowns), 0 = balance(states, unknowns)."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from gridkeel.dynamics import Detail
from gridkeel.dynamics.circuit import GROUND, RESISTIVE, Circuit, Form, Series, Shunt, forms_of
from gridkeel.errors import ModelError, quoted
from gridkeel.network.model import Control, Network, per_structure
from gridkeel.numerics.arrays import Bools
from gridkeel.numerics.symbolic import Expr, Phasor, stack
from gridkeel.powerflow.equations import admittance_at, steady
from gridkeel.powerflow.operating_point import layout
from gridkeel.powerflow.setpoints import QUANTITIES, setpoints_expression
from gridkeel.units.equations import AtRest, Command, Context, CurrentSource, States, VoltageSource
from gridkeel.units.following_inverter import TYPICAL
from gridkeel.units.interface import FollowingModel, FormingModel


@dataclass(frozen=True)
class Model:
    """Symbols and expressions. The frame turns with the grid connection, or else with the first grid-forming unit."""

    names: tuple[str, ...]
    owners: tuple[int | None, ...]
    states: Expr
    unknowns: Expr  # the node voltages that are not states, then the units' algebraic variables
    inputs: Expr  # the flattened setpoints, then the loads' conductances and susceptances at nominal frequency
    rates: Expr
    balance: Expr
    at_rest: tuple[Expr, Expr, Expr]  # states, unknowns and inputs, in terms of the operating point and the loads
    v: Phasor
    unit_power: Phasor
    unit_w: Expr
    unit_angle: Expr  # of each source's inner voltage, against the frame; zero for a grid-following unit
    load_power: Phasor
    frame_angle: Expr
    continuous: dict[str, tuple[Expr, Expr]]

    def dae(self) -> dict[str, Expr]:
        """For CasADi's integrators, from time 0 to 1. The last parameter is how many seconds that stands for.

        They need a state, so a model that has none, as a feeder with no inverter, gets a spare one that stays zero.
        """
        length, spare = ca.SX.sym("length"), [] if self.states.numel() else [ca.SX.sym("spare")]
        variables = {"x": stack([self.states, *spare]), "z": self.unknowns, "p": stack([self.inputs, length])}
        return variables | {"ode": stack([self.rates, *spare]) * length, "alg": self.balance}


def load_forms(network: Network, detail: Detail) -> tuple[int, ...]:
    """How each load enters the circuit. It is part of the model's structure, so a change means a new model."""
    if detail == "reduced":
        return tuple(
            np.where(network.constant_power_loads & ~network.loads.impedance, Form.POWER, Form.STATIC).tolist()
        )
    generating = network.loads.s.real < 0
    _refuse(network, generating & network.loads.impedance, f"the {detail} model cannot represent as an impedance")
    return tuple(np.where(generating, Form.SOURCE, forms_of(network.loads.s.conj())).tolist())


def _refuse(network: Network, loads: Bools, why: str) -> None:
    if loads.any():
        name = quoted(network.loads.names[int(np.argmax(loads))])
        raise ModelError(f"load {name} generates power, which {why}: describe it as a grid-following inverter")


def model(network: Network, detail: Detail) -> Model:
    """For simulation, in which each load's input is an admittance."""
    forms = load_forms(network, detail)
    _refuse(network, np.array(forms) == Form.SOURCE, f"a simulation of the {detail} model cannot represent")
    return assemble(network, detail, forms, False)


@per_structure
def assemble(network: Network, detail: Detail, forms: tuple[int, ...], small: bool) -> Model:
    """For `small` signals, limiters are left out, and so is the common speed of a network that drifts."""
    return _Assembly(network, detail, forms, small).finish()


class _Assembly:
    def __init__(self, network: Network, detail: Detail, forms: tuple[int, ...], small: bool) -> None:
        self.small = small
        self.network, self.detail, self.forms, self.steady = network, detail, forms, steady(network)
        self.states, self.w_nominal = States(), 2 * np.pi * network.frequency_hz
        self.w_at_rest = self.steady.x[layout(network).w]
        self.setpoints = ca.SX.sym("setpoints", len(QUANTITIES) * len(network.units))
        self.load_y = Phasor.symbol("y", len(forms))
        # Turns a phasor of the power flow into the model's frame.
        self.to_frame = Phasor(1, 0)
        if network.islanded:
            first = network.references[0]
            self.to_frame = Phasor.polar(1, -network.units[first].forming.angle(self.terminal(first)))
        self.v_at_rest = self.steady.v * self.to_frame

        self.forming: dict[int, VoltageSource] = {}
        self.following: dict[int, CurrentSource] = {}
        self.series: list[Series] = []  # couplings first, in the order of `forming`
        self.shunts: list[Shunt] = []
        self.load_series: dict[int, int] = {}
        self.generating: dict[int, CurrentSource] = {}  # by load
        for k in range(len(network.units)):
            self.add_unit(k)
        self.add_branches()
        self.add_loads()

    def command(self, k: int) -> Command:
        return Command(*ca.vertsplit(self.setpoints[k :: len(self.network.units)]))

    def has_state(self, name: str, z: complex) -> bool:
        if self.detail == "reduced":
            return False
        if z.imag < 0 or z.real < 0:
            raise ModelError(f'{quoted(name)} has a negative resistance or reactance: only model = "reduced" fits it')
        return z.imag > RESISTIVE * z.real

    def terminal(self, k: int) -> AtRest:
        voltage, current = self.steady.terminal_voltage[k], self.steady.unit_current[k]
        return AtRest(voltage * self.to_frame, current * self.to_frame, self.w_at_rest)

    def add_unit(self, k: int) -> None:
        unit, is_frame = self.network.units[k], self.network.islanded and k in self.network.references
        context = Context(
            *(self.states, unit.name, k, self.command(k), self.terminal(k), self.w_nominal),
            full=self.detail == "full",
            limited=not self.small,
            is_frame=is_frame,
            fixed_speed=is_frame and self.small and self.network.drifts,
        )
        if isinstance(unit.dynamics, FollowingModel):
            self.following[k] = unit.dynamics.equations(context)
        elif isinstance(unit.dynamics, FormingModel):
            source = self.forming[k] = unit.dynamics.equations(context)
            z = unit.coupling + source.impedance
            parts = Phasor.of(z), context.rest.current, self.has_state(unit.name, z)
            self.series.append(Series(unit.name, GROUND, unit.node, *parts, 1, source.voltage, source.saliency))
        elif unit.control is not Control.STIFF:
            raise ModelError(f"unit {quoted(unit.name)} has no dynamic data: give it a `control` in the site file")

    def add_branches(self) -> None:
        branches, currents = self.network.branches, self.steady.series_current * self.to_frame
        for k, name in enumerate(branches.names):
            start, end, z, ratio = int(branches.start[k]), int(branches.end[k]), branches.z[k], branches.ratio[k]
            inductive = self.has_state(name, z)
            if ratio != 1 and not inductive and self.detail != "reduced":
                raise ModelError(f'transformer {quoted(name)} has no reactance: only model = "reduced" fits it')
            self.series.append(Series(f"line {name}", start, end, Phasor.of(z), currents[k], inductive, ratio))
            self.add_fixed_shunt(f"line {name}.from", start, branches.shunt_start[k] / abs(ratio) ** 2)
            self.add_fixed_shunt(f"line {name}.to", end, branches.shunt_end[k])
        for node, name in enumerate(self.network.nodes.names):
            self.add_fixed_shunt(f"bus {name}", node, self.network.nodes.shunt[node])

    def add_fixed_shunt(self, name: str, node: int, y: complex) -> None:
        if y:
            form = Form.STATIC if self.detail == "reduced" else forms_of(np.array([y]))[0]
            self.add_shunt(name, node, form, Phasor.of(y), Phasor.of(y))

    def add_loads(self) -> None:
        loads = self.network.loads
        for k, form in enumerate(self.forms):
            node, y = int(loads.node[k]), self.steady.load_admittance[k]
            if form == Form.SOURCE:
                v, command = self.v_at_rest[node], Command(-self.load_y[k].re, self.load_y[k].im)
                rest = AtRest(v, v * admittance_at(y, self.w_at_rest) * -1, self.w_at_rest)
                context = Context(self.states, loads.names[k], None, command, rest, self.w_nominal)
                self.generating[k] = TYPICAL.equations(context)
                continue
            if form == Form.INDUCTIVE:
                self.load_series[k] = len(self.series)
            self.add_shunt(loads.names[k], node, form, self.load_y[k], y)

    def load_input(self, k: int) -> Phasor:
        """At rest: the admittance, or for a load that generates or holds its power, the conjugate of that power."""
        y: Phasor = self.steady.load_admittance[k]
        if self.forms[k] not in (Form.SOURCE, Form.POWER):
            return y
        w = self.w_at_rest if self.network.follows_frequency else 1.0
        power: Phasor = admittance_at(y, w) * self.steady.v[int(self.network.loads.node[k])].abs2()
        return power

    def add_shunt(self, name: str, node: int, form: int, y: Phasor, y_at_rest: Phasor) -> None:
        if form == Form.INDUCTIVE:
            current = self.v_at_rest[node] * admittance_at(y_at_rest, self.w_at_rest)
            self.series.append(Series(name, node, GROUND, y.inverse(), current, inductive=True))
        elif form != Form.ABSENT:
            self.shunts.append(Shunt(node, y, form))

    def finish(self) -> Model:
        network, units = self.network, self.network.units
        w_frame = self.forming[network.references[0]].w if network.islanded else 1.0
        w_circuit = 1.0 if self.detail == "reduced" else w_frame
        stiff = network.units_with(Control.STIFF)
        sources = [(units[k].node, inverter) for k, inverter in self.following.items()]
        sources += [(int(network.loads.node[k]), inverter) for k, inverter in self.generating.items()]
        circuit = Circuit(
            self.states,
            network.nodes.names,
            {units[k].node: Phasor.polar(self.command(k).v, units[k].angle) for k in stiff},
            self.v_at_rest,
            self.series,
            self.shunts,
            sources,
            w_circuit,
            self.w_nominal,
        )
        currents = dict(zip(self.forming, circuit.currents, strict=False))
        first = network.references[0]
        drift = self.forming[first].acceleration(currents[first]) if self.small and network.drifts else 0
        for k, source in self.forming.items():
            source.drive(currents[k], circuit.v[units[k].node], drift)
            if k != first:
                self.states.evolve(source.angle, self.w_nominal * (source.w - w_frame))
        balance = circuit.close([own.drive(circuit.v[node], w_frame, drift) for node, own in sources])
        currents |= {k: inverter.current for k, inverter in self.following.items()}
        currents |= {k: circuit.surplus[units[k].node] * -1 for k in stiff}
        speeds = {k: source.w for k, source in (self.forming | self.following).items()}
        load_v = circuit.v[network.loads.node]
        load_currents = [
            circuit.currents[self.load_series[k]]
            if k in self.load_series
            else Shunt(GROUND, self.load_y[k], form).current(load_v[k], w_circuit)
            for k, form in enumerate(self.forms)
        ]
        angles = {k: source.angle for k, source in self.forming.items()} | {k: units[k].angle for k in stiff}
        states = [state for state in self.states.declared.values() if not state.algebraic]
        algebraic, everyone = [state for state in self.states.declared.values() if state.algebraic], range(len(units))
        loads_at_rest = Phasor.join([self.load_input(k) for k in range(len(self.forms))])
        return Model(
            names=tuple(state.name for state in states),
            owners=tuple(state.owner for state in states),
            states=stack([state.symbol for state in states]),
            unknowns=stack([circuit.unknowns.flat(), *(own.symbol for own in algebraic)]),
            inputs=stack([self.setpoints, self.load_y.flat()]),
            rates=stack([state.rate for state in states]),
            balance=stack([balance, *(own.rate for own in algebraic)]),
            at_rest=(
                stack([state.at_rest for state in states]),
                stack([circuit.unknowns_at_rest.flat(), *(own.at_rest for own in algebraic)]),
                stack([setpoints_expression(network), loads_at_rest.flat()]),
            ),
            frame_angle=self.states.frame_angle,
            continuous=self.states.continuous,
            v=circuit.v,
            unit_power=circuit.v[[unit.node for unit in units]] * Phasor.join([currents[k] for k in everyone]).conj(),
            unit_w=stack([speeds.get(k, 1.0) for k in everyone]),
            unit_angle=stack([angles.get(k, 0.0) for k in everyone]),
            load_power=load_v * Phasor.join(load_currents).conj(),
        )
