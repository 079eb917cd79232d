"""The second half of the gate: from verified settings to a safe way of putting them in force.

Devices do not switch at the same instant, and a write can stop half-way. So every state on the way, with some devices
on old settings and some on new, must be one that the plant can stay in for a while. Each island is checked alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from types import MappingProxyType

from gridkeel.errors import NoEquilibriumError
from gridkeel.gate.device_state import DeviceState
from gridkeel.gate.emergency_limits import (
    NOISE,
    Basis,
    LimitMargin,
    limit_margin,
    weakest_basis,
    with_emergency_limits,
    worst_of,
)
from gridkeel.gate.fallback import Fallbacks
from gridkeel.gate.nearest import Nearest, essential_margins, verify_nearest
from gridkeel.gate.pv_headroom import PvHeadroom
from gridkeel.gate.ramps import RampStop, ramp_stops
from gridkeel.gate.refusal import Refusal
from gridkeel.gate.transition import (
    Transition,
    WriteRules,
    WriteSettings,
    refuse_transition,
    require_margins,
    sealed_transition,
)
from gridkeel.gate.verify import SEAL, Rejected, Verified, verify
from gridkeel.gate.write_order import WriteGroup, WriteOrder, combine_alternatives
from gridkeel.margins import Margin
from gridkeel.margins.charge import DRIFT, overruns
from gridkeel.margins.small_signal import SmallSignal
from gridkeel.network.model import Network, Weather
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.results import merged
from gridkeel.powerflow.setpoints import (
    FALLBACK_OF,
    Settings,
    between,
    from_settings,
    overridden_signals,
    quantity_of,
    signals,
)
from gridkeel.result import Result

STEP_COUNTS = (1, 2, 4, 8)
UNCHECKED_WAY = "Every order of switching passes through a state worse than the present one, so the best was taken."
Target = Verified | Nearest
EachIsland = Sequence[Sequence[Margin]]
Path = list[tuple[Settings, list[WriteGroup]]]


def plan_transition(
    targets: Sequence[tuple[Network, Target]], state: DeviceState, rules: WriteRules, margins: EachIsland = ()
) -> Transition | Result:
    """The transition to each island's verified dispatch, or a rejected result if there is no safe way to any of them.

    `margins` are each island's in this cycle: the rules' own with their floors set, and then any more.
    """
    each, refusals = list[Transition](), list[tuple[Network, Result]]()
    for (network, target), asked in zip(targets, margins or [rules.margins] * len(targets), strict=True):
        if not (type(target) is Verified or (type(target) is Nearest and rules.nearest)):
            raise TypeError("a transition starts from the gate's Verified")
        require_margins(rules.margins if type(target) is Verified else essential_margins(rules.margins), target.margins)
        if isinstance(own := _Planner(network, target, state, rules, asked).plan(), Result):
            refusals.append((network, own))
            continue
        each.append(own)
        written = {name: value for step in own.steps for name, value in step.settings.items()}
        state = replace(state, present={**state.present, **written})  # a device may serve several islands
    if not each:
        return refusals[0][1]
    return sealed_transition(
        SEAL,
        merged([own.result for own in each]),
        rules.margins,
        [step for own in each for step in own.steps],
        [device for own in each for device in own.renewed],
        parts={name: part for own in each for name, part in own.parts.items()},
        ramp_basis=weakest_basis(own.ramp_basis for own in each),
        fallback=MappingProxyType({name: value for own in each for name, value in own.fallback.items()}),
        fallback_basis=weakest_basis(own.fallback_basis for own in each),
        refused=tuple(Refusal(result.reason or "", network) for network, result in refusals),
    )


def renew_watchdogs(
    networks: Sequence[Network], state: DeviceState, rules: WriteRules, limits: EachIsland = ()
) -> Transition | Refusal:
    """Keep the present settings and restart the watchdogs, on each island that can bear them. Refuses if none can.

    An island is left out if it is small-signal unstable, outside its emergency limits, or would pass its `limits` of
    charge. Transient and contingency margins are not checked.
    """
    refused, renewed = list[Refusal](), set[str]()
    for network, own in zip(networks, limits or [()] * len(networks), strict=True):
        now = _IslandMargin(network, state, rules)(state.present)
        if reason := now.reason or _overrun(network, own, state.present):
            refused.append(Refusal(reason, network))
        else:
            renewed |= signals(network).keys()
    if len(refused) == len(networks):
        return refused[0]
    devices = [device for device, own in state.writable.items() if renewed.intersection(own)]
    return sealed_transition(SEAL, Result(status="accepted"), rules.margins, (), devices, refused=tuple(refused))


def on_ramp(
    network: Network, target: Result, end: Settings, state: DeviceState, rules: WriteRules
) -> tuple[Result, Basis | None]:
    """The verdict on a state that a ramp limit stops at, on the emergency limits, and the basis on which it may stand.

    `target` is the verdict on where the ramp leads. There is no basis for a state that is rejected.
    """
    stable = [SmallSignal(0.0, rules.detail)] if rules.detail and any(unit.dynamics for unit in network.units) else []
    verdict = verify(with_emergency_limits(network, rules.emergency), stable, end)
    margin_of = _IslandMargin(network, state, rules)
    if (found := margin_of(end)).worse_than(margin_of(state.present)) or not found.stable:
        return refuse_transition(verdict.result, f"on the ramp, {found.reason}"), None
    if isinstance(verdict, Verified) and target.nearest is None:
        return verdict.result, "emergency-limits" if found.margin >= 0 else "no-worse"
    outside = f"On the ramp, which is no worse than the present state, {found.reason}." if found.reason else None
    fields = {key: value for key, value in verdict.result if key not in ("status", "reason", "nearest")}
    reason = " ".join(filter(None, (target.reason, outside)))
    result = Result(status="infeasible", reason=reason, nearest=target.nearest, **fields)
    return result, "no-worse" if outside else "emergency-limits"


def _basis(goal: Target, there: LimitMargin, worse: bool) -> Basis:
    if isinstance(goal, Verified):
        return "limits"
    return "emergency-limits" if there.margin >= 0 else "nearest" if worse else "no-worse"


def _overrun(network: Network, margins: Sequence[Margin], settings: Settings, drift: float = DRIFT) -> str | None:
    if not network.batteries:
        return None
    try:
        return overruns(margins, settle(network, from_settings(network, settings)), drift)
    except NoEquilibriumError as error:
        return str(error)


class _IslandMargin:
    """An island's limit margin under some settings, whatever its unreachable devices hold or come to hold."""

    def __init__(self, network: Network, state: DeviceState, rules: WriteRules) -> None:
        self._network, self._rules, self._names = network, rules, signals(network)
        own = ({name: value for name, value in other.items() if name in self._names} for other in state.alternatives)
        self._others = [{}, *combine_alternatives(state.present, list(filter(None, own)))]
        self._cache: dict[tuple[float, ...], LimitMargin] = {}

    def __call__(self, settings: Settings) -> LimitMargin:
        if (key := tuple(settings[name] for name in self._names)) not in self._cache:
            states, rules = ({**settings, **other} for other in self._others), self._rules
            self._cache[key] = worst_of([limit_margin(self._network, s, rules.emergency, rules.detail) for s in states])
        return self._cache[key]


class _Planner:
    def __init__(
        self, network: Network, target: Target, state: DeviceState, rules: WriteRules, margins: Sequence[Margin]
    ) -> None:
        self._network, self._target = network, target
        self._state, self._rules, self._margins = state, rules, margins
        self._present = {name: state.present[name] for name in target.settings}
        self._headroom = PvHeadroom(network, self._present, state.as_stored)
        ours = {device: [s for s in own if s in self._present] for device, own in state.writable.items()}
        self._devices = {device: own for device, own in ours.items() if own}
        self._margin_of = _IslandMargin(network, state, rules)
        self._order = WriteOrder(self._devices, rules.most_groups, self._margin_of, self._present)

    @property
    def _now(self) -> LimitMargin:
        """That of the present settings. It costs a power flow and its modes, and most cycles never need it."""
        return self._margin_of(self._present)

    def plan(self) -> Transition | Result:
        if isinstance(goal := self._goal(), Result):
            return goal
        there = self._margin_at(goal).base_case
        worse = there.margin < 0 and there.worse_than(self._now.base_case)
        end, part, result, ramp_basis = goal.settings, 1.0, goal.result, None
        # A goal that is worse than the present is there to spare a battery or a unit's rating, and cannot wait.
        if not worse and (stop := self._ramp(goal)):
            end, part = stop.settings, stop.part
            result, ramp_basis = on_ramp(self._network, goal.result, end, self._state, self._rules)
            if ramp_basis is None:
                return refuse_transition(goal.result, result.checks[-1].reason or "")
        warnings = self._target.result.warnings
        if isinstance(path := self._path(end), Refusal):
            if min(self._now.base_case.margin, there.margin) >= 0:
                return refuse_transition(goal.result, f"there is no safe way there: on the way, {path.reason}")
            # Outside the emergency limits, staying is worse than any way to a verified dispatch.
            end, part, result, ramp_basis = goal.settings, 1.0, goal.result, None
            path, warnings = [(end, self._order.best_order(self._present, end))], [*warnings, UNCHECKED_WAY]
        fallback, fallback_basis = self._fallback(end, goal.settings, ramp_basis or _basis(goal, there, worse))
        return sealed_transition(
            SEAL,
            result.model_copy(update={"warnings": warnings}),
            self._rules.margins,
            self._steps(path, fallback),
            list(self._devices),
            parts={self._network.nodes.names[0]: part},
            ramp_basis=ramp_basis,
            fallback=fallback,
            fallback_basis=fallback_basis,
        )

    def _goal(self) -> Target | Result:
        """The settings to go to, which are the target's but for headroom and deadband, or why not to go."""
        goal = self._past_deadband(self._with_headroom(self._target))
        if (there := self._margin_at(goal)).margin >= 0 or not there.worse_than(now := self._now):
            return goal
        if not there.base_case.worse_than(now.base_case):
            reason = f"if a unit that is out of reach changes its settings, {there.reason}"
            return refuse_transition(goal.result, reason)
        obeyed = all(goal.settings[name] == self._present[name] for name in overridden_signals(self._network))
        if obeyed and (present := self._verified(self._present)):
            return present  # the nearest dispatch spreads what is exceeded, and here that would do harm
        barely_worse = there.base_case.margin >= now.base_case.margin - NOISE
        if barely_worse or _overrun(self._network, self._margins, self._present, 0.0):
            return goal
        return refuse_transition(goal.result, f"the nearest dispatch is worse than the present state: {there.reason}")

    def _margin_at(self, goal: Target) -> LimitMargin:
        certain = isinstance(goal, Verified) and not self._state.alternatives
        return LimitMargin(0.0) if certain else self._margin_of(goal.settings)

    def _stored(self, settings: Settings) -> dict[str, float]:
        return dict(self._state.as_stored(settings))

    def _verified(self, settings: Settings) -> Target | None:
        """If the gate passes these as it passed the target."""
        gate = verify_nearest if isinstance(self._target, Nearest) else verify
        return None if isinstance(verdict := gate(self._network, self._margins, settings), Rejected) else verdict

    def _with_headroom(self, target: Target) -> Target:
        """As much as the plant can bear if the sun returns."""
        rules, clouded = self._rules, bool(self._network.weather.available)
        keeping = clouded and (rules.reserve is None or rules.reserve.bears_full_sun(target.point))
        for raised in self._headroom.raised(target.settings, rules.ramp.get("p_set_kw"), keeping):
            sunny = limit_margin(self._network.in_weather(Weather()), raised, rules.emergency, rules.detail)
            if not sunny.worse_than(self._margin_of(target.settings).base_case) and (verdict := self._verified(raised)):
                return verdict
        return target

    def _past_deadband(self, goal: Target) -> Target:
        """With the devices that it barely changes left as they are, if the gate passes that too."""
        wanted, present, band = dict(goal.settings), self._present, self._rules.deadband
        kept = {
            name: present[name]
            for own in (self._devices.values() if band else ())
            if all(abs(wanted[s] - present[s]) <= band.get(quantity_of(s), 0.01 * abs(present[s])) for s in own)
            and self._headroom.used_up(wanted).isdisjoint(own)
            for name in own
        }
        return (wanted | kept != wanted and self._verified(wanted | kept)) or goal

    def _ramp(self, goal: Target) -> RampStop | None:
        """Where this cycle ends, if that is short of the goal.

        The ramp limit yields where keeping to it would leave the plant unstable, make one that is outside its
        emergency limits worse, or take a battery past its limits of charge.
        """
        headroom, network = self._headroom, self._network
        start, end = headroom.capped(self._present), headroom.capped(goal.settings)
        for stop in ramp_stops(start, end, self._rules.ramp, self._stored):
            stop = stop._replace(settings={**stop.settings, **headroom.headroom_only(goal.settings)})
            if (found := self._margin_of(stop.settings)).worse_than(self._now):
                if self._now.margin >= 0 and not stop.gains_ahead:
                    return stop  # for the gate to refuse: a plant that is safe has no need of haste
            elif found.stable and (
                not _overrun(network, self._margins, stop.settings) or overruns(self._margins, goal.point)
            ):
                return stop
        return None

    def _path(self, end: Settings) -> Path | Refusal:
        """The fewest equal steps whose mixed states all pass, or what stands in the way."""
        for count in STEP_COUNTS:
            between_them = [self._stored(between(self._present, end, k / count)) for k in range(1, count)]
            path: Path = []
            for old, new in pairwise([self._present, *between_them, end]):
                if obstacle := self._order.obstacle(old, new, order := self._order.changing(old, new)):
                    obstacle = self._order.obstacle(old, new, order := self._order.best_order(old, new))
                if obstacle:
                    break
                path.append((new, order))
            if not obstacle or self._now.base_case.margin < 0:
                break
        return Refusal(obstacle) if obstacle else path

    def _watched(self) -> dict[str, str]:
        """Each setting that a watchdog reverts, with the signal of its fallback."""
        mapped = {name for device in self._devices for name in self._state.writable[device]}
        pairs = ((name, f"{name.rpartition('.')[0]}.{FALLBACK_OF.get(quantity_of(name))}") for name in self._present)
        return {name: other for name, other in pairs if other in mapped}

    def _fallback(self, end: Settings, goal: Settings, basis: Basis) -> tuple[Settings, Basis | None]:
        watched, rules, present = self._watched(), self._rules, self._state.present
        if not (watched and rules.validity_s):
            return {name: end[name] for name in watched}, None

        def stored(settings: Settings) -> Settings:
            registers = self._stored({other: settings[name] for name, other in watched.items()})
            return {name: registers[other] for name, other in watched.items()}

        armed = all(present[f"{name.rpartition('.')[0]}.valid_s"] for name in watched)
        in_force = {name: present[other] for name, other in watched.items()} if armed else None
        # A gain over today's cheapest dispatch says nothing about settings that may have to last.
        lasting = (*rules.margins, *self._margins[len(rules.margins) :])
        kept = rules.reserve if rules.reserve and rules.reserve.kept else None
        choice = Fallbacks(self._network, lasting, kept, self._order, stored, dict(end))
        reverted, basis = choice.choose(in_force, goal, basis)
        return {name: reverted[name] for name in watched}, basis

    def _steps(self, path: Path, fallback: Settings) -> tuple[WriteSettings, ...]:
        """Each step with its watchdog settings. Until the last, a unit's fallback is to stay where it is."""
        watched, devices, present, steps = self._watched(), self._state.writable, dict(self._state.present), []
        validity = {f"{name.rpartition('.')[0]}.valid_s": self._rules.validity_s for name in watched}
        for number, (stop, order) in enumerate(path, start=1):
            last = number == len(path)
            reverting = {other: (fallback if last else stop)[name] for name, other in watched.items()}
            wanted = {**present, **stop, **self._stored(validity | reverting)}
            switched = {device for group in order for device in group}
            # These change only what their watchdogs hold, so their turn does not matter.
            waiting = (device for device in self._devices if last and device not in switched)
            quiet = [device for device in waiting if any(wanted[s] != present[s] for s in devices[device])]
            if groups := tuple(filter(None, (*order, tuple(quiet)))):
                settings = {name: wanted[name] for group in groups for device in group for name in devices[device]}
                steps.append(WriteSettings(MappingProxyType(settings), groups))
                present |= settings
        return tuple(steps)
