"""Signals, events and expectations in words."""

from gridkeel_hil.events.disturbances import Disturbance, LoadStep, Restore, SensorFault, SunStep
from gridkeel_hil.scenarios.loading import Scenario
from gridkeel_hil.scenarios.outcome import ServiceFailure
from gridkeel_hil.scenarios.schema import Expectation

_UNITS = {
    "hz_per_kw": "Hz/kW",  # before "_kw"
    "v_per_kvar": "V/kvar",
    "cost_per_h": "cost/h",
    "_kw": "kW",
    "_kvar": "kvar",
    "_pu": "pu",
    "_hz": "Hz",
    "_pct": "%",
    "_s": "s",
}


def unit_of(signal: str) -> str:
    """The unit that a signal's name ends in, such as "kW". It is empty for a state."""
    return next((unit for ending, unit in _UNITS.items() if signal.endswith(ending)), "")


def seconds(time_s: float) -> str:
    """A time as text, to the millisecond, such as "1.25 s"."""
    return f"{round(time_s, 3):.10g} s"


def describe_event(disturbance: Disturbance) -> str:
    """A disturbance in a few words, such as "every load to 120%"."""
    match disturbance:
        case LoadStep():
            return f"{disturbance.name or 'every load'} to {100 * disturbance.scale:.4g}%"
        case SunStep():
            return f"sun on {disturbance.name or 'all PV'} to {100 * disturbance.scale:.4g}%"
        case SensorFault():
            by = "" if disturbance.offset is None else f" by {disturbance.offset:g}"
            return f"sensor {disturbance.name}: {disturbance.mode}{by}"
        case Restore():
            return "restore"
    return f"{disturbance.kind} {disturbance.name}"


def service_failure(own: ServiceFailure) -> str:
    """A sentence that says under which controller, when and why the service failed."""
    when = f"{own.times} times, first at {seconds(own.at_s)}" if own.times > 1 else f"at {seconds(own.at_s)}"
    return f"Under {own.controller} the service failed {when}: {own.reason.removesuffix('.')}."


def window_of(own: Expectation, scenario: Scenario) -> tuple[float, float]:
    """The start and end of the time that an expectation judges, in seconds from the start of the run."""
    return own.from_s, scenario.file.duration_s if own.to_s is None else own.to_s


def _bounds(own: Expectation, unit: str) -> str:
    if own.min is not None and own.max is not None:
        return f"between {own.min:g} and {own.max:g}{unit}"
    return f"at least {own.min:g}{unit}" if own.max is None else f"at most {own.max:g}{unit}"


def describe_expectation(own: Expectation, scenario: Scenario) -> str:
    """What an expectation asks for."""
    unit = f" {unit_of(own.signal or '')}".rstrip()
    match own.kind:
        case "band":
            asked = f"{own.signal} is {_bounds(own, unit)}"
        case "settling":
            due = seconds(own.from_s + (own.within_s or 0))
            asked = f"{own.signal} is within {own.tolerance:g}{unit} of its final value from {due} on"
        case "damping" if own.measure == "decay":
            asked = f"a swing of {own.signal} has a decay rate of {_bounds(own, '/s')}"
        case "damping":
            asked = f"a swing of {own.signal} has a damping ratio of {_bounds(own, '')}"
        case "cost" if own.saving_over:
            asked = f"the saving over {own.saving_over} is {_bounds(own, '%')}"
        case "cost":
            asked = f"the cost is {_bounds(own, '')}"
        case "dispatched":
            asked = "every cycle applies a dispatch"
        case _:
            asked = "the plant trips" if own.kind == "trip" else "the plant does not trip"
    start, end = window_of(own, scenario)
    return f"Expected from {seconds(start)} to {seconds(end)}: {asked}."
