"""The nonlinear model, integrated in time."""

import contextlib
import io
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from gridkeel.arrays import Complexes, Floats
from gridkeel.dynamics import Detail
from gridkeel.dynamics.model import Model, model
from gridkeel.errors import ModelError
from gridkeel.point import OperatingPoint, load_parameters
from gridkeel.setpoints import Setpoints
from gridkeel.steady import nominal_admittance, steady
from gridkeel.symbolic import Compiled, stack

LOAD_RECOVERY_S = 1.0
SMALLEST_LOAD = 1e-6  # of its rating: a load keeps its place in the circuit when it is switched off
_VARIABLE_STEP = {
    "reltol": 1e-7,
    "abstol": 1e-9,
    "max_num_steps": 1500,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
LONGEST_CALL_S = 0.05  # so that max_num_steps limits the step size, whatever the caller asks for
FIXED_STEP_S = 2e-3
_FIXED_STEP = {
    "collocation_scheme": "radau",
    "interpolation_order": 3,
    "number_of_finite_elements": 1,
    "rootfinder_options": {"abstol": 1e-8, "abstolStep": 1e-9, "max_iter": 30, "show_eval_warnings": False},
}


@dataclass(frozen=True)
class Sample:
    """The plant at an instant. Powers are at the nodes."""

    vm: Floats
    unit_power: Complexes
    unit_w: Floats
    load_power: Complexes


class _Integrator:
    """A variable step where that can follow the solution, since a long fixed one would damp a fast instability.

    Cable capacitance rings at tens of kilohertz, which no step size can follow in real time. From the first such
    failure on, L-stable Radau collocation steps over the ringing.
    """

    def __init__(self, system: Model) -> None:
        # Time is scaled by the step's length, so that one integrator serves steps of any length.
        length = ca.SX.sym("length")
        self._dae = {"x": system.states, "z": system.unknowns, "p": stack([system.inputs, length])}
        self._dae |= {"ode": system.rates * length, "alg": system.balance}
        self._function, self._fixed = ca.integrator("plant", "idas", self._dae, 0, 1, _VARIABLE_STEP), False

    def advance(self, states: Floats, unknowns: Floats, inputs: Floats, seconds: float) -> tuple[Floats, Floats]:
        count = math.ceil(seconds / (FIXED_STEP_S if self._fixed else LONGEST_CALL_S) - 1e-9)
        end, parameters = {"xf": states, "zf": unknowns}, ca.DM(np.append(inputs, seconds / count))
        try:
            with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints what it then raises
                for _ in range(count):
                    end = self._function(x0=end["xf"], z0=end["zf"], p=parameters)
        except RuntimeError as error:
            if self._fixed:
                raise ModelError("the simulation diverged") from error
            self._function, self._fixed = ca.integrator("plant", "collocation", self._dae, 0, 1, _FIXED_STEP), True
            return self.advance(states, unknowns, inputs, seconds)
        return np.array(end["xf"]).ravel(), np.array(end["zf"]).ravel()


class Simulation:
    """Starts at rest at `point`. Change `setpoints` and `load_level` between steps.

    A constant-power load is an impedance that recovers its power over about a second. That agrees with the linear
    model, in which every load is an impedance, and with the power flow.
    """

    def __init__(self, point: OperatingPoint, setpoints: Setpoints, detail: Detail) -> None:
        self.network, self.setpoints, self.time = point.network, setpoints.copy(), 0.0
        self.load_level: Floats = np.ones(len(self.network.loads.names))  # each load over its rating
        equations, system = steady(self.network), model(self.network, detail)
        at_rest = Compiled([equations.x, equations.loads], system.at_rest)
        self._states, self._unknowns, inputs = at_rest(point.x, load_parameters(self.network))
        conductance, susceptance = inputs[setpoints.size :].reshape(2, -1)
        self._admittance: Complexes = conductance + 1j * susceptance  # of each load at its rating

        self._integrator = _Integrator(system)
        outputs = [ca.sqrt(system.v.abs2()), system.unit_power.flat(), system.unit_w, system.load_power.flat()]
        self._outputs = Compiled([system.states, system.unknowns, system.inputs], outputs)
        self.sample = self._observe(self._inputs())

    def step(self, seconds: float) -> Sample:
        """Raises `ModelError` if the solution runs away."""
        inputs = self._inputs()
        self._states, self._unknowns = self._integrator.advance(self._states, self._unknowns, inputs, seconds)
        self.time, self.sample = self.time + seconds, self._observe(inputs)
        self._recover(seconds)
        return self.sample

    def _inputs(self) -> Floats:
        admittance = self._admittance * np.maximum(self.load_level, SMALLEST_LOAD)
        return np.concatenate([self.setpoints.ravel(), admittance.real, admittance.imag])

    def _observe(self, inputs: Floats) -> Sample:
        vm, unit_power, unit_w, load_power = self._outputs(self._states, self._unknowns, inputs)
        (p, q), (load_p, load_q) = unit_power.reshape(2, -1), load_power.reshape(2, -1)
        return Sample(vm, p + 1j * q, unit_w, load_p + 1j * load_q)

    def _recover(self, seconds: float) -> None:
        """Move each constant-power load's admittance towards the one that draws its power here."""
        network, loads = self.network, self.network.loads
        w = self.sample.unit_w[network.references[0]] if network.follows_frequency else 1.0
        wanted = nominal_admittance(loads.s, np.maximum(self.sample.vm[loads.node], 0.5), w)
        self._admittance += ~loads.impedance * (wanted - self._admittance) * -np.expm1(-seconds / LOAD_RECOVERY_S)
