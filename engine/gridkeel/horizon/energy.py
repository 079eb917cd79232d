"""The batteries over time, as a small mixed-integer problem. The network enters as cuts on each step's cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from gridkeel.arrays import Floats
from gridkeel.errors import GridkeelError
from gridkeel.horizon.steps import power_limits
from gridkeel.network import Network

INSET = 1e-3  # of the capacity, inside the limits of charge
RETURN_PRICE = 20.0  # times the dearest energy: what a missing reserve or terminal charge is held to cost


@dataclass(frozen=True)
class CostCut:
    """A step costs at least `cost + slope @ (p - at)` per hour, where p is each battery's discharge."""

    at: Floats
    cost: float
    slope: Floats


def cheapest_use(
    network: Network, charges: Floats, hours: Floats, cuts: Sequence[Sequence[CostCut]], price: float
) -> tuple[Floats, Floats]:
    """Each battery's discharge in each step, and each step's cost per hour by the cuts.

    A charge that starts outside its limits may not get further out, and is brought back as a matter of price. So there
    is always a plan.
    """
    steps, count = len(hours), len(network.batteries)
    taken, given, giving, energy, short, over = np.arange(6 * steps * count).reshape(6, steps, count)
    cost = 6 * steps * count + np.arange(steps)
    size = int(cost[-1]) + 1
    low, high, objective = np.zeros(size), np.full(size, np.inf), np.zeros(size)
    rows: list[tuple[dict[int, float], float, float]] = []
    low[cost], high[giving], objective[cost] = -np.inf, 1, hours

    for b, (battery, (most_in, most_out)) in enumerate(zip(network.batteries, power_limits(network).T, strict=True)):
        kept, capacity = (1 - battery.leak_per_h) ** hours, battery.capacity
        low[energy[:, b]] = capacity * np.minimum(battery.lowest + INSET, charges[b] * np.cumprod(kept))
        high[energy[:, b]] = capacity * max(battery.highest - INSET, charges[b])
        objective[short[:, b]] = objective[over[:, b]] = RETURN_PRICE * price
        for t in range(steps):
            flows = {
                taken[t, b]: -hours[t] * battery.charge_efficiency,
                given[t, b]: hours[t] / battery.discharge_efficiency,
            }
            before, carried = ({energy[t - 1, b]: -kept[t]}, 0.0) if t else ({}, kept[0] * charges[b] * capacity)
            floor = max(battery.lowest + INSET, battery.reserve, battery.terminal if t == steps - 1 else 0)
            rows += [
                ({energy[t, b]: 1, **flows, **before}, carried, carried),
                # Never both at once: at a negative price, burning energy in the converter would pay.
                ({given[t, b]: 1, giving[t, b]: -most_out}, -np.inf, 0),
                ({taken[t, b]: 1, giving[t, b]: most_in}, -np.inf, most_in),
                ({energy[t, b]: 1, short[t, b]: 1}, capacity * min(floor, battery.highest - INSET), np.inf),
                ({energy[t, b]: 1, over[t, b]: -1}, -np.inf, capacity * (battery.highest - INSET)),
            ]
    for t, known in enumerate(cuts):
        for cut in known:
            slopes = dict(zip(given[t], -cut.slope, strict=True)) | dict(zip(taken[t], cut.slope, strict=True))
            rows.append(({cost[t]: 1, **slopes}, cut.cost - float(cut.slope @ cut.at), np.inf))

    where = [(r, column, value) for r, (terms, _, _) in enumerate(rows) for column, value in terms.items()]
    row_of, column_of, values = (np.array(part) for part in zip(*where, strict=True))
    matrix = sparse.csr_array((values.astype(float), (row_of, column_of)), shape=(len(rows), size))
    constraint = LinearConstraint(matrix, [row[1] for row in rows], [row[2] for row in rows])
    # The relaxation is enough unless it does both at once.
    bounds = Bounds(low, high)
    for whole in (np.zeros(size, dtype=int), np.isin(np.arange(size), giving).astype(int)):
        found = milp(objective, constraints=constraint, integrality=whole, bounds=bounds, options={"time_limit": 5})
        if (x := found.x) is None:
            raise GridkeelError(f"the batteries' plan has no solution ({found.message})")
        discharges, costs = x[given] - x[taken], x[cost]
        if np.minimum(x[taken], x[given]).max() < 1e-7:
            break
    return discharges, costs
