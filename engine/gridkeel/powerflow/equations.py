"""The steady-state equations of the network, written once for power flow, optimisation and dynamics."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from gridkeel.network.load_models import drawn
from gridkeel.network.model import Network, per_structure
from gridkeel.numerics.arrays import Complexes, Floats, Matrix
from gridkeel.numerics.symbolic import Compiled, Expr, Phasor, column, pick
from gridkeel.powerflow.operating_point import OperatingPoint, layout, load_parameters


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


class Steady:
    """A network's quantities in per unit, as expressions in the operating point `x` and the `loads`.

    `mismatch` is p, then q, at each node, and is zero in steady state. A branch's `current_` and `flow_` go into it at
    either end. A unit's terminal is behind its coupling.
    """

    def __init__(self, network: Network) -> None:
        at, branches, loads = layout(network), network.branches, network.loads
        size, count = len(network.nodes.names), len(loads.names)
        self.x = x = ca.SX.sym("x", at.size)
        self.loads = ca.SX.sym("loads", 2 * count)
        w, vm = x[at.w] if network.follows_frequency else 1.0, x[at.vm]
        self.v = v = Phasor.polar(vm, x[at.va])

        inner = v[branches.start] * Phasor.of(1 / branches.ratio)
        self.series_current = (inner - v[branches.end]) / impedance_at(Phasor.of(branches.z), w)
        into_pi = self.series_current + inner * admittance_at(Phasor.of(branches.shunt_start), w)
        self.current_start = into_pi * Phasor.of(1 / branches.ratio.conj())
        self.current_end = v[branches.end] * admittance_at(Phasor.of(branches.shunt_end), w) - self.series_current
        self.flow_start = v[branches.start] * self.current_start.conj()
        self.flow_end = v[branches.end] * self.current_end.conj()

        self.rated = rated = Phasor(pick(self.loads, range(count)), pick(self.loads, range(count, 2 * count)))
        vm2, is_impedance = pick(vm, loads.node) ** 2, column(loads.impedance)
        as_impedance = admittance_at(rated.conj(), w).conj() * vm2
        self.load_power = as_impedance * is_impedance + rated * (1 - is_impedance)
        drawing_its_power = admittance_at(rated.conj() * (1 / vm2), 1 / w)
        # At nominal frequency, and such that each load draws its power here.
        self.load_admittance = rated.conj() * is_impedance + drawing_its_power * (1 - is_impedance)

        at_nodes, lost = self.load_power.summed_at(loads.node, size), self.flow_start + self.flow_end
        if phases := network.phases:
            self.load_power, at_nodes = drawn(v, loads.node, rated, phases.shapes, size)
            self.conductor_current = v.mapped(phases.primitive(size))  # into each conductor of its elements
            lost = v * self.conductor_current.summed_at(phases.conductors, size).conj()
            at_nodes += lost
        self.losses = ca.sum1(lost.re)

        unit_nodes, s = [unit.node for unit in network.units], Phasor(x[at.p], x[at.q])
        self.unit_current = (s / v[unit_nodes]).conj()
        coupling = impedance_at(Phasor.of([unit.coupling for unit in network.units]), w)
        self.terminal_voltage = v[unit_nodes] + coupling * self.unit_current
        self.terminal_vm = ca.sqrt(self.terminal_voltage.abs2())
        self.terminal_power = s + coupling * self.unit_current.abs2()

        self.mismatch = (
            s.summed_at(unit_nodes, size)
            - at_nodes
            - admittance_at(Phasor.of(network.nodes.shunt), w).conj() * vm**2
            - self.flow_start.summed_at(branches.start, size)
            - self.flow_end.summed_at(branches.end, size)
        ).flat()


steady = per_structure(Steady)


def at_point(build: Callable[[Network], tuple[list[Expr], list[Expr]]]) -> Callable[[OperatingPoint], list[Any]]:
    """Turn a function that gives vectors and matrices in terms of `Steady` into one that gives their values at a point.

    They are compiled once for each structure.
    """
    compiled = per_structure(lambda network: Compiled([steady(network).x, steady(network).loads], *build(network)))
    return lambda point: compiled(point.network)(point.x, load_parameters(point.network))


_consumption = at_point(lambda network: ([steady(network).losses, steady(network).load_power.flat()], []))


def losses(point: OperatingPoint) -> float:
    """Active power lost in lines and transformers. Couplings lie behind the point where a unit's output counts."""
    return float(_consumption(point)[0][0])


def load_powers(point: OperatingPoint) -> Complexes:
    """The complex power that each load draws at this point, in per unit."""
    p, q = _consumption(point)[1].reshape(2, -1)
    return np.asarray(p + 1j * q, dtype=np.complex128)


@at_point
def _entering(network: Network) -> tuple[list[Expr], list[Expr]]:
    equations = steady(network)
    power, current = equations.flow_start, equations.current_start
    if phases := network.phases:
        current = equations.conductor_current
        power = equations.v[phases.conductors] * current.conj()
    return [power.flat(), current.abs2()], []


def entering(point: OperatingPoint) -> tuple[Complexes, Floats]:
    """The power and the current into each branch at its start or, if it is unbalanced, into each conductor."""
    power, squared = _entering(point)
    return power[: len(squared)] + 1j * power[len(squared) :], np.sqrt(squared)


def admittance(network: Network) -> Matrix:
    """The node admittance matrix of the lines and transformers. A balanced network's leaves out taps and charging."""
    size = len(network.nodes.names)
    if phases := network.phases:
        count = len(phases.conductors)
        gather = sparse.csc_array((np.ones(count), (phases.conductors, np.arange(count))), shape=(size, count))
        return sparse.csc_array(gather @ phases.primitive(size))
    across = incidence(network)
    return sparse.csc_array(across.T @ sparse.diags_array(1 / network.branches.z) @ across)


def incidence(network: Network) -> Matrix:
    """A row for each branch and a column for each node, with 1 at its start and -1 at its end."""
    lines, count = network.branches, len(network.branches.names)
    ends = (np.tile(np.arange(count), 2), np.append(lines.start, lines.end))
    return sparse.csc_array((np.repeat([1.0, -1.0], count), ends), shape=(count, len(network.nodes.names)))
