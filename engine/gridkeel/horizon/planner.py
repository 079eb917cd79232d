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
from gridkeel.horizon.energy import CostCut, cheapest_use
from gridkeel.horizon.outlook import Period
from gridkeel.horizon.steps import Planned, dearest, power_limits, resting
from gridkeel.network import Market, Network
from gridkeel.result import BatteryStep, Plan, PlanStep, Result

ROUNDS = 30
GAP = 1e-4  # of the window's turnover
SAME = 1e-4  # of a battery's rating

Decide = Callable[[Network], Verified | Result]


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
    network, hours = periods[0].network, np.array([period.hours for period in periods])
    price = max(dearest(period.network) for period in periods) or 1.0
    start = np.array([charges[battery.name] for battery in network.batteries])
    targets, rating = np.zeros((len(periods), len(start))), power_limits(network).max(axis=0)
    steps = [
        _Step(period, decide, [], resting(network, period.market, price))
        for period, decide in zip(periods, deciders, strict=True)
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
