"""Volt-var and volt-watt curves, in the form in which inverters store them (IEEE 1547, SunSpec 705 and 706)."""

from functools import cache
from typing import TypeAlias

import casadi as ca
import numpy as np

from gridkeel.network.model import Control, Network, Unit
from gridkeel.numerics.arrays import Floats
from gridkeel.numerics.symbolic import Expr
from gridkeel.powerflow.setpoints import Settings

Curves: TypeAlias = Floats  # one row for each of QUANTITIES, one column for each of `curve_units`

# Reactive power is a part of rated VA, and active power a part of rated W.
QUANTITIES = (
    *(f"vv_{axis}{corner}_pu" for axis in "vq" for corner in (1, 2, 3, 4)),
    "vv_response_s",
    *(f"vw_{axis}{corner}_pu" for axis in "vp" for corner in (1, 2)),
    "vw_response_s",
)
VV_V, VV_Q, VV_RESPONSE, VW_V, VW_P, VW_RESPONSE = slice(0, 4), slice(4, 8), 8, slice(9, 11), slice(11, 13), 13
SHORTEST_SEGMENT = 1e-6


def curve_units(network: Network) -> list[Unit]:
    """The units that follow curves, in the order of the columns of `Curves`."""
    return [network.units[k] for k in network.units_with(Control.CURVES)]


def to_settings(network: Network, curves: Curves) -> dict[str, float]:
    """The curves as named signals, such as "pv1.vv_v1_pu"."""
    units = zip(curve_units(network), curves.T.tolist(), strict=True)
    return {f"{unit.name}.{key}": value for unit, own in units for key, value in zip(QUANTITIES, own, strict=True)}


def from_settings(network: Network, settings: Settings) -> Curves:
    """The curves in these named signals, which is the inverse of `to_settings`."""
    return np.array([[settings[f"{unit.name}.{key}"] for unit in curve_units(network)] for key in QUANTITIES])


def ieee1547(network: Network) -> Curves:
    """The standard's category B defaults, with each unit's own reactive limit and response times."""

    def own(unit: Unit) -> list[float]:
        most, (var_s, watt_s) = min(0.44, unit.q_max / unit.s_max), unit.response_s
        return [0.92, 0.98, 1.02, 1.08, most, 0, 0, -most, var_s, 1.06, 1.10, 1, 0.2, watt_s]

    return np.array([own(unit) for unit in curve_units(network)]).T


def step_response(curves: Curves, seconds: Floats | float) -> Floats:
    """For each p and then each q, the part of the way to its curve that it goes in this time.

    A response time is the time to 90% of a step.
    """
    response_s = np.append(curves[VW_RESPONSE], curves[VV_RESPONSE])
    return np.asarray(1 - 0.1 ** (seconds / np.maximum(response_s, 1e-9)))


def _positive(z: Expr, smoothing: Expr) -> Expr:
    return (z + ca.sqrt(z**2 + smoothing**2 + 1e-30)) / 2


def _through(v: Expr, xs: Expr, ys: Expr, smoothing: Expr) -> Expr:
    """Linear between the corners and level outside them."""
    value = ys[0]
    for k in range(xs.numel() - 1):
        width = ca.fmax(xs[k + 1] - xs[k], SHORTEST_SEGMENT)
        along = _positive(v - xs[k], smoothing) - _positive(v - xs[k] - width, smoothing)
        value += (ys[k + 1] - ys[k]) / width * along
    return value


@cache
def _law() -> ca.Function:
    """Written out once: a call copies it far faster than Python could build it again."""
    curve, ratings = ca.SX.sym("curve", len(QUANTITIES)), ca.SX.sym("ratings", 4)
    vm, available, smoothing = (ca.SX.sym(name) for name in ("vm", "available", "smoothing"))
    s_max, p_max, q_min, q_max = ca.vertsplit(ratings)
    q = ca.fmin(ca.fmax(s_max * _through(vm, curve[VV_V], curve[VV_Q], smoothing), q_min), q_max)
    ceiling = p_max * _through(vm, curve[VW_V], curve[VW_P], smoothing)
    p = available
    for limit in (ceiling, ca.sqrt(ca.fmax(s_max**2 - q**2, 1e-18))):
        p -= _positive(p - limit, 5 * smoothing * p_max)
    return ca.Function("law", [curve, ratings, vm, available, smoothing], [p, q])


def curve_output(unit: Unit, curve: Expr, vm: Expr, available: Expr, smoothing: Expr) -> tuple[Expr, Expr]:
    """A unit's steady p and q in per unit, as expressions of its voltage `vm` and its `available` power.

    Reactive power has priority, and volt-watt is a ceiling. A `smoothing` of zero is exact.
    """
    p, q = _law()(curve, [unit.s_max, unit.p_max, unit.q_min, unit.q_max], vm.T, available.T, smoothing)
    return p.T, q.T
