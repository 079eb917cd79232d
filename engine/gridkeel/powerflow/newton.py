"""AC power flow: the equilibrium that the local controllers settle at, with free frequency on an island."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from gridkeel.errors import NoEquilibriumError, quoted
from gridkeel.network.model import Control, Network, per_structure
from gridkeel.numerics.arrays import Complexes, Floats, factor, solve_complex
from gridkeel.numerics.symbolic import Compiled, Expr, Phasor, stack
from gridkeel.powerflow.equations import admittance, incidence, steady
from gridkeel.powerflow.operating_point import OperatingPoint, layout, load_parameters
from gridkeel.powerflow.setpoints import QUANTITIES, M, N, P, Q, Setpoints, V

TOLERANCE = 1e-10
ROUNDING_FLOOR = 1e-8
MAX_ITERATIONS = 40
SHORTEST_STEP = 1e-3


def control_laws(network: Network) -> tuple[Expr, list[tuple[Expr, Expr]]]:
    """The flattened setpoints as symbols, and for each unit two expressions that are zero when it obeys them."""
    equations, at, count = steady(network), layout(network), len(network.units)
    x = equations.x
    symbols = ca.SX.sym("setpoints", len(QUANTITIES) * count)
    power, voltage = equations.terminal_power, equations.terminal_vm
    laws = []
    for k, unit in enumerate(network.units):
        p_error, q_error = power.re[k] - symbols[P * count + k], power.im[k] - symbols[Q * count + k]
        v_error = voltage[k] - symbols[V * count + k]
        match unit.control:
            case Control.FORMING:
                own, model, w, n = symbols[k::count], unit.forming, x[at.w], x[at.n][k]
                p_error = model.power_reference(power.re[k], voltage[k]) - model.power_reference(own[P], own[V])
                p_error += (w - 1) * model.frequency_response(x[at.m][k])
                reached = model.voltage_reference(power.re[k], power.im[k], voltage[k], n)
                v_error = reached - model.voltage_reference(own[P], own[Q], own[V], n)
                laws.append((w - 1 if network.drifts and k in network.references else p_error, v_error))
            case Control.FOLLOWING | Control.CURVES:
                laws.append((p_error, q_error))
            case Control.VOLTAGE:
                laws.append((p_error, v_error))
            case Control.STIFF | Control.SLACK:
                laws.append((x[at.va][unit.node] - unit.angle, v_error))
    return symbols, laws


def equilibrium_equations(network: Network) -> tuple[Expr, Expr]:
    """The flattened setpoints as symbols, and the square system that is zero at their equilibrium."""
    equations, at, (symbols, laws) = steady(network), layout(network), control_laws(network)
    frame = equations.x[at.va][network.reference_nodes[0]] if network.islanded else equations.x[at.w] - 1
    balance = equations.mismatch
    if network.phases:  # in currents: an error in powers swamps the little that ties a delta network to ground
        balance = (Phasor(*ca.vertsplit(balance, len(network.nodes.names))) / equations.v).flat()
    return symbols, stack([balance, *(law for pair in laws for law in pair), frame])


@per_structure
def _compiled(network: Network) -> Compiled:
    equations = steady(network)
    symbols, residual = equilibrium_equations(network)
    unknowns = equations.x[: layout(network).w.stop]
    return Compiled([equations.x, equations.loads, symbols], [residual], [ca.jacobian(residual, unknowns)])


def newton(
    evaluate: Callable[[Floats], list[Any]], start: Floats, unknowns: Any, iterations: int = MAX_ITERATIONS
) -> tuple[Floats, Floats]:
    """Damped Newton on `start[unknowns]`. Returns the last point and its residual, converged or not."""
    x = start
    residual, jacobian = evaluate(x)
    for _ in range(iterations):
        if not np.inf > np.abs(residual).max() > TOLERANCE:
            break
        try:
            step = factor(jacobian)(residual)
        except np.linalg.LinAlgError:
            break
        length, size = 1.0, residual @ residual
        while length >= SHORTEST_STEP:
            trial = x.copy()
            trial[unknowns] -= length * step
            outcome = evaluate(trial)
            if outcome[0] @ outcome[0] < size:
                break
            length /= 2
        else:
            break
        x, (residual, jacobian) = trial, outcome
    return x, residual


def converged(network: Network, residual: Floats) -> bool:
    """Very short lines magnify rounding error, which can put TOLERANCE out of reach."""
    return bool(np.abs(residual).max() <= _rounding_floor(network))


@per_structure
def _rounding_floor(network: Network) -> float:
    stiffest = np.abs(admittance(network).data).max(initial=1.0)
    return max(ROUNDING_FLOOR, float((10 if network.phases else 2) * np.finfo(float).eps * stiffest))


@per_structure
def _unloaded_voltages(network: Network) -> Complexes:
    """Of an unbalanced network, whose taps and delta windings put them anywhere."""
    v, y, free = np.zeros(len(network.nodes.names), dtype=complex), admittance(network), network.free_nodes
    for unit in (network.units[k] for k in network.references):
        v[unit.node] = unit.v_set * np.exp(1j * unit.angle)
    with suppress(np.linalg.LinAlgError):  # a phase with no supply stays at zero, and has no steady state
        v[free] = solve_complex(y[free][:, free], -(y @ v)[free])
    return v


@per_structure
def unloaded_angles(network: Network) -> Floats:
    """The angles that the references and the transformers' phase shifts give when no power is drawn."""
    branches, angles = network.branches, np.zeros(len(network.nodes.names))
    angles[network.reference_nodes] = [network.units[k].angle for k in network.references]
    free, shift = network.free_nodes, np.angle(branches.ratio)
    if len(free) and (angles.any() or shift.any()):
        across = incidence(network)
        weighted = across[:, free].T @ sparse.diags_array(1 / np.abs(branches.z))
        angles[free] = factor(weighted @ across[:, free])(weighted @ (shift - across @ angles))
    return angles


def flat_start(network: Network, setpoints: Setpoints) -> Floats:
    """A first guess at the operating point: the voltages at no load, and each unit at its setpoints."""
    at = layout(network)
    x = np.zeros(at.size)
    x[at.vm], x[at.w] = 1.0, 1.0
    if network.phases:
        x[at.vm], x[at.va] = np.abs(_unloaded_voltages(network)), np.angle(_unloaded_voltages(network))
    else:
        x[at.va] = unloaded_angles(network)
    regulating = network.units_with(Control.STIFF, Control.SLACK, Control.VOLTAGE)
    regulating += [k for k, unit in enumerate(network.units) if unit.rotating]
    x[at.vm][[network.units[k].node for k in regulating]] = setpoints[V, regulating]
    x[at.p], x[at.q], x[at.m], x[at.n] = setpoints[P], setpoints[Q], setpoints[M], setpoints[N]
    return x


def settle(
    network: Network, setpoints: Setpoints, near: Floats | None = None, iterations: int = MAX_ITERATIONS
) -> OperatingPoint:
    """The equilibrium under these setpoints, found from a flat start unless one `near` it is given."""
    equations, loads, flat, at = _compiled(network), load_parameters(network), setpoints.ravel(), layout(network)
    start = flat_start(network, setpoints) if near is None else near
    x, residual = newton(lambda x: equations(x, loads, flat), start, slice(at.w.stop), iterations)
    if converged(network, residual) and x[at.vm].min() > 0 and x[at.w.start] > 0:
        return OperatingPoint(network, x)
    lowest = network.nodes.names[int(np.argmin(np.nan_to_num(x[at.vm])))]
    raise NoEquilibriumError(
        f"the power flow finds no steady state; the voltage sags most at bus {quoted(lowest)}. "
        "The load may be more than the network can carry at these setpoints"
    )


@per_structure
def _sensitivity(network: Network) -> Compiled:
    equations = steady(network)
    symbols, residual = equilibrium_equations(network)
    given = stack([equations.x[layout(network).m.start :], symbols])
    return Compiled([equations.x, equations.loads, symbols], [], [ca.jacobian(residual, given)])


def by_setpoints(point: OperatingPoint, setpoints: Setpoints, gradients: Floats) -> Floats:
    """Turn gradients with respect to an equilibrium into gradients with respect to its setpoints, one table each."""
    network, solved = point.network, layout(point.network).w.stop
    arguments = point.x, load_parameters(network), setpoints.ravel()
    if not len(gradients):
        return np.zeros((0, *setpoints.shape))
    adjoint = factor(_compiled(network)(*arguments)[1])(gradients[:, :solved].T, transposed=True)
    through = -(adjoint.T @ _sensitivity(network)(*arguments)[0])
    gains = len(point.x) - solved
    found: Floats = through[:, gains:].reshape(len(gradients), *setpoints.shape)
    found[:, [M, N]] += (through[:, :gains] + gradients[:, solved:]).reshape(len(gradients), 2, -1)
    return found
