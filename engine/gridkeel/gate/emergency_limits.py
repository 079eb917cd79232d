"""Emergency limits: what the plant may go through on its way from one dispatch to the next."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from gridkeel.dynamics import Detail
from gridkeel.dynamics.linear import linearise, surely_decays
from gridkeel.errors import ModelError, NoEquilibriumError
from gridkeel.margins.small_signal import has_modes
from gridkeel.network.model import Control, Network, Unit, per_structure
from gridkeel.network.phases import Phases
from gridkeel.powerflow.limits import TOLERANCE, limits
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import Settings, from_settings

# On what ground a state may stand, the strongest first. It passes the gate in full; it is stable and inside the
# emergency limits; it is stable and no worse than the present state; it is the nearest dispatch itself; it is a
# stable fallback that rests the batteries, where no other does.
Basis = Literal["limits", "emergency-limits", "no-worse", "nearest", "resting"]
NOISE = 0.01  # per unit, by which the meters can move a state from one cycle to the next
CLEAR_DECAY = 0.01  # per second: only eigenvalues judge a state that is nearer than this to instability
UNSTABLE = -1e3  # worse than any limit


def weakest_basis(bases: Iterable[Basis | None]) -> Basis | None:
    """The weakest of these bases in the order of `Basis`, or None if all are None."""
    return max(filter(None, bases), key=get_args(Basis).index, default=None)


@dataclass(frozen=True)
class EmergencyLimits:
    voltage: float  # per unit, beyond each bus's limits
    power: float  # as a part of each unit's and line's rating; the frequency band doubles


def _widened(unit: Unit, emergency: EmergencyLimits) -> Unit:
    more = emergency.power * unit.rating if np.isfinite(unit.rating) else 0.0
    if unit.control is Control.STIFF:
        sizes = (abs(x) for x in (unit.p_min, unit.p_max, unit.s_max) if np.isfinite(x))
        more = emergency.power * max(sizes, default=1.0)
    return replace(
        unit,
        p_min=unit.p_min - more,
        p_max=unit.p_max + more,
        q_min=unit.q_min - more,
        q_max=unit.q_max + more,
        s_max=unit.s_max + more,
    )


def _widened_phases(phases: Phases, more: float) -> Phases:
    elements = tuple(replace(element, i_max=element.i_max * more) for element in phases.elements)
    return replace(phases, elements=elements, unbalance_max=2 * phases.unbalance_max)


@per_structure
def _with_emergency_limits(network: Network, emergency: EmergencyLimits) -> Network:
    nodes, lines, more = network.nodes, network.branches, 1 + emergency.power
    return replace(
        network,
        frequency_tolerance=2 * network.frequency_tolerance,
        nodes=replace(nodes, v_min=nodes.v_min - emergency.voltage, v_max=nodes.v_max + emergency.voltage),
        phases=network.phases and _widened_phases(network.phases, more),
        branches=replace(lines, s_max=lines.s_max * more, i_max=lines.i_max * more),
        # As unreachable, so that whatever gains a unit holds now count by their effect alone.
        units=tuple(
            unit if unit.unreachable else replace(_widened(unit, emergency), unreachable=True) for unit in network.units
        ),
    )


def with_emergency_limits(network: Network, emergency: EmergencyLimits) -> Network:
    """The network with its voltage, power, current, unbalance and frequency limits widened to the emergency ones."""
    return _with_emergency_limits(network, emergency).under(network)


@per_structure
def _with_unreachable(network: Network, names: frozenset[str], emergency: EmergencyLimits) -> Network:
    units = (
        replace(_widened(unit, emergency), unreachable=True, rated=unit, m_range=None, n_range=None)
        if unit.name in names
        else unit
        for unit in network.units
    )
    return replace(network, units=tuple(units))


def with_unreachable(network: Network, names: frozenset[str], emergency: EmergencyLimits) -> Network:
    """The network with the named units unreachable. Nothing can trim their output, so they get emergency limits."""
    return _with_unreachable(network, names, emergency).under(network) if names else network


@dataclass(frozen=True)
class LimitMargin:
    """How a state does against the emergency limits: `margin` is negative outside them, and lower the worse it is."""

    margin: float
    reason: str | None = None
    cases: tuple["LimitMargin", ...] = ()  # if it is the worst of several: the likeliest, then what may come of it

    @property
    def base_case(self) -> "LimitMargin":
        """The margin in the likeliest case, in which no unreachable device changes its settings."""
        return self.cases[0] if self.cases else self

    @property
    def stable(self) -> bool:
        """Whether the base case has an equilibrium at which every mode decays."""
        return self.base_case.margin > UNSTABLE

    def worse_than(self, other: "LimitMargin") -> bool:
        """Whether this is outside the emergency limits, and further outside than `other`.

        The base cases are compared exactly. Any other case counts only if it is worse by more than `NOISE`.
        """
        later = zip(self.cases[1:], other.cases[1:] or [other] * len(self.cases), strict=False)
        drifts = (own.margin < (others.margin - NOISE if others.margin < 0 else 0) for own, others in later)
        return self.base_case.margin < min(other.base_case.margin, 0) or any(drifts)


def worst_of(cases: Sequence[LimitMargin]) -> LimitMargin:
    """The least of these margins, with them all as its `cases`. The first must be the base case."""
    return replace(min(cases, key=lambda case: case.margin), cases=tuple(cases))


def limit_margin(
    network: Network, settings: Settings, emergency: EmergencyLimits, detail: Detail | None
) -> LimitMargin:
    """The margin to the emergency limits at the equilibrium of `settings`, which are in engineering units.

    It is the least room in row sizes, or the decay rate per second if that is less. It is under `UNSTABLE` if a mode
    grows or there is no equilibrium. With no `detail`, stability is not checked.
    """
    network, decay = with_emergency_limits(network, emergency), np.inf
    table = limits(network)
    try:
        values = table.values(point := settle(network, from_settings(network, settings)))
        room = float(table.room(values).min(initial=np.inf)) + TOLERANCE
        if detail and has_modes(point):
            matrix = linearise(point, detail).matrix
            if not (room < np.inf and surely_decays(matrix, max(room, CLEAR_DECAY))):
                decay = -float(np.linalg.eigvals(matrix).real.max())
    except (NoEquilibriumError, ModelError):
        return LimitMargin(-np.inf, "there would be no steady state")
    if decay <= 0:
        return LimitMargin(UNSTABLE + decay, f"a mode would grow at {-decay:.3g}/s")
    reason = None if room >= 0 else f"{table.violations(values)[0].describe()}, with leeway"
    return LimitMargin(min(room, decay), reason)
