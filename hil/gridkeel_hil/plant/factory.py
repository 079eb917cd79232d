"""Which plant stands in for a site."""

from collections.abc import Callable
from datetime import datetime

from gridkeel.site import Site
from gridkeel_hil.plant.base import Plant
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.plant.unbalanced import OpenDssPlant
from gridkeel_hil.plant.voltvar import VoltVarPlant


def plant_for(
    site: Site, conditions: Conditions, now: Callable[[], datetime], clock: Callable[[], float] | None = None
) -> Plant:
    """The plant that suits the site. `now` is the calendar. Watchdogs run on `clock`, by default the plant's time."""
    if site.study:
        return VoltVarPlant(site.network, site.study, conditions, now)
    if site.network.phases:
        return OpenDssPlant(site, conditions, now, clock)
    return DynamicPlant(site, conditions, clock, now if site.schedule else None)
