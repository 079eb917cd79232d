"""The plan, by decomposition: time couples the steps only through the batteries' energy.

Each step is an ordinary dispatch behind the gate, with every margin that the site has, and with a target for each
battery. Its cost and the worth of that battery's power become a cut for the batteries' own problem, which sets the next
targets. So the work grows linearly with the window.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridkeel.arrays import Floats
from gridkeel.gate import Verified
from gridkeel.horizon.energy import CostCut, cheapest_use, power_limits
from gridkeel.horizon.outlook import Period
from gridkeel.margins.charge import Charge
from gridkeel.network import Market, Network
from gridkeel.result import BatteryStep, Plan, PlanStep, Result

ROUNDS = 30
GAP = 1e-4  # of the window's turnover
SAME = 1e-4  # of a battery's rating
YIELD = 0.02  # of its rating: how far a battery gives way to a price that is wrong by all of the dearest one

Decide = Callable[[Network], Verified | Result]


@dataclass(frozen=True)
class Planned:
    plan: Plan
    markets: tuple[Market, ...]  # under which an ordinary dispatch follows the plan


@dataclass
class _Step:
    period: Period
    decide: Decide
    cuts: list[CostCut]
    market: Market
    result: Result | None = None


def discharge(network: Network, result: Result) -> Floats:
    kw = [sum(result.units[network.units[k].name].p_kw for k in network.units_of(b)) for b in network.batteries]
    return np.array([own / network.base_kva for own in kw])


def _dearest(periods: Sequence[Period]) -> float:
    """The highest price per unit of energy that any source asks."""
    units = periods[0].network.units
    sizes = [unit.rating if np.isfinite(unit.rating) else 0.0 for unit in units]
    return (
        max(
            abs(cost.linear) + 2 * cost.quadratic * size + max((abs(slope) for slope, _ in cost.pieces), default=0.0)
            for period in periods
            for cost, size in zip(period.network.costs, sizes, strict=True)
        )
        or 1.0
    )


def _evaluate(step: _Step, targets: Floats) -> Result | None:
    """Dispatch a step and learn its cut. A result says why it cannot be dispatched."""
    network, market = step.period.network, replace(step.market, targets=tuple(targets.tolist()))
    verdict = step.decide(network.in_market(market))
    if isinstance(verdict, Result):
        return verdict.model_copy(update={"reason": f"At {step.period.time:%H:%M}: {verdict.reason}"})
    reached = discharge(network, verdict.result)
    worths = np.array(market.worths) + market.firmness * (reached - targets)
    step.cuts.append(CostCut(reached, verdict.result.cost_per_h or 0.0, -worths))
    step.market, step.result = replace(market, worths=tuple(worths.tolist())), verdict.result
    return None


def plan(periods: Sequence[Period], deciders: Sequence[Decide], charges: Mapping[str, float]) -> Planned | Result:
    """`deciders` has one for each step, which keeps that step's warm start."""
    network, price, hours = periods[0].network, _dearest(periods), np.array([period.hours for period in periods])
    start, targets = (
        np.array([charges[b.name] for b in network.batteries]),
        np.zeros((len(periods), len(network.batteries))),
    )
    rating = power_limits(network).max(axis=0) if network.batteries else np.ones(1)
    steps = [
        _Step(period, decide, [], replace(period.network.market, firmness=price / (YIELD * rating.min())))
        for period, decide in zip(periods, deciders, strict=False)
        if period.network.market
    ]
    foreseen = np.full(len(steps), -np.inf)
    for _ in range(ROUNDS):
        for step, wanted in zip(steps, targets, strict=True):
            moved = not step.cuts or (np.abs(step.cuts[-1].at - wanted) > SAME * rating).any()
            if moved and (failure := _evaluate(step, wanted)):
                return failure
        costs, reached = (
            np.array([step.cuts[-1].cost for step in steps]),
            np.array([step.cuts[-1].at for step in steps]),
        )
        followed = (np.abs(reached - targets) <= 5 * SAME * rating).all()
        if not network.batteries or (followed and hours @ (costs - foreseen) <= GAP * (hours @ np.abs(costs))):
            break
        if followed or np.isinf(foreseen).any() or hours @ np.abs(costs - foreseen) > GAP * (hours @ np.abs(costs)):
            targets, foreseen = cheapest_use(network, start, hours, [step.cuts for step in steps], price)
    markets = tuple(replace(step.market, targets=tuple(step.cuts[-1].at.tolist())) for step in steps)
    return Planned(_reported(steps, start), markets)


def _reported(steps: Sequence[_Step], charges: Floats) -> Plan:
    rows = []
    for step in steps:
        period, network, cut = step.period, step.period.network, step.cuts[-1]
        ends = np.array(
            [b.after(c, p, period.hours) for b, c, p in zip(network.batteries, charges, cut.at, strict=True)]
        )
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
    return Plan(steps=rows, cost=sum(row.hours * row.cost_per_h for row in rows))


def following(network: Network, market: Market, charges: Mapping[str, float], hours: float) -> tuple[Network, Charge]:
    """One dispatch under a step of the plan, which must hold for `hours` at the charges as they are."""
    limit = Charge(tuple(charges[battery.name] for battery in network.batteries), hours)
    targets = np.clip(market.targets, *limit.allowed(network)) if network.batteries else np.zeros(0)
    return network.in_market(replace(market, targets=tuple(targets.tolist()))), limit
