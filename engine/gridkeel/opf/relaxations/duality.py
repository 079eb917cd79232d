"""A lower bound from any multipliers at all.

With z in the dual cone, cost + z'(Ax - b) is at most the cost at every feasible point. Its least value over a simple
set that holds them all is therefore a bound, however badly z was solved for: a poor z only makes it a weak one.
"""

from collections.abc import Callable
from itertools import combinations
from math import inf, isfinite

import numpy as np

from gridkeel.network.model import Cost, Network, Unit
from gridkeel.numerics.arrays import Floats
from gridkeel.opf.relaxations.conic import Conic
from gridkeel.opf.relaxations.lifting import Lifting
from gridkeel.opf.relaxations.opf import squared_voltage_range

ROUNDING = 64 * float(np.finfo(float).eps)
Least = Callable[[Floats, Floats], float]  # of slopes @ w over a set that holds every w, given the slopes' rounding


def lagrangian_bound(
    network: Network, over_w: Least, conic: Conic, columns: tuple[slice, slice, slice], multipliers: Floats
) -> float:
    """The lower bound on cost per hour that the multipliers prove, or minus infinity if they prove nothing.

    `multipliers` must be per hour too. `columns` are those of W, p and q.
    """
    if not np.isfinite(multipliers).all():
        return -inf
    w, p, q = columns
    z, sizes = conic.in_dual_cone(multipliers), abs(conic.a)
    # The units' own ranges and cost pieces are minimised over exactly, so they need no multipliers.
    z[conic.inequalities] *= sizes[:, w].sum(axis=1)[conic.inequalities] > 0
    _keep_prices_bounded(network, z)
    slopes = conic.a.T @ z
    rounding = ROUNDING * (sizes.T @ np.abs(z))
    units = sum(
        _least(unit.cost, by_p, *_ranges(unit)[0]) + _least(Cost(), by_q, *_ranges(unit)[1])
        for unit, by_p, by_q in zip(network.units, slopes[p].tolist(), slopes[q].tolist(), strict=True)
    )
    voltages = over_w(slopes[w], rounding[w])
    return float(units + voltages - conic.b @ z - ROUNDING * (np.abs(conic.b) @ np.abs(z) + abs(units)))


def _ranges(unit: Unit) -> list[tuple[float, float]]:
    limits = (unit.p_min, unit.p_max), (unit.q_min, unit.q_max)
    return [(max(low, -unit.s_max), min(high, unit.s_max)) for low, high in limits]


def _finite_between(cost: Cost, low: float, high: float) -> tuple[float, float]:
    """The slopes for which cost(x) + slope x has a least value on this range."""
    pieces = [slope for slope, _ in cost.pieces] or [0.0]
    return (
        -inf if isfinite(high) or cost.quadratic else -cost.linear - max(pieces),
        inf if isfinite(low) or cost.quadratic else -cost.linear - min(pieces),
    )


def _keep_prices_bounded(network: Network, z: Floats) -> None:
    """A unit with no limit would earn without end at a price a hair off its own, so it pins its node's price."""
    nodes = len(network.nodes.names)
    for unit in network.units:
        for row, cost, limits in zip((unit.node, nodes + unit.node), (unit.cost, Cost()), _ranges(unit), strict=True):
            z[row] = np.clip(z[row], *_finite_between(cost, *limits))


def _least(cost: Cost, slope: float, low: float, high: float) -> float:
    """The least of cost(x) + slope x. It is at an end, at a kink, or where one piece is level."""
    lowest, highest = _finite_between(cost, low, high)
    if not lowest <= slope <= highest:
        return -inf
    places = [low, high, 0.0, *((d - b) / (a - c) for (a, b), (c, d) in combinations(cost.pieces, 2) if a != c)]
    if cost.quadratic:
        places += [-(cost.linear + slope + piece) / (2 * cost.quadratic) for piece, _ in cost.pieces or [(0.0, 0.0)]]
    return min(cost.at(x) + slope * x for x in (min(max(place, low), high) for place in places) if isfinite(x))


def least_over_voltages(network: Network, lifting: Lifting, slopes: Floats, rounding: Floats) -> float:
    """A lower bound on `slopes @ w` over every W within the voltage limits, allowing for the slopes' `rounding`.

    What is left off the diagonal is charged to it, since |W_ij| <= (W_ii + W_jj) / 2.
    """
    nodes, (low, high) = lifting.nodes, squared_voltage_range(network)
    left_over = np.hypot(*(np.abs(slopes[nodes:]) + rounding[nodes:]).reshape(2, -1))
    net = slopes[:nodes] - rounding[:nodes] - np.bincount(lifting.pairs.ravel(), np.repeat(left_over, 2), nodes) / 2
    return float(net @ np.where(net >= 0, low, high))


def least_over_box(network: Network, reach: Floats, slopes: Floats, rounding: Floats) -> float:
    """A lower bound on `slopes @ w`, allowing for the slopes' `rounding`.

    w starts with the squared voltages, and no other entry is larger in size than its `reach`.
    """
    low, high = squared_voltage_range(network)
    nodes = len(low)
    net = slopes[:nodes] - rounding[:nodes]
    with np.errstate(invalid="ignore"):
        least = net @ np.where(net >= 0, low, high) - (np.abs(slopes) + rounding)[nodes:] @ reach[nodes:]
    return float(least) if np.isfinite(least) else -inf
