"""What worker processes do. Each job prepares itself, then returns the function that answers a request."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Protocol

from gridkeel.errors import GridkeelError
from gridkeel.forecast.outlook import Period
from gridkeel.gate.verify import Verified
from gridkeel.margins import Margin
from gridkeel.margins.transient import Stretches, transient_in, untimed
from gridkeel.network.model import Network
from gridkeel.network.topology import Outage, islands
from gridkeel.opf.plan_step import Planned, idle_market
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Explanation, Result
from gridkeel.site import Site
from gridkeel.transient.certificate import Candidate

WARM_STARTS = 16


class Job(Protocol):
    """It is pickled and sent to a worker process."""

    def start(self) -> Callable[[Any], object]:
        """Prepare, and return the function that answers one request."""


@dataclass(frozen=True)
class Island:
    """One island as estimated, with all that a cycle puts on it. The solver and the gate are given the same."""

    network: Network
    charge_limits: tuple[Margin, ...] = ()  # from the plan
    override_margins: tuple[Margin, ...] = ()
    without_overrides: Network | None = None
    certificates: tuple[Candidate, ...] = ()  # the Lyapunov functions for the solver
    stretches: Stretches | None = None  # for a replay: those that its solve ended with

    @property
    def name(self) -> str:
        """That of its first node."""
        return self.network.nodes.names[0]

    @property
    def margins(self) -> tuple[Margin, ...]:
        """Those of this cycle alone, beside the site's."""
        return *self.charge_limits, *self.override_margins

    @property
    def estimated(self) -> Network:
        """Its network as it was before the overrides."""
        return self.without_overrides or self.network


@dataclass(frozen=True)
class DispatchRequest:
    """The islands to dispatch, and how their devices store settings."""

    islands: Sequence[Island]
    as_stored: Callable[[Settings], Settings]
    room: bool = False  # whether the settings should go on passing the gate for a while
    nearest: bool = True  # whether the nearest dispatch will do, on a site that takes one


@dataclass(frozen=True)
class Proposal:
    """A solver's settings for one island, in engineering units. Only the gate can accept them."""

    settings: Settings
    floor: float = 0.0  # of voltage stability, where that is a gain over the cheapest dispatch
    explanation: Explanation | None = None
    nearest: bool = False  # it does not meet all limits, but is to be stable and near to them
    stretches: Stretches = ()  # of the faults, as the solver has come to plan for them


@dataclass(frozen=True)
class DispatchJob:
    """Answers a `DispatchRequest` with a proposal, or a result that says why there is none, by each island's name."""

    site: Site

    def start(self) -> Callable[[DispatchRequest], object]:
        from gridkeel.opf.proposer import Proposer  # the service's own process has no need of the optimiser

        # Settings that are left alone inside a deadband must go on passing the gate, so they need that much room.
        band = self.site.writes.deadband.by_quantity().values() if self.site.writes.deadband else ()
        inset = dict(zip(("active-power", "reactive-power", "voltage"), band, strict=False))
        site = replace(self.site, margins=untimed(self.site.margins))

        @lru_cache(WARM_STARTS)
        def proposer(structure: bytes) -> Proposer:
            return Proposer(site, inset=inset, certifies=False)

        def propose(island: Island, request: DispatchRequest) -> Proposal | Result:
            network, own = island.network, proposer(island.network.structure)
            if island.stretches is not None:
                own.stretch(network, island.stretches)
            posed = network, request.as_stored, island.margins
            cheapest = own.with_room(*posed, request.room)
            answer = own.no_worse_than_droop(*posed, cheapest) if site.writes.nearest and request.nearest else cheapest
            if isinstance(answer, Result):
                return answer
            why = own.explain(network, answer) if answer is cheapest and isinstance(answer, Verified) else None
            return Proposal(dict(answer.settings), own.floor, why, not isinstance(answer, Verified), own.stretches)

        def solve(request: DispatchRequest) -> dict[str, Proposal | Result]:
            if transient := transient_in(site.margins):
                for island in request.islands:
                    transient.certificates.put(island.certificates)
            return {island.name: propose(island, request) for island in request.islands}

        # This builds the models and the first warm start outside any cycle's deadline.
        parts = [island.network for island in islands(self.site.network, Outage())]
        parts = [part.in_market(idle_market(part, part.market)) if part.market else part for part in parts]
        solve(DispatchRequest(list(map(Island, parts)), dict))
        return solve


@dataclass(frozen=True)
class LyapunovJob:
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
class ScheduleRequest:
    """The periods to plan over, and each battery's charge now, from 0 to 1."""

    windows: list[list[Period]]  # for each island
    charges: Mapping[str, float]


@dataclass(frozen=True)
class ScheduleJob:
    """Answers a `ScheduleRequest` with a plan for each island."""

    site: Site

    def start(self) -> Callable[[ScheduleRequest], object]:
        from gridkeel.scheduling.lookahead import Lookahead

        @lru_cache(WARM_STARTS)
        def lookahead(structure: bytes) -> Lookahead:
            return Lookahead(self.site)

        def plan(window: list[Period], charges: Mapping[str, float]) -> Planned | Result:
            try:
                return lookahead(window[0].network.structure).plan(window, charges)
            except GridkeelError as error:
                return Result(status="failed", reason=str(error))

        return lambda request: [plan(window, request.charges) for window in request.windows]


@dataclass(frozen=True)
class VoltVarJob:
    """Answers a design problem, and how its curves will be stored, with a proposal."""

    def start(self) -> Callable[[Any], object]:
        from gridkeel.voltvar.designer import as_infeasible, design
        from gridkeel.voltvar.nlp import Nlp

        def solve(request: Any) -> Settings | Result:
            verdict = design(request[0], Nlp(), request[1])
            return as_infeasible(verdict) if isinstance(verdict, Result) else dict(verdict.settings)

        return solve
