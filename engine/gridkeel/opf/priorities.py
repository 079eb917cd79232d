"""What a search gives up, and in which order, when it cannot keep everything."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gridkeel.gate.nearest import essential_margins, soft_limits
from gridkeel.margins import Margin
from gridkeel.margins.charge import Charge
from gridkeel.margins.reserve import Reserve
from gridkeel.network.model import Control, Network, Unit
from gridkeel.opf.method import Tier
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint, layout
from gridkeel.site import Site


@dataclass(frozen=True)
class _ReactiveRatings:
    """The site file's ratings of unreachable units, whose reactive power follows the voltage that others set."""

    units: tuple[tuple[int, Unit], ...]

    def constrain(self, point: OperatingPoint) -> list[Cuts]:
        at, found = layout(point.network), []
        for k, unit in self.units:
            s, gradients = point.s[k], np.zeros((3, len(point.x)))
            gradients[:, at.q.start + k] = 1, -1, -s.imag / max(abs(s), 1e-9)
            gradients[2, at.p.start + k] = -s.real / max(abs(s), 1e-9)
            values = np.array([s.imag - unit.q_min, unit.q_max - s.imag, unit.rating - abs(s)])
            found.append(Cuts(np.minimum(values / unit.rating, 1.0), gradients / unit.rating))
        return found


def _reserves(site: Site, network: Network) -> tuple[Tier, ...]:
    """The part that the droop alone would have, and then all of it."""
    if (reserve := site.kept_reserve) is None or not (attainable := reserve.attainable(network)).floors:
        return ()
    return Tier((reserve.on_droop_alone(network),), "reserve"), Tier((attainable,), "reserve")


def _unreachable_ratings(network: Network) -> tuple[Tier, ...]:
    forming = ((k, network.units[k].rated) for k in network.units_with(Control.FORMING))
    units = tuple((k, unit) for k, unit in forming if unit and np.isfinite(unit.rating))
    return (Tier((_ReactiveRatings(units),), "reactive-power"),) if units else ()


def tiers_within_limits(site: Site, network: Network) -> tuple[Tier, ...]:
    """What an ordinary dispatch keeps as far as the limits and margins allow, the firmest first."""
    reserves = _reserves(site, network)
    return *reserves[:1], *_unreachable_ratings(network), *reserves[1:]


def tiers_beyond_limits(site: Site, network: Network, margins: Sequence[Margin]) -> tuple[Tier, ...]:
    """What the nearest dispatch keeps as far as it can, the firmest first.

    No limit is worth a blackout that the droop alone would avoid, nor a voltage past its emergency limits, unless it
    is a battery's charge and the bus has no source. A source does not leave its band to bring another bus into one. A
    surplus that no dispatch can take up is not burnt in the lines at the cost of their limits.
    """
    soft, reserves = soft_limits(network), _reserves(site, network)
    rows, first = limits(network).rows, layout(network).vm.start
    regulating = network.units_with(Control.FORMING, Control.VOLTAGE, Control.SLACK)
    sources = [first + network.units[k].node for k in regulating]
    voltages = soft.voltage & np.array([row.check == "voltage" for row in rows])
    at_sources = voltages & np.array([row.variable in sources for row in rows])
    charges = tuple(margin for margin in margins if isinstance(margin, Charge))
    spare = tuple(m for m in margins if not isinstance(m, Charge | Reserve) and essential_margins([m]) != (m,))
    return (
        Tier(limits=at_sources, widening=site.emergency.voltage, moves_frequency=True),
        Tier(charges, restraint=0.3, moves_frequency=True),
        Tier(limits=voltages, widening=site.emergency.voltage, moves_frequency=True),
        *(replace(tier, moves_frequency=True) for tier in reserves[:1]),
        Tier(limits=soft.minimum_load, whole=True),
        *_unreachable_ratings(network),
        Tier(limits=soft.thermal),
        Tier(limits=at_sources),
        Tier(limits=soft.voltage),
        Tier(limits=soft.minimum_load),
        Tier(spare),
        *reserves[1:],
    )
