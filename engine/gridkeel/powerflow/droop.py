"""What a grid-forming unit holds in steady state, be it an inverter or a machine.

A machine's setpoints are an operating point at its terminal. From them its controller works out the reference that
holds that point, as a simulator does when it initialises an exciter.
"""

from dataclasses import dataclass

import casadi as ca

from gridkeel.network.machines import Exciter, Machine
from gridkeel.network.model import Unit
from gridkeel.numerics.symbolic import Expr, Phasor


@dataclass(frozen=True)
class Rotor:
    """At rest. In the rotor's frame a phasor is q - jd."""

    load_angle: Expr  # ahead of the terminal voltage
    emf: Phasor  # behind the transient reactances
    field: Expr


def rotor_at(machine: Machine, p: Expr, q: Expr, vm: Expr) -> Rotor:
    current = Phasor(p / vm, -q / vm)
    on_q_axis = Phasor(vm, 0) + current * Phasor(machine.r, machine.xq)
    size = ca.sqrt(on_q_axis.abs2())
    own = current * on_q_axis.conj() * (1 / size)
    field = size - (machine.xd - machine.xq) * own.im
    emf = Phasor(field + (machine.xd - machine.xd1) * own.im, -(machine.xq - machine.xq1) * own.re)
    return Rotor(on_q_axis.angle(), emf, field)


def regulator_output(exciter: Exciter, field: Expr) -> Expr:
    """The one that holds this field voltage."""
    a, b = exciter.saturation.a, exciter.saturation.b
    lost = b * ca.fmax(field - a, 0) ** 2 if exciter.saturation.quadratic else a * field * ca.exp(b * field)
    return exciter.ke * field + lost


def voltage_reference(unit: Unit, p: Expr, q: Expr, vm: Expr, n: Expr) -> Expr:
    """In steady state this is the same for the unit's output as for its setpoints."""
    if (machine := unit.machine) is None:
        return vm + n * q
    field = rotor_at(machine, p, q, vm).field
    return vm + n * q + regulator_output(machine.exciter, field) / machine.exciter.ka if machine.exciter else field


def frequency_response(unit: Unit, m: Expr) -> Expr:
    """The power that it adds for each per unit that the frequency falls."""
    if (machine := unit.machine) is None:
        return 1 / m
    return machine.damping + (1 / m if machine.governor else 0)


def same_reference(unit: Unit, p_set: Expr, p: Expr, q: Expr, vm: Expr, n: Expr) -> tuple[Expr, Expr]:
    """The q and v setpoints, near this output, that give its voltage reference together with `p_set`."""
    if unit.machine is None:
        return q, vm
    symbols = ca.SX.sym("setpoints", 4)
    value = voltage_reference(unit, *ca.vertsplit(symbols))
    evaluate = ca.Function("reference", [symbols], [value, ca.gradient(value, symbols)[1:3]])
    wanted, found = voltage_reference(unit, p, q, vm, n), ca.vertcat(q, vm)
    for _ in range(4):  # Newton steps of least length
        reached, slope = evaluate(ca.vertcat(p_set, found, n))
        found = found + slope * (wanted - reached) / ca.sumsqr(slope)
    return found[0], found[1]
