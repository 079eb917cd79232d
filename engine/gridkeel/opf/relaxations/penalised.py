"""Methods `sdp` and `parabolic`: penalised relaxations, one after another, each about the last one's answer.

The first rounds close the lifting gap on the power flow alone. After that the margins join, and a round's answer
becomes the next centre only if the equilibrium that its setpoints lead to is truly better.

With machines, the first rounds are Pareek and Nguyen's convexified problem, and the small-signal margin joins as cuts.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridkeel.errors import ModelError, NoEquilibriumError
from gridkeel.margins.small_signal import SmallSignal
from gridkeel.network.model import Network
from gridkeel.numerics.arrays import Floats
from gridkeel.opf.method import OpfSpec
from gridkeel.opf.nlp.elastic import resolve_tiers
from gridkeel.opf.relaxations import Kind, RelaxationError
from gridkeel.opf.relaxations.chordal import cliques
from gridkeel.opf.relaxations.conic import Unsolved
from gridkeel.opf.relaxations.lyapunov import slow_modes
from gridkeel.opf.relaxations.rounds import Answer, Centre, Rounds
from gridkeel.opf.relaxations.unbalanced.search import FeederSearch
from gridkeel.powerflow.limits import TOLERANCE, limits
from gridkeel.powerflow.newton import flat_start, settle
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint
from gridkeel.powerflow.setpoints import default_setpoints, setpoints_at
from gridkeel.result import RelaxationErrors, Result

MAX_NODES = 120
MAX_INVERTERS = 40
MAX_MACHINES = 60
MAX_CLIQUE = 8  # for sdp. Beyond it a round takes seconds
MAX_ROUNDS = 200
CLOSED = 1e-5  # a lifting gap that the droop laws absorb unnoticed
LEAST_WEIGHT, FIRST_WEIGHT, MOST_WEIGHT = 1e-4, 1e-2, 1e5
LEAST_PRICE, MOST_PRICE = 1e-3, 300.0  # it starts low, so that gains, which cost nothing, move before outputs do
SETTLED = 1e-5  # a round that gains less than this, of an objective near one, has gained nothing
IDLE_ROUNDS = 3
GROSS_EXCITATION = 5.0  # a miss of this much in a regulator's output counts as gross


def _excitation_cuts(point: OperatingPoint, backoff: Floats) -> Cuts:
    """The regulators' limits, which saturation makes nonlinear even in the lifted variables."""
    table = limits(point.network)
    chosen = np.isfinite([table.lower, table.upper]) & [row.check == "excitation" for row in table.rows]
    cuts = table.sides(point, chosen)
    return Cuts((cuts.values - backoff[chosen.nonzero()[1]]) / GROSS_EXCITATION, cuts.gradients / GROSS_EXCITATION)


class Penalised:
    def __init__(self, kind: Kind, progress: Callable[[str], None]) -> None:
        self._kind, self._progress = kind, progress
        self.rank_ratio: float | None = None  # of the latest proposal, if it was for an unbalanced feeder
        self.errors: RelaxationErrors | None = None  # of the latest proposal, if it was for a site with machines

    def propose(self, network: Network, spec: OpfSpec) -> OperatingPoint | Result:
        self.rank_ratio = self.errors = None
        if network.phases and self._kind == "sdp":
            search = FeederSearch(network, network.phases, spec, self._progress)
            found, self.rank_ratio = search.run(), search.rank_ratio
            return found
        if network.phases:
            raise RelaxationError(
                f"method {self._kind} needs a balanced network, and this one is unbalanced: use method sdp or nlp"
            )
        buses, machines = len(network.nodes.names), sum(unit.machine is not None for unit in network.units)
        inverters = sum(unit.dynamics is not None for unit in network.units) - machines
        for count, most, what in (
            (buses, MAX_NODES, "buses"),
            (inverters, MAX_INVERTERS, "inverters"),
            (machines, MAX_MACHINES, "machines"),
        ):
            if count > most:
                raise RelaxationError(
                    f"method {self._kind} takes up to {most} {what}, and this site has {count}: use method nlp"
                )
        ends = zip(network.branches.start.tolist(), network.branches.end.tolist(), strict=True)
        if self._kind == "sdp" and (largest := max(map(len, cliques(buses, ends)))) > MAX_CLIQUE:
            raise RelaxationError(
                f"method sdp takes cliques of up to {MAX_CLIQUE} buses, and this network is so meshed that it has "
                f"one of {largest}: use method parabolic or nlp"
            )
        spec, _ = resolve_tiers(network, spec)
        if isinstance(reached := _Search(network, spec, self._kind, self._progress).run(), Result):
            return reached
        self.errors = reached.errors
        return reached.point


class _Search:
    def __init__(self, network: Network, spec: OpfSpec, kind: Kind, progress: Callable[[str], None]) -> None:
        self._network, self._spec, self._kind, self._progress = network, spec, kind, progress
        self._count, self._weight, self._price = 0, FIRST_WEIGHT, LEAST_PRICE

    def run(self) -> Centre | Result:
        # Some limits can only be met exactly, as by an idle unit at p_min, so the second try keeps nothing back.
        for backoff in self._spec.limit_backoff + TOLERANCE, np.zeros(len(self._spec.limit_backoff)):
            rounds = Rounds(self._network, self._kind, backoff)
            if isinstance(start := self._close_gap(rounds), Centre):
                return self._descend(rounds, start, backoff)
            if start is not None:
                return start
        reason = f"No dispatch meets all limits: even the {self._kind} relaxation has no solution."
        return Result(status="infeasible", reason=reason)

    def _close_gap(self, rounds: Rounds) -> Centre | Result | None:
        """A true power flow within the limits. None if the relaxation shows that there is no such thing."""
        point = OperatingPoint(self._network, flat_start(self._network, default_setpoints(self._network)))
        closed = 0  # rounds that reached a power flow where the margins cannot be computed
        while self._weight <= MOST_WEIGHT and closed < IDLE_ROUNDS:
            answer, centre = self._round(rounds, Centre(point))
            if isinstance(answer, Unsolved):
                failure = Result(status="failed", reason=answer.describe(self._count))
                return None if answer.primal_infeasible else failure
            if centre:
                return centre
            point, self._weight = answer.point, 2 * self._weight
            closed += answer.gap <= CLOSED
        reason = (
            f"In {self._count} rounds the {self._kind} relaxation reached no true power flow within the limits at "
            "which the margins can be computed. Method nlp can say which limits are in the way."
        )
        return Result(status="failed", reason=reason)

    def _descend(self, rounds: Rounds, centre: Centre, backoff: Floats) -> Centre | Result:
        best, idle = centre if self._passes(centre, backoff) else None, 0
        while self._count < MAX_ROUNDS and idle < IDLE_ROUNDS and self._weight <= MOST_WEIGHT:
            answer, trial = self._round(rounds, centre)
            gain = self._merit(rounds, centre) - self._merit(rounds, trial) if trial else -np.inf
            if isinstance(answer, Unsolved) or trial is None or gain < -SETTLED / 10:
                self._weight *= 4
                continue
            factor = 4 if self._overshot(centre, answer, trial) else 0.5
            centre, self._weight = trial, max(self._weight * factor, LEAST_WEIGHT)
            best = centre if self._passes(centre, backoff) else best
            can_pay_more = centre.margin < self._spec.margin_backoff and self._price < MOST_PRICE
            too_slow = self._price * max(-centre.margin, 0) / MAX_ROUNDS  # to meet the margins in the rounds allowed
            idle = idle + 1 if gain < SETTLED + too_slow and not can_pay_more else 0
            # The price must beat the margins' multiplier, but it also weighs the Lyapunov gap and so shortens steps.
            self._price = min(max(3 * answer.margin_price, self._price / 2, LEAST_PRICE), MOST_PRICE)
        return best or self._short_of(centre)

    def _overshot(self, centre: Centre, answer: Answer, trial: Centre) -> bool:
        """The round met its cuts, yet the margins are little nearer: it is stepping to and fro across their curve."""
        before, after = (self._spec.margin_backoff - own.margin for own in (centre, trial))
        return not centre.modes and answer.margin_price < 0.9 * self._price and after > before / 2 > 0

    def _round(self, rounds: Rounds, centre: Centre) -> tuple[Answer | Unsolved, Centre | None]:
        self._count += 1
        answer = rounds.solve(centre, self._weight, self._price, 2 * self._spec.margin_backoff)
        if isinstance(answer, Unsolved):
            self._progress(f"round {self._count}: no answer ({answer.status})")
            return answer, None
        reached = self._settled(answer.point) if answer.gap <= CLOSED else None
        decay = f", decay {reached.decay:.4g}/s" if reached and reached.decay is not None else ""
        self._progress(f"round {self._count}: cost {answer.point.cost_per_h:.7g}, gap {answer.gap:.1e}{decay}")
        return answer, reached and replace(reached, box=answer.box, errors=answer.errors)

    def _settled(self, aimed_at: OperatingPoint) -> Centre | None:
        """Where the plant would go, if the margins can be computed there."""
        try:
            return self._seen_from(settle(self._network, setpoints_at(aimed_at)))
        except (ModelError, NoEquilibriumError):
            return None

    def _seen_from(self, point: OperatingPoint) -> Centre:
        small = [margin for margin in self._spec.margins if isinstance(margin, SmallSignal)]
        others = (margin for margin in self._spec.constraints if not isinstance(margin, SmallSignal))
        cuts: list[Cuts] = [cut for margin in others for cut in margin.constrain(point)]
        lifted, decays = [], []
        if any(unit.machine for unit in self._network.units):
            cuts.append(_excitation_cuts(point, self._spec.limit_backoff))
            for margin in small:
                cuts += (own := margin.constrain(point))
                decays.append(margin.rate + margin.scale * float(own[0].values.min()))
        else:
            for modes, further in (slow_modes(point, margin) for margin in small):
                lifted.append(modes)
                cuts.append(further)
                decays.append(modes.decay)
        return Centre(point, tuple(lifted), tuple(cut for cut in cuts if len(cut.values)), min(decays, default=None))

    def _merit(self, rounds: Rounds, centre: Centre) -> float:
        shortfall = max(1.5 * self._spec.margin_backoff - centre.margin, 0)
        return rounds.objective(centre) + self._price * shortfall

    def _passes(self, centre: Centre, backoff: Floats) -> bool:
        table = limits(self._network)
        wanted = np.minimum(backoff, (table.upper - table.lower) / table.size / 2)
        inside = table.room(table.values(centre.point)) >= wanted - TOLERANCE
        return bool(inside.all()) and centre.margin >= self._spec.margin_backoff

    def _short_of(self, centre: Centre) -> Centre | Result:
        """The last centre if it is at most a hair off, which is for the gate to judge, or else why it will not do."""
        checks = (margin.assess(centre.point) for margin in self._spec.margins if centre.margin < 0)
        if not (reasons := "; ".join(check.reason or check.name for check in checks if not check.passed)):
            return centre
        if self._price < MOST_PRICE or self._count >= MAX_ROUNDS:
            return Result(status="failed", reason=f"After {self._count} rounds, {reasons}. Try method nlp.")
        return Result(status="infeasible", reason=f"No dispatch was found that meets the margins: at best, {reasons}.")
