"""Deciding setpoints: estimate, solve and verify, every cycle."""

from gridkeel.errors import GridkeelError
from gridkeel.gate import Verified, verify
from gridkeel.moves import Move, Rules, plan
from gridkeel.network import Network
from gridkeel.result import Result
from gridkeel.setpoints import Settings
from gridkeel.site import Site
from gridkeel_service.field import View, some
from gridkeel_service.jobs import Problem, Solving
from gridkeel_service.situation import Situation, assess
from gridkeel_service.solver import Solver
from gridkeel_service.stages import Computation, Evidence

Proposals = list[Settings | Result]


class Dispatching:
    def __init__(self, site: Site, rules: Rules) -> None:
        self._site, self._rules = site, rules
        self.solver: Solver[Proposals] = Solver(Solving(site), site.service.solve_deadline_s)
        self._estimating, self._verifying = Computation(), Computation()

    async def ready(self) -> None:
        await self.solver.ready()

    async def decide(self, view: View, evidence: Evidence) -> Move | Result:
        with evidence.timing("estimate"):
            situation = evidence.situation = await self._estimating(lambda: assess(self._site, view))
        if not situation.networks:
            raise GridkeelError(some(situation.held))
        with evidence.timing("solve"):
            proposals = await self.solver.solve(Problem(situation.networks, view.storage.nearest))
        with evidence.timing("verify"):
            return await self._verifying(lambda: self._verify(view, situation, proposals))

    def _verify(self, view: View, situation: Situation, proposals: Proposals) -> Move | Result:
        """An island that has no verified dispatch is left as it is, and does not hold up the others."""
        targets: list[tuple[Network, Verified]] = []
        refusals: list[Result] = []
        for island, proposal in zip(situation.networks, proposals, strict=True):
            if not isinstance(proposal, Result):
                verdict = verify(island, self._site.margins, view.storage.as_stored(proposal))
                if isinstance(verdict, Verified):
                    targets.append((island, verdict))
                    continue
                proposal = verdict.result
            refusals.append(proposal)
            situation.held.append(situation.about(island, proposal.reason or proposal.status))
        return plan(targets, view.holdings, self._rules) if targets else refusals[0]
