"""One verified design."""

from collections.abc import Callable
from importlib import import_module

from gridkeel.gate.verify import Verified
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Result
from gridkeel.voltvar.curves import to_settings
from gridkeel.voltvar.problem import Method, Problem
from gridkeel.voltvar.verify import verify

Progress = Callable[[str], None]
FIRST_BACKOFF = 2e-5
ATTEMPTS = 5
MENDABLE = 2e-3  # a larger miss is no matter of rounding


def _loaded(module: str, name: str) -> Callable[..., Method]:
    found: Callable[..., Method] = getattr(import_module(f"gridkeel.voltvar.{module}"), name)
    return found


METHODS: dict[str, Callable[[Progress], Method]] = {
    "nlp": lambda _: _loaded("nlp", "Nlp")(),
    "mar-opf": lambda progress: _loaded("convex", "method")("mar-opf", progress),
    "mar-opf-mip": lambda progress: _loaded("convex", "method")("mar-opf-mip", progress),
    "r-opf": lambda progress: _loaded("convex", "method")("r-opf", progress),
    "ieee1547": lambda _: _loaded("nlp", "Defaults")(),
}


def design(problem: Problem, method: Method, as_stored: Callable[[Settings], Settings] = dict) -> Verified | Result:
    """The method's curves as the gate verified them, or a result that says why there are none.

    `as_stored` rounds settings as the devices do. If that carries the curves over a limit, it aims further inside.
    """
    backoff = FIRST_BACKOFF
    for _ in range(ATTEMPTS):
        if isinstance(curves := method.propose(problem, backoff), Result):
            return curves
        verdict = verify(problem, as_stored(to_settings(problem.network, curves)))
        if isinstance(verdict, Verified):
            return verdict
        result = verdict.result
        missed = max((-(check.room or -1) for check in result.checks if not check.passed), default=1.0)
        if missed >= MENDABLE:
            break
        backoff = 1.5 * (backoff + missed)
    return result


def as_infeasible(result: Result) -> Result:
    """A result of method `nlp`, marked as infeasible if the gate found limits broken.

    That method ends where the limits are missed least, so in that case it found no curves that keep them.
    """
    if not result.violations:
        return result
    reasons = "; ".join(check.reason for check in result.checks if check.reason)
    reason = f"No curves keep all limits: at best, {reasons}."
    return result.model_copy(update={"status": "infeasible", "reason": reason})
