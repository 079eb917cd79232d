"""The optimal power flow in W = v v*, all but the tie between W and v.

minimise    cost / cost_scale
subject to  power balance at every node
            limits on voltages, units and branches
"""

from typing import Any, Protocol

import cvxpy as cp
import numpy as np

from gridkeel.errors import quoted
from gridkeel.network.model import Branches, Control, Network
from gridkeel.numerics.arrays import Floats
from gridkeel.opf.relaxations import RelaxationError
from gridkeel.opf.relaxations.flow import summed_at
from gridkeel.opf.relaxations.lifting import Affine, Constraint, Map


class Flow(Protocol):
    """A power flow that is linear in a vector w, which starts with the nodes' squared voltages."""

    drawn: Map  # the power into the network at each node

    def branch_limits(self, w: Affine, branches: Branches) -> list[Constraint]:
        """The constraints on w that keep the branches within their limits."""


def nodal_loads(network: Network) -> Floats:
    """Four rows: p and q of the constant-power loads at each node, then p and q of the impedances at 1 pu."""
    loads = network.loads
    gather = summed_at(loads.node, len(network.nodes.names))
    power, impedance = gather @ (loads.s * ~loads.impedance), gather @ (loads.s * loads.impedance)
    return np.array([power.real, power.imag, impedance.real, impedance.imag])


def squared_voltage_range(network: Network) -> tuple[Floats, Floats]:
    """The lowest and highest squared voltage of each node, in per unit. At a stiff source the two are equal."""
    low, high = np.maximum(network.nodes.v_min, 0) ** 2, network.nodes.v_max**2
    for unit in network.units:
        if unit.control is Control.STIFF:
            low[unit.node] = high[unit.node] = unit.v_set**2
    return low, high


def between(low: Floats, x: Affine, high: Floats) -> list[Constraint]:
    """The constraints low <= x <= high.

    Infinite limits give no row, and equal ones an equation, since two inequalities would leave no interior.
    """
    fixed = np.flatnonzero(low == high)
    floor, ceiling = (np.flatnonzero(np.isfinite(limit) & (low != high)) for limit in (low, high))
    return [
        *([x[fixed] == low[fixed]] if len(fixed) else []),
        *([x[floor] >= low[floor]] if len(floor) else []),
        *([x[ceiling] <= high[ceiling]] if len(ceiling) else []),
    ]


class LiftedOpf:
    """`loads` is `nodal_loads`, as numbers or as a parameter. The balance rows come first among the constraints."""

    def __init__(self, network: Network, flow: Flow, w: Affine, loads: Any, cost_scale: float) -> None:
        units, nodes = network.units, len(network.nodes.names)
        if concave := [unit.name for unit in units if unit.cost.quadratic < 0]:
            raise RelaxationError(f"the relaxations need convex costs, and that of {quoted(concave[0])} is concave")
        self.p, self.q = p, q = cp.Variable(len(units)), cp.Variable(len(units))
        gather, vm2 = summed_at([unit.node for unit in units], nodes), w[:nodes]
        p_min, p_max, q_min, q_max, s_max = np.array([(u.p_min, u.p_max, u.q_min, u.q_max, u.s_max) for u in units]).T
        v_low, v_high = squared_voltage_range(network)
        self.constraints = [
            gather @ p - flow.drawn.real @ w - cp.multiply(loads[2], vm2) == loads[0],
            gather @ q - flow.drawn.imag @ w - cp.multiply(loads[3], vm2) == loads[1],
            *between(v_low, vm2, v_high),
            *between(p_min, p, p_max),
            *between(q_min, q, q_max),
            *flow.branch_limits(w, network.branches),
        ]
        if len(rated := np.flatnonzero(np.isfinite(s_max))):
            self.constraints.append(cp.SOC(s_max[rated], cp.vstack([p[rated], q[rated]])))

        quadratic, linear = np.array([(unit.cost.quadratic, unit.cost.linear) for unit in units]).T / cost_scale
        self.cost = cp.quad_form(p, np.diag(quadratic), assume_PSD=True) + linear @ p
        for k, unit in enumerate(units):
            if unit.cost.pieces:
                height, (slopes, intercepts) = cp.Variable(), np.array(unit.cost.pieces).T / cost_scale
                self.constraints.append(height >= slopes * p[k] + intercepts)
                self.cost += height
