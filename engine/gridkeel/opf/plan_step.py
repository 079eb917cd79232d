"""A finished plan, and one dispatch under a step of it. None of this needs the optimiser."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridkeel.margins import Margin
from gridkeel.margins.charge import Charge
from gridkeel.network.model import Market, Network
from gridkeel.numerics.arrays import Floats
from gridkeel.result import Plan, PlanStep

TARGET_MISS = 0.02  # of its rating: how far a battery gives way to a price that is wrong by the highest price


@dataclass(frozen=True)
class Planned:
    plan: Plan
    markets: tuple[Market, ...]  # under which an ordinary dispatch follows the plan


def power_limits(network: Network) -> Floats:
    """Two rows, in per unit: the most power that each battery can take, and the most that it can give."""
    groups = [[network.units[k] for k in network.units_of(battery)] for battery in network.batteries]
    limits = [[sum(min(-u.p_min, u.s_max) for u in g), sum(min(u.p_max, u.s_max) for u in g)] for g in groups]
    return np.array(limits).reshape(-1, 2).T


def highest_price(network: Network) -> float:
    """The highest marginal cost of any source, per hour for each per unit of power."""
    sizes = (unit.rating if np.isfinite(unit.rating) else 0.0 for unit in network.units)
    return max(
        abs(cost.linear) + 2 * cost.quadratic * size + max((abs(slope) for slope, _ in cost.pieces), default=0.0)
        for cost, size in zip(network.costs, sizes, strict=True)
    )


def idle_market(network: Network, prices: Market, price: float | None = None) -> Market:
    """A market at these prices that asks every battery to be idle. `price` is the `highest_price`, if it is known."""
    zeros = (0.0,) * len(network.batteries)
    market = Market(prices.buy, prices.sell, zeros, zeros if network.islanded else (prices.buy,) * len(zeros), 0.0)
    if not network.batteries:
        return market
    price = price or highest_price(network.in_market(market)) or 1.0
    return replace(market, firmness=price / (TARGET_MISS * float(power_limits(network).max(axis=0).min())))


def with_plan_step(
    network: Network, market: Market, charges: Mapping[str, float | None], hours: float
) -> tuple[Network, tuple[Margin, ...]]:
    """The network in the market of one step of a plan, and the margin that keeps its batteries' limits of charge.

    `charges` are parts of each battery's capacity. The targets are cut to what the batteries can keep up for `hours`.
    """
    if not network.batteries:
        return network.in_market(market), ()
    limit = Charge(tuple(charges[battery.name] for battery in network.batteries), hours)
    targets = np.clip(market.targets, *limit.allowed(network))
    return network.in_market(replace(market, targets=tuple(targets.tolist()))), (limit,)


def _together(steps: Sequence[PlanStep]) -> PlanStep:
    margins = sorted((item for step in steps for item in step.margins.items()), key=lambda item: -item[1])
    return steps[0].model_copy(
        update={
            "load_kw": sum(step.load_kw for step in steps),
            "cost_per_h": sum(step.cost_per_h for step in steps),
            "batteries": {name: battery for step in steps for name, battery in step.batteries.items()},
            "margins": dict(margins),  # the smallest comes last, and stays
        }
    )


def merge_plans(plans: Sequence[Plan]) -> Plan:
    """The plans of a site's islands, as one."""
    steps = [_together(same_time) for same_time in zip(*(plan.steps for plan in plans), strict=True)]
    shortfall = " ".join(plan.shortfall for plan in plans if plan.shortfall) or None
    return Plan(steps=steps, cost=sum(plan.cost for plan in plans), shortfall=shortfall)
