"""The parts of the service that belong to one version of the site file. A reload replaces them together."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from functools import partial

from gridkeel.errors import SiteError
from gridkeel.gate.transition import WriteRules
from gridkeel.margins.transient import transient_in, untimed
from gridkeel.site import Site
from gridkeel_drivers.clock import TellsTime
from gridkeel_drivers.wiring import Wiring
from gridkeel_service.alarms.plant import PlantAlarms
from gridkeel_service.control_room.mode_and_overrides import Controls
from gridkeel_service.control_room.what_if import Studies
from gridkeel_service.cycle.deadlines import SHORTEST_VALIDITY_S, deadlines_of, validity_of
from gridkeel_service.cycle.run import Cycle
from gridkeel_service.cycle.setpoints import Dispatching
from gridkeel_service.cycle.voltvar import Designer
from gridkeel_service.redundancy.election import Leadership
from gridkeel_service.scada.device_io import Field
from gridkeel_service.scada.write_log import Recovery
from gridkeel_service.store import Store
from gridkeel_service.store.forecasts import Forecasts
from gridkeel_service.system.processes import in_background
from gridkeel_service.workers.battery_schedule import Planning
from gridkeel_service.workers.lower_bound import Bounder
from gridkeel_service.workers.lyapunov import Certifier


def write_rules(site: Site, period_s: float) -> WriteRules:
    writes = site.writes
    validity_s = validity_of(site, period_s)
    if 0 < validity_s < 2 * period_s:
        raise SiteError(str(site.path), [f"writes.validity_s must be 0, or at least twice the period, {period_s:g} s"])
    deadband, ramp = writes.deadband.by_quantity() if writes.deadband else {}, writes.ramp_per_s.by_quantity(period_s)
    # A site with dynamics always has a margin, unless the test bench has taken it away.
    return WriteRules(
        untimed(site.margins),
        site.detail if site.margins else None,
        site.emergency,
        validity_s,
        writes.waves,
        deadband,
        ramp,
        site.reserve if site.margins else None,
        writes.nearest,
    )


@dataclass(frozen=True)
class Surroundings:
    """What outlives a reload."""

    store: Store
    controls: Controls
    leadership: Leadership
    calendar: TellsTime
    monotonic: Callable[[], float]
    period_s: float | None  # if the command line gave one
    plant_alarms: PlantAlarms = field(default_factory=PlantAlarms)


class Runtime:
    """`start` it, then `connect` it to the devices, and `close` it whatever came of those."""

    cycle: Cycle
    field: Field

    def __init__(self, wiring: Wiring, around: Surroundings) -> None:
        site, calendar, path = wiring.site, around.calendar, around.store.path
        self.wiring, self.site, self._around, self._stack = wiring, site, around, AsyncExitStack()
        self.period_s = around.period_s or site.service.period_s
        self._rules = rules = write_rules(site, self.period_s)
        self.deadlines, self.digest = deadlines_of(site, self.period_s), ""
        self.planning: Planning | None = None
        if site.schedule:
            hold_s = max(rules.validity_s, SHORTEST_VALIDITY_S, 2 * self.period_s * calendar.speed)
            self.planning = Planning(
                site, site.schedule, Forecasts(site, site.schedule, path), calendar.now, hold_s, around.monotonic
            )
        self.certifier = Certifier(site, margin, around.monotonic) if (margin := transient_in(site.margins)) else None
        in_time = replace(site, service=site.service.model_copy(update={"solve_deadline_s": self.deadlines.solve_s}))
        self.decider: Dispatching | Designer = Dispatching(in_time, rules, self.planning, self.certifier)
        self.decider.solver.retry_deadline_s = site.service.solve_deadline_s
        if site.study:
            self.decider = Designer(site, site.study, Forecasts(site, site.study, path), calendar.now, calendar.speed)
        self.bounder: Bounder | None = None
        if site.service.bound != "none" and not (site.timed or site.network.phases):
            self.bounder = Bounder(site.service.bound, around.store.history)
        self.studies = Studies(site)

    @property
    def timed(self) -> Designer | Planning | None:
        """Whichever works from a forecast."""
        return self.decider if isinstance(self.decider, Designer) else self.planning

    async def start(self) -> None:
        self.digest = await asyncio.to_thread(self._around.store.history.register, self.site)
        for part in filter(None, (self.planning, self.decider.solver, self.studies)):
            self._stack.push_async_callback(part.close)
        for worker in self.certifier, self.bounder:
            if worker:
                await self._stack.enter_async_context(in_background(worker.run()))

    async def connect(self, term: int | None, field: Field | None = None) -> None:
        """Open links that can write during this term, or take over `field`, with what it knows of the devices.

        With no term they are made and never opened.
        """
        around, patience_s = self._around, self._rules.validity_s or 5 * self.period_s
        self.field = field or Field(self.wiring, patience_s, around.monotonic, around.leadership.permit(term))
        self.field.adopt(self.site, patience_s)
        alarms = partial(around.plant_alarms.find, self.site, self.field, around.monotonic)
        parts = self.field, self.decider, around.controls, self.digest, Recovery(around.store.history)
        self.cycle = Cycle(*parts, self._rules.validity_s, self.deadlines.readings_s, around.calendar.now, alarms)
        if field is None and term is not None:
            try:
                await self.field.start()
            except BaseException:
                await self.field.close()
                raise

    async def close(self) -> None:
        """Not the field, which may have been taken over."""
        await self._stack.aclose()
