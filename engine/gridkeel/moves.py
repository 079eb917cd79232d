"""The second half of the gate: from verified settings to a safe way of putting them in force.

Devices do not switch at the same instant, and a write can stop half-way. So every state on the way, with some devices
on old settings and some on new, must be one that the plant can stay in for a while.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from types import MappingProxyType
from typing import final

from gridkeel.dynamics import Detail
from gridkeel.gate import SEAL, Sealed, Verified, verify
from gridkeel.leeway import Leeway, Standing, short_time, standing_of
from gridkeel.margins import Margin
from gridkeel.margins.smallsignal import SmallSignal
from gridkeel.network import Network
from gridkeel.report import merged
from gridkeel.result import Check, Result
from gridkeel.setpoints import FALLBACK_OF, Settings, signals, standing, to_settings, told_signals
from gridkeel.switching import Switching, Wave

STEP_COUNTS = (1, 2, 4, 8)
TOWARDS_STANDING = (1.0, 0.5, 0.25)
EachIsland = Sequence[Sequence[Margin]]


@dataclass(frozen=True)
class Rules:
    """`deadband` and `ramp` are by quantity, as "p_set_kw"; a ramp is the most that one cycle may change."""

    margins: tuple[Margin, ...]
    detail: Detail | None  # None for the test bench's plain OPF, which is there to show an instability
    leeway: Leeway
    validity_s: float
    waves: int
    deadband: Mapping[str, float] = field(default_factory=dict)
    ramp: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Holdings:
    """What the devices hold."""

    present: Settings
    devices: Mapping[str, Sequence[str]]  # those that can be written, with their signals, in the preferred order
    alternatives: Sequence[Settings]  # what devices out of reach may hold instead, now or when their watchdogs run out
    as_stored: Callable[[Settings], Settings]


@dataclass(frozen=True)
class Step:
    settings: Settings  # all of those of the devices in `waves`
    waves: tuple[Wave, ...]


@final
class Move(Sealed):
    """Steps that the gate has checked, and the devices whose settings it has verified anew as they are."""

    __slots__ = ("fallback", "part", "renewed", "result", "steps")
    steps: tuple[Step, ...]
    renewed: tuple[str, ...]
    result: Result  # of where the last step ends
    part: float  # of the way to the dispatch: below one, a ramp limit holds it back
    fallback: Settings


def plan(
    targets: Sequence[tuple[Network, Verified]], holdings: Holdings, rules: Rules, margins: EachIsland | None = None
) -> Move | Result:
    """`targets` are the islands with their verified dispatches. A result says why there is no safe way to them.

    `margins` are those of this cycle: the rules' own with their floors set, and then any more.
    """
    if any(type(verdict) is not Verified for _, verdict in targets):
        raise TypeError("a move starts from the gate's Verified")
    return _Planner(targets, holdings, rules, margins or [rules.margins] * len(targets)).plan()


def stay(networks: Sequence[Network], holdings: Holdings, rules: Rules) -> Move | str:
    """Leave the settings as they are and renew their watchdogs, if the plant can bear them. Otherwise, why not."""
    states = [{**holdings.present, **other} for other in ({}, *holdings.alternatives)]
    for network in networks:
        if reason := next(
            filter(None, (standing_of(network, s, rules.leeway, rules.detail).reason for s in states)), None
        ):
            return reason
    judged = {name for network in networks for name in signals(network)}
    renewed = tuple(device for device, own in holdings.devices.items() if judged.intersection(own))
    return Move(
        SEAL, steps=(), renewed=renewed, result=Result(status="accepted"), part=1.0, fallback=MappingProxyType({})
    )


def no_way(target: Result, reason: str) -> Result:
    checks = [*target.checks, Check(name="transition", passed=False, reason=reason)]
    return target.model_copy(update={"status": "rejected", "reason": f"The gate refused: {reason}.", "checks": checks})


def _quantity(signal: str) -> str:
    return signal.rpartition(".")[2]


def _between(start: Settings, end: Settings, part: float) -> dict[str, float]:
    return {name: value if part == 1 else start[name] + part * (value - start[name]) for name, value in end.items()}


class _Planner:
    def __init__(
        self, targets: Sequence[tuple[Network, Verified]], holdings: Holdings, rules: Rules, margins: EachIsland
    ) -> None:
        self._networks, self._verdicts = [network for network, _ in targets], [verdict for _, verdict in targets]
        self._holdings, self._rules, self._margins = holdings, rules, margins
        # A gain over today's cheapest dispatch says nothing about settings that may have to last.
        self._lasting = [(*rules.margins, *own[len(rules.margins) :]) for own in margins]
        self._target = {name: value for verdict in self._verdicts for name, value in verdict.settings.items()}
        self._present = {name: holdings.present[name] for name in self._target}
        ours = {device: [s for s in own if s in self._target] for device, own in holdings.devices.items()}
        self._devices = {device: own for device, own in ours.items() if own}
        self._judged: dict[tuple[float, ...], Standing] = {}
        self._switching = Switching(self._devices, rules.waves, self._judge, self._present)

    def plan(self) -> Move | Result:
        goal, results = self._past_deadband()
        if self._holdings.alternatives and (reason := self._judge(goal).reason):
            return no_way(merged(results), f"if a unit that is out of reach changes its settings, {reason}")
        part = self._ramp_part(goal)
        end = self._stored(_between(self._present, goal, part))
        path = self._path(end)
        if isinstance(path, str):
            if self._judge(self._present).spare >= 0:
                return no_way(merged(results), f"there is no safe way there: on the way, {path}")
            # Already outside the short-time limits: staying is worse than any way to a verified dispatch.
            part, end, path = 1.0, goal, [(goal, self._switching.best_order(self._present, goal))]
        if part < 1:
            results = list(self._on_the_ramp(end))
        fallback = self._fallback(end, goal)
        steps = self._steps(path, fallback)
        written = {device for step in steps for wave in step.waves for device in wave}
        renewed = tuple(device for device in self._devices if device not in written)
        return Move(
            SEAL,
            steps=steps,
            renewed=renewed,
            result=merged(results),
            part=part,
            fallback=MappingProxyType(fallback),
        )

    def _stored(self, settings: Settings) -> dict[str, float]:
        return dict(self._holdings.as_stored(settings))

    def _verify(self, settings: Settings, margins: EachIsland) -> list[Result] | None:
        verdicts = [
            verify(network, own, {name: settings[name] for name in verdict.settings})
            for network, verdict, own in zip(self._networks, self._verdicts, margins, strict=True)
        ]
        return [verdict.result for verdict in verdicts] if all(isinstance(v, Verified) for v in verdicts) else None

    def _judge(self, settings: Settings) -> Standing:
        if (key := tuple(settings[name] for name in self._target)) not in self._judged:
            states = [{**settings, **other} for other in ({}, *self._holdings.alternatives)]
            found = (standing_of(n, s, self._rules.leeway, self._rules.detail) for n in self._networks for s in states)
            self._judged[key] = min(found, key=lambda standing: standing.spare)
        return self._judged[key]

    def _past_deadband(self) -> tuple[dict[str, float], list[Result]]:
        """The target, with devices that it barely changes left as they are, if the gate passes that too."""
        target, present, band = self._target, self._present, self._rules.deadband
        kept = {
            name: present[name]
            for own in (self._devices.values() if band else ())
            if all(abs(target[s] - present[s]) <= band.get(_quantity(s), 0.01 * abs(present[s])) for s in own)
            for name in own
        }
        if target | kept != target and (results := self._verify(target | kept, self._margins)):
            return target | kept, results
        return target, [verdict.result for verdict in self._verdicts]

    def _ramp_part(self, goal: Settings) -> float:
        ramp, present = self._rules.ramp, self._present
        changes = {s: abs(value - present[s]) for s, value in goal.items() if _quantity(s) in ramp}
        parts = [(ramp[_quantity(s)] / change, s) for s, change in changes.items() if change > ramp[_quantity(s)]]
        if not parts:
            return 1.0
        part, slowest = min(parts)
        # A step that its register rounds away would never arrive.
        while part < 1 and self._stored(_between(present, {slowest: goal[slowest]}, part))[slowest] == present[slowest]:
            part = min(1.0, 1.25 * part)
        return part

    def _on_the_ramp(self, end: Settings) -> Iterator[Result]:
        for network, verdict in zip(self._networks, self._verdicts, strict=True):
            detail = self._rules.detail
            stable = [SmallSignal(0.0, detail)] if detail and any(unit.dynamics for unit in network.units) else []
            settings = {name: end[name] for name in verdict.settings}
            result = verify(short_time(network, self._rules.leeway), stable, settings).result
            yield result.model_copy(update={"status": "accepted", "reason": None})  # inside, or no worse than now

    def _path(self, end: Settings) -> list[tuple[Settings, list[Wave]]] | str:
        """The fewest equal steps whose mixed states all pass, or what stands in the way."""
        for count in STEP_COUNTS:
            stops = [self._stored(_between(self._present, end, k / count)) for k in range(1, count)]
            path: list[tuple[Settings, list[Wave]]] = []
            for old, new in pairwise([self._present, *stops, end]):
                if obstacle := self._switching.obstacle(old, new, order := self._switching.changing(old, new)):
                    obstacle = self._switching.obstacle(old, new, order := self._switching.best_order(old, new))
                if obstacle:
                    break
                path.append((new, order))
            if not obstacle or self._judge(self._present).spare < 0:
                break
        return obstacle or path

    def _watched(self) -> dict[str, str]:
        """Each setting that a watchdog reverts, with the signal of its fallback."""
        mapped = {name for device in self._devices for name in self._holdings.devices[device]}
        pairs = ((name, f"{name.rpartition('.')[0]}.{FALLBACK_OF.get(_quantity(name))}") for name in self._target)
        return {name: other for name, other in pairs if other in mapped}

    def _fallback(self, end: Settings, goal: Settings) -> dict[str, float]:
        """What to revert to: as near to the site file's own setpoints, which have room to spare, as is safe.

        With all units reverted the gate must pass it in full; with any one wave reverted, on the short-time limits.
        What an operator has set stays.
        """
        watched, held = self._watched(), self._holdings.present
        if not (watched and self._rules.validity_s):
            return {name: end[name] for name in watched}
        own = {name: value for n in self._networks for name, value in to_settings(n, standing(n)).items()}
        candidates = [_between(end, {name: own[name] for name in watched}, part) for part in TOWARDS_STANDING]
        if all(held[f"{name.rpartition('.')[0]}.valid_s"] for name in watched):
            candidates.insert(0, {name: held[other] for name, other in watched.items()})
        if end != goal:  # a state on a ramp has had only the short-time check
            candidates.append({name: goal[name] for name in watched})
        told = {name: goal[name] for network in self._networks for name in told_signals(network) if name in watched}
        for candidate in candidates:
            stored = self._stored({watched[name]: value for name, value in (candidate | told).items()})
            reverted = {**end, **{name: stored[other] for name, other in watched.items()}}
            singles = (
                self._switching.switched(end, wave, reverted) for wave in self._switching.changing(end, reverted)
            )
            if self._verify(reverted, self._lasting) and all(self._judge(state).spare >= 0 for state in singles):
                return {name: reverted[name] for name in watched}
        return {name: end[name] for name in watched}

    def _steps(self, path: list[tuple[Settings, list[Wave]]], fallback: Settings) -> tuple[Step, ...]:
        """Each step with its watchdog settings. Until the last, a unit's fallback is to stay where it is."""
        watched, devices, held, steps = self._watched(), self._holdings.devices, dict(self._holdings.present), []
        validity = {f"{name.rpartition('.')[0]}.valid_s": self._rules.validity_s for name in watched}
        for number, (stop, order) in enumerate(path, start=1):
            last = number == len(path)
            reverting = {other: (fallback if last else stop)[name] for name, other in watched.items()}
            wanted = {**held, **stop, **self._stored(validity | reverting)}
            moved = {device for wave in order for device in wave}
            # These change only what their watchdogs hold, so their turn does not matter.
            quiet = [
                d for d in self._devices if last and d not in moved and any(wanted[s] != held[s] for s in devices[d])
            ]
            if waves := tuple(filter(None, (*order, tuple(quiet)))):
                settings = {name: wanted[name] for wave in waves for device in wave for name in devices[device]}
                steps.append(Step(MappingProxyType(settings), waves))
                held |= settings
        return tuple(steps)
