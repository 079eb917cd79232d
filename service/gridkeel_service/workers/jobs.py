"""What worker processes do. Each job prepares itself, then returns the function that answers a request."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import zip_longest
from typing import Any, Protocol

from gridkeel.errors import GridkeelError
from gridkeel.forecast.outlook import Period
from gridkeel.gate.verify import Verified
from gridkeel.margins import Margin
from gridkeel.margins.transient import Stretches, transient_in, untimed
from gridkeel.network.model import Network
from gridkeel.network.topology import Outage, islands
from gridkeel.opf.plan_step import Planned, resting
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Explanation, Result
from gridkeel.site import Site
from gridkeel.transient.certificate import Candidate

WARM_STARTS = 16


class Job(Protocol):
    def start(self) -> Callable[[Any], object]: ...


@dataclass(frozen=True)
class Problem:
    islands: list[Network]
    as_stored: Callable[[Settings], Settings]
    limits: Sequence[Sequence[Margin]] = ()  # for each island, the margins of this cycle alone
    candidates: Sequence[Sequence[Candidate]] = ()  # and its Lyapunov functions
    room: bool = False  # whether the settings should go on passing the gate for a while
    stretches: Sequence[Stretches] = ()  # for a replay: those that each island's solve ended with
    nearest: bool = True  # whether the nearest dispatch will do, on a site that takes one


@dataclass(frozen=True)
class Proposal:
    settings: Settings
    floor: float = 0.0  # of voltage stability, where that is a gain over the cheapest dispatch
    explanation: Explanation | None = None
    nearest: bool = False  # it does not meet all limits, but is to be stable and near to them
    stretches: Stretches = ()  # of the faults, as the solver has come to plan for them


@dataclass(frozen=True)
class Solving:
    """Answers a `Problem` with a proposal for each island."""

    site: Site

    def start(self) -> Callable[[Problem], object]:
        from gridkeel.opf.proposer import Proposer  # the service's own process has no need of the optimiser

        # Settings that are left alone inside a deadband must go on passing the gate, so they need that much room.
        band = self.site.writes.deadband
        inset = (
            dict(zip(("active-power", "reactive-power", "voltage"), band.by_quantity().values(), strict=True))
            if band
            else {}
        )

        site = replace(self.site, margins=untimed(self.site.margins))

        @lru_cache(WARM_STARTS)
        def proposer(structure: bytes) -> Proposer:
            return Proposer(site, inset=inset, certifies=False)

        def propose(
            island: Network, problem: Problem, limits: Sequence[Margin], stretches: Stretches | None
        ) -> Proposal | Result:
            own = proposer(island.structure)
            if stretches is not None:
                own.stretch(island, stretches)
            cheapest = own.with_room(island, problem.as_stored, limits, problem.room)
            nearest = site.writes.nearest and problem.nearest
            answer = own.no_worse_than_droop(island, problem.as_stored, limits, cheapest) if nearest else cheapest
            if isinstance(answer, Result):
                return answer
            why = own.explain(island, answer) if answer is cheapest and isinstance(answer, Verified) else None
            return Proposal(dict(answer.settings), own.floor, why, not isinstance(answer, Verified), own.stretches)

        def solve(problem: Problem) -> list[Proposal | Result]:
            if transient := transient_in(site.margins):
                for candidates in problem.candidates:
                    transient.certificates.put(candidates)
            each = zip_longest(problem.islands, problem.limits, problem.stretches)
            return [propose(island, problem, limits or (), stretches) for island, limits, stretches in each]

        # This builds the models and the first warm start outside any cycle's deadline.
        parts = [island.network for island in islands(self.site.network, Outage())]
        parts = [part.in_market(resting(part, part.market)) if part.market else part for part in parts]
        solve(Problem(parts, dict))
        return solve


@dataclass(frozen=True)
class Certifying:
    """Answers a network with Lyapunov functions for it."""

    site: Site

    def start(self) -> Callable[[Network], object]:
        from gridkeel.opf.proposer import Proposer

        site = replace(self.site, margins=untimed(self.site.margins))

        def search(network: Network) -> tuple[Candidate, ...]:
            proposer, transient = Proposer(site), transient_in(site.margins)
            if not isinstance(proposer.decide(network), Result):
                proposer.certify(network)  # a dispatch that passes may still be dearer than it need be
            return transient.certificates.of(network) if transient else ()

        return search


@dataclass(frozen=True)
class Outlook:
    windows: list[list[Period]]  # for each island
    charges: Mapping[str, float]


@dataclass(frozen=True)
class LookingAhead:
    """Answers an `Outlook` with a plan for each island."""

    site: Site

    def start(self) -> Callable[[Outlook], object]:
        from gridkeel.scheduling.lookahead import Lookahead

        @lru_cache(WARM_STARTS)
        def lookahead(structure: bytes) -> Lookahead:
            return Lookahead(self.site)

        def plan(window: list[Period], charges: Mapping[str, float]) -> Planned | Result:
            try:
                return lookahead(window[0].network.structure).plan(window, charges)
            except GridkeelError as error:
                return Result(status="failed", reason=str(error))

        return lambda outlook: [plan(window, outlook.charges) for window in outlook.windows]


@dataclass(frozen=True)
class Designing:
    """Answers a design problem, and how its curves will be stored, with a proposal."""

    def start(self) -> Callable[[Any], object]:
        from gridkeel.voltvar.designer import design, explained
        from gridkeel.voltvar.nlp import Nlp

        def solve(request: Any) -> Settings | Result:
            verdict = design(request[0], Nlp(), request[1])
            return explained(verdict) if isinstance(verdict, Result) else dict(verdict.settings)

        return solve
