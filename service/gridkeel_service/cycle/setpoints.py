"""Deciding setpoints: estimate, solve and verify, every cycle."""

import operator
from collections.abc import Mapping, Sequence

from gridkeel.errors import GridkeelError
from gridkeel.gate.nearest import Verdict, verify_nearest
from gridkeel.gate.transition import Target, Transition, WriteRules, plan, stay
from gridkeel.gate.verify import Rejected, verify
from gridkeel.margins import Margin
from gridkeel.margins.reserve import Reserve
from gridkeel.margins.voltage import VoltageStability
from gridkeel.network.model import Network
from gridkeel.opf.overrides import Override, beyond_charge, overridden, safe_without
from gridkeel.powerflow.results import joined, merged
from gridkeel.powerflow.setpoints import Settings, signals
from gridkeel.result import Result
from gridkeel.site import Site
from gridkeel_service.cycle.estimate import Situation, assess
from gridkeel_service.cycle.stages import Computation, Evidence, Worked, in_force
from gridkeel_service.scada.device_io import View, some
from gridkeel_service.workers.battery_schedule import Planning
from gridkeel_service.workers.jobs import Problem, Proposal, Solving
from gridkeel_service.workers.lyapunov import Certifier
from gridkeel_service.workers.solver import Solver

BINDING = 0.01  # of a certificate's level
Proposals = list[Proposal | Result]
Limits = list[tuple[Margin, ...]]


class Dispatching:
    def __init__(self, site: Site, rules: WriteRules, planning: Planning | None, certifier: Certifier | None) -> None:
        self._site, self._rules, self.planning, self.certifier = site, rules, planning, certifier
        self.solver: Solver[Proposals] = Solver(Solving(site), site.service.solve_deadline_s)
        self._estimating, self._verifying, self._staying = Computation(), Computation(), Computation()
        self._available: dict[str, float] = {}  # to the units that have been seen to give less than they were told

    async def ready(self) -> None:
        await self.solver.ready()

    async def decide(self, view: View, evidence: Evidence) -> Transition | Result:
        situation, limits = await self._estimate(view, evidence)
        with evidence.timing("solve"):
            candidates = (
                [self.certifier.margin.certificates.of(n) for n in situation.networks] if self.certifier else []
            )
            for worked, own in zip(evidence.islands, candidates, strict=False):
                worked.solver_functions = own
            room, nearest = evidence.mode == "advise", not evidence.rehearsal
            problem = Problem(situation.networks, view.storage.nearest, limits, candidates, room, nearest=nearest)
            proposals = await self.solver.solve(problem)
        evidence.proposal = dict(zip(map(_name, situation.networks), proposals, strict=True))
        return await self._gate(view, evidence, situation, proposals)

    async def confirm(
        self, view: View, evidence: Evidence, proposal: Mapping[str, Proposal | Result]
    ) -> Transition | Result:
        situation, _ = await self._estimate(view, evidence)
        gone = Result(status="rejected", reason="The islands have changed since that advice.")
        proposals = [proposal.get(_name(island), gone) for island in situation.networks]
        return await self._gate(view, evidence, situation, proposals)

    async def review(self, view: View, evidence: Evidence) -> Result:
        situation, _ = await self._estimate(view, evidence)
        self._note_functions(situation, evidence)
        with evidence.timing("verify"):
            margins, reserve = self._site.margins, self._site.reserve
            return await self._verifying(lambda: reviewed(situation.networks, margins, view.belief.present, reserve))

    async def stay(self, view: View, situation: Situation) -> Transition | str:
        return await self._staying(lambda: self._stay(view, situation))

    def _stay(self, view: View, situation: Situation) -> Transition | str:
        """An override that has not reached its unit is no reason to let every unit fall back."""
        borne = wanted = stay(situation.networks, view.holdings, self._rules, situation.limits)
        unmet = wanted if isinstance(wanted, str) else next((reason for _, reason in wanted.refused), None)
        if unmet and not all(map(operator.is_, situation.networks, situation.without_overrides)):
            borne = stay(situation.without_overrides, view.holdings, self._rules, situation.limits)
            if isinstance(borne, Transition) and (isinstance(wanted, str) or len(borne.refused) < len(wanted.refused)):
                message = f"the settings in force do not meet an override, until a dispatch is applied: {unmet}"
                situation.alarm("settings", "overrides", message)
        for island, reason in borne.refused if isinstance(borne, Transition) else ():
            message = f"the settings in force are no longer renewed, so units will revert to their fallback: {reason}"
            situation.alarm("settings", _name(island), situation.about(island, message))
        return borne

    async def _estimate(self, view: View, evidence: Evidence) -> tuple[Situation, Limits]:
        """The islands under the plan and the overrides, each with the margins that those add."""
        with evidence.timing("estimate"):
            evidence.available = self._available
            situation = evidence.situation = await self._estimating(lambda: assess(self._site, view, self._available))
            estimated = {unit.name for island in situation.networks for unit in island.units}
            self._available = {name: p for name, p in self._available.items() if name not in estimated}
            self._available |= {name: p for island in situation.networks for name, p in island.weather.available}
            if not situation.networks:
                raise GridkeelError(some(situation.held))
            limits: Limits = [()] * len(situation.networks)
            if self.planning:
                limits = await self.planning.follow(situation, view.readings.values)
            situation.limits = limits
            limits = put_under(evidence.overrides, self._site, situation, limits)
            evidence.islands, evidence.ramp = [Worked(own) for own in limits], self._rules.ramp
            return situation, limits

    def _note_functions(self, situation: Situation, evidence: Evidence) -> None:
        if self.certifier:
            for worked, island in zip(evidence.islands, situation.networks, strict=True):
                worked.gate_functions = self.certifier.margin.certificates.of(island)

    async def _gate(
        self, view: View, evidence: Evidence, situation: Situation, proposals: Proposals
    ) -> Transition | Result:
        self._note_functions(situation, evidence)
        with evidence.timing("verify"):
            decision = await self._verifying(lambda: self._verify(view, evidence, situation, proposals))
        if why := [own.explanation for own in proposals if isinstance(own, Proposal) and own.explanation]:
            evidence.explanation = joined(why)
        if self.certifier:
            _keep_certified(
                self.certifier, situation, decision.result if isinstance(decision, Transition) else decision
            )
        return decision

    def _verify(
        self, view: View, evidence: Evidence, situation: Situation, proposals: Proposals
    ) -> Transition | Result:
        """An island that has no verified dispatch is left as it is, and does not hold up the others."""
        targets: list[tuple[Network, Target]] = []
        margins: list[list[Margin]] = []
        refusals: list[Result] = []
        for island, proposal, own in zip(situation.networks, proposals, evidence.islands, strict=True):
            if not isinstance(proposal, Result):
                asked = [*at_floor(self._site.margins, proposal.floor), *own.limits]
                own.floor, own.settings = proposal.floor, view.storage.as_stored(proposal.settings)
                own.stretches, own.nearest = proposal.stretches, proposal.nearest
                verdict = gated(self._site, island, asked, own.settings, proposal.nearest)
                own.verdict = verdict.result
                if not isinstance(verdict, Rejected):
                    _raise_exceeded(situation, island, verdict.result)
                    targets.append((island, verdict))
                    margins.append(asked)
                    continue
                proposal = verdict.result
            own.verdict = proposal
            refusals.append(proposal)
            situation.held.append(situation.about(island, proposal.reason or proposal.status))
        if not targets:
            return refusals[0]
        evidence.target = merged([verdict.result for _, verdict in targets])
        move = plan(targets, view.holdings, self._rules, margins)
        if isinstance(move, Transition):
            situation.held += [situation.about(*refusal) for refusal in move.refused]
            for island, own in zip(situation.networks, evidence.islands, strict=True) if move.part < 1 else ():
                own.ramp_part = move.parts.get(_name(island))
        return move


def gated(site: Site, island: Network, margins: Sequence[Margin], settings: Settings, nearest: bool) -> Verdict:
    """Only what is proposed as the nearest dispatch, on a site that takes one, may exceed a limit."""
    return (verify_nearest if nearest and site.writes.nearest else verify)(island, margins, settings, site.reserve)


def _raise_exceeded(situation: Situation, island: Network, result: Result) -> None:
    if result.nearest:
        message = f"{result.reason} Remedy: {'; '.join(result.nearest.remedies)}."
        situation.alarm("limit", _name(island), situation.about(island, message))


def put_under(overrides: Mapping[str, Override], site: Site, situation: Situation, limits: Limits) -> Limits:
    """Put the situation's islands under the overrides. Returns their limits, with the margins that those add."""
    situation.without_overrides = situation.networks
    for island, own in zip(situation.networks, limits, strict=True):
        idle = beyond_charge(island, overrides, own)
        overrides = {**overrides, **idle}
        for name in idle:
            situation.alarm("override", name, f"{name} is kept idle, as its override would pass its limits of charge")
    situation.networks = [overridden(island, overrides) for island in situation.networks]
    more = (safe_without(island, overrides, site.margins) for island in situation.networks)
    return [(*own, *added) for own, added in zip(limits, more, strict=True)]


def at_floor(margins: Sequence[Margin], floor: float) -> list[Margin]:
    """The solver can raise a floor, and never lower it."""
    return [m.at_floor(floor) if isinstance(m, VoltageStability) else m for m in margins]


def reviewed(
    networks: Sequence[Network], margins: Sequence[Margin], present: Settings, reserve: Reserve | None = None
) -> Result:
    results = [verify(n, margins, {name: present[name] for name in signals(n)}, reserve).result for n in networks]
    return in_force(next((result for result in results if result.status != "accepted"), None) or merged(results))


def _name(island: Network) -> str:
    return island.nodes.names[0]


def _keep_certified(certifier: Certifier, situation: Situation, result: Result) -> None:
    """Ask for Lyapunov functions where there are none, or where those at hand stop the dispatch or make it dearer."""
    checks = (check for check in result.checks if check.name == "transient")
    wanting = bool(situation.held) or any(check.spare is None or check.spare < BINDING for check in checks)
    for island in situation.networks:
        searching = certifier.margin.wants_candidates(island, wanting) and certifier.offer(island)
        if searching and certifier.margin.certified and not certifier.margin.certificates.of(island):
            message = situation.about(island, "a Lyapunov function for this topology is being searched for")
            situation.alarm("certificate", island.nodes.names[0], message)
