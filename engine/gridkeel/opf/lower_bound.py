"""A lower bound beside a result, which shows how far from the cheapest possible its dispatch can be."""

from typing import TypeVar

from gridkeel.errors import GridkeelError
from gridkeel.gate.refusal import Refusal
from gridkeel.network.model import Network
from gridkeel.opf.relaxations import Kind
from gridkeel.result import Result

NO_COST = 1e-4  # per hour: a gap as a part of less than this is rounding error
R = TypeVar("R", bound=Result)


def find_bound(network: Network, relaxation: Kind) -> float | Refusal:
    """A cost per hour that no dispatch within the network's limits can beat, or why the relaxation gives none."""
    from gridkeel.opf.relaxations.bound import lower_bound  # cvxpy takes a second to load

    try:
        return lower_bound(network, relaxation)
    except GridkeelError as error:
        return Refusal(str(error))


def with_bound(result: R, bound: float | Refusal) -> R:
    """The result with the bound per hour and, if it is accepted, its optimality gap. A refusal gives `bound_reason`."""
    if isinstance(bound, Refusal):
        return result.model_copy(update={"bound_reason": bound.reason})
    cost = result.cost_per_h if result.status == "accepted" else None
    gap = max(cost - bound, 0.0) / abs(cost) if cost and abs(cost) > NO_COST else None
    return result.model_copy(update={"lower_bound_per_h": bound, "optimality_gap": gap})
