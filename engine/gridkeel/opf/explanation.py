"""Why a dispatch is what it is: the limits that bind, the price at each bus, and what stability costs."""

from collections.abc import Sequence

import numpy as np

from gridkeel.opf.method import Multipliers
from gridkeel.opf.problem import cost_scale
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.result import BindingLimit, Explanation

NEGLIGIBLE = 1e-6  # of the cost, for each per unit of a limit
MOST_LISTED = 50


def build_explanation(
    point: OperatingPoint, multipliers: Multipliers, names: Sequence[str], margin_cost: float | None
) -> Explanation:
    """The binding limits and margins at an optimum, and the price per kWh at each bus.

    `names` are those of the margins, in the order of `multipliers`. `margin_cost` is per hour.
    """
    network, table = point.network, limits(point.network)
    values, strength, least = table.values(point), np.abs(multipliers.limits), NEGLIGIBLE * cost_scale(network)
    rows = [k for k in np.argsort(-strength).tolist() if strength[k] > least and table.rows[k].check != "droop"]
    binding = [
        BindingLimit(
            **table.state(k, values[k]).model_dump(exclude={"excess"}), saving_per_h=strength[k] / table.rows[k].scale
        )
        for k in rows[:MOST_LISTED]
    ]
    margins = (name for name, multiplier in zip(names, multipliers.margins, strict=False) if multiplier)
    return Explanation(
        binding=binding,
        binding_margins=list(dict.fromkeys(margins)),
        price_per_kwh=dict(zip(network.nodes.names, (multipliers.prices / network.base_kva).tolist(), strict=True)),
        margin_cost_per_h=margin_cost,
    )
