"""The design problem, apart from any method. Slopes are fixed, and each curve slides along the voltage axis."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gridkeel.network.model import Control, Network
from gridkeel.numerics.arrays import Bools, Floats, solve_complex
from gridkeel.powerflow.equations import admittance, losses
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.result import Result
from gridkeel.voltvar.curves import QUANTITIES, VV_V, VW_V, Curves, curve_units
from gridkeel.voltvar.window import Case, Study, Window


def paper_slopes(network: Network, epsilon: float) -> Floats:
    """Each unit's slopes by equation 12 of Sekhavatmanesh et al.: rows for q and for p, per unit of voltage.

    Its path resistances and reactances are the entries of the bus impedance matrix, which a meshed network has too.
    """
    y, size, free = admittance(network), len(network.nodes.names), network.free_nodes
    summed, phase = np.zeros(size, dtype=complex), np.array(network.phases.phase if network.phases else [1] * size)
    for own in (phase == number for number in np.unique(phase)):  # each phase sums over its own nodes
        summed[free] += own[free] * solve_complex(y[free][:, free], own[free] + 0j)
    nodes = [unit.node for unit in curve_units(network)]
    # The paper's curves are linear in the squared voltage; this is their tangent at the upper limit.
    per_volt = 2 * np.minimum(network.nodes.v_max[nodes], 1.1)
    return np.asarray(per_volt / np.maximum([summed.imag[nodes] + epsilon, summed.real[nodes] + epsilon], 1e-9))


@dataclass(frozen=True, eq=False)
class Problem:
    """A position is two rows with a column for each unit: where volt-var crosses zero, and where volt-watt begins."""

    network: Network
    study: Study
    window: Window
    shape: Curves  # the curves at the position (1, 1)
    lowest: Floats
    highest: Floats
    fixed: Bools  # units whose curves cannot be changed: theirs are in `shape`, and their position is (1, 1)

    def curves_at(self, position: Floats) -> Curves:
        """The curves slid along the voltage axis to this position, which is in per unit."""
        curves = self.shape.copy()
        curves[VV_V] += position[0] - 1
        curves[VW_V] += position[1] - 1
        return curves

    def curtailment(self, point: OperatingPoint, case: Case) -> float:
        """The available power that the curve units do not give at this point, summed, in per unit."""
        return float((case.available - point.s.real[self.network.units_with(Control.CURVES)]).sum())

    def deviation(self, vm: Floats) -> tuple[Floats, Floats]:
        """The distance of the squared voltages from the preferred band, summed over the last axis, and its gradient."""
        low, high = self.study.rules.band_pu
        under, over = np.maximum(low**2 - vm**2, 0), np.maximum(vm**2 - high**2, 0)
        return (under + over).sum(axis=-1), 2 * vm * (np.sign(over) - np.sign(under))

    def objective(self, point: OperatingPoint, case: Case) -> float:
        """One step's part of the objective: the weighted curtailment and losses, in MW, and voltage deviation."""
        weights, megawatts = self.study.rules.weights, self.network.base_kva / 1e3
        wasted = weights.curtailment * self.curtailment(point, case) + weights.losses * losses(point)
        return megawatts * wasted + weights.voltage * float(self.deviation(point.vm)[0])


def _within(value: float, allowed: list[float]) -> float:
    return min(max(value, allowed[0]), allowed[1])


def build_problem(network: Network, study: Study, window: Window, fixed: dict[str, Floats] | None = None) -> Problem:
    """The design problem of a window, with each unit's slopes and the range of its position.

    `fixed` has the curves of the units that cannot be changed, by name.
    """
    units, slopes = curve_units(network), paper_slopes(network, study.rules.slope_epsilon)
    shape, bounds = np.zeros((len(QUANTITIES), len(units))), np.ones((2, 2, len(units)))
    for k, (unit, allowed, given) in enumerate(zip(units, study.ranges, study.slopes, strict=True)):
        if fixed and unit.name in fixed:
            shape[:, k] = fixed[unit.name]
            continue
        half = _within(unit.q_max / (given[0] or slopes[0, k]), allowed.volt_var_half_width_pu)
        width = _within(unit.p_max / (given[1] or slopes[1, k]), allowed.volt_watt_width_pu)
        most, (var_s, watt_s) = unit.q_max / unit.s_max, unit.response_s
        shape[:, k] = [1 - half, 1, 1, 1 + half, most, 0, 0, -most, var_s, 1, 1 + width, 1, 0, watt_s]
        first, last = allowed.volt_watt_start_pu
        latest = max(first, min(last, allowed.volt_watt_end_pu - width))
        bounds[:, :, k] = np.transpose([allowed.volt_var_centre_pu, [first, latest]])
    is_fixed = np.array([unit.name in (fixed or ()) for unit in units])
    return Problem(network, study, window, shape, bounds[0], bounds[1], is_fixed)


class Method(Protocol):
    def propose(self, problem: Problem, backoff: float) -> Curves | Result:
        """Curves that aim `backoff` inside the limits, for the gate to judge; or why there are none."""
