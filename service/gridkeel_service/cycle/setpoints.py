"""Setpoint dispatch: estimate, solve and verify, every cycle."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from gridkeel.gate.nearest import Verdict, verify_nearest
from gridkeel.gate.planner import plan_transition
from gridkeel.gate.refusal import Refusal
from gridkeel.gate.transition import Transition, WriteRules
from gridkeel.gate.verify import Rejected, verify
from gridkeel.margins import Margin
from gridkeel.margins.transient import transient_in
from gridkeel.margins.voltage import VoltageStability
from gridkeel.powerflow.results import joined, merged
from gridkeel.powerflow.setpoints import signals
from gridkeel.result import Result
from gridkeel.site import Site
from gridkeel.transient.certificate import Candidate
from gridkeel_service.cycle.estimate import apply_overrides, estimate_islands
from gridkeel_service.cycle.stage_types import CycleContext, Decision, IslandVerdict, Proposals, StateEstimate, in_force
from gridkeel_service.records import Alarm
from gridkeel_service.scada.scan import Scan
from gridkeel_service.system.threads import Computation
from gridkeel_service.workers.battery_schedule import Planner
from gridkeel_service.workers.jobs import DispatchJob, DispatchRequest, Island, Proposal
from gridkeel_service.workers.lyapunov import Certifier
from gridkeel_service.workers.solver import Solver

BINDING = 0.01  # of a certificate's level


class SetpointDispatch:
    """The `ControlProblem` of a site whose units take setpoints."""

    def __init__(self, site: Site, rules: WriteRules, planning: Planner | None, certifier: Certifier | None) -> None:
        self._site, self._rules, self._planning, self._certifier = site, rules, planning, certifier
        self.solver: Solver[dict[str, Proposal | Result]] = Solver(DispatchJob(site), site.service.solve_deadline_s)
        self._estimating, self._verifying = Computation(), Computation()
        self._available: dict[str, float] = {}  # to the units that have been seen to give less than they were told

    async def ready(self) -> None:
        await self.solver.ready()

    async def estimate(self, scan: Scan, context: CycleContext) -> StateEstimate:
        state = await self._estimating(lambda: estimate_islands(self._site, scan, self._available))
        estimated = {unit.name for network in state.networks for unit in network.units}
        self._available = {name: p for name, p in self._available.items() if name not in estimated}
        self._available |= {name: p for network in state.networks for name, p in network.weather.available}
        if self._planning and state.islands:
            islands, market, alarms = await self._planning.follow(state.islands, state.outage, scan.readings.values)
            state = replace(state, islands=islands, market=market, alarms=(*state.alarms, *alarms))
        state = apply_overrides(self._site, state, context.overrides)
        if not (self._certifier and context.solves):
            return state
        return replace(
            state, islands=tuple(replace(i, certificates=_certificates(self._site, i)) for i in state.islands)
        )

    async def solve(self, estimate: StateEstimate, context: CycleContext) -> Proposals:
        request = DispatchRequest(estimate.islands, estimate.scan.rounding, context.mode == "advise", not context.trial)
        with context.timing("solve"):
            return Proposals(await self.solver.solve(request))

    async def verify(self, estimate: StateEstimate, proposals: Proposals, context: CycleContext) -> Decision:
        gone = Result(status="rejected", reason="The islands have changed since that advice.")
        answers = [proposals.islands.get(island.name, gone) for island in estimate.islands]
        as_stored = estimate.scan.devices.as_stored
        with context.timing("verify"):
            stored = [a if isinstance(a, Result) else replace(a, settings=as_stored(a.settings)) for a in answers]
            decision = await self._verifying(lambda: decide(self._site, self._rules, estimate, stored))
        why = [own.explanation for own in answers if isinstance(own, Proposal) and own.explanation]
        alarms = *decision.alarms, *self._ask_for_certificates(estimate, decision)
        return replace(decision, alarms=alarms, advice=proposals, explanation=joined(why) if why else None)

    async def review(self, estimate: StateEstimate, context: CycleContext) -> Decision:
        islands = tuple(IslandVerdict(_certificates(self._site, island)) for island in estimate.islands)
        with context.timing("verify"):
            return Decision(await self._verifying(lambda: review_settings(self._site, estimate)), islands=islands)

    def _ask_for_certificates(self, state: StateEstimate, decision: Decision) -> Iterator[Alarm]:
        """Where there are no Lyapunov functions, or where those at hand stop the dispatch or make it dearer."""
        if not (certifier := self._certifier):
            return
        spares = (check.spare for check in decision.result.checks if check.name == "transient")
        wanting = bool(state.skipped or decision.skipped) or any(own is None or own < BINDING for own in spares)
        for island in state.islands:
            searching = certifier.margin.wants_candidates(island.network, wanting) and certifier.offer(island.network)
            if searching and certifier.margin.certified and not _certificates(self._site, island):
                message = state.about(island.network, "a Lyapunov function for this topology is being searched for")
                yield Alarm(kind="certificate", subject=island.name, message=message)


def decide(site: Site, rules: WriteRules, state: StateEstimate, answers: Sequence[Proposal | Result]) -> Decision:
    """The gate's decision on one answer for each island, whose settings are as the devices would store them.

    An island that has no verified dispatch is left as it is, and does not hold up the others.
    """
    verdicts, targets, margins, refusals, alarms = [], [], [], [], []
    for island, answer in zip(state.islands, answers, strict=True):
        proposal, certificates = answer if isinstance(answer, Proposal) else None, _certificates(site, island)
        verdict = Rejected(answer) if isinstance(answer, Result) else verify_proposal(site, island, answer)
        verdicts.append(IslandVerdict(certificates, result := verdict.result, proposal))
        if isinstance(verdict, Rejected) or not proposal:
            refusals.append(Refusal(result.reason or result.status, island.network))
            continue
        targets.append((island.network, verdict))
        margins.append(_required_margins(site, island, proposal))
        if result.nearest:
            message = state.about(island.network, f"{result.reason} Remedy: {'; '.join(result.nearest.remedies)}.")
            alarms.append(Alarm(kind="limit", subject=island.name, message=message))
    outcome: Transition | Result = next(own.result for own in verdicts if own.result)
    if targets:
        outcome = plan_transition(targets, state.scan.devices, rules, margins)
    refusals += outcome.refused if isinstance(outcome, Transition) else ()
    skipped = tuple(state.about(refusal.island, refusal.reason) for refusal in refusals)
    target = merged([verdict.result for _, verdict in targets]) if targets else None
    return Decision(outcome, tuple(alarms), skipped, target=target, islands=tuple(verdicts))


def _certificates(site: Site, island: Island) -> tuple[Candidate, ...]:
    return transient.certificates.of(island.network) if (transient := transient_in(site.margins)) else ()


def _required_margins(site: Site, island: Island, proposal: Proposal) -> list[Margin]:
    """The site's margins and the island's own. A proposal can raise the floor of voltage stability, never lower it."""
    floored = (m.at_floor(proposal.floor) if isinstance(m, VoltageStability) else m for m in site.margins)
    return [*floored, *island.margins]


def verify_proposal(site: Site, island: Island, proposal: Proposal) -> Verdict:
    """The gate's verdict on settings as stored. Only a nearest dispatch, where the site takes one, may pass a limit."""
    gate = verify_nearest if proposal.nearest and site.writes.nearest else verify
    return gate(island.network, _required_margins(site, island, proposal), proposal.settings, site.reserve)


def review_settings(site: Site, state: StateEstimate) -> Result:
    """The gate's verdict on the settings in force: that of the first island to fail, or else that of them all."""
    present, margins = state.scan.devices.present, site.margins
    results = [verify(n, margins, {s: present[s] for s in signals(n)}, site.reserve).result for n in state.networks]
    return in_force(next((result for result in results if result.status != "accepted"), None) or merged(results))
