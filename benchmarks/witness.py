"""Judging every state that a plant is put in, and every fallback that it is given, at its true loads.

It reads neither the record nor the gate's rules for moves. It shares with the gate only the power flow, the
linearisation and the table of the site's limits.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from gridkeel.dynamics import Detail
from gridkeel.dynamics.linear import linearise
from gridkeel.errors import ModelError, NoEquilibriumError
from gridkeel.network.model import Control
from gridkeel.network.topology import islands
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.setpoints import FALLBACK_OF, from_settings
from gridkeel.site import Site
from gridkeel_drivers.signals import element_of
from gridkeel_hil.plant.dynamic import DynamicPlant

ROUNDING = 1e-6


def growth_rate(point: OperatingPoint, detail: Detail) -> float:
    """Of the least stable mode, per second."""
    matrix = linearise(point, detail).matrix
    return float(np.linalg.eigvals(matrix).real.max()) if len(matrix) else -np.inf


class State(NamedTuple):
    """Of one island. Both numbers are zero if it is safe."""

    growth: float
    excess: float  # over the emergency limits, at the worst of them, in per unit
    reason: str = ""

    def worse_than(self, other: "State") -> bool:
        if self.growth or other.growth:  # instability is worse than any excess
            return self.growth > other.growth + ROUNDING
        return self.excess > other.excess + ROUNDING


def _leeway(site: Site, network, row) -> float:
    if row.check == "voltage":
        return site.writes.voltage_leeway_pu
    if row.check == "frequency":
        return network.frequency_tolerance
    if row.check == "line-flow":
        return site.writes.power_leeway * row.upper
    if row.check.endswith("-power"):
        unit = next(unit for unit in network.units if unit.name == row.element)
        bounds = [abs(bound) for bound in (unit.p_min, unit.p_max, unit.s_max) if np.isfinite(bound)]
        return site.writes.power_leeway * (max(bounds, default=1.0) if unit.control is Control.STIFF else unit.rating)
    return np.inf if row.check == "droop" else 0.0  # gains are judged by their effect


def _state(site: Site, network, settings: Mapping[str, float]) -> State:
    try:
        point = settle(network, from_settings(network, settings))
        growth = growth_rate(point, site.detail)
    except (NoEquilibriumError, ModelError):
        return State(np.inf, np.inf, "there is no steady state")
    if growth > 0:
        return State(growth, 0.0, f"a mode grows at {growth:.3g}/s")
    table = limits(network)
    values = table.values(point)
    excess = np.maximum(table.lower - values, values - table.upper) - [_leeway(site, network, r) for r in table.rows]
    k = int(np.argmax(excess))
    return State(0.0, max(float(excess[k]), 0.0), f"{table.state(k, values[k]).describe()}, which is beyond its leeway")


class Witness:
    """Stands between a plant and its servers. A write is an offence if it leaves an island unstable or outside its
    emergency limits, and worse off than before. So is one whose fallbacks would, when they all come into force."""

    def __init__(self, site: Site, plant: DynamicPlant) -> None:
        self._site, self._plant, self._command = site, plant, plant.command
        self.writes, self._on_the_way, self._unstable = 0, [], []
        plant.command = self._see

    @property
    def offences(self) -> list[str]:
        """Ask between cycles. A plant that was found unstable may be so during a write, but may not be left so: it
        trips all the same, if a little later."""
        return self._on_the_way + self._unstable

    def _see(self, settings: Mapping[str, float]) -> None:
        before = dict(self._plant.settings)
        self._command(settings)
        after, self.writes = self._plant.settings, self.writes + 1
        place = f"write {self.writes}, to {', '.join(sorted(set(map(element_of, settings))))}"
        self._unstable = []
        for island in islands(self._plant.true_network(), self._plant.simulation.outage):
            state = partial(_state, self._site, island.network)
            self._judge(place, state, after, [before])
            if (lapsed := _lapsed(after)) != after:
                self._judge(f"{place}, on the fallbacks", state, lapsed, [before, _lapsed(before)])

    def _judge(self, place: str, state: Callable[[Mapping], State], settings: Mapping, earlier: list[Mapping]) -> None:
        now = state(settings)
        if (now.growth or now.excess) and all(now.worse_than(state(own)) for own in earlier):
            self._on_the_way.append(f"{place}: {now.reason}")
        elif now.growth:
            self._unstable.append(f"{place}: it is left unstable: {now.reason}")


def _lapsed(settings: Mapping[str, float]) -> dict[str, float]:
    """The settings after every watchdog has run out."""
    watched = [element_of(name) for name, value in settings.items() if name.endswith(".valid_s") and value > 0]
    pairs = ((f"{unit}.{own}", f"{unit}.{fallback}") for unit in watched for own, fallback in FALLBACK_OF.items())
    return {**settings, **{own: settings[fallback] for own, fallback in pairs if fallback in settings}}
