"""A run as the plant went through it. Nothing here comes from the gate or the record."""

from dataclasses import dataclass, field

import numpy as np

from gridkeel.network.model import Control, Network
from gridkeel_hil.events.disturbances import Disturbance, LoadStep, Restore
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.profiles import network_at

SAMPLE_S = 0.1
LIMITS = ("voltage", "frequency", "rating", "tie")
# A dispatch that rests on a limit is not outside it for the meters' noise. It is a part of a rating; voltage and
# frequency get a tenth and a hundredth of it, as parts of their nominal values.
TOLERANCE = 0.02


class Limits:
    def __init__(self, network: Network) -> None:
        self._network, units = network, network.units
        self._lowest = np.array([(unit.p_min, unit.q_min, -np.inf) for unit in units])
        self._highest = np.array([(unit.p_max, unit.q_max, unit.s_max) for unit in units])
        self._is_tie = np.array([unit.control is Control.STIFF for unit in units])
        self._forming = network.units_with(Control.FORMING)
        bounds = np.abs(np.hstack([self._lowest, self._highest]))
        self._size = np.where(np.isfinite(bounds), bounds, 0).max(axis=1, keepdims=True)

    def exceeded(self, plant: DynamicPlant, tolerance: float = TOLERANCE) -> set[str]:
        """Which of LIMITS the plant is outside now. What is dark or out has none."""
        network, sample, count = self._network, plant.simulation.sample, len(self._is_tie)
        nodes, lines, vm, s, w = network.nodes, network.branches, sample.vm, sample.unit_power[:count], sample.unit_w
        output = np.column_stack([s.real, s.imag, np.abs(s)])
        beyond = np.maximum(self._lowest - output, output - self._highest) > tolerance * self._size
        units, w = beyond.any(axis=1) & (w[:count] != 0), w[self._forming]
        closed = np.array([name not in plant.simulation.outage.lines for name in lines.names], dtype=bool)
        current = closed * np.abs((sample.v[lines.start] - sample.v[lines.end]) / lines.z)
        flow = current * np.maximum(vm[lines.start], vm[lines.end])
        outside = (
            ((np.maximum(nodes.v_min - vm, vm - nodes.v_max) > tolerance / 10) & (vm > 0)).any(),
            ((np.abs(w - 1) > network.frequency_tolerance + tolerance / 100) & (w != 0)).any(),
            units[~self._is_tie].any() or (np.maximum(flow / lines.s_max, current / lines.i_max) > 1 + tolerance).any(),
            units[self._is_tie].any(),
        )
        return {name for name, found in zip(LIMITS, outside, strict=True) if found}


@dataclass
class Tally:
    trip: str | None = None
    trip_s: float | None = None
    unserved_kwh: float = 0.0
    outside_s: dict[str, float] = field(default_factory=lambda: dict.fromkeys([*LIMITS, "any"], 0.0))
    cost: float = 0.0
    commanded: bool = False  # a service that never writes has no loss either


class Judge:
    """For a site whose forecast does not change during the run."""

    def __init__(self, site, plant: DynamicPlant) -> None:
        self._plant, self._network, self._limits = plant, network_at(site, plant.time), Limits(site.network)
        network, self._scales, self._time_s = self._network, {}, 0.0
        self._demand_kw = np.maximum(network.loads.s.real, 0) * network.base_kva  # fixed PV is negative
        self._stored, self._first_settings, self.tally = self._stored_now(), dict(plant.settings), Tally()

    def note(self, disturbance: Disturbance) -> None:
        """The demand goes on changing after a blackout, when the plant takes no more events."""
        if isinstance(disturbance, LoadStep):
            names = [disturbance.name] if disturbance.name else self._network.loads.names
            self._scales |= dict.fromkeys(names, disturbance.scale)
        elif isinstance(disturbance, Restore):
            self._scales = {}

    def watch(self, time_s: float) -> None:
        """The plant's present state stands for all the time since the last call."""
        plant, network, tally = self._plant, self._network, self.tally
        seconds, self._time_s, sample = time_s - self._time_s, time_s, plant.simulation.sample
        if not tally.trip and (reason := plant.tripped or (None if sample.vm.any() else "no source is left")):
            tally.trip, tally.trip_s = reason, round(time_s, 3)
        tally.commanded |= plant.settings != self._first_settings
        dark = np.logical_or(bool(tally.trip), sample.vm[network.loads.node] == 0)
        demand_kw = self._demand_kw * [self._scales.get(name, 1.0) for name in network.loads.names]
        tally.unserved_kwh += float(demand_kw[dark].sum()) * seconds / 3600
        if tally.trip:
            return
        if exceeded := self._limits.exceeded(plant):
            for name in (*exceeded, "any"):
                tally.outside_s[name] += seconds
        outputs = zip(network.costs, sample.unit_power.real.tolist(), sample.unit_w, strict=False)  # fixed PV is free
        before, self._stored = self._stored, self._stored_now()
        tally.cost += sum(cost.at(p) for cost, p, w in outputs if w) * seconds / 3600
        tally.cost += (before - self._stored) * self._price_of_charge()

    def _stored_now(self) -> float:
        percent = self._plant.batteries.soc_pct
        return sum(battery.capacity * percent[battery.name] / 100 for battery in self._network.batteries)

    def _price_of_charge(self) -> float:
        """That of the energy which a battery displaces: imports while the tie is closed, or else the dearest genset."""
        network, outage = self._network, self._plant.simulation.outage
        ties = [network.units[k].name for k in network.units_with(Control.STIFF)]
        gensets = [unit.cost.linear for unit in network.units if unit.rotating]
        imports = network.market.buy if network.market else 0.0
        tied = ties and outage.units.isdisjoint(ties) and "tie" not in outage.lines
        return imports if tied or not gensets else max(gensets)


def verdict(gridkeel: Tally, droop: Tally) -> str:
    if gridkeel.trip:
        return "both tripped" if droop.trip else "loss"
    return "trip avoided" if droop.trip else "both survived"
