"""What worker processes do. Each job prepares itself, then returns the function that answers a network."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Protocol

from gridkeel.bounds import bound_or_reason
from gridkeel.network import Network
from gridkeel.relaxations import Kind
from gridkeel.setpoints import Settings
from gridkeel.site import Site


class Job(Protocol):
    def start(self) -> Callable[[Network], object]: ...


@dataclass(frozen=True)
class Solving:
    site: Site
    as_stored: Callable[[Settings], Settings]

    def start(self) -> Callable[[Network], object]:
        from gridkeel.dispatcher import Proposer  # the service's own process has no need of the optimiser

        proposer = Proposer(self.site)
        proposer.propose(self.site.network)  # builds the models and the first warm start outside any cycle's deadline
        return partial(proposer.propose, as_stored=self.as_stored)


@dataclass(frozen=True)
class Bounding:
    relaxation: Kind

    def start(self) -> Callable[[Network], object]:
        os.environ["RAYON_NUM_THREADS"] = "1"  # Clarabel's threads
        import_module("gridkeel.relaxations.bound")
        return partial(bound_or_reason, relaxation=self.relaxation)
