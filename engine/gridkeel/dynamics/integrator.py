"""Integrating a model in time."""

import contextlib
import io
import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from gridkeel.dynamics.model import Model
from gridkeel.errors import ModelError
from gridkeel.numerics.arrays import Floats

_VARIABLE_STEP = {
    "reltol": 1e-7,
    "abstol": 1e-9,
    "max_num_steps": 1500,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
LONGEST_CALL_S = 0.05  # so that max_num_steps limits the step size, whatever the caller asks for
FIXED_STEP_S = 2e-3
BRANCH_STARTS = ((1.0, 1), (1.2, 1), (1.2, 3), (0.8, 1), (0.8, 3))  # times the last voltages, and times the step
AHEAD = 20  # steps in one call, while nothing changes: starting the integrator costs more than a step does
_FIXED_STEP = {
    "collocation_scheme": "radau",
    "interpolation_order": 3,
    "number_of_finite_elements": 1,
    "rootfinder_options": {"abstol": 1e-8, "abstolStep": 1e-9, "max_iter": 30, "show_eval_warnings": False},
}


class Integrator:
    """A variable step where that can follow the solution, since a long fixed one would damp a fast instability.

    Cable capacitance rings at tens of kilohertz, which no step size can follow in real time. From the first such
    failure on, L-stable Radau collocation steps over the ringing.
    """

    def __init__(self, system: Model) -> None:
        self._dae = system.dae()
        self._function, self._fixed = ca.integrator("plant", "idas", self._dae, 0, 1, _VARIABLE_STEP), False
        self._last: tuple[Floats, bytes] | None = None  # the states that were returned, and what was asked
        self._ahead: list[tuple[Floats, Floats]] = []  # the steps after those, latest first

    @cached_property
    def _many(self) -> Any:
        return ca.integrator("plant", "idas", self._dae, 0, range(1, AHEAD + 1), _VARIABLE_STEP | {"max_step_size": 1})

    def advance(self, states: Floats, unknowns: Floats, inputs: Floats, seconds: float) -> tuple[Floats, Floats]:
        """The states and unknowns `seconds` later, under constant `inputs`. Raises `ModelError` if they diverge."""
        asked = np.append(inputs, seconds)
        if not (self._last and self._last[0] is states and self._last[1] == asked.tobytes()):
            self._ahead = []
        elif not (self._ahead or self._fixed) and len(states) and seconds <= LONGEST_CALL_S:
            # If it fails some steps on, single steps will find out where.
            with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
                path = self._many(x0=states, z0=unknowns, p=asked)
                self._ahead = list(zip(path["xf"].full().T, path["zf"].full().reshape(-1, AHEAD).T, strict=True))[::-1]
        end = self._ahead.pop() if self._ahead else self._once(states, unknowns, inputs, seconds)
        self._last = end[0], asked.tobytes()
        return end

    def _step(self, states: Any, unknowns: Any, parameters: Any) -> Any:
        """Under constant-power loads the voltages can reach the end of one branch of solutions, and jump to another.

        A longer step puts all its stages past the jump, at the price of a few milliseconds that the clock misses.
        """
        for scale, longer in BRANCH_STARTS if self._fixed else ():
            with contextlib.suppress(RuntimeError):
                stretched = ca.vertcat(parameters[:-1], longer * parameters[-1])
                return self._function(x0=states, z0=scale * unknowns, p=stretched)
        return self._function(x0=states, z0=unknowns, p=parameters)

    def _once(self, states: Floats, unknowns: Floats, inputs: Floats, seconds: float) -> tuple[Floats, Floats]:
        count = math.ceil(seconds / (FIXED_STEP_S if self._fixed else LONGEST_CALL_S) - 1e-9)
        end = {"xf": states if len(states) else 0, "zf": unknowns}
        parameters = ca.DM(np.append(inputs, seconds / count))
        try:
            with contextlib.redirect_stderr(io.StringIO()):  # CasADi prints what it then raises
                for _ in range(count):
                    end = self._step(end["xf"], end["zf"], parameters)
        except RuntimeError as error:
            if self._fixed:
                raise ModelError("the simulation diverged") from error
            self._function, self._fixed = ca.integrator("plant", "collocation", self._dae, 0, 1, _FIXED_STEP), True
            return self._once(states, unknowns, inputs, seconds)
        return np.array(end["xf"]).ravel()[: len(states)], np.array(end["zf"]).ravel()
