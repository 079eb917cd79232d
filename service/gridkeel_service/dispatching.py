"""Deciding setpoints: estimate, solve and verify, every cycle."""

from gridkeel.errors import GridkeelError
from gridkeel.gate import Verified, verify
from gridkeel.margins import Margin
from gridkeel.margins.voltage import VoltageStability
from gridkeel.moves import Move, Rules, plan
from gridkeel.network import Network
from gridkeel.result import Result
from gridkeel.site import Site
from gridkeel_service.certifying import Certifier
from gridkeel_service.field import View, some
from gridkeel_service.jobs import Problem, Proposal, Solving
from gridkeel_service.planning import Planning
from gridkeel_service.situation import Situation, assess
from gridkeel_service.solver import Solver
from gridkeel_service.stages import Computation, Evidence

BINDING = 0.01  # of a certificate's level
Proposals = list[Proposal | Result]
Limits = list[tuple[Margin, ...]]


class Dispatching:
    def __init__(self, site: Site, rules: Rules, planning: Planning | None, certifier: Certifier | None) -> None:
        self._site, self._rules, self.planning, self.certifier = site, rules, planning, certifier
        self.solver: Solver[Proposals] = Solver(Solving(site), site.service.solve_deadline_s)
        self._estimating, self._verifying = Computation(), Computation()

    async def ready(self) -> None:
        await self.solver.ready()

    async def decide(self, view: View, evidence: Evidence) -> Move | Result:
        with evidence.timing("estimate"):
            situation = evidence.situation = await self._estimating(lambda: assess(self._site, view))
        if not situation.networks:
            raise GridkeelError(some(situation.held))
        limits: Limits = [()] * len(situation.networks)
        with evidence.timing("solve"):
            if self.planning:
                limits = await self.planning.follow(situation, view.readings.values)
            candidates = [self.certifier.margin.shelf.of(n) for n in situation.networks] if self.certifier else []
            proposals = await self.solver.solve(Problem(situation.networks, view.storage.nearest, limits, candidates))
        with evidence.timing("verify"):
            decision = await self._verifying(lambda: self._verify(view, situation, proposals, limits))
        if self.certifier:
            _keep_certified(self.certifier, situation, decision.result if isinstance(decision, Move) else decision)
        return decision

    def _margins(self, proposal: Proposal) -> list[Margin]:
        """The solver can raise a floor, and never lower it."""
        return [m.at_floor(proposal.floor) if isinstance(m, VoltageStability) else m for m in self._site.margins]

    def _verify(self, view: View, situation: Situation, proposals: Proposals, limits: Limits) -> Move | Result:
        """An island that has no verified dispatch is left as it is, and does not hold up the others."""
        targets: list[tuple[Network, Verified]] = []
        margins: list[list[Margin]] = []
        refusals: list[Result] = []
        for island, proposal, own in zip(situation.networks, proposals, limits, strict=True):
            if not isinstance(proposal, Result):
                asked = [*self._margins(proposal), *own]
                verdict = verify(island, asked, view.storage.as_stored(proposal.settings))
                if isinstance(verdict, Verified):
                    targets.append((island, verdict))
                    margins.append(asked)
                    continue
                proposal = verdict.result
            refusals.append(proposal)
            situation.held.append(situation.about(island, proposal.reason or proposal.status))
        return plan(targets, view.holdings, self._rules, margins) if targets else refusals[0]


def _keep_certified(certifier: Certifier, situation: Situation, result: Result) -> None:
    """Ask for Lyapunov functions where there are none, or where those at hand stop the dispatch or make it dearer."""
    checks = (check for check in result.checks if check.name == "transient")
    wanting = bool(situation.held) or any(check.spare is None or check.spare < BINDING for check in checks)
    for island in situation.networks:
        searching = certifier.margin.wants_candidates(island, wanting) and certifier.offer(island)
        if searching and certifier.margin.certified and not certifier.margin.shelf.of(island):
            message = situation.about(island, "a Lyapunov function for this topology is being searched for")
            situation.alarm("certificate", island.nodes.names[0], message)
