"""The OPF without margins in IPOPT, which needs no good starting point; and its elastic twin, for diagnosis."""

from dataclasses import dataclass
from threading import Lock
from typing import Any

import casadi as ca
import numpy as np

from gridkeel.network.model import Network, per_structure
from gridkeel.numerics.arrays import Floats
from gridkeel.numerics.symbolic import Expr, column, stack
from gridkeel.opf.problem import LOWEST_VOLTAGE, Bounds, Opf, opf
from gridkeel.powerflow.operating_point import layout

OBJECTIVE_SCALE = 100.0
VOLTAGE_WEIGHT = 5.0  # a hundredth of a per unit in voltage is a worse miss than the same in power
_OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "calc_lam_p": False,
    "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 400, "tol": 1e-8, "constr_viol_tol": 1e-8}
    | {"bound_relax_factor": 0, "acceptable_constr_viol_tol": 1e-7, "mu_strategy": "adaptive"},
}


@dataclass(frozen=True)
class Solution:
    variables: Floats
    multipliers: Floats  # of the constraints, in their order
    solved: bool
    status: str


class _Solver:
    def __init__(self, variables: Expr, parameters: Expr, objective: Expr, constraints: Expr) -> None:
        problem = {"x": variables, "p": parameters, "f": OBJECTIVE_SCALE * objective, "g": constraints}
        self._solver, self._lock = ca.nlpsol("opf", "ipopt", problem, _OPTIONS), Lock()

    def __call__(self, **arguments: Any) -> Solution:
        with self._lock:
            found, stats = self._solver(**arguments), self._solver.stats()
        multipliers = found["lam_g"].full().ravel() / OBJECTIVE_SCALE
        return Solution(found["x"].full().ravel(), multipliers, stats["success"], stats["return_status"])


@per_structure
def _plain(network: Network) -> _Solver:
    problem = opf(network)
    return _Solver(problem.variables, problem.parameters, problem.objective, stack([problem.balance, problem.rows]))


def midpoint_start(problem: Opf, bounds: Bounds) -> Floats:
    """A start halfway between the limits."""
    start, low, high = problem.nominal.copy(), bounds.variable_lower, bounds.variable_upper
    boxed = np.isfinite(low) & np.isfinite(high)
    start[boxed] = (low[boxed] + high[boxed]) / 2
    return start


def cheapest(network: Network, parameters: Floats, bounds: Bounds, start: Floats) -> Solution:
    """IPOPT's cheapest dispatch within the bounds, from the variables `start`, with no margins and fixed gains."""
    problem, zeros = opf(network), np.zeros(2 * len(network.nodes.names))
    low, high, gains = bounds.variable_lower.copy(), bounds.variable_upper.copy(), problem.gains
    # Without margins the gains have no reason to move, and the barrier would push them off the ends of their ranges.
    low[gains] = high[gains] = problem.nominal[gains].clip(low[gains], high[gains])
    lower, upper = np.append(zeros, bounds.row_lower), np.append(zeros, bounds.row_upper)
    return _plain(network)(x0=start, p=parameters, lbx=low, ubx=high, lbg=lower, ubg=upper)


@per_structure
def _elastic(network: Network) -> _Solver:
    problem = opf(network)
    table, count = problem.table, len(problem.table.rows)
    under, over = ca.SX.sym("under", count), ca.SX.sym("over", count)
    weights = np.array([VOLTAGE_WEIGHT if row.check == "voltage" else 1.0 for row in table.rows]) / table.size
    x = problem.variables[: layout(network).size]
    rows = table.expression * column(problem.row_weight) + under - over
    objective = ca.dot(column(weights), under + over)
    return _Solver(stack([x, under, over]), problem.parameters, objective, stack([problem.balance, rows, problem.pins]))


def least_violation(
    network: Network, parameters: Floats, backoff: Floats, bounds: Bounds, allowance: Floats | None = None
) -> Solution:
    """The operating point that breaks its limits least, with one multiplier for each limit."""
    problem, at = opf(network), layout(network)
    lower, upper = problem.limit_bounds(backoff, allowance)
    fixed = np.where(np.isnan(problem.fixed_values), np.nan, bounds.variable_lower)[: at.size]
    pins = bounds.row_lower[len(bounds.row_lower) - problem.pins.numel() :]
    fixed[problem.gains] = problem.nominal[problem.gains]
    low, high = np.where(np.isnan(fixed), -np.inf, fixed), np.where(np.isnan(fixed), np.inf, fixed)
    low[at.vm] = np.maximum(low[at.vm], LOWEST_VOLTAGE)
    high[at.p] = np.minimum(high[at.p], network.available)
    slacks, zeros = np.zeros(2 * len(lower)), np.zeros(2 * len(network.nodes.names))
    found = _elastic(network)(
        x0=np.append(problem.nominal[: at.size], slacks),
        p=parameters,
        lbx=np.append(low, slacks),
        ubx=np.append(high, slacks + np.inf),
        lbg=np.concatenate([zeros, lower, pins]),
        ubg=np.concatenate([zeros, upper, pins]),
    )
    on_limits = found.multipliers[len(zeros) :][: len(lower)]
    return Solution(found.variables[: at.size], on_limits, found.solved, found.status)
