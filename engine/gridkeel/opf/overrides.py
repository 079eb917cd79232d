"""An operator's say over one unit. It changes the problem, and what comes of that passes the gate like any dispatch."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from math import inf
from typing import Any

from pydantic import Field

from gridkeel.errors import GridkeelError, quoted, suggestion
from gridkeel.files.keys import NonNegative, Number, Positive, Section, Voltage
from gridkeel.margins import Margin
from gridkeel.margins.charge import Charge
from gridkeel.margins.contingency import Contingencies, Event
from gridkeel.margins.small_signal import SmallSignal
from gridkeel.network.model import Control, Network, Unit, per_structure
from gridkeel.network.topology import Outage
from gridkeel.powerflow.setpoints import M, N, engineering_scale

AROUND_ZERO = 0.01  # of its rating: the limits of a unit that is out of service reach at least this far each way
_LIMITS = ("p_min_kw", "p_max_kw", "q_min_kvar", "q_max_kvar")


class Pinned(Section):
    """What is left out stays the optimiser's to choose."""

    p_kw: Number | None = None
    q_kvar: Number | None = None
    v_pu: Voltage | None = None


class Narrowed(Section):
    """These can only lie inside the site file's."""

    p_min_kw: Number | None = None
    p_max_kw: Number | None = None
    q_min_kvar: Number | None = None
    q_max_kvar: Number | None = None


class Gains(Section):
    hz_per_kw: Positive | None = None
    v_per_kvar: NonNegative | None = None


class Override(Section):
    setpoint: Pinned | None = None
    limits: Narrowed | None = None
    droop: Gains | None = None
    out_of_service: bool = Field(False, description="Bring its output to zero, and keep the site safe without it.")

    def problems(self) -> list[str]:
        given = any(_given(part) for part in (self.setpoint, self.limits, self.droop))
        if given == self.out_of_service:
            return ["give some of setpoint, limits and droop, or else out_of_service"]
        return []


def _given(part: Section | None) -> dict[str, float]:
    return part.model_dump(exclude_none=True) if part else {}


def check_override(network: Network, name: str, override: Override) -> None:
    """Raise `GridkeelError` if the override makes no sense for this unit. The gate says whether it is safe."""
    units = {unit.name: unit for unit in network.units if unit.control is not Control.STIFF}
    if name not in units and (phases := [quoted(own) for k in "123" if (own := f"{name}.{k}") in units]):
        raise GridkeelError(f"each phase of {quoted(name)} is a unit: give each of {', '.join(phases)} its override")
    if name not in units:
        raise GridkeelError(f"no unit {quoted(name)} takes setpoints{suggestion(name, units)}")
    if problem := next(_problems(units[name], override, network.base_kva), None):
        raise GridkeelError(f"{quoted(name)}: {problem}")


def _problems(unit: Unit, override: Override, base_kva: float) -> Iterator[str]:
    if unit.control is Control.CURVES:
        yield "it follows curves, and takes no override: narrow its ranges in the site file, and reload that"
    if unit.control is not Control.FORMING and (_given(override.droop) or "v_pu" in _given(override.setpoint)):
        yield "it is grid-following, so it has no droop and no voltage setpoint"
    if unit.rotating and not unit.forming.swing.governor and "hz_per_kw" in _given(override.droop):
        yield "it has no governor, so it has no frequency droop"
    asked = {key: getattr(unit, key[:5]) * base_kva for key in _LIMITS} | _given(override.limits)
    for low, high in (_LIMITS[:2], _LIMITS[2:]):
        lowest, highest = (getattr(unit, key[:5]) * base_kva for key in (low, high))
        if not lowest - 1e-6 <= asked[low] <= asked[high] <= highest + 1e-6:
            yield f"{low} and {high} must be in that order, within the site file's {lowest:g} to {highest:g}"


def idle_overrides(
    network: Network, overrides: Mapping[str, Override], margins: Sequence[Margin]
) -> dict[str, Override]:
    """For each battery unit whose override would take it past its limits of charge, the same with no active power."""
    found: dict[str, Override] = {}
    for charge in (margin for margin in margins if isinstance(margin, Charge)):
        allowed_kw = charge.allowed(network).T * network.base_kva
        for battery, (lowest, highest) in zip(network.batteries, allowed_kw, strict=True):
            own = {name: overrides[name] for name in battery.units if name in overrides}
            forced = sum(map(_forced_kw, own.values()))
            found |= {} if lowest <= forced <= highest else {name: _idle(o) for name, o in own.items() if _forced_kw(o)}
    return found


def _forced_kw(override: Override) -> float:
    """The output nearest to zero that it leaves."""
    limits = _given(override.limits)
    nearest = min(max(0.0, limits.get("p_min_kw", 0.0)), limits.get("p_max_kw", inf))
    return _given(override.setpoint).get("p_kw", nearest)


def _idle(override: Override) -> Override:
    limits = {key: value for key, value in _given(override.limits).items() if key.startswith("q")}
    setpoint = Pinned(**_given(override.setpoint) | {"p_kw": 0.0})
    return override.model_copy(update={"setpoint": setpoint, "limits": Narrowed(**limits)})


def overridden(network: Network, overrides: Mapping[str, Override]) -> Network:
    """The network under these overrides, by unit name. An unreachable unit keeps its settings, whatever they say."""
    own = tuple((u.name, overrides[u.name]) for u in network.units if u.name in overrides and not u.unreachable)
    if not own:
        return network
    changed = _overridden(network, own).under(network)
    return changed.in_market(network.market) if network.market else changed


@per_structure
def _overridden(network: Network, overrides: tuple[tuple[str, Override], ...]) -> Network:
    by_name, scale, base, units = dict(overrides), engineering_scale(network), network.base_kva, list(network.units)
    for k, unit in enumerate(network.units):
        if (override := by_name.get(unit.name)) is None:
            continue
        fields: dict[str, Any] = {key[:5]: value / base for key, value in _given(override.limits).items()}
        for symbol, key, row in ("m", "hz_per_kw", M), ("n", "v_per_kvar", N):
            if (gain := _given(override.droop).get(key)) is not None:
                fields |= {symbol: gain / scale[row, k], f"{symbol}_range": None}
        if setpoint := _given(override.setpoint):
            p, q = (setpoint[key] / base if key in setpoint else None for key in ("p_kw", "q_kvar"))
            fields["override"] = (p, q, setpoint.get("v_pu"))
        if override.out_of_service:
            near = AROUND_ZERO * min(unit.rating, 1.0)
            fields = {"override": (0.0, 0.0, None), "p_min": min(unit.p_min, -near), "q_min": min(unit.q_min, -near)}
            fields |= {"p_max": max(unit.p_max, near), "q_max": max(unit.q_max, near)}
        units[k] = replace(unit, **fields)
    return replace(network, units=tuple(units))


def switch_off_margins(
    network: Network, overrides: Mapping[str, Override], margins: Sequence[Margin]
) -> tuple[Margin, ...]:
    """The margin that lets the units that are out of service be switched off at any moment."""
    names = [u.name for u in network.units if u.name in overrides and overrides[u.name].out_of_service]
    if not names:
        return ()
    event = Event(f"{' and '.join(names)} switched off", Outage(units=frozenset(names)))
    stable = tuple(margin for margin in margins if isinstance(margin, SmallSignal))
    return (Contingencies((event,), stable, network.frequency_tolerance),)
