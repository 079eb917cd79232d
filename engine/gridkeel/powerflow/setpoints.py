"""The units' setpoints, in per unit inside the engine and as named signals at its edge."""

from collections.abc import Mapping
from typing import TypeAlias

import casadi as ca
import numpy as np

from gridkeel.network.model import Control, Network, per_structure
from gridkeel.numerics.arrays import Floats, Matrix
from gridkeel.numerics.symbolic import Expr, stack
from gridkeel.powerflow.equations import at_point, steady
from gridkeel.powerflow.operating_point import OperatingPoint, layout

Setpoints: TypeAlias = Floats  # one row for each of QUANTITIES, one column for each unit
Settings: TypeAlias = Mapping[str, float]  # "dg1.p_set_kw" -> 36.5

P, Q, V, M, N = range(5)
QUANTITIES = ("p_set_kw", "q_set_kvar", "v_set_pu", "hz_per_kw", "v_per_kvar")
FALLBACK_OF = {"p_set_kw": "fallback_p_kw", "q_set_kvar": "fallback_q_kvar", "v_set_pu": "fallback_v_pu"}
_COMMANDED = {
    Control.FORMING: (P, Q, V, M, N),
    Control.FOLLOWING: (P, Q),
    Control.STIFF: (),
    Control.CURVES: (),
    Control.VOLTAGE: (P, V),
    Control.SLACK: (V,),
}


@per_structure
def engineering_scale(network: Network) -> Floats:
    """What one per unit is worth in the units that QUANTITIES name."""
    scale = np.ones((len(QUANTITIES), len(network.units)))
    scale[[P, Q]] = network.base_kva
    scale[M] = network.frequency_hz / network.base_kva
    scale[N] = [1e3 * (network.nodes.kv[unit.node] or 1.0) / network.base_kva for unit in network.units]
    return scale


@per_structure
def signals(network: Network) -> dict[str, tuple[int, int]]:
    """The name of every setting that is ours to command, with its row and column."""
    return {
        f"{unit.name}.{QUANTITIES[row]}": (row, k)
        for k, unit in enumerate(network.units)
        for row in _COMMANDED[unit.control]
    }


def default_setpoints(network: Network) -> Setpoints:
    """The setpoints and gains that the site file gives."""
    return np.array([(unit.p_set, unit.q_set, unit.v_set, unit.m, unit.n) for unit in network.units]).T


def overridden_signals(network: Network) -> list[str]:
    """The settings that an operator has fixed."""
    given = ((unit, k) for unit in network.units for k, value in enumerate(unit.override) if value is not None)
    return [f"{unit.name}.{QUANTITIES[k]}" for unit, k in given]


def settings_at(network: Network, point: OperatingPoint) -> dict[str, float]:
    """The settings that bring about this point, with an operator's own numbers in place of those that act alike."""
    setpoints, overrides = setpoints_at(point), np.array([unit.override for unit in network.units], dtype=float).T
    found = np.vstack([np.where(np.isnan(overrides), setpoints[:M], overrides), setpoints[M:]])
    # Where the power is not overridden, its reference stays as it is under the new voltage setpoint.
    exponents = np.isnan(overrides[P]) * [unit.voltage_exponent for unit in network.units]
    found[P] *= (found[V] / setpoints[V]) ** exponents
    return to_settings(network, found)


def as_available(network: Network, setpoints: Setpoints) -> Setpoints:
    """The setpoints that the units act on: one that is set to more than it has gives what it has."""
    return np.vstack([np.minimum(setpoints[P], network.available), setpoints[Q:]])


def quantity_of(signal: str) -> str:
    """What follows the element's name: "p_set_kw" of "dg1.p_set_kw"."""
    return signal.rpartition(".")[2]


def between(start: Settings, end: Settings, part: float) -> dict[str, float]:
    """The settings `part` of the way from `start` to `end`, and exactly `end` at 1."""
    return {name: value if part == 1 else start[name] + part * (value - start[name]) for name, value in end.items()}


def to_settings(network: Network, setpoints: Setpoints) -> dict[str, float]:
    """Per-unit setpoints as the signals that can be commanded, in the units that their names give."""
    values = (setpoints * engineering_scale(network)).tolist()
    return {name: values[row][k] for name, (row, k) in signals(network).items()}


def from_settings(network: Network, settings: Settings) -> Setpoints:
    """As the units act on them. Settings that are left out keep the site file's values."""
    setpoints, scale = default_setpoints(network), engineering_scale(network)
    for name, place in signals(network).items():
        if name in settings:
            setpoints[place] = settings[name] / scale[place]
    return as_available(network, setpoints)


def setpoints_expression(network: Network) -> Expr:
    """Flattened setpoints whose equilibrium is the operating point.

    A unit acts on its references alone, so all such setpoints act alike, there and after any disturbance.
    """
    equations, at = steady(network), layout(network)
    x, power, voltage = equations.x, equations.terminal_power, equations.terminal_vm
    setpoints = stack([power.re, power.im, voltage, x[at.m], x[at.n]])
    for k in network.units_with(Control.FORMING):
        model, count = network.units[k].forming, len(network.units)
        setpoints[k] += (x[at.w] - 1) * model.frequency_response(x[at.m][k]) * voltage[k] ** model.voltage_exponent
        output = power.re[k], power.im[k], voltage[k]
        setpoints[Q * count + k], setpoints[V * count + k] = model.voltage_setpoints(setpoints[k], *output, x[at.n][k])
    return setpoints


_setpoints = at_point(lambda network: ([setpoints_expression(network)], []))
_setpoints_jacobian = at_point(lambda network: ([], [ca.jacobian(setpoints_expression(network), steady(network).x)]))


def setpoints_at(point: OperatingPoint) -> Setpoints:
    """Per-unit setpoints whose equilibrium is this point."""
    flat: Floats = _setpoints(point)[0]
    return flat.reshape(len(QUANTITIES), -1)


def setpoints_jacobian(point: OperatingPoint) -> Matrix:
    """The derivative of the flattened `setpoints_at` with respect to the operating point."""
    return _setpoints_jacobian(point)[0]
