"""Faults in the reduced model, with every control loop and limiter: the second opinion on a certificate."""

import contextlib
import io
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from gridkeel.dynamics.model import Model, model
from gridkeel.network.model import Control, Network, per_structure
from gridkeel.numerics.arrays import Floats
from gridkeel.numerics.symbolic import Compiled, pick, stack
from gridkeel.powerflow.equations import steady
from gridkeel.powerflow.newton import unloaded_angles
from gridkeel.powerflow.operating_point import OperatingPoint, load_parameters
from gridkeel.transient.faults import Fault, faulted
from gridkeel.transient.swing import sources
from gridkeel.units.equations import SAGGED

SEGMENT_S, SAMPLES = 0.5, 25  # simulated at a time, and how often the angles are looked at in that
PRECISION = 0.005  # of a critical clearing time
_OPTIONS = {"reltol": 1e-6, "abstol": 1e-7, "max_num_steps": 2000, "linear_solver": "qr"}
_QUIET = {"disable_internal_warnings": True, "show_eval_warnings": False}


_Run = tuple[Floats, Floats, list[Floats]]


@dataclass(frozen=True)
class Outcome:
    failure: str | None
    inverter_current: float | None = None  # the highest of a grid-forming inverter, over its rated current
    speed: float = 0.0  # the furthest that a source gets from nominal frequency, as a part of it


class _Segment:
    """One network, for a time of any length."""

    def __init__(self, network: Network) -> None:
        system, own, equations = model(network, "reduced"), sources(network).units, steady(network)
        dae = system.dae()
        self._integrator = ca.integrator("fault", "idas", dae, 0, np.linspace(0, 1, SAMPLES + 1), _OPTIONS | _QUIET)
        watched = [pick(system.unit_angle, own), system.v.abs2(), _currents(network, system), pick(system.unit_w, own)]
        self._watch = ca.Function("watch", [dae["x"], dae["z"], dae["p"]], watched).map(SAMPLES + 1)
        self.at_rest = Compiled([equations.x, equations.loads], system.at_rest)

    def run(self, states: Floats, guesses: list[Floats], inputs: Floats, seconds: float) -> _Run | None:
        """The last states and voltages, and all along: angles, voltages squared, currents squared and speeds."""
        given = ca.DM(np.append(inputs, seconds))
        for guess in guesses:
            with contextlib.suppress(RuntimeError), contextlib.redirect_stderr(io.StringIO()):
                path = self._integrator(x0=states if states.size else 0, z0=guess, p=given)
                seen = [part.full() for part in self._watch(path["xf"], path["zf"], given)]
                return path["xf"].full()[:, -1], path["zf"].full()[:, -1], seen
        return None


def _rated(network: Network) -> list[int]:
    units = network.units
    return [k for k in network.units_with(Control.FORMING) if not units[k].rotating and np.isfinite(units[k].rating)]


def _currents(network: Network, system: Model) -> Any:
    units, rated = network.units, _rated(network)
    return stack(
        [0, *(system.unit_power[k].abs2() / system.v[units[k].node].abs2() / units[k].rating ** 2 for k in rated)]
    )


_segment = per_structure(_Segment)


class FaultSimulation:
    """Faults from one operating point."""

    def __init__(self, point: OperatingPoint, horizon_s: float, current_max: float) -> None:
        self._current_max = current_max
        self._network, self._horizon_s, self._after = point.network, horizon_s, _segment(point.network)
        self._states, self._unknowns, self._inputs = self._after.at_rest(point.x, load_parameters(point.network))
        self._shifts = unloaded_angles(point.network)[sources(point.network).nodes, None]

    def run(self, fault: Fault, seconds: float) -> Outcome:
        """It survives if no two sources get half a turn apart, currents keep their limit, and voltages come back."""
        guesses = [self._unknowns, 0.1 * self._unknowns]
        run = _segment(faulted(self._network, fault)).run(self._states, guesses, self._inputs, seconds)
        if run is None:
            return Outcome("the voltage collapses during the fault")
        current = speed = elapsed = 0.0
        failure: str | None = "the voltage collapses"
        while run:
            states, unknowns, (angles, voltages, currents, speeds) = run
            current, speed = max(current, float(np.sqrt(currents.max()))), max(speed, float(np.abs(speeds - 1).max()))
            if problem := self._slipped(angles) or self._overloaded(currents):
                return Outcome(problem, current or None, speed)
            if elapsed >= self._horizon_s:
                failure = None if voltages[:, -1].min() > SAGGED**2 else "the voltage does not come back"
                break
            run = self._after.run(states, [unknowns] if elapsed else guesses, self._inputs, SEGMENT_S)
            elapsed += SEGMENT_S
        return Outcome(failure, current or None, speed)

    def _overloaded(self, currents: Floats) -> str | None:
        if not (highest := float(np.sqrt(currents.max()))) > self._current_max:
            return None
        name = self._network.units[_rated(self._network)[int(currents.max(axis=1).argmax()) - 1]].name
        return f"{name} carries {highest:.3g} times its rated current"

    def _slipped(self, angles: Floats) -> str | None:
        angles = angles - self._shifts
        if not len(beyond := np.flatnonzero(~(np.ptp(angles, axis=0) < np.pi))):
            return None
        names, then = sources(self._network).topology[0], angles[:, beyond[0]]
        return f"{names[int(then.argmax())]} and {names[int(then.argmin())]} lose synchronism"

    def critical_s(self, fault: Fault, survived: bool, longest_s: float) -> float | None:
        """The clearing time up to which it survives, by bisection. None if that is beyond `longest_s`."""
        low, high = (fault.clearing_s, None) if survived else (0.0, fault.clearing_s)
        while high is None or high - low > max(PRECISION * high, 5e-4):
            if low >= longest_s:
                return None
            trial = min(2 * low, longest_s) if high is None else (low + high) / 2
            low, high = (low, trial) if self.run(fault, trial).failure else (trial, high)
        return low
