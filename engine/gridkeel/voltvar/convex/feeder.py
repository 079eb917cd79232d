"""A design problem in the paper's terms: a tree, squared voltages, and curves that are linear in them.

Arrays have a row for each node, line or unit, and a column for each distinct case. Powers are in units of the mean
inverter's rating, so that the cones are well scaled whatever the site's base.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from gridkeel.errors import GridkeelError, quoted
from gridkeel.network.model import Network
from gridkeel.numerics.arrays import Complexes, Floats, Ints, Matrix, factor
from gridkeel.voltvar.curves import SHORTEST_SEGMENT, VV_Q, VV_V, VW_P, VW_V, Curves, curve_units
from gridkeel.voltvar.flow import flow
from gridkeel.voltvar.problem import Problem

MAX_NODES = 2_000  # the conditions take dense matrices of this order
MAX_NODE_CASES = 50_000
HIGHEST_PU = 1.5  # stands in for an absent voltage limit


def _parents(network: Network, name: str) -> Ints:
    """The node upstream of each node; negative at the connection."""
    lines, size, way_out = network.branches, len(network.nodes.names), "use method nlp"
    if network.phases:
        raise GridkeelError(f"method {name} needs a balanced network, and this one is unbalanced: {way_out}")
    if len(network.references) != 1:
        count = len(network.references)
        raise GridkeelError(f"method {name} needs a radial network with one grid connection, not {count}: {way_out}")
    graph = sparse.csr_array((np.ones(len(lines.z)), (lines.start, lines.end)), shape=(size, size))
    reached, parents = breadth_first_order(graph, network.units[network.references[0]].node, directed=False)
    if len(reached) < size:
        cut_off = quoted(network.nodes.names[np.setdiff1d(np.arange(size), reached)[0]])
        raise GridkeelError(f"method {name} needs a radial network, and bus {cut_off} is cut off: connect it")
    fed: set[int] = set()
    for line, start, end in zip(lines.names, lines.start.tolist(), lines.end.tolist(), strict=True):
        child = end if parents[end] == start else start if parents[start] == end else None
        if child is None or child in fed:
            raise GridkeelError(
                f"method {name} needs a radial network, and line {quoted(line)} closes a loop: open it, or {way_out}"
            )
        fed.add(child)
    return np.asarray(parents, dtype=np.int64)


def _picking(nodes: Ints, size: int, weights: Floats | float = 1.0) -> Matrix:
    rows = np.arange(len(nodes))
    return sparse.csr_array((np.ones(len(nodes)) * weights, (rows, nodes)), shape=(len(nodes), size))


@dataclass(frozen=True, eq=False)
class Tangents:
    """The fixed units' output as `at_zero + slope * v`. Their curves can have any shape. Other rows are zero."""

    at_zero: Complexes
    slope: Complexes


class Feeder:
    def __init__(self, problem: Problem, name: str) -> None:
        """Raises `GridkeelError`, naming the method, for a network that the formulation does not cover."""
        self.problem, self.units = problem, curve_units(problem.network)
        self.power = float(np.mean([unit.s_max for unit in self.units]))
        self.size = len(problem.network.nodes.names)
        self._read_tree(_parents(problem.network, name))
        self._read_cases(name)
        self._read_curves()

    def _read_tree(self, parents: Ints) -> None:
        network, size = self.problem.network, self.size
        lines, self.grid = network.branches, network.units[network.references[0]]
        outwards, tap = parents[lines.end] == lines.start, np.abs(lines.ratio) ** -2.0
        self.fed = np.where(outwards, lines.end, lines.start)
        self.up, self.down = _picking(parents[self.fed], size), _picking(self.fed, size)
        # From the nodes' squared voltages to those at the two ends of each series impedance.
        self.sending = _picking(parents[self.fed], size, np.where(outwards, tap, 1.0))
        self.receiving = _picking(self.fed, size, np.where(outwards, 1.0, tap))
        self.balance = sparse.csc_array(self.down @ (self.down - self.up).T)  # the paper's I - G
        self.below = factor(self.balance)  # its H: sums over everything downstream
        self.r, self.x = self.power * lines.z.real[:, None], self.power * lines.z.imag[:, None]
        self.i_max, self.s_max = lines.i_max[:, None] / self.power, lines.s_max[:, None] / self.power
        self.v_min = np.maximum(network.nodes.v_min, 0)[:, None]
        self.v_max = np.minimum(network.nodes.v_max, HIGHEST_PU)[:, None]
        self._shunt = network.nodes.shunt.astype(complex)
        np.add.at(self._shunt, lines.start, lines.shunt_start * tap)
        np.add.at(self._shunt, lines.end, lines.shunt_end)

    def _read_cases(self, name: str) -> None:
        loads, (self.cases, self.counts) = self.problem.network.loads, self.problem.window.distinct
        if self.size > MAX_NODES or self.size * len(self.cases) > MAX_NODE_CASES:
            raise GridkeelError(
                f"method {name} takes {MAX_NODES} buses and {MAX_NODE_CASES} buses times cases at most, and this is "
                f"{self.size} times {len(self.cases)}: use fewer steps, or method nlp"
            )
        drawn, at = np.array([case.loads for case in self.cases]).T, _picking(loads.node, self.size).T
        self.load: Complexes = at @ (drawn * ~loads.impedance[:, None]) / self.power
        # The paper's g + jb: the power drawn at v = 1.
        self.shunt: Complexes = (at @ (drawn * loads.impedance[:, None]) + self._shunt.conj()[:, None]) / self.power
        self.available: Floats = np.array([case.available for case in self.cases]).T / self.power

    def _read_curves(self) -> None:
        shape, self.free = self.problem.shape, ~self.problem.fixed
        self.nodes = np.array([unit.node for unit in self.units])
        self.at_units = _picking(self.nodes, self.size)
        ratings = np.array([(unit.p_max, unit.q_min, unit.q_max, unit.s_max) for unit in self.units])
        self.p_max, self.q_min, self.q_max, self.rating = ratings.T[:, :, None] / self.power
        self._touching = np.minimum(self.v_max[self.nodes, 0], 1.1)  # where the model of a curve is exact

        def slope(xs: slice, ys: slice, rating: Floats) -> Floats:
            width = np.maximum(shape[xs][-1] - shape[xs][0], SHORTEST_SEGMENT)
            fall = self.free * (shape[ys][0] - shape[ys][-1]) / width / (2 * self._touching)
            return np.asarray(fall[:, None] * rating)

        self.alpha_q = slope(VV_V, VV_Q, self.rating)
        self.alpha_p = slope(VW_V, VW_P, self.p_max)
        self.can_curtail = self.free[:, None] & (self.available > 0)
        # A ceiling bites only once it has come down to the available power.
        self.shift: Floats = self.can_curtail * (self.p_max - self.available) / np.maximum(self.alpha_p, 1e-12)

    def squared(self, position: Floats) -> Floats:
        """A position on the model's axis of squared voltage."""
        return np.asarray(2 * self._touching * position - self._touching**2)

    def curves(self, squared: Floats) -> Curves:
        """The curves at a position on the axis of squared voltage, clipped to the site's ranges."""
        position = (squared + self._touching**2) / (2 * self._touching)
        return self.problem.curves_at(np.clip(position, self.problem.lowest, self.problem.highest))

    def voltages(self, curves: Curves) -> Floats:
        """Each node's voltage in each case, in per unit, by the exact power flow. Raises `NoEquilibriumError`."""
        network = self.problem.network
        return np.array([flow(network).settle(network, case, curves).vm for case in self.cases]).T

    def tangents(self, vm: Floats) -> Tangents:
        """The fixed units' curves, linearised in the squared voltage at the node voltages `vm` of each case."""
        at_zero, slope = np.zeros((2, *self.available.shape), dtype=complex)
        fixed, count = self.problem.fixed, len(self.units)
        for k, case in enumerate(self.cases if fixed.any() else ()):
            values, slopes = flow(self.problem.network).wanted(vm[:, k], self.problem.shape, case.available)
            own = vm[self.nodes, k]
            slope[:, k] = fixed * (np.diag(slopes[:count]) + 1j * np.diag(slopes[count:])) / (2 * own)
            at_zero[:, k] = fixed * (values[:count] + 1j * values[count:]) - slope[:, k] * own**2
        return Tangents(at_zero / self.power, slope / self.power)
