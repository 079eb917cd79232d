"""The loading margin: how far all loads can grow together before the voltage collapses, by continuation."""

from dataclasses import replace

import numpy as np

from gridkeel.errors import NoEquilibriumError
from gridkeel.network.model import Network, per_structure
from gridkeel.network.phases import LoadShape
from gridkeel.powerflow.equations import load_powers
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.setpoints import setpoints_at

ACCURACY = 0.002
FURTHEST = 100.0
CORRECTOR_ITERATIONS = 7
LONGEST_DROP = 0.1  # in one step; more than this is a jump to some other solution


@per_structure
def _at_constant_power(network: Network) -> Network:
    loads, phases = replace(network.loads, impedance=np.zeros(len(network.loads.names), dtype=bool)), network.phases
    if phases:
        phases = replace(phases, shapes=tuple(LoadShape(shape.other, shape.rated) for shape in phases.shapes))
    return replace(network, loads=loads, phases=phases)


def loading_margin(point: OperatingPoint) -> float | None:
    """As a part of the present load, to within ACCURACY of it. None if there is no collapse in sight.

    Each load keeps its power whatever the voltage, which is the worst case. Units keep their setpoints and ignore their
    limits. A secant predicts each step, Newton corrects it, and the step halves where that fails.
    """
    network, setpoints, drawn = _at_constant_power(point.network), setpoints_at(point), load_powers(point)
    growing = np.where(drawn.real > 0, drawn, 0)
    reached, step, x, slope = 0.0, 0.5, point.x, np.zeros(len(point.x))
    while growing.any() and reached < FURTHEST:
        if step < ACCURACY * (1 + reached) / 2:
            return reached
        try:
            grown = network.with_loads(drawn + (reached + step) * growing)
            found = settle(grown, setpoints, x + step * slope, CORRECTOR_ITERATIONS)
        except NoEquilibriumError:
            found = None
        if found is None or np.abs(found.vm - x[: len(found.vm)]).max() > LONGEST_DROP:
            step /= 2
        else:
            gentle = np.abs(found.vm - x[: len(found.vm)]).max() < LONGEST_DROP / 4
            reached, x, slope, step = reached + step, found.x, (found.x - x) / step, 2 * step if gentle else step
    return None
