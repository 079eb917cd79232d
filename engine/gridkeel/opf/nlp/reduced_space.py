"""The OPF seen through its controls alone: the power flow is solved for the other variables at every point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from gridkeel.errors import ModelError
from gridkeel.margins import Constraint
from gridkeel.network.model import Control, Network, per_structure
from gridkeel.numerics.arrays import Floats, Ints, dense, factor
from gridkeel.numerics.symbolic import Compiled, pick, stack
from gridkeel.opf.problem import Bounds, demand, opf
from gridkeel.powerflow.newton import converged, newton
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint, layout

VOLTAGE_SCALE = 0.1


def _dependent(network: Network) -> Ints:
    """The variables that a conventional power flow solves for."""
    at, units = layout(network), network.units
    reference = {units[k].node: k for k in network.references}
    regulator = {units[k].node: k for k in reversed(network.units_with(Control.FORMING, Control.VOLTAGE))} | reference
    nodes = range(len(network.nodes.names))
    active = [at.p.start + reference[node] if node in reference else at.va.start + node for node in nodes]
    reactive = [at.q.start + regulator[node] if node in regulator else at.vm.start + node for node in nodes]
    return np.array(active + reactive, dtype=np.int64)


class _Derivatives:
    def __init__(self, network: Network, free_frequency: bool) -> None:
        self._problem = problem = opf(network)
        self.dependent = _dependent(network)
        self.fixed = ~np.isnan(problem.fixed_values)
        self.fixed[layout(network).w] = not free_frequency
        self.controls = np.setdiff1d(np.flatnonzero(~self.fixed), self.dependent)
        self.bounded = np.intersect1d(self.dependent, problem.limited)
        # The limits on dependent variables become rows; those on controls stay plain bounds.
        self._rows = rows = stack([pick(problem.variables, self.bounded), problem.rows])
        x, balance, inputs = problem.variables, problem.balance, [problem.variables, problem.parameters]
        by_dependent, by_controls = (ca.jacobian(balance, pick(x, part)) for part in (self.dependent, self.controls))
        self.balance = Compiled(inputs, [balance], [by_dependent])
        self.first = Compiled(
            inputs,
            [problem.objective, ca.gradient(problem.objective, x), rows],
            [ca.jacobian(rows, x), by_dependent, by_controls],
        )

    @cached_property
    def second(self) -> Compiled:
        problem = self._problem
        multipliers = ca.SX.sym("multipliers", problem.balance.numel() + problem.rows.numel())
        lagrangian = problem.objective + ca.dot(multipliers, stack([problem.balance, problem.rows]))
        hessian = ca.hessian(lagrangian, problem.variables)[0]
        return Compiled([problem.variables, problem.parameters, multipliers], [], [hessian])


_derivatives = per_structure(_Derivatives)


@dataclass(frozen=True)
class Iterate:
    """A point in power balance. Derivatives are with respect to the scaled controls."""

    variables: Floats
    point: OperatingPoint
    tangent: Floats  # how the variables follow the controls
    objective: float
    gradient: Floats
    rows: Floats
    jacobian: Floats
    cuts: tuple[Cuts, ...]
    whole_cuts: tuple[tuple[int, Cuts], ...]  # with respect to the operating point, each with its margin's number

    @property
    def margin(self) -> float:
        """The least of the cuts' values."""
        return min((float(cut.values.min()) for cut in self.cuts), default=np.inf)


def control_scale(network: Network) -> Floats:
    """For each variable, a change that counts as large."""
    at, scale = layout(network), opf(network).scale.copy()
    scale[at.vm] = VOLTAGE_SCALE
    scale[at.p] = scale[at.q] = demand(network) / len(network.units)
    return scale


class ControlSpace:
    """One instance of the problem: a network with its loads, bounds, and margins."""

    def __init__(
        self,
        network: Network,
        parameters: Floats,
        bounds: Bounds,
        margins: Sequence[Constraint],
        scale: Floats,
        free_frequency: bool = False,
    ) -> None:
        self._network, self._parameters, self._margins = network, parameters, margins
        self._with = derivatives = _derivatives(network, free_frequency)
        self.controls, self.bounded, self.scale = derivatives.controls, derivatives.bounded, scale[derivatives.controls]
        self._low, self._high = bounds.variable_lower[self.controls], bounds.variable_upper[self.controls]
        self._fixed = derivatives.fixed
        self._fixed_at = bounds.variable_lower[self._fixed]
        self.row_lower = np.append(bounds.variable_lower[self.bounded], bounds.row_lower)
        self.row_upper = np.append(bounds.variable_upper[self.bounded], bounds.row_upper)

    def step_bounds(self, at: Iterate) -> tuple[Floats, Floats]:
        """The lowest and highest step of each scaled control from this iterate that stays within its bounds."""
        controls = at.variables[self.controls]
        return (self._low - controls) / self.scale, (self._high - controls) / self.scale

    def evaluate(self, guess: Floats) -> Iterate | None:
        """The iterate with the controls of `guess`, or None if the power flow or a margin has no answer there."""
        derivatives, guess = self._with, guess.copy()
        guess[self._fixed] = self._fixed_at
        guess[self.controls] = np.clip(guess[self.controls], self._low, self._high)
        variables, residual = newton(lambda x: derivatives.balance(x, self._parameters), guess, derivatives.dependent)
        if not converged(self._network, residual):
            return None
        objective, gradient, rows, jacobian, by_dependent, by_controls = derivatives.first(variables, self._parameters)
        point = opf(self._network).point(self._network, variables)
        tangent = np.zeros((len(variables), len(self.controls)))
        tangent[self.controls, np.arange(len(self.controls))] = self.scale
        try:
            if len(self.controls):
                tangent[derivatives.dependent] = -factor(by_dependent)(dense(by_controls) * self.scale)
            found = [(k, cuts) for k, m in enumerate(self._margins) for cuts in m.constrain(point) if len(cuts.values)]
        except (np.linalg.LinAlgError, ModelError):
            return None
        cuts = tuple(Cuts(cut.values, cut.gradients @ tangent[: len(point.x)]) for _, cut in found)
        cost, slope = float(objective[0]), gradient @ tangent
        return Iterate(variables, point, tangent, cost, slope, rows, jacobian @ tangent, cuts, tuple(found))

    def prices(self, at: Iterate, on_rows: Floats, on_cuts: Floats) -> Floats:
        """The rise of the objective with the load at each node, from the multipliers of the rows and the cuts."""
        _, gradient, _, jacobian, by_dependent, _ = self._with.first(at.variables, self._parameters)
        lagrangian = gradient + on_rows @ jacobian
        if at.whole_cuts:
            lagrangian[: len(at.point.x)] += on_cuts @ np.vstack([cut.gradients for _, cut in at.whole_cuts])
        return factor(by_dependent)(lagrangian[self._with.dependent], transposed=True)[: len(self._network.nodes.names)]

    def hessian(self, at: Iterate, multipliers: Floats) -> Floats:
        """The exact Hessian of the Lagrangian without margins, for IPOPT's multipliers."""
        whole = self._with.second(at.variables, self._parameters, multipliers)[0]
        return np.asarray(at.tangent.T @ (whole @ at.tangent))
