"""The gate's other answer: where no dispatch meets every limit, a stable one that says which it exceeds.

Cost gives way first, then the spare part of the margins, voltage bands, thermal ratings, and minimum loads. Stability
and the units' ratings never do, and a battery's limits of charge only when every other unit has done all that it can.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import final

import numpy as np

from gridkeel.gate.verify import SEAL, Rejected, Sealed, Verified, result_of_checks, verify
from gridkeel.margins import Margin
from gridkeel.margins.charge import Charge
from gridkeel.margins.reserve import Reserve
from gridkeel.margins.small_signal import SmallSignal
from gridkeel.margins.transient import Transient
from gridkeel.network.model import Control, Network, per_structure
from gridkeel.numerics.arrays import Bools
from gridkeel.powerflow.limits import TOLERANCE, limits
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.results import as_nearest, flow_fields
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Check, LimitState, Result

LEAST_DECAY = 0.1  # per second, or this part of the site's rate if that is less
MOST_CURRENT = 1.15  # of a unit's rated current
AT_LIMIT = 0.02  # of a unit's rating
_REMEDIES = {
    "v_min_pu": "shed load near {element}, or raise its supply with a tap or a capacitor",
    "v_max_pu": "curtail generation near {element}, or lower its supply with a tap",
    "soc_min_pct": "shed load or start another source before {element} is empty",
    "soc_max_pct": "curtail PV, stop a source or add load before {element} is full",
    "unbalance": "move load between the phases near {element}",
    "frequency": "restore the links to the units that are out of reach, or start another source",
    "line-flow": "relieve {element}, by shedding load or curtailing generation beyond it",
    "angle": "relieve {element}, by shedding load or curtailing generation beyond it",
    "minimum-load": "stop a source or curtail PV, so that {element} has more load",
    "connection": "shed load, or start or stop a source, to relieve {element}",
}


@final
class Nearest(Sealed):
    """Settings that are stable and within the units' ratings. `margins` are those that they did pass."""

    __slots__ = ("margins", "point", "result", "settings")
    settings: Settings
    result: Result
    margins: tuple[Margin, ...]
    point: OperatingPoint


Verdict = Verified | Nearest | Rejected


@dataclass(frozen=True)
class SoftLimits:
    """The limits that may give way. Each has a row for the lower limits and one for the upper."""

    voltage: Bools  # with unbalance and frequency
    thermal: Bools  # with the limits of grid connections
    minimum_load: Bools  # down to zero


@per_structure
def soft_limits(network: Network) -> SoftLimits:
    """Which of the network's limits the nearest dispatch may exceed, as masks over the rows of `limits`."""
    table, stiff = limits(network), {network.units[k].name for k in network.units_with(Control.STIFF)}
    given, checks = np.isfinite([table.lower, table.upper]), np.array([row.check for row in table.rows])
    connection = np.array([row.element in stiff for row in table.rows], dtype=bool)
    loaded = (checks == "active-power") & (table.lower > 0) & ~connection
    return SoftLimits(
        given & np.isin(checks, ("voltage", "unbalance", "frequency")),
        given & (np.isin(checks, ("line-flow", "angle")) | connection),
        given & loaded & np.array([[True], [False]]),
    )


def essential_margins(margins: Sequence[Margin]) -> tuple[Margin, ...]:
    """The margins that never give way: every mode decays, however slowly, and the faults are as the site asks."""
    found: list[Margin] = []
    for margin in margins:
        if isinstance(margin, SmallSignal):
            found.append(replace(margin, rate=LEAST_DECAY * min(margin.rate, 1.0)))
        elif isinstance(margin, Transient):
            found.append(margin)
    return tuple(found)


def broken_ratings(point: OperatingPoint) -> Bools:
    """A mask of the rows of `limits` that are outside a limit which may not give way."""
    table, soft = limits(point.network), soft_limits(point.network)
    values = table.values(point)
    outside = ~(table.distances(values) / table.size >= -TOLERANCE)
    excused = soft.voltage | soft.thermal | (soft.minimum_load & (values >= -TOLERANCE))
    return np.asarray((outside & ~excused).any(axis=0))


def verify_nearest(
    network: Network, margins: Sequence[Margin], settings: Settings, reserve: Reserve | None = None
) -> Verdict:
    """As `verify`, but the verdict is `Nearest` if everything that fails may give way.

    A rejection's checks begin with those of `essential_margins(margins)`.
    """
    verdict = verify(network, margins, settings, reserve)
    if isinstance(verdict, Verified) or (point := verdict.point) is None:
        return verdict
    own = list(zip(margins, verdict.result.checks, strict=False))
    checks = [c if c.passed or least == m else least.assess(point) for m, c in own for least in essential_margins([m])]
    checks += [c for m, c in own if isinstance(m, Charge) and not (c.passed or _others_exhausted(point, m))]
    table = limits(network)
    values = table.values(point)
    broken = [table.state(k, values[k]) for k in np.flatnonzero(broken_ratings(point)).tolist()]
    checks += [Check(name=state.check, passed=False, reason=state.describe()) for state in broken]
    checks += _overcurrents(point)
    if not all(check.passed for check in checks):
        return Rejected(result_of_checks({**flow_fields(point, settings), "checks": checks}, broken), point)
    missed = [check for _, check in own if not check.passed]
    exceeded = [*filter(None, map(_as_limit, missed)), *verdict.result.violations]
    reasons = [*(c.reason or c.name for c in missed), *(state.describe() for state in verdict.result.violations)]
    result = Result(
        status="infeasible",
        reason=f"No dispatch meets all limits. In the nearest stable one, {_first_few(reasons)}.",
        checks=verdict.result.checks,
        violations=verdict.result.violations,
        warnings=reserve.warnings(point) if reserve else [],
        **flow_fields(point, settings),
    )
    remedies = list(dict.fromkeys(_remedies(network, missed, verdict.result.violations)))
    passed = (*(margin for margin, check in own if check.passed), *essential_margins(margins))
    fields = {"settings": MappingProxyType(dict(settings)), "margins": passed, "point": point}
    return Nearest(SEAL, result=as_nearest(result, exceeded, remedies), **fields)


def _overcurrents(point: OperatingPoint) -> Iterator[Check]:
    """A rating in kW or kVA must not be met by letting the voltage collapse."""
    for unit, s in zip(point.network.units, point.s, strict=True):
        checked = unit.dynamics and not unit.unreachable
        if checked and (current := abs(s) / point.vm[unit.node] / unit.rating) > MOST_CURRENT:
            reason = f"{unit.name} would carry {current:.0%} of its rated current"
            yield Check(name="apparent-power", passed=False, element=unit.name, reason=reason)


def _first_few(reasons: Sequence[str]) -> str:
    return "; ".join(reasons[:3]) + (f"; and {len(reasons) - 3} more" if len(reasons) > 3 else "")


def _others_exhausted(point: OperatingPoint, charge: Charge) -> bool:
    """Whether no unit is left that could relieve the batteries that are past their limits of charge."""
    network, p = point.network, point.s.real
    over, spare = np.zeros((2, len(p)), dtype=bool), np.zeros((2, len(p)))
    for k, unit in enumerate(network.units):
        if unit.control is Control.STIFF:
            return False
        if not unit.unreachable and unit.override[0] is None:
            circle = np.sqrt(max(unit.s_max**2 - point.s[k].imag ** 2, 0))
            ends = max(min(unit.p_min, 0), -circle), min(unit.p_max, network.available[k], circle)
            size = unit.rating if np.isfinite(unit.rating) else 1.0
            spare[:, k] = (p[k] - ends[0]) / size, (ends[1] - p[k]) / size
    for battery, (lowest, highest) in zip(network.batteries, charge.allowed(network).T, strict=True):
        own = network.units_of(battery)
        left = np.array([[p[own].sum() - lowest], [highest - p[own].sum()]]) / sum(network.units[k].rating for k in own)
        over[:, own], spare[:, own] = left < 0, np.minimum(spare[:, own], left)
    return not (over.any(axis=1) & (spare > AT_LIMIT).any(axis=1)).any()


def _as_limit(check: Check) -> LimitState | None:
    if check.value is None or check.limit is None:
        return None
    return LimitState(
        check=check.name,
        element=check.element or "the island",
        key=_charge_key(check) or f"the {check.name} margin",
        value=check.value,
        limit=check.limit,
        excess=abs(check.value - check.limit),
        unit=check.unit or "",
    )


def _charge_key(check: Check) -> str | None:
    if check.name != "state-of-charge" or check.value is None or check.limit is None:
        return None
    return "soc_min_pct" if check.value < check.limit else "soc_max_pct"


def _remedies(network: Network, missed: Sequence[Check], violations: Sequence[LimitState]) -> Iterator[str]:
    """One for the worst of each kind."""
    stiff, worst = {network.units[k].name for k in network.units_with(Control.STIFF)}, dict[str, str | None]()
    for check in missed:
        worst.setdefault(_charge_key(check) or check.name, check.element)
    for state in violations:
        kind = {"active-power": "minimum-load", "voltage": state.key}.get(state.check, state.check)
        worst.setdefault("connection" if state.element in stiff else kind, state.element)
    for kind, element in worst.items():
        other = f"shed load or start another source, or ask less of the {kind} margin in the site file"
        yield _REMEDIES[kind].format(element=element) if kind in _REMEDIES else other
