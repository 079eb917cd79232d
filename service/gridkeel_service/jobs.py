"""What worker processes do. Each job prepares itself, then returns the function that answers a request."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from importlib import import_module
from typing import Any, Protocol

from gridkeel.bounds import bound_or_reason
from gridkeel.network import Network
from gridkeel.relaxations import Kind
from gridkeel.result import Result
from gridkeel.setpoints import Settings
from gridkeel.site import Site
from gridkeel.topology import Outage, islands

WARM_STARTS = 16


class Job(Protocol):
    def start(self) -> Callable[[Any], object]: ...


@dataclass(frozen=True)
class Problem:
    islands: list[Network]
    as_stored: Callable[[Settings], Settings]


@dataclass(frozen=True)
class Solving:
    """Answers a `Problem` with a proposal for each island."""

    site: Site

    def start(self) -> Callable[[Problem], object]:
        from gridkeel.proposer import Proposer  # the service's own process has no need of the optimiser

        # Settings that are left alone inside a deadband must go on passing the gate, so they need that much room.
        band = self.site.writes.deadband
        inset = (
            dict(zip(("active-power", "reactive-power", "voltage"), band.by_quantity().values(), strict=True))
            if band
            else {}
        )

        @lru_cache(WARM_STARTS)
        def proposer(structure: bytes) -> Proposer:
            return Proposer(self.site, inset=inset)

        def solve(problem: Problem) -> list[Settings | Result]:
            return [proposer(island.structure).propose(island, problem.as_stored) for island in problem.islands]

        # This builds the models and the first warm start outside any cycle's deadline.
        solve(Problem([island.network for island in islands(self.site.network, Outage())], dict))
        return solve


@dataclass(frozen=True)
class Designing:
    """Answers a design problem, and how its curves will be stored, with a proposal."""

    def start(self) -> Callable[[Any], object]:
        from gridkeel.design.designer import design, explained
        from gridkeel.design.nlp import Nlp

        def solve(request: Any) -> Settings | Result:
            verdict = design(request[0], Nlp(), request[1])
            return explained(verdict) if isinstance(verdict, Result) else dict(verdict.settings)

        return solve


@dataclass(frozen=True)
class Bounding:
    relaxation: Kind

    def start(self) -> Callable[[Network], object]:
        os.environ["RAYON_NUM_THREADS"] = "1"  # Clarabel's threads
        import_module("gridkeel.relaxations.bound")
        return partial(bound_or_reason, relaxation=self.relaxation)
