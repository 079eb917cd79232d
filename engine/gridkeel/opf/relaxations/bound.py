"""A proven lower bound on the cost of any dispatch, from a convex relaxation of the plain optimal power flow."""

from collections.abc import Mapping
from functools import partial
from math import inf
from threading import Lock

import cvxpy as cp
import numpy as np

from gridkeel.errors import quoted
from gridkeel.network.model import Control, Network, per_structure
from gridkeel.network.phases import Phases
from gridkeel.numerics.threads import one_blas_thread
from gridkeel.opf.problem import cost_scale
from gridkeel.opf.relaxations import Kind, RelaxationError
from gridkeel.opf.relaxations.conic import Conic
from gridkeel.opf.relaxations.duality import lagrangian_bound, least_over_box, least_over_voltages
from gridkeel.opf.relaxations.flow import LiftedFlow, times
from gridkeel.opf.relaxations.lifting import Affine, Constraint
from gridkeel.opf.relaxations.opf import LiftedOpf, nodal_loads, squared_voltage_range
from gridkeel.opf.relaxations.unbalanced.branch_flow import BranchFlow
from gridkeel.opf.relaxations.unbalanced.loads import linear_loads, nonlinear_loads
from gridkeel.opf.relaxations.unbalanced.radial import Radial

MAX_NODES = {"sdp": 500, "parabolic": 5000}
MAX_CLIQUE = 20  # the work on a block grows as the sixth power of its size
# The cliques overlap, so their multipliers are not unique, and Clarabel's own regularisation is too light for that.
ATTEMPTS = [{"static_regularization_constant": size} for size in (1e-6, 1e-7, 1e-8)]
# A reward on voltages with no upper limit, one for each attempt. It leaves them a slope that rounding cannot turn.
TILTS = (1e-6, 1e-4, 1e-2)


def lower_bound(network: Network, kind: Kind) -> float:
    """A cost per hour that no dispatch within the network's limits can beat. Raises `RelaxationError`."""
    if network.phases and kind != "sdp":
        raise RelaxationError(f"the {kind} bound needs a balanced network, and this one is unbalanced: use the sdp one")
    if not network.phases and (nodes := len(network.nodes.names)) > MAX_NODES[kind]:
        way_out = ": use the parabolic bound" if nodes <= MAX_NODES["parabolic"] else ""
        raise RelaxationError(
            f"the {kind} bound takes up to {MAX_NODES[kind]} buses, and this network has {nodes}{way_out}"
        )
    best, problem = -inf, FeederRelaxation(network, network.phases) if network.phases else relaxation(network, kind)
    for settings, tilt in zip(ATTEMPTS, TILTS, strict=True):
        with one_blas_thread():
            status, bound = problem.attempt(network, settings, tilt)
        if status == "PrimalInfeasible":
            raise RelaxationError(f"no dispatch meets all limits: even the {kind} relaxation has no solution")
        best = max(best, bound)
        if status in ("Solved", "AlmostSolved") and bound > -inf:
            break
    if best == -inf:
        raise RelaxationError(
            f"the {kind} relaxation gave no valid bound (Clarabel ended {status}): "
            "give every unit and bus finite limits"
        )
    return best


class Relaxation:
    """The problem of one structure, compiled once. The loads are a parameter."""

    def __init__(self, network: Network, kind: Kind) -> None:
        first, *others = network.reference_nodes
        flow = LiftedFlow(network.nodes, network.branches, kind, [(node, first) for node in others])
        self._lifting = lifting = flow.lifting
        if (largest := max(map(len, lifting.cliques), default=0)) > MAX_CLIQUE:
            raise RelaxationError(
                f"the sdp bound takes cliques of up to {MAX_CLIQUE} buses, and this network is so meshed that it has "
                f"one of {largest}: use the parabolic bound"
            )
        self._lock = Lock()
        self._loads, self._tilts = cp.Parameter((4, lifting.nodes)), cp.Parameter(lifting.nodes)
        self._weight, w = cp.Parameter(nonneg=True), cp.Variable(lifting.size)
        opf = LiftedOpf(network, flow, w, self._loads, 1.0)
        self._variables = w, opf.p, opf.q
        self._problem = cp.Problem(
            cp.Minimize(self._weight * opf.cost - self._tilts @ w[: lifting.nodes]),
            [*opf.constraints, *lifting.positive(w), *_between_references(network, flow, w)],
        )

    def attempt(self, network: Network, settings: Mapping[str, object], tilt: float = 0.0) -> tuple[str, float]:
        """How Clarabel ended under `settings`, and the bound that its multipliers prove."""
        scale, unlimited = cost_scale(network), np.isinf(squared_voltage_range(network)[1])
        with self._lock:
            self._loads.value, self._weight.value = nodal_loads(network), 1 / scale
            self._tilts.value = tilt * unlimited
            conic = Conic(self._problem)
        status, _, multipliers = conic.solve(settings)
        w, p, q = map(conic.columns, self._variables)
        over_w = partial(least_over_voltages, network, self._lifting)
        return status, lagrangian_bound(network, over_w, conic, (w, p, q), multipliers * scale)


relaxation = per_structure(Relaxation)


class FeederRelaxation:
    """Of an unbalanced feeder. The margin's inequality is stricter than the margin, so it has no place in a bound."""

    def __init__(self, network: Network, phases: Phases) -> None:
        tree = Radial(network, phases, "the sdp bound", "leave the bound out")
        if odd := nonlinear_loads(network, phases):
            needed = "wye loads of constant power or impedance over the whole voltage range"
            raise tree.refusal(needed, f"load {quoted(odd[0])} is not one")
        flow, loads = BranchFlow(tree), linear_loads(network, phases)
        w, self._reach = cp.Variable(flow.size), flow.reach(network, loads)
        opf = LiftedOpf(network, flow, w, loads, cost_scale(network))
        constraints = [*opf.constraints, *flow.physics(w), *flow.phase_limits(w), *flow.switch_limits(w, self._reach)]
        self._variables, self._conic = (w, opf.p, opf.q), Conic(cp.Problem(cp.Minimize(opf.cost), constraints))

    def attempt(self, network: Network, settings: Mapping[str, object], tilt: float = 0.0) -> tuple[str, float]:
        """As `Relaxation.attempt`, for its own network. It needs finite voltage limits, so it takes no tilt."""
        status, _, multipliers = self._conic.solve(settings)
        w, p, q = map(self._conic.columns, self._variables)
        over_w = partial(least_over_box, network, self._reach)
        return status, lagrangian_bound(network, over_w, self._conic, (w, p, q), multipliers * cost_scale(network))


def _between_references(network: Network, flow: LiftedFlow, w: Affine) -> list[Constraint]:
    """W has no angle of its own, but it keeps those between the sources that fix theirs."""
    first, *others = (network.units[k] for k in network.references)
    found = []
    for unit in (unit for unit in others if unit.node != first.node):
        product = times([np.exp(1j * (first.angle - unit.angle))], flow.lifting.entries([unit.node], [first.node]))
        least = unit.v_set * first.v_set if unit.control is first.control is Control.STIFF else 0
        found += [product.imag @ w == 0, product.real @ w >= least]
    return found
