"""The search for a transient margin's certificates: Lyapunov functions and dispatches, improved in turn."""

from dataclasses import replace

import numpy as np

from gridkeel.errors import ModelError
from gridkeel.margins.transient import Transient
from gridkeel.network.model import Network
from gridkeel.opf.method import OpfSpec
from gridkeel.opf.nlp.method import Nlp
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.result import Result
from gridkeel.transient.faults import Fault
from gridkeel.transient.lyapunov_sdp import design
from gridkeel.transient.swing import Swing

ROUNDS = 5
CLOSE, WIDE = 0.02, 0.15  # how far the network may change before a function's sectors fail
SETTLED = 1e-4  # of the cost


def certify(network: Network, spec: OpfSpec, margin: Transient) -> bool:
    """Add Lyapunov functions that suit this network to the margin's certificates. False if none was found.

    `margin` is one of the spec's. The search starts from the cheapest dispatch that meets the others.
    """
    others = replace(spec, margins=tuple(other for other in spec.margins if other is not margin))
    point, cost = _best_effort(network, others if margin.certified else spec), np.inf
    if point is None:
        return False
    if not margin.certified:
        return _add(point, margin, margin.applicable(network), CLOSE)
    faults = margin.planned(network)
    for done in range(ROUNDS):
        if not _add(point, margin, faults, CLOSE):
            return done > 0
        if not done and _is_certified(point, margin, 0.01):
            break
        point = _best_effort(network, spec) or point
        if _is_certified(point, margin, 0.0):
            saved, cost = cost - point.cost_per_h, point.cost_per_h
            if saved < SETTLED * abs(cost):
                break
    _add(point, margin, faults, WIDE)
    return True


def _add(point: OperatingPoint, margin: Transient, faults: list[Fault], play: float) -> bool:
    try:
        candidate = design(Swing(point), faults, play)
    except ModelError:
        return False
    if candidate:
        margin.certificates.add(candidate)
    return candidate is not None


def _best_effort(network: Network, spec: OpfSpec) -> OperatingPoint | None:
    found = (method := Nlp()).propose(network, spec)
    return method.nearest if isinstance(found, Result) else found


def _is_certified(point: OperatingPoint, margin: Transient, spare: float) -> bool:
    return all(cuts.values.min() >= spare for cuts in margin.constrain(point))
