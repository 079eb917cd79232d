"""The contingency margin: after each event, with no new setpoints, the droop laws must settle somewhere acceptable."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gridkeel.errors import ModelError, NoEquilibriumError, quoted
from gridkeel.margins import Margin
from gridkeel.margins.small_signal import has_modes
from gridkeel.network.model import Network, per_structure
from gridkeel.network.topology import Island, Outage, islands
from gridkeel.numerics.arrays import Floats
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.newton import by_setpoints, settle
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint
from gridkeel.powerflow.setpoints import Setpoints, setpoints_at, setpoints_jacobian
from gridkeel.result import Check

ADDED_AT_ONCE = 3


@dataclass(frozen=True)
class Event:
    name: str
    outage: Outage
    load_scale: float = 1.0
    load_steps: tuple[tuple[str, complex], ...] = ()
    automatic: bool = (
        False  # one of all single outages: losing an island's only source is then no fault of the dispatch
    )

    def loaded(self, network: Network) -> Network:
        """The network under the loads that follow the event. A load that steps down stops at zero."""
        s = network.loads.s * self.load_scale
        for name, step in self.load_steps:
            if name in network.loads.names:
                k = network.loads.names.index(name)
                s[k] = 0 if s[k].real + step.real < 0 <= s[k].real else s[k] + step
        return network.with_loads(s)


@per_structure
def _with_band(network: Network, frequency_tolerance: float) -> Network:
    return replace(network, frequency_tolerance=frequency_tolerance)


@dataclass(frozen=True)
class Contingencies(Margin):
    """The gate checks every event. An optimisation sees only the `watched` ones, which have failed before."""

    events: tuple[Event, ...]
    margins: tuple[Margin, ...]  # those that must hold after an event
    frequency_tolerance: float
    watched: tuple[Event, ...] = ()

    def assess(self, point: OperatingPoint) -> Check:
        setpoints = setpoints_at(point)
        cases = sorted((self._case(event, point.network, setpoints) for event in self.events), key=severity)
        return cases[0].model_copy(update={"name": "contingency", "cases": cases})

    def widened(self, check: Check) -> Self | None:
        events = {event.name: event for event in self.events if event not in self.watched}
        new = [events[case.event] for case in check.cases or () if not case.passed and case.event in events]
        return replace(self, watched=(*self.watched, *new[:ADDED_AT_ONCE])) if new else None

    def constrain(self, point: OperatingPoint) -> list[Cuts]:
        if not self.watched:
            return []
        setpoints, chain, found = setpoints_at(point), setpoints_jacobian(point), []
        try:
            settled = [pair for event in self.watched for pair in self._after(event, point.network, setpoints)]
        except NoEquilibriumError as error:
            raise ModelError(str(error)) from error
        for island, after in settled:
            own = [cuts for margin in self.margins for cuts in margin.constrain(after)]
            for cuts in (limits(after.network).cuts(after), *own):
                gradients: Floats = np.zeros((len(cuts.values), *setpoints.shape))
                gradients[:, :, island.units] = by_setpoints(after, setpoints[:, island.units], cuts.gradients)
                found.append(Cuts(cuts.values, gradients.reshape(len(gradients), setpoints.size) @ chain))
        return found

    def _after(self, event: Event, network: Network, setpoints: Setpoints) -> Iterator[tuple[Island, OperatingPoint]]:
        banded = _with_band(network, self.frequency_tolerance).with_loads(network.loads.s)
        for island in islands(event.loaded(banded), event.outage):
            yield island, settle(island.network, setpoints[:, island.units])

    def _case(self, event: Event, network: Network, setpoints: Setpoints) -> Check:
        """The check with the least to spare after one event."""
        checks, lost = [], event.loaded(network).loads.s.real.copy()
        try:
            for island, after in self._after(event, network, setpoints):
                checks += [margin.assess(after) for margin in self.margins if has_modes(after)]
                checks += limits(after.network).tightest(after)
                lost[island.loads] = 0
            if not checks and lost.any() and not event.automatic:
                checks = [Check(name="equilibrium", passed=False, reason="no unit is left to hold the voltage")]
        except NoEquilibriumError:
            checks = [Check(name="equilibrium", passed=False, reason="the power flow finds no steady state")]
        worst = min(checks, key=severity, default=Check(name="equilibrium", passed=True))
        reason = worst.reason and f"after {quoted(event.name)}, {worst.reason}"
        changes = {"event": event.name, "reason": reason, "lost_load_kw": float(lost.sum()) * network.base_kva}
        return worst.model_copy(update={**changes, "certificate": None, "mode": None, "eigenvalues": None})


def severity(check: Check) -> tuple[bool, float]:
    """A key that sorts failed checks first, and then by how little they have to spare."""
    return check.passed, (np.inf if check.passed else -np.inf) if check.spare is None else check.spare
