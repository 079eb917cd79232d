"""The job of the worker that computes bounds. It is apart from the others, which would bring the site reader along."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

from gridkeel.network.model import Network
from gridkeel.opf.lower_bound import find_bound
from gridkeel.opf.relaxations import Kind

# cvxpy loads every solver that it finds. The bound needs only Clarabel, and these would take 30 MB.
OTHER_SOLVERS = ("pyscipopt", "highspy", "osqp", "scs", "scipy.optimize")


@dataclass(frozen=True)
class LowerBoundJob:
    """A `Job` that answers a network with a lower bound on its cost per hour, or the reason why it has none."""

    relaxation: Kind

    def start(self) -> Callable[[Network], object]:
        # While cvxpy loads, the other solvers seem not to be installed.
        hidden: dict[str, Any] = dict.fromkeys(name for name in OTHER_SOLVERS if name not in sys.modules)
        sys.modules.update(hidden)
        try:
            import_module("cvxpy")
        finally:
            for name in hidden:
                del sys.modules[name]
        import_module("gridkeel.opf.relaxations.bound")
        return partial(find_bound, relaxation=self.relaxation)
