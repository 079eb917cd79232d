"""The plan, by decomposition: time couples the steps only through the batteries' energy.

Each step is an ordinary dispatch behind the gate, with every margin that the site has, and with a target for each
battery. Its cost and the worth of that battery's power become a cut for the batteries' own problem, which sets the next
targets. So the work grows linearly with the window.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from gridkeel.forecast.outlook import Period
from gridkeel.gate.verify import Verified
from gridkeel.network.model import Market, Network
from gridkeel.numerics.arrays import Floats
from gridkeel.opf.plan_step import Planned, highest_price, idle_market, power_limits
from gridkeel.result import BatteryStep, Plan, PlanStep, Result
from gridkeel.scheduling.energy import CostCut, FeasibilityCut, StepCuts, cheapest_use

ROUNDS = 30
GAP = 1e-4  # of the window's turnover
SAME = 1e-4  # of a battery's rating
LIMIT_PRICE = 5.0  # times the highest price: a battery whose power this does not change is at a limit
OVERRUN_PCT = 0.1
PUSH = 0.2  # of its rating, which at the markets' firmness is twice LIMIT_PRICE

Decide = Callable[[Network], Verified | Result]


class _NoDispatchError(Exception):
    def __init__(self, result: Result) -> None:
        self.result = result


@dataclass
class _Step:
    period: Period
    decide: Decide
    market: Market
    cuts: StepCuts = field(default_factory=StepCuts)
    result: Result | None = None


def discharge(network: Network, result: Result) -> Floats:
    """Each battery's active power in this result, in per unit and positive when it discharges."""
    kw = [sum(result.units[network.units[k].name].p_kw for k in network.units_of(b)) for b in network.batteries]
    return np.array([own / network.base_kva for own in kw])


def _try(step: _Step, targets: Floats, price: float) -> tuple[CostCut, Result]:
    """Dispatch a step, and return its cost cut. If it has met a limit, add a feasibility cut."""
    network, market = step.period.network, replace(step.market, targets=tuple(targets.tolist()))
    verdict = step.decide(network.in_market(market))
    if isinstance(verdict, Result):
        raise _NoDispatchError(verdict.model_copy(update={"reason": f"At {step.period.time:%H:%M}: {verdict.reason}"}))
    reached = discharge(network, verdict.result)
    worths = np.array(market.worths) + market.firmness * (reached - targets)
    if (steepest := np.abs(worths).max(initial=0)) > LIMIT_PRICE * price:
        step.cuts.feasibility.append(FeasibilityCut(reached, worths / steepest))
    return CostCut(reached, verdict.result.cost_per_h or 0.0, -worths), verdict.result


def _evaluate(step: _Step, targets: Floats, price: float, rating: Floats) -> None:
    cost_cuts, count = step.cuts.cost, len(step.cuts.feasibility)
    cut, step.result = _try(step, targets, price)
    miss = np.abs((cut.at - targets) / rating).max(initial=0)
    stuck = any((np.abs(cut.at - earlier.at) <= SAME * rating).all() for earlier in cost_cuts)
    if stuck and 5 * SAME < miss < PUSH:  # only a harder push tells a limit from a step in the price
        cost_cuts.append(pushed := _try(step, cut.at + (targets - cut.at) * PUSH / miss, price)[0])
        if (np.abs(pushed.at - cut.at) > 5 * SAME * rating).any():  # it was a price that stopped it, and no limit
            count = len(step.cuts.feasibility)
    cost_cuts.append(cut)
    if len(step.cuts.feasibility) == count:
        step.market = replace(step.market, worths=tuple((-cut.slope).tolist()))


def _iterate(steps: Sequence[_Step], start: Floats, price: float) -> None:
    network, hours = steps[0].period.network, np.array([step.period.hours for step in steps])
    targets, rating = np.zeros((len(steps), len(start))), power_limits(network).max(axis=0)
    foreseen, cuts = np.full(len(steps), -np.inf), [step.cuts for step in steps]
    for _ in range(ROUNDS):
        count = sum(len(own.feasibility) for own in cuts)
        for step, wanted in zip(steps, targets, strict=True):
            if not step.cuts.cost or (np.abs(step.cuts.cost[-1].at - wanted) > SAME * rating).any():
                _evaluate(step, wanted, price, rating)
        costs, reached = np.array([own.cost[-1].cost for own in cuts]), np.array([own.cost[-1].at for own in cuts])
        followed, gap = (np.abs(reached - targets) <= 5 * SAME * rating).all(), GAP * (hours @ np.abs(costs))
        if not network.batteries or (followed and hours @ (costs - foreseen) <= gap):
            return
        # Otherwise the targets stay, and the worths just learnt bring the batteries to them.
        if followed or hours @ np.abs(costs - foreseen) > gap or sum(len(own.feasibility) for own in cuts) > count:
            targets, foreseen = cheapest_use(network, start, hours, cuts, price)


def plan(periods: Sequence[Period], deciders: Sequence[Decide], charges: Mapping[str, float]) -> Planned | Result:
    """The cheapest plan over these periods, or the result of a step that has no dispatch.

    `deciders` has one for each step, which keeps that step's warm start. `charges` are parts of each capacity.
    """
    network, price = periods[0].network, max(highest_price(period.network) for period in periods) or 1.0
    start = np.array([charges[battery.name] for battery in network.batteries])
    steps = [
        _Step(period, decide, idle_market(network, period.market, price))
        for period, decide in zip(periods, deciders, strict=True)
    ]
    try:
        _iterate(steps, start, price)
    except _NoDispatchError as error:
        return error.result
    markets = tuple(replace(step.market, targets=tuple(step.cuts.cost[-1].at.tolist())) for step in steps)
    return Planned(_reported(steps, start), markets)


def _shortfall(network: Network, rows: Sequence[PlanStep]) -> str | None:
    """The first charge that the site's needs take out of its limits, or further out."""
    for row, battery in product(rows, network.batteries):
        own, when = row.batteries[battery.name], f"In the step from {row.time:%H:%M}"
        idle = 100 * battery.after(own.soc_start_pct / 100, 0, row.hours)
        if own.soc_end_pct < min(100 * battery.lowest, idle) - OVERRUN_PCT:
            return f"{when}, {battery.name} runs empty: the site would take it to {own.soc_end_pct:.1f}%."
        if own.soc_end_pct > max(100 * battery.highest, idle) + OVERRUN_PCT:
            return f"{when}, {battery.name} runs full: the site's surplus would take it to {own.soc_end_pct:.1f}%."
    return None


def _reported(steps: Sequence[_Step], charges: Floats) -> Plan:
    rows = []
    for step in steps:
        period, network, cut = step.period, step.period.network, step.cuts.cost[-1]
        starts = zip(network.batteries, charges, cut.at, strict=True)
        ends = np.array([battery.after(charge, p, period.hours) for battery, charge, p in starts])
        batteries = zip(network.batteries, cut.at * network.base_kva, 100 * charges, 100 * ends, strict=True)
        checks = step.result.checks if step.result else []
        rows.append(
            PlanStep(
                time=period.time,
                hours=period.hours,
                import_per_kwh=step.market.buy / network.base_kva,
                export_per_kwh=step.market.sell / network.base_kva,
                load_kw=float(network.loads.s.real.sum()) * network.base_kva,
                cost_per_h=cut.cost,
                forecast=not period.guessed,
                batteries={b.name: BatteryStep(p_kw=p, soc_start_pct=a, soc_end_pct=z) for b, p, a, z in batteries},
                margins={c.name: c.value for c in checks if c.value is not None and (c.mode or c.weakest)},
            )
        )
        charges = ends
    cost = sum(row.hours * row.cost_per_h for row in rows)
    return Plan(steps=rows, cost=cost, shortfall=_shortfall(steps[0].period.network, rows))
