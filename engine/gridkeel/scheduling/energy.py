"""The batteries over time, as a small mixed-integer problem. The network enters as cuts on each step's cost."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import highspy
import numpy as np

from gridkeel.errors import GridkeelError
from gridkeel.network.model import Network
from gridkeel.numerics.arrays import Floats, Ints
from gridkeel.opf.plan_step import power_limits

INSET = 1e-3  # of the capacity, inside the limits of charge
SLACK = 1e-6
RETURN_PRICE = 20.0  # times the highest price: the penalty on a missing reserve or terminal charge
OVERRUN_PRICE = 1000.0  # and a charge past its limits
Row = tuple[dict[int, float], float, float]


@dataclass(frozen=True)
class CostCut:
    """A step costs at least `cost + slope @ (p - at)` per hour, where p is each battery's discharge."""

    at: Floats
    cost: float
    slope: Floats


@dataclass(frozen=True)
class FeasibilityCut:
    """The network has no dispatch unless `inward @ (p - at)` is at least zero."""

    at: Floats
    inward: Floats


@dataclass
class StepCuts:
    """What has been learnt of one step."""

    cost: list[CostCut] = field(default_factory=list)
    feasibility: list[FeasibilityCut] = field(default_factory=list)


def _minimum(objective: Floats, low: Floats, high: Floats, rows: Sequence[Row], whole: Ints) -> Floats:
    # Not SciPy's copy, which prints to the standard output in the midst of our JSON.
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    for option, value in (("output_flag", False), ("time_limit", 5.0), ("threads", 1)):
        solver.setOptionValue(option, value)
    solver.addVars(len(low), low, high)
    solver.changeColsCost(len(low), np.arange(len(low)), objective)
    solver.changeColsIntegrality(len(whole), whole, np.ones(len(whole), dtype=np.uint8))
    for terms, lower, upper in rows:
        solver.addRow(lower, upper, len(terms), np.array(list(terms)), np.array(list(terms.values()), dtype=float))
    solver.run()
    if solver.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        raise GridkeelError(
            f"the batteries' plan has no solution ({solver.modelStatusToString(solver.getModelStatus())})"
        )
    return np.array(solver.getSolution().col_value)


def cheapest_use(
    network: Network, charges: Floats, hours: Floats, cuts: Sequence[StepCuts], price: float
) -> tuple[Floats, Floats]:
    """Each battery's discharge in each step, in per unit, and each step's cost per hour by the cuts.

    `charges` are parts of each capacity, and `price` is the highest price of energy. A charge that starts outside its
    limits is brought back as a matter of price, and one that the feasibility cuts take out of them goes no further than
    it must. So there is always a plan.
    """
    steps, count = len(hours), len(network.batteries)
    taken, given, giving, energy, short, over, past = np.arange(7 * steps * count).reshape(7, steps, count)
    cost = 7 * steps * count + np.arange(steps)
    size = int(cost[-1]) + 1
    low, high, objective = np.zeros(size), np.full(size, np.inf), np.zeros(size)
    rows: list[Row] = []
    low[cost], low[energy], high[giving] = -np.inf, -np.inf, 1
    objective[cost], objective[past] = hours, OVERRUN_PRICE * price

    for b, (battery, (most_in, most_out)) in enumerate(zip(network.batteries, power_limits(network).T, strict=True)):
        kept, capacity = (1 - battery.leak_per_h) ** hours, battery.capacity
        least = capacity * np.minimum(battery.lowest + INSET, charges[b] * np.cumprod(kept))
        most = capacity * max(battery.highest - INSET, charges[b])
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
                ({energy[t, b]: 1, past[t, b]: 1}, least[t], np.inf),
                ({energy[t, b]: 1, past[t, b]: -1}, -np.inf, most),
                # Never both at once: at a negative price, burning energy in the converter would pay.
                ({given[t, b]: 1, giving[t, b]: -most_out}, -np.inf, 0),
                ({taken[t, b]: 1, giving[t, b]: most_in}, -np.inf, most_in),
                ({energy[t, b]: 1, short[t, b]: 1}, capacity * min(floor, battery.highest - INSET), np.inf),
                ({energy[t, b]: 1, over[t, b]: -1}, -np.inf, capacity * (battery.highest - INSET)),
            ]

    def net(t: int, weights: Floats) -> dict[int, float]:
        return dict(zip(given[t], weights, strict=True)) | dict(zip(taken[t], -weights, strict=True))

    for t, own in enumerate(cuts):
        rows += [({cost[t]: 1, **net(t, -c.slope)}, c.cost - float(c.slope @ c.at), np.inf) for c in own.cost]
        rows += [(net(t, cut.inward), float(cut.inward @ cut.at) - SLACK, np.inf) for cut in own.feasibility]

    def solved() -> Floats:
        x = _minimum(objective, low, high, rows, giving.ravel()[:0])
        both = np.minimum(x[taken], x[given]).max() > 1e-7  # the relaxation is enough unless it does both at once
        return _minimum(objective, low, high, rows, giving.ravel()) if both else x

    # An overrun is put off for as long as it can be. Otherwise one at night would make room for one at noon.
    x = solved()
    while len(broken := np.flatnonzero(x[past].max(axis=1) > SLACK)):
        high[past[: broken[0] + 1]] = 0
        try:
            x = solved()
        except GridkeelError:
            break
    return x[given] - x[taken], x[cost]
