"""The steady-state equations of the network, written once for power flow, optimisation and dynamics."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from gridkeel.network.load_models import drawn
from gridkeel.network.model import Network, per_structure
from gridkeel.numerics.arrays import Complexes, Floats, Matrix
from gridkeel.numerics.symbolic import Compiled, Expr, Phasor, column, pick
from gridkeel.powerflow.operating_point import OperatingPoint, layout, load_parameters


@dataclass(frozen=True)
class Steady:
    """Expressions in the operating point `x` and the `loads`."""

    x: Expr
    loads: Expr
    v: Phasor  # at each node
    mismatch: Expr  # p, then q, at each node: zero in steady state
    series_current: Phasor  # through each branch's impedance
    current_start: Phasor  # into each branch, at its two ends
    current_end: Phasor
    flow_start: Phasor
    flow_end: Phasor
    load_admittance: Phasor  # at nominal frequency, such that each load draws its power here
    load_power: Phasor
    unit_current: Phasor
    terminal_voltage: Phasor  # of each unit, behind its coupling
    terminal_power: Phasor
    conductor_current: Phasor  # into each conductor of an unbalanced network's elements
    losses: Expr


def impedance_at(z: Phasor, w: Expr) -> Phasor:
    """A series impedance at frequency `w`: an inductor's reactance grows with it, a capacitor's shrinks."""
    return Phasor(z.re, ca.fmax(z.im, 0) * w + ca.fmin(z.im, 0) / w)


def admittance_at(y: Phasor, w: Expr) -> Phasor:
    """A shunt at frequency `w`: series R-L if it is inductive, parallel R-C if not."""
    if isinstance(w, float):
        return y
    inductive = y.im < 0
    # 1 / (r + jxw) for 1 / y = r + jx, in a form that stays finite as the shunt vanishes.
    shrink = y.abs2() / (y.re**2 + (y.im * w) ** 2 + 1e-60)
    return Phasor(y.re * (1 + inductive * (shrink - 1)), y.im * w * (1 + inductive * (shrink - 1)))


def nominal_admittance(s: Complexes, vm: Floats, w: float) -> Complexes:
    """The inverse of `admittance_at`, in numbers: the shunts that draw `s` at this voltage and frequency."""
    y = s.conj() / vm**2
    shrink = np.where(y.imag < 0, np.abs(y) ** 2 / (y.real**2 + (y.imag / w) ** 2 + 1e-60), 1.0)
    return np.asarray((y.real + 1j * y.imag / w) * shrink, dtype=np.complex128)


@per_structure
def steady(network: Network) -> Steady:
    at, branches, loads = layout(network), network.branches, network.loads
    size, load_count = len(network.nodes.names), len(loads.names)
    x, parameters = ca.SX.sym("x", at.size), ca.SX.sym("loads", 2 * load_count)
    w = x[at.w] if network.follows_frequency else 1.0
    vm = x[at.vm]
    v = Phasor.polar(vm, x[at.va])

    inner = v[branches.start] * Phasor.of(1 / branches.ratio)
    series = (inner - v[branches.end]) / impedance_at(Phasor.of(branches.z), w)
    into_pi = series + inner * admittance_at(Phasor.of(branches.shunt_start), w)
    current_start = into_pi * Phasor.of(1 / branches.ratio.conj())
    current_end = v[branches.end] * admittance_at(Phasor.of(branches.shunt_end), w) - series
    flow_start, flow_end = v[branches.start] * current_start.conj(), v[branches.end] * current_end.conj()

    rated = Phasor(pick(parameters, range(load_count)), pick(parameters, range(load_count, 2 * load_count)))
    vm2, is_impedance = pick(vm, loads.node) ** 2, column(loads.impedance)
    as_impedance = admittance_at(rated.conj(), w).conj() * vm2
    load_power = as_impedance * is_impedance + rated * (1 - is_impedance)
    drawing_its_power = admittance_at(rated.conj() * (1 / vm2), 1 / w)
    load_admittance = rated.conj() * is_impedance + drawing_its_power * (1 - is_impedance)

    at_nodes, conductor_current, lost = (
        load_power.summed_at(loads.node, size),
        Phasor.join([]),
        (flow_start + flow_end).re,
    )
    if phases := network.phases:
        load_power, at_nodes = drawn(v, loads.node, rated, phases.shapes, size)
        conductor_current = v.mapped(phases.primitive(size))
        into_elements = v * conductor_current.summed_at(phases.conductors, size).conj()
        at_nodes, lost = at_nodes + into_elements, into_elements.re

    unit_nodes = [unit.node for unit in network.units]
    s = Phasor(x[at.p], x[at.q])
    current = (s / v[unit_nodes]).conj()
    coupling = impedance_at(Phasor.of([unit.coupling for unit in network.units]), w)

    mismatch = (
        s.summed_at(unit_nodes, size)
        - at_nodes
        - admittance_at(Phasor.of(network.nodes.shunt), w).conj() * vm**2
        - flow_start.summed_at(branches.start, size)
        - flow_end.summed_at(branches.end, size)
    )
    return Steady(
        x=x,
        loads=parameters,
        v=v,
        mismatch=mismatch.flat(),
        series_current=series,
        current_start=current_start,
        current_end=current_end,
        flow_start=flow_start,
        flow_end=flow_end,
        load_admittance=load_admittance,
        load_power=load_power,
        unit_current=current,
        terminal_voltage=v[unit_nodes] + coupling * current,
        terminal_power=s + coupling * current.abs2(),
        conductor_current=conductor_current,
        losses=ca.sum1(lost),
    )


@per_structure
def _consumption(network: Network) -> Compiled:
    equations = steady(network)
    return Compiled([equations.x, equations.loads], [equations.losses, equations.load_power.flat()])


def losses(point: OperatingPoint) -> float:
    """Active power lost in lines and transformers. Couplings lie behind the point where a unit's output counts."""
    return float(_consumption(point.network)(point.x, load_parameters(point.network))[0][0])


def load_powers(point: OperatingPoint) -> Complexes:
    p, q = _consumption(point.network)(point.x, load_parameters(point.network))[1].reshape(2, -1)
    return np.asarray(p + 1j * q, dtype=np.complex128)


@per_structure
def _entering(network: Network) -> Compiled:
    equations = steady(network)
    power, current = equations.flow_start, equations.current_start
    if phases := network.phases:
        current = equations.conductor_current
        power = equations.v[phases.conductors] * current.conj()
    return Compiled([equations.x, equations.loads], [power.flat(), current.abs2()])


def entering(point: OperatingPoint) -> tuple[Complexes, Floats]:
    """The power and the current into each branch at its start or, if it is unbalanced, into each conductor."""
    power, squared = _entering(point.network)(point.x, load_parameters(point.network))
    return power[: len(squared)] + 1j * power[len(squared) :], np.sqrt(squared)


def admittance(network: Network) -> Matrix:
    """The node admittance matrix of the lines and transformers. A balanced network's leaves out taps and charging."""
    size = len(network.nodes.names)
    if phases := network.phases:
        count = len(phases.conductors)
        gather = sparse.csc_array((np.ones(count), (phases.conductors, np.arange(count))), shape=(size, count))
        return sparse.csc_array(gather @ phases.primitive(size))
    lines = network.branches
    ends = (np.tile(np.arange(len(lines.z)), 2), np.append(lines.start, lines.end))
    across = sparse.csc_array((np.repeat([1.0, -1.0], len(lines.z)), ends), shape=(len(lines.z), size))
    return sparse.csc_array(across.T @ sparse.diags_array(1 / lines.z) @ across)
