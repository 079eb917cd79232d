"""When no dispatch is feasible: which limits are in the way, and by how much."""

from collections.abc import Sequence

import numpy as np

from gridkeel.margins import Margin
from gridkeel.numerics.arrays import Floats
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.result import LimitState, Result

NAMED = 4  # limits of each kind in the sentence; the lists hold them all
NEGLIGIBLE = 1e-3  # a multiplier this much smaller than the largest is rounding


def _listed(parts: Sequence[str]) -> str:
    shown = [*parts[:NAMED], *([f"{len(parts) - NAMED} more"] if len(parts) > NAMED else [])]
    return ", ".join(shown[:-1]) + " and " + shown[-1] if len(shown) > 1 else shown[0]


def _blocking(point: OperatingPoint, multipliers: Floats) -> list[LimitState]:
    """The limits that hold, but that would help if they gave way."""
    table = limits(point.network)
    values, strength = table.values(point), np.abs(multipliers)
    pressing = np.flatnonzero(strength > NEGLIGIBLE * strength.max(initial=0))
    states = [table.state(k, values[k]) for k in pressing[np.argsort(-strength[pressing])].tolist()]
    broken = table.violations(values)
    return [state for state in states if state not in broken]


def infeasible(
    nearest: OperatingPoint, multipliers: Floats, steadiest: OperatingPoint, margins: Sequence[Margin]
) -> Result:
    """The result that names the limits and margins which cannot be met, and the limits that are in the way.

    `nearest` breaks the limits least, with one multiplier for each. `steadiest` has the best margins there.
    """
    table = limits(nearest.network)
    values = table.values(nearest)
    violations, blocking = table.violations(values), _blocking(nearest, multipliers)
    assessed = [margin.assess(steadiest) for margin in margins]
    missed = [check.reason or check.name for check in assessed if not check.passed]
    rates = [check.value for check in assessed if check.unit == "1/s" and check.mode and check.value is not None]
    if violations:
        reason = f"No dispatch meets all limits: {_listed([state.describe() for state in violations])}."
        reason += f" The margin is missed too: at best, {_listed(missed)}." if missed else ""
    else:
        reason = f"No dispatch meets the margin: at best, {_listed(missed or ['it is met with nothing to spare'])}."
    if blocking:
        reason += f" In the way: {_listed([f'{state.element} at {state.key}' for state in blocking])}."
    return Result(
        status="infeasible",
        reason=reason,
        checks=[*assessed, *table.checks(values)],
        violations=violations,
        blocking=blocking,
        best_decay_rate_per_s=min(rates, default=None),
    )
