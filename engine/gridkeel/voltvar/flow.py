"""The exact power flow of a feeder whose inverters follow their curves."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from gridkeel.errors import NoEquilibriumError
from gridkeel.network.model import Control, Network, per_structure
from gridkeel.network.phases import Phases
from gridkeel.numerics.arrays import Floats, dense, factor
from gridkeel.numerics.symbolic import Compiled, Phasor, column, stack
from gridkeel.powerflow.equations import steady
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.newton import converged, equilibrium_equations, flat_start, newton
from gridkeel.powerflow.operating_point import OperatingPoint, layout, load_parameters
from gridkeel.powerflow.setpoints import P, Q, default_setpoints
from gridkeel.voltvar.curves import QUANTITIES, Curves, curve_output
from gridkeel.voltvar.window import Case

SMOOTH_START = 1e-2


@dataclass(frozen=True)
class Response:
    """Derivatives with respect to each unit's p and then its q, with the curves taken out of the loop."""

    state: Floats
    rows: Floats  # of the limits
    losses: Floats
    curvature: Floats  # of the losses, from the branch currents alone


def _element_heating(phases: Phases, v: Phasor) -> Phasor:
    """Phasors whose squares add up to twice the losses."""
    parts = []
    for element in phases.elements:
        y = np.array(element.y)
        sizes, directions = np.linalg.eigh(y + y.conj().T)
        parts.append(v[element.nodes].mapped((directions * np.sqrt(sizes.clip(0))).conj().T))
    return Phasor.join(parts)


class Flow:
    def __init__(self, network: Network) -> None:
        self.units, self._solved = network.units_with(Control.CURVES), layout(network).w.stop
        self.nodes = [network.units[k].node for k in self.units]
        equations, count = steady(network), len(self.units)
        self._x, vm = equations.x, equations.x[layout(network).vm]
        self._curves, available = ca.SX.sym("curves", len(QUANTITIES), count), ca.SX.sym("available", count)
        smoothing, free_vm = ca.SX.sym("smoothing"), ca.SX.sym("vm", count)
        outputs = [
            curve_output(network.units[k], self._curves[:, j], free_vm[j], available[j], smoothing)
            for j, k in enumerate(self.units)
        ]
        wanted = stack([pair[axis] for axis in (0, 1) for pair in outputs])
        self._wanted = Compiled(
            [free_vm, ca.vec(self._curves), available, smoothing], [wanted], [ca.jacobian(wanted, free_vm)]
        )

        symbols, residual = equilibrium_equations(network)
        self._outputs = [row * len(network.units) + k for row in (P, Q) for k in self.units]
        setpoints = ca.SX(column(default_setpoints(network).ravel()))
        setpoints[self._outputs] = ca.substitute(wanted, free_vm, vm[self.nodes])
        self._residual = ca.substitute(residual, symbols, setpoints)
        self._inputs = [self._x, equations.loads, ca.vec(self._curves), available, smoothing]
        self._newton = Compiled(self._inputs, [self._residual], [ca.jacobian(self._residual, self._x[: self._solved])])
        state, lost = self._x[: self._solved], equations.losses
        heating = equations.series_current * column(np.sqrt(2 * np.abs(network.branches.z.real)))
        heating = _element_heating(network.phases, equations.v) if network.phases else heating
        followers = [ca.jacobian(expression, state) for expression in (limits(network).expression, heating.flat())]
        self._open_loop = Compiled(
            [self._x, equations.loads, symbols],
            [ca.gradient(lost, state)],
            [ca.jacobian(residual, state), ca.jacobian(residual, symbols)[:, self._outputs], *followers],
        )

    def settle(
        self, network: Network, case: Case, curves: Curves, smoothing: float = 0.0, start: Floats | None = None
    ) -> OperatingPoint:
        """The equilibrium of one case with the units on these curves. Raises `NoEquilibriumError`.

        `smoothing` rounds the curves' corners, in per unit of voltage. `start` is the x of a nearby point.
        """
        network = network.with_loads(case.loads)
        given = load_parameters(network), curves.T.ravel(), case.available

        def solved(x: Floats, rounding: float) -> tuple[Floats, bool]:
            x, residual = newton(lambda x: self._newton(x, *given, np.array([rounding])), x, slice(self._solved))
            return x, converged(network, residual)

        x, found = solved(flat_start(network, default_setpoints(network)) if start is None else start, smoothing)
        if not found:  # Newton can cycle at the corners of steep curves
            x, found = solved(solved(flat_start(network, default_setpoints(network)), SMOOTH_START)[0], smoothing)
        if not (found and x[layout(network).vm].min() > 0):
            raise NoEquilibriumError("the power flow finds no steady state")
        return OperatingPoint(network, x)

    def wanted(self, vm: Floats, curves: Curves, available: Floats) -> tuple[Floats, Floats]:
        """Each unit's p, then its q, that the curves ask for at these node voltages, with their slopes."""
        values, slopes = self._wanted(vm[self.nodes], curves.T.ravel(), available, np.zeros(1))
        return values, dense(slopes)

    def response(self, point: OperatingPoint) -> Response:
        """How the state, the limits and the losses follow the units' p and q at this point, in per unit."""
        given = point.x, load_parameters(point.network), default_setpoints(point.network).ravel()
        losses, by_state, by_output, rows, heating = self._open_loop(*given)
        state = -factor(by_state)(dense(by_output))
        heat = heating @ state
        return Response(state, rows @ state, losses @ state, heat.T @ heat)


flow = per_structure(Flow)
