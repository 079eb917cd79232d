"""The job of the worker that computes bounds. It is apart from the others, which would bring the site reader along."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module

from gridkeel.bounds import bound_or_reason
from gridkeel.network import Network
from gridkeel.relaxations import Kind


@dataclass(frozen=True)
class Bounding:
    relaxation: Kind

    def start(self) -> Callable[[Network], object]:
        os.environ["RAYON_NUM_THREADS"] = "1"  # Clarabel's threads
        import_module("gridkeel.relaxations.bound")
        return partial(bound_or_reason, relaxation=self.relaxation)
