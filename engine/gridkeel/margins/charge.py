"""The batteries' limits of charge, as a margin on one dispatch."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridkeel.margins import Margin
from gridkeel.network.model import Battery, Network
from gridkeel.numerics.arrays import Floats
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint, layout
from gridkeel.result import Check

IDLE = 1e-3  # of its rating: so little power counts as none, since a register or a solver will not hit zero
DRIFT = 0.05  # of its rating: what droop may add to a battery's power between two dispatches


@dataclass(frozen=True)
class Charge(Margin):
    """Kept for `hours`, the dispatch must not take a battery out of its limits, nor further out than it is."""

    charges: tuple[float | None, ...]  # of the network's batteries; one whose charge is unknown must be idle
    hours: float

    def allowed(self, network: Network) -> Floats:
        """The lowest discharge of each battery, and the highest."""
        bounds = [self._bounds(network, *pair) for pair in zip(network.batteries, self.charges, strict=True)]
        return np.array(bounds).reshape(-1, 2).T

    def _bounds(self, network: Network, battery: Battery, charge: float | None) -> tuple[float, float]:
        """What an unreachable unit gives is nobody's choice, so it is allowed for."""
        units = [network.units[k] for k in network.units_of(battery)]
        beyond_reach = sum(unit.rating for unit in units if unit.unreachable)
        if charge is None:
            return -beyond_reach, beyond_reach
        left, per_hour = battery.after(charge, 0, self.hours), battery.capacity / self.hours
        most_in = max(battery.highest - left, 0) * per_hour / battery.charge_efficiency
        most_out = max(left - battery.lowest, 0) * per_hour * battery.discharge_efficiency
        return -max(most_in, beyond_reach), max(most_out, beyond_reach)

    def _room(self, point: OperatingPoint) -> Cuts:
        network, first = point.network, layout(point.network).p.start
        sums = np.zeros((len(network.batteries), len(point.x)))
        for row, battery in zip(sums, network.batteries, strict=True):
            row[first + np.array(network.units_of(battery))] = 1
        ratings = np.tile([sum(network.units[k].rating for k in network.units_of(b)) for b in network.batteries], 2)
        (lowest, highest), p = self.allowed(network), sums @ point.x
        return Cuts(np.append(p - lowest, highest - p) / ratings + IDLE, np.vstack([sums, -sums]) / ratings[:, None])

    def constrain(self, point: OperatingPoint) -> list[Cuts]:
        return [self._room(point)]

    def assess(self, point: OperatingPoint) -> Check:
        network, room = point.network, self._room(point).values
        giving, k = divmod(int(np.argmin(room)), len(network.batteries))
        battery, passed = network.batteries[k], bool(room.min() >= 0)
        common: dict[str, Any] = {"name": "state-of-charge", "unit": "%", "element": battery.name, "spare": room.min()}
        if (charge := self.charges[k]) is None:
            reason = f"{battery.name} would not be idle, and its charge is unknown"
            return Check(passed=passed, reason=None if passed else reason, **common)
        end = 100 * battery.after(charge, float(point.s.real[network.units_of(battery)].sum()), self.hours)
        limit, key = (battery.lowest, "under soc_min_pct") if giving else (battery.highest, "over soc_max_pct")
        reason = f"{battery.name} would go to {end:.2f}%, {key}"
        return Check(passed=passed, value=end, limit=100 * limit, reason=None if passed else reason, **common)


def overruns(margins: Iterable[Margin], point: OperatingPoint, drift: float = DRIFT) -> str | None:
    """Why this state cannot last, if it is taking a battery past its limits of charge by more than `drift`."""
    checks = (margin.assess(point) for margin in margins if isinstance(margin, Charge))
    return next((check.reason for check in checks if (check.spare or 0.0) < -drift), None)
