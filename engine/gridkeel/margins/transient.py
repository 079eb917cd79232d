"""The transient margin: the sources stay in step through each of the site's faults."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from gridkeel.errors import ModelError, quoted
from gridkeel.margins import Margin
from gridkeel.network.model import Network
from gridkeel.network.topology import Outage, islands
from gridkeel.numerics.arrays import Floats
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint
from gridkeel.result import Check, FaultResult
from gridkeel.transient.certificate import Candidate, Evaluation, Facets
from gridkeel.transient.faults import Fault
from gridkeel.transient.simulation import FaultSimulation
from gridkeel.transient.swing import Swing, sources

KEPT = 8  # candidates for each topology
TOPOLOGIES_KEPT = 32
QUICK_SOURCES = 6  # a certificate that the site does not require is searched for only if that takes seconds
ROWS = 6  # of each fault, for the optimiser
LONGEST_S = 1.0  # critical clearing times are searched up to this, or twice the fault's own
WIDEST_SWING = np.radians(120)
FIRST_SWINGS_S = 2.0
FAST_RAD_S = 10.0  # to pass WIDEST_SWING at this speed is a gross miss
STRETCH, MOST_STRETCH = 1.15, 3.0
ASSUMPTIONS = (
    "The fault is balanced, and clearing it restores the network as it was.",
    "Lines are in steady state. Grid-forming inverters have no current limit, and no protection trips, "
    "whatever the frequency or voltage.",
    "A certificate also takes each source's inner voltage and shaft power as constant, and loads and grid-following "
    "units as impedances.",
)
Stretches = tuple[tuple[str, float], ...]  # faults by name, each with the factor on its clearing time


class CertificateCache:
    """Candidates by topology. Anyone may add one, since each is checked afresh wherever it is used."""

    def __init__(self) -> None:
        self._kept: dict[object, tuple[Candidate, ...]] = {}

    def of(self, network: Network) -> tuple[Candidate, ...]:
        """The candidates for this network's topology, newest first. Empty if no certificate covers its models."""
        own = sources(network)
        return self._kept.get(own.topology, ()) if own.certifiable else ()

    def add(self, candidate: Candidate) -> None:
        """Put a candidate first among those of its topology, of which the oldest may be dropped."""
        self.put([candidate, *self._kept.get(candidate.topology, ())])

    def put(self, candidates: Iterable[Candidate]) -> None:
        """These, of one topology and newest first, take the place of what it had."""
        if newest := tuple(candidates)[:KEPT]:
            others = [pair for pair in self._kept.items() if pair[0] != newest[0].topology]
            self._kept = dict([*others[-TOPOLOGIES_KEPT:], (newest[0].topology, newest)])


@dataclass(frozen=True)
class Transient(Margin):
    """The gate simulates every fault, and with `certified` it demands a certificate too."""

    faults: tuple[Fault, ...]
    certified: bool
    horizon_s: float = 5.0
    current_max: float = np.inf  # of a grid-forming inverter, over its rated current
    facets: Facets = "exact"  # for the optimiser: the gate's are exact
    timed: bool = True  # whether to search for the critical clearing times, which takes ten simulations for each
    # The optimiser sees the classical model alone. For each fault that failed in simulation, it plans for a longer one.
    stretches: Stretches = ()
    certificates: CertificateCache = field(default_factory=CertificateCache, compare=False)

    def applicable(self, network: Network) -> list[Fault]:
        """The faults whose line or bus is on this network."""
        return [fault for fault in self.faults if fault.applies_to(network)]

    def wants_candidates(self, network: Network, wanting: bool) -> bool:
        """Whether to search for more. `wanting` says that the dispatch suffers from those that there are."""
        own = sources(network)
        if not (self.applicable(network) and len(own.first)) or (not self.certified and len(own.units) > QUICK_SOURCES):
            return False
        return own.certifiable and (not self.certificates.of(network) or (self.certified and wanting))

    def planned(self, network: Network) -> list[Fault]:
        """The faults that an optimisation must allow for, with their clearing times stretched."""
        longer = dict(self.stretches)
        faults = [fault for fault in self.applicable(network) if self.certified or fault.name in longer]
        return [replace(fault, clearing_s=fault.clearing_s * longer.get(fault.name, 1.0)) for fault in faults]

    def assess(self, point: OperatingPoint) -> Check:
        try:
            check = _FaultCheck(self, point)
            found = sorted(map(check.of, self.applicable(point.network)), key=self._severity)
        except ModelError as error:
            return Check(name="transient", passed=False, reason=str(error))
        if not found:
            return Check(name="transient", passed=True)
        worst = found[0]
        return Check(
            name="transient",
            passed=worst.reason is None,
            value=worst.certified_clearing_s if self.certified and worst.survives else worst.simulated_clearing_s,
            limit=worst.clearing_s,
            unit="s",
            element=f"fault {worst.name}",
            reason=worst.reason and f"after fault {quoted(worst.name)}, {worst.reason}",
            spare=min((own.spare for own in found if own.spare is not None), default=None) if worst.survives else None,
            faults=found,
            assumptions=list(ASSUMPTIONS),
        )

    def _severity(self, found: FaultResult) -> tuple[bool, bool, float, float]:
        critical = found.certified_clearing_s if self.certified else found.simulated_clearing_s
        room = np.inf if critical is None else critical / found.clearing_s
        return found.survives, found.reason is None, room, found.spare or 0.0

    def widened(self, check: Check) -> Self | None:
        longer = dict(self.stretches)
        for found in check.faults or ():
            if not found.survives and (found.certified or not self.certified):
                first = STRETCH if self.certified else 1.0
                longer[found.name] = longer[found.name] * STRETCH if found.name in longer else first
        changed = longer != dict(self.stretches) and max(longer.values()) < MOST_STRETCH
        return replace(self, stretches=tuple(longer.items())) if changed else None

    def constrain(self, point: OperatingPoint) -> list[Cuts]:
        if not ((faults := self.planned(point.network)) and len(sources(point.network).first)):
            return []
        swing, found = Swing(point, nudged=True), []
        evaluations = self.evaluations(Swing(point)) if self.certified else []
        if self.certified and not evaluations:
            return []  # the gate will say so, and nothing else
        for fault in faults:
            cleared = swing.cleared(fault)
            if self.certified:
                best = max(evaluations, key=lambda evaluation: evaluation.slack(cleared[:1], self.facets).min())
                rows = Evaluation(swing, best.candidate).slack(cleared, self.facets)
            else:
                rows = _swing_room(swing, cleared)
            rows = rows[:, np.argsort(rows[0])[:ROWS]]
            found.append(Cuts(rows[0], swing.gradients(rows)))
        return found

    def evaluations(self, swing: Swing) -> list[Evaluation]:
        """Of the candidates whose inequalities hold."""
        return [
            evaluation for own in self.certificates.of(swing.network) if (evaluation := Evaluation(swing, own)).sound
        ]


def transient_in(margins: Iterable[Margin]) -> Transient | None:
    """The transient margin among these, or None."""
    return next((margin for margin in margins if isinstance(margin, Transient)), None)


def untimed(margins: Iterable[Margin]) -> tuple[Margin, ...]:
    """The same verdicts, for where nobody reads the critical clearing times."""
    return tuple(replace(margin, timed=False) if isinstance(margin, Transient) else margin for margin in margins)


def _none_found(network: Network) -> str:
    undamped = [unit.name for unit in network.units if unit.rotating and not unit.forming.swing.damping]
    needs = f"machines need damping_pu for one, and {undamped[0]} has none; " if undamped else ""
    return (
        "there is no certificate: no Lyapunov function has been found for this topology "
        f'({needs}transient.require = "simulation" does without)'
    )


def _swing_room(swing: Swing, cleared: Floats) -> Floats:
    """How far each pair stays from WIDEST_SWING; if it gets there, less its speed squared at that moment."""
    path = swing.states(np.array([cleared, *swing.motion(None, FIRST_SWINGS_S, cleared)]))
    own, count = swing.sources, len(swing.sources.angle_rates)
    apart = np.abs(swing.angles + path[..., :count] @ own.pair_angles.T)
    speed = path[..., count:] @ own.angle_rates.T @ own.pair_angles.T / FAST_RAD_S
    over = np.flatnonzero(apart[:, 0].max(axis=1) > WIDEST_SWING)
    if not len(over):
        return np.asarray(WIDEST_SWING - apart.max(axis=0))
    if over[0] == 0:
        return np.asarray(WIDEST_SWING - apart[0] - speed[0] ** 2 * (apart[0, 0] > WIDEST_SWING))
    before, after = apart[over[0] - 1], apart[over[0]]
    part = (WIDEST_SWING - before) / np.where(after[0] > WIDEST_SWING, after - before, np.inf)
    crossing = (1 - part) * speed[over[0] - 1] ** 2 + part * speed[over[0]] ** 2
    return np.asarray(np.where(after[0] > WIDEST_SWING, -crossing, WIDEST_SWING - apart[: over[0] + 1].max(axis=0)))


class _FaultCheck:
    def __init__(self, margin: Transient, point: OperatingPoint) -> None:
        self._margin, self._simulation = margin, FaultSimulation(point, margin.horizon_s, margin.current_max)
        self._network = point.network
        self._alone = not len(sources(point.network).first)  # one source has nothing to fall out of step with
        self._swing = Swing(point) if margin.certificates.of(point.network) and not self._alone else None
        self._evaluations = margin.evaluations(self._swing) if self._swing else []

    def of(self, fault: Fault) -> FaultResult:
        margin, outcome = self._margin, self._simulation.run(fault, fault.clearing_s)
        longest_s, fields = max(LONGEST_S, 2 * fault.clearing_s), dict[str, Any]()
        reason = None if self._alone else _none_found(self._network)
        if self._swing and self._evaluations:
            cleared = self._swing.cleared(fault)
            spare, best = max(((float(r.slack(cleared).min()), r) for r in self._evaluations), key=lambda pair: pair[0])
            value, level = float(best.value(cleared)[0]), float(best.levels().min())
            fields = {"certificate": best.candidate.kind, "lyapunov_value": value, "lyapunov_limit": level}
            outside = f"the state is outside the certified region (V is {value / level:.4g} of its limit)"
            fields["spare"], reason = spare, None if spare > 0 else outside
            if best.terms.sector_slack().min() <= 0:
                reason = "there is no certificate: the dispatch is too far from those that the Lyapunov functions fit"
        if margin.timed:
            fields["searched_s"] = longest_s
            fields["simulated_clearing_s"] = self._simulation.critical_s(fault, outcome.failure is None, longest_s)
            fields["certified_clearing_s"] = self._certified_s(fault, longest_s) if self._swing else None
        failure = outcome.failure and f"{outcome.failure} in simulation"
        return FaultResult(
            name=fault.name,
            clearing_s=fault.clearing_s,
            certified=reason is None,
            survives=outcome.failure is None,
            inverter_current_pu=outcome.inverter_current,
            frequency_swing_hz=outcome.speed * self._network.frequency_hz,
            lost_load_kw=self._cut_off(fault) * self._network.base_kva,
            reason=", and ".join(filter(None, [reason if margin.certified else None, failure])) or None,
            **fields,
        )

    def _cut_off(self, fault: Fault) -> float:
        """The load that has no source while the line is open."""
        lost = self._network.loads.s.real.clip(min=0)
        for island in islands(self._network, Outage(lines=frozenset([fault.line or ""]))):
            lost[island.loads] = 0
        return float(lost.sum())

    def _certified_s(self, fault: Fault, longest_s: float) -> float | None:
        """When the fault takes the state out of the last certified region. None if that is beyond `longest_s`."""
        fitting = [evaluation for evaluation in self._evaluations if evaluation.terms.sector_slack().min() > 0]
        if not (self._swing and fitting):
            return 0.0
        levels, start, elapsed, before = [evaluation.levels().min() for evaluation in fitting], None, 0.0, 0.0
        while elapsed < longest_s:
            path = np.array(list(self._swing.motion(fault, fault.clearing_s, start)))
            used = np.sqrt(
                np.min([r.value(path)[:, 0] / level for r, level in zip(fitting, levels, strict=True)], axis=0)
            )
            if (used >= 1).any():
                k, used = int(np.argmax(used >= 1)), np.append(before, used)
                return float(elapsed + (k + (1 - used[k]) / (used[k + 1] - used[k])) * fault.clearing_s / len(path))
            start, elapsed, before = path[-1], elapsed + fault.clearing_s, used[-1]
        return None
