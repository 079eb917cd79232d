"""A transition: the actions, in their order, that put verified settings in force. Only the gate can make one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, final

from gridkeel.dynamics import Detail
from gridkeel.errors import GridkeelError
from gridkeel.gate.emergency_limits import Basis, EmergencyLimits
from gridkeel.gate.refusal import Refusal
from gridkeel.gate.verify import Sealed
from gridkeel.gate.write_order import WriteGroup
from gridkeel.margins import Margin
from gridkeel.margins.contingency import Contingencies
from gridkeel.margins.reserve import Reserve
from gridkeel.margins.transient import Transient
from gridkeel.margins.voltage import VoltageStability
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Check, Result


@dataclass(frozen=True)
class WriteRules:
    """What a site asks of a transition.

    `deadband` and `ramp` are by quantity, as "p_set_kw", in its unit. A ramp is the most that one cycle may change.
    """

    margins: tuple[Margin, ...]
    detail: Detail | None  # None for the test bench's plain OPF, which is there to show an instability
    emergency: EmergencyLimits
    validity_s: float
    most_groups: int
    deadband: Mapping[str, float] = field(default_factory=dict)
    ramp: Mapping[str, float] = field(default_factory=dict)
    reserve: Reserve | None = None
    nearest: bool = True  # whether the nearest dispatch may be written


@dataclass(frozen=True)
class WriteSettings:
    """Write these groups of devices, one after another. It is confirmed when each reads back its settings."""

    settings: Settings  # all of those of the devices in `groups`
    groups: tuple[WriteGroup, ...]


@dataclass(frozen=True)
class RenewWatchdogs:
    """Send these devices a heartbeat. It is confirmed when each acknowledges it."""

    devices: tuple[str, ...]


# One action must be confirmed before the next begins. A discrete command, such as start or open, is one more kind.
Action = WriteSettings | RenewWatchdogs


@final
class Transition(Sealed):
    """Actions that the gate has checked, with every state that the plant is in between them."""

    __slots__ = ("actions", "fallback", "fallback_basis", "margins", "parts", "ramp_basis", "refused", "result")
    actions: tuple[Action, ...]
    result: Result  # of where the last action ends
    margins: tuple[Margin, ...]  # that each island's dispatch was verified against
    parts: Mapping[str, float]  # of the way to its dispatch, by each island's first bus: a ramp limit can hold it back
    ramp_basis: Basis | None
    fallback: Settings
    fallback_basis: Basis | None
    refused: tuple[Refusal, ...]  # for each island that is left out

    @property
    def part(self) -> float:
        """The part of the way to the dispatch that it goes, from 0 to 1, on the island that ramps most slowly."""
        return min(self.parts.values(), default=1.0)

    @property
    def steps(self) -> tuple[WriteSettings, ...]:
        """The actions that change settings."""
        return tuple(action for action in self.actions if isinstance(action, WriteSettings))

    @property
    def renewed(self) -> tuple[str, ...]:
        """The devices whose settings the gate has verified anew as they are."""
        return tuple(name for own in self.actions if isinstance(own, RenewWatchdogs) for name in own.devices)


def sealed_transition(
    seal: object,
    result: Result,
    margins: Sequence[Margin],
    steps: Sequence[WriteSettings] = (),
    renewed: Sequence[str] = (),
    **fields: Any,
) -> Transition:
    """A transition that takes the `steps`, and then renews the watchdogs of those `renewed` that no step writes."""
    written = {device for step in steps for group in step.groups for device in group}
    others = tuple(dict.fromkeys(device for device in renewed if device not in written))
    actions = (*steps, *([RenewWatchdogs(others)] if others else []))
    defaults: dict[str, Any] = {"parts": {}, "fallback": MappingProxyType({}), "refused": ()}
    fields = defaults | {"ramp_basis": None, "fallback_basis": None} | fields
    return Transition(seal, actions=actions, result=result, margins=tuple(margins), **fields)


def require_margins(required: Sequence[Margin], passed: Sequence[Margin]) -> None:
    """Raise `GridkeelError` unless each required margin is among those that some settings have passed."""
    if missing := [margin for margin in required if not any(_covers(own, margin) for own in passed)]:
        raise GridkeelError(f"the settings were not verified against the site's {type(missing[0]).__name__} margin")


def refuse_transition(target: Result, reason: str) -> Result:
    """The result of a verified dispatch, as rejected because there is no safe way to it."""
    checks = [*target.checks, Check(name="transition", passed=False, reason=reason)]
    changes = {"status": "rejected", "reason": f"The gate refused: {reason}.", "checks": checks, "nearest": None}
    return target.model_copy(update=changes)


def _covers(passed: Margin, required: Margin) -> bool:
    """What only guides a search, or only adds to the evidence, makes no difference."""
    if isinstance(passed, VoltageStability) and isinstance(required, VoltageStability):
        return passed.base_kva == required.base_kva and passed.floor >= required.floor
    if isinstance(passed, Transient) and isinstance(required, Transient):
        return replace(passed, timed=required.timed, stretches=required.stretches) == required
    if isinstance(passed, Contingencies) and isinstance(required, Contingencies):
        return replace(passed, watched=required.watched) == required
    return passed == required
