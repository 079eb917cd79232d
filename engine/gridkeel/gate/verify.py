"""The gate. It trusts no solver: it starts from the settings alone, exactly as the devices will hold them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NoReturn, final

from gridkeel.errors import NoEquilibriumError
from gridkeel.margins import Margin
from gridkeel.margins.reserve import Reserve
from gridkeel.network.model import Network
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.results import flow_fields
from gridkeel.powerflow.setpoints import Settings, from_settings, signals
from gridkeel.result import Check, LimitState, Result

BALANCED = 1e-4  # per unit
SEAL = object()  # for the modules of the gate alone


class Sealed:
    """Something that only the gate makes, and that cannot be changed, copied or pickled."""

    __slots__ = ()

    def __init__(self, seal: object, **fields: object) -> None:
        if seal is not SEAL:
            raise TypeError(f"only the gate makes a {type(self).__name__}")
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("what the gate has verified cannot be changed")

    def __reduce__(self) -> NoReturn:
        raise TypeError("the gate's word cannot be copied or pickled: verify settings where they are written")


@final
class Verified(Sealed):
    """Settings that passed every limit and these `margins`, at the `point` where the plant will settle."""

    __slots__ = ("margins", "point", "result", "settings")
    settings: Settings
    result: Result
    margins: tuple[Margin, ...]
    point: OperatingPoint


@dataclass(frozen=True)
class Rejected:
    result: Result
    point: OperatingPoint | None = None  # where the plant would have settled


def malformed(expected: Mapping[str, object], settings: Settings) -> str | None:
    """Why the settings are not exactly the `expected` signals, each with a finite number. None if they are."""
    if odd := sorted(expected.keys() ^ settings.keys()):
        return f"{odd[0]} is missing" if odd[0] in expected else f"{odd[0]} is not a setting of this site"
    return next((f"{name} is {value}" for name, value in settings.items() if not math.isfinite(value)), None)


def refuse(name: str, reason: str) -> Rejected:
    """A rejection with one failed check of this name. `reason` is a clause to put in a sentence."""
    checks = [Check(name=name, passed=False, reason=reason)]
    return Rejected(Result(status="rejected", reason=f"The gate refused: {reason}.", checks=checks))


def _surplus(point: OperatingPoint, settings: Settings) -> float:
    """What the power flow took off the first machine's setpoint, in kW, to balance a network that drifts."""
    network, first = point.network, point.network.references[0]
    return settings[f"{network.units[first].name}.p_set_kw"] - float(point.s[first].real) * network.base_kva


def _equilibrium(network: Network, settings: Settings) -> OperatingPoint | Rejected:
    if problem := malformed(signals(network), settings):
        return refuse("settings", problem)
    try:
        point = settle(network, from_settings(network, settings))
    except NoEquilibriumError as error:
        return refuse("equilibrium", str(error))
    if network.drifts and abs(surplus := _surplus(point, settings)) > BALANCED * network.base_kva:
        reason = f"the setpoints miss the load by {-surplus:.4g} kW, and nothing holds the frequency"
        return refuse("equilibrium", reason)
    return point


def passes(network: Network, margins: Sequence[Margin], settings: Settings) -> bool:
    """Whether `verify` would accept these settings. It stops at the first check that fails, and gives no evidence."""
    if isinstance(point := _equilibrium(network, settings), Rejected):
        return False
    table = limits(network)  # first, since they cost far less than a margin does
    within = all(check.passed for check in table.checks(table.values(point)))
    return within and all(margin.holds(point) for margin in margins)


def verify(
    network: Network, margins: Sequence[Margin], settings: Settings, reserve: Reserve | None = None
) -> Verified | Rejected:
    """Find where the local controllers settle under `settings`, and check every limit and margin there.

    If they pass, the result warns of what they lack of the `reserve`.
    """
    if isinstance(point := _equilibrium(network, settings := dict(settings)), Rejected):
        return point
    table = limits(network)
    values = table.values(point)
    checks = [*(margin.assess(point) for margin in margins), *table.checks(values)]
    result = result_of_checks({**flow_fields(point, settings), "checks": checks}, table.violations(values))
    if result.status == "accepted":
        result = result.model_copy(update={"warnings": reserve.warnings(point)}) if reserve else result
        return Verified(SEAL, settings=MappingProxyType(settings), result=result, margins=tuple(margins), point=point)
    return Rejected(result, point)


def result_of_checks(fields: Mapping[str, Any], violations: list[LimitState]) -> Result:
    """A result with these fields: accepted if all of `fields["checks"]` passed, or else rejected with their reasons."""
    if reasons := [check.reason or check.name for check in fields["checks"] if not check.passed]:
        reason = f"The gate refused: {'; '.join(reasons)}."
        return Result(status="rejected", reason=reason, violations=violations, **fields)
    return Result(status="accepted", **fields)
