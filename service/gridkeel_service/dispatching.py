"""Deciding setpoints: estimate, solve and verify, every cycle."""

from gridkeel.errors import GridkeelError
from gridkeel.gate import Verified, verify
from gridkeel.margins import Margin
from gridkeel.margins.voltage import VoltageStability
from gridkeel.moves import Move, Rules, plan
from gridkeel.network import Network
from gridkeel.result import Result
from gridkeel.site import Site
from gridkeel_service.field import View, some
from gridkeel_service.jobs import Problem, Proposal, Solving
from gridkeel_service.planning import Planning
from gridkeel_service.situation import Situation, assess
from gridkeel_service.solver import Solver
from gridkeel_service.stages import Computation, Evidence

Proposals = list[Proposal | Result]
Limits = list[tuple[Margin, ...]]


class Dispatching:
    def __init__(self, site: Site, rules: Rules, planning: Planning | None = None) -> None:
        self._site, self._rules, self.planning = site, rules, planning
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
            proposals = await self.solver.solve(Problem(situation.networks, view.storage.nearest, limits))
        with evidence.timing("verify"):
            return await self._verifying(lambda: self._verify(view, situation, proposals, limits))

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
