"""The exact curves on a network that is linearised in the inverters' outputs, for all cases of a window at once.

It has the value and the gradient of the exact problem where it was made, and costs a twentieth as much to evaluate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from gridkeel.numerics.arrays import Floats, Ints
from gridkeel.numerics.symbolic import Compiled, column, stack
from gridkeel.powerflow.equations import losses
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.operating_point import OperatingPoint, layout
from gridkeel.voltvar.curves import VV_V, VW_V, curve_output, curve_units
from gridkeel.voltvar.flow import flow
from gridkeel.voltvar.problem import Problem
from gridkeel.voltvar.window import Case

TOLERANCE = 1e-9
MAX_ITERATIONS = 60


@dataclass(frozen=True)
class Evaluation:
    objective: float
    gradient: Floats
    room: Floats  # a row for each case, a column for each limit
    outputs: Floats  # how each case's outputs follow the position


class SlidingCurves:
    """Every unit's p and q in every case, with their derivatives."""

    def __init__(self, problem: Problem, cases: Sequence[Case]) -> None:
        units = curve_units(problem.network)
        vm, position = ca.SX.sym("vm", len(cases), len(units)), ca.SX.sym("at", 2, len(units))
        smoothing, pairs = ca.SX.sym("s"), []
        for k, unit in enumerate(units):
            curve = ca.SX(column(problem.shape[:, k]))
            curve[VV_V] += position[0, k] - 1
            curve[VW_V] += position[1, k] - 1
            pairs.append(curve_output(unit, curve, vm[:, k], column([case.available[k] for case in cases]), smoothing))
        wanted = stack([pair[axis] for axis in (0, 1) for pair in pairs])
        # Each output depends on its own unit alone, so one sweep gives the derivative for all units.
        by = [ca.vec(vm), position[0, :].T, position[1, :].T]
        derivatives = [ca.jtimes(wanted, symbols, ca.DM.ones(symbols.numel())) for symbols in by]
        self._function = Compiled([ca.vec(vm), ca.vec(position), smoothing], [wanted, *derivatives])

    def __call__(self, vm: Floats, position: Floats, smoothing: float) -> list[Floats]:
        """Outputs, then their slopes in voltage and in the two positions: a row for each case, all p before all q."""
        found = self._function(vm.T.ravel(), position.reshape(2, -1).T.ravel(), np.array([smoothing]))
        return [values.reshape(-1, len(vm)).T for values in found]


class Surrogate:
    def __init__(self, problem: Problem, curves: SlidingCurves, points: Sequence[OperatingPoint], rows: Ints) -> None:
        """`points` has the power flow of each distinct case of the window. `rows` are the limits to follow."""
        network, (cases, counts) = problem.network, problem.window.distinct
        solver, table, at = flow(network), limits(network), layout(network)
        self._problem, self._curves, self._counts, self._nodes = problem, curves, counts, solver.nodes
        responses, values = [solver.response(point) for point in points], [table.values(point) for point in points]
        self._available = np.array([case.available.sum() for case in cases])
        self._s = np.array([np.append(point.s.real[solver.units], point.s.imag[solver.units]) for point in points])
        self._vm, self._vm_slope = np.array([p.vm for p in points]), np.array([r.state[at.vm] for r in responses])
        self.room = np.array([table.room(value)[rows] for value in values])
        slopes = [r.rows * table.inwards(v)[:, None] for r, v in zip(responses, values, strict=True)]
        self.room_slope = np.array([own[rows] for own in slopes])
        self._losses = np.array([losses(point) for point in points])
        self._loss_slope = np.array([r.losses for r in responses])
        self._loss_curvature = np.array([r.curvature for r in responses])
        self._stiffness, self._latest = self._vm_slope[:, self._nodes], self._vm[:, self._nodes]

    def _settled(self, position: Floats, smoothing: float) -> tuple[list[Floats], Floats]:
        """The curves at the voltages that they bring about, and the Jacobian of that loop, by damped Newton."""
        count, vm, length = len(self._nodes), self._latest, np.ones((len(self._s), 1))
        best, step, size = vm, np.zeros_like(vm), np.full(len(vm), np.inf)
        for _ in range(MAX_ITERATIONS):
            found = self._curves(vm, position, smoothing)
            residual = vm - self._vm[:, self._nodes] - np.einsum("cij,cj->ci", self._stiffness, found[0] - self._s)
            through = self._stiffness * found[1][:, None, :]
            jacobian = np.eye(count) - through[..., :count] - through[..., count:]
            if np.abs(residual).max() < TOLERANCE:
                break
            better = ((new_size := (residual**2).sum(axis=1)) < size)[:, None]
            best, size = np.where(better, vm, best), np.minimum(new_size, size)
            step = np.where(better, np.linalg.solve(jacobian, residual[..., None])[..., 0], step)
            length = np.where(better, 1.0, length / 2)
            vm = best - length * step
        self._latest = vm
        return found, jacobian

    def evaluate(self, position: Floats, smoothing: float) -> Evaluation:
        """The objective and each limit's room, with their derivatives, when the curves are at this flat position."""
        (s, by_voltage, by_var, by_watt), jacobian = self._settled(position, smoothing)
        count, change = len(self._nodes), s - self._s
        own = np.vstack([np.eye(count)] * 2)
        direct = np.concatenate([by_var[..., None] * own, by_watt[..., None] * own], axis=2)
        voltages = np.linalg.solve(jacobian, self._stiffness @ direct)
        outputs = direct + by_voltage[..., None] * np.tile(voltages, (1, 2, 1))

        weights, megawatts = self._problem.study.rules.weights, self._problem.network.base_kva / 1e3
        bent = np.einsum("cij,cj->ci", self._loss_curvature, change)
        lost = self._losses + ((self._loss_slope + bent / 2) * change).sum(axis=1)
        deviation, by_vm = self._problem.deviation(self._vm + np.einsum("cij,cj->ci", self._vm_slope, change))
        wasted = weights.curtailment * (self._available - s[:, :count].sum(axis=1)) + weights.losses * lost
        slope = megawatts * weights.losses * (self._loss_slope + bent)
        slope += weights.voltage * np.einsum("ci,cij->cj", by_vm, self._vm_slope)
        slope[:, :count] -= megawatts * weights.curtailment
        return Evaluation(
            objective=float(self._counts @ (megawatts * wasted + weights.voltage * deviation)),
            gradient=np.einsum("c,ci,cij->j", self._counts, slope, outputs),
            room=self.room + np.einsum("cij,cj->ci", self.room_slope, change),
            outputs=outputs,
        )
