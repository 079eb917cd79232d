"""A site: its network, the margins it asks for, and its settings for the service."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import Any

from gridkeel.dynamics import Detail
from gridkeel.forecast.outlook import Schedule
from gridkeel.gate.emergency_limits import EmergencyLimits
from gridkeel.margins import Margin
from gridkeel.margins.contingency import Event
from gridkeel.margins.reserve import Reserve
from gridkeel.network.model import Network
from gridkeel.schema import site as schema
from gridkeel.voltvar.window import Study


@dataclass(frozen=True, eq=False)
class Site:
    """What `load_site` returns. Only `name` and `path` are meant for use outside gridkeel."""

    name: str
    path: Path
    network: Network
    margins: tuple[Margin, ...]
    detail: Detail  # the most detailed model that there is data for
    events: tuple[Event, ...]  # its contingencies
    breakers: tuple[str, ...]  # the lines whose state is read
    service: schema.Service
    estimation: schema.Estimation
    writes: schema.Writes
    schedule: Schedule | None  # if it has batteries or a forecast
    study: Study | None  # if its inverters follow curves
    document: Mapping[str, Any]  # the file's tables, for the history
    reserve: Reserve | None = None

    @property
    def kept_reserve(self) -> Reserve | None:
        """The reserve that a dispatch must keep, if any. The test bench's plain OPF has no margins, and no reserve."""
        return self.reserve if self.reserve and self.reserve.kept and self.margins else None

    @property
    def timed(self) -> Study | Schedule | None:
        """The curve study or battery schedule that gives the site a time of day, if it has either."""
        return self.study or self.schedule

    @property
    def zone(self) -> tzinfo | None:
        """The time zone of its study or schedule, if it has either."""
        return self.timed.rules.zone if self.timed else None

    @property
    def emergency(self) -> EmergencyLimits:
        """How far voltages and powers may pass their limits during a transition."""
        return EmergencyLimits(self.writes.voltage_leeway_pu, self.writes.power_leeway)
