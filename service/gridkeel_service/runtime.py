"""The parts of the service that belong to one version of the site file. A reload replaces them together."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace

from gridkeel.errors import SiteError
from gridkeel.gate.transition import WriteRules
from gridkeel.margins.transient import transient_in, untimed
from gridkeel.site import Site
from gridkeel_drivers.clock import TellsTime
from gridkeel_drivers.wiring import Wiring
from gridkeel_service.alarms.plant import PlantAlarms
from gridkeel_service.control_room.mode_and_overrides import Controls
from gridkeel_service.control_room.what_if import WhatIfStudies
from gridkeel_service.cycle.deadlines import SHORTEST_VALIDITY_S, deadlines_of, validity_of
from gridkeel_service.cycle.record import Recorder
from gridkeel_service.cycle.run import Cycle
from gridkeel_service.cycle.setpoints import SetpointDispatch
from gridkeel_service.cycle.voltvar import VoltVarDesign
from gridkeel_service.scada.device_io import DeviceIO
from gridkeel_service.scada.write_log import WriteLog
from gridkeel_service.store import Store
from gridkeel_service.store.forecasts import Forecasts
from gridkeel_service.system.processes import in_background
from gridkeel_service.workers.battery_schedule import Planner
from gridkeel_service.workers.lower_bound import LowerBoundWorker
from gridkeel_service.workers.lyapunov import Certifier


def write_rules(site: Site, period_s: float) -> WriteRules:
    """The gate's rules for writing to this site every `period_s` seconds. Raises `SiteError` if they cannot hold."""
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
class SharedParts:
    """What outlives a reload."""

    store: Store
    controls: Controls
    permit: Callable[[int | None], Callable[[], None]]  # for a term, the check that this instance may still write
    calendar: TellsTime
    monotonic: Callable[[], float]
    period_s: float | None  # if the command line gave one
    plant_alarms: PlantAlarms


class Runtime:
    """A site's cycle, devices and workers. `start` it, then `connect` it, and `close` it whatever came of those."""

    cycle: Cycle
    devices: DeviceIO

    def __init__(self, wiring: Wiring, shared: SharedParts) -> None:
        site, calendar, path = wiring.site, shared.calendar, shared.store.path
        self.wiring, self.site, self._shared, self._stack = wiring, site, shared, AsyncExitStack()
        self.period_s = shared.period_s or site.service.period_s
        self._rules = rules = write_rules(site, self.period_s)
        self.deadlines, self.digest = deadlines_of(site, self.period_s), ""
        self.planning: Planner | None = None
        if site.schedule:
            hold_s = max(rules.validity_s, SHORTEST_VALIDITY_S, 2 * self.period_s * calendar.speed)
            self.planning = Planner(site, Forecasts(site, site.schedule, path), calendar, hold_s, shared.monotonic)
        self.certifier = Certifier(site, margin, shared.monotonic) if (margin := transient_in(site.margins)) else None
        in_time = replace(site, service=site.service.model_copy(update={"solve_deadline_s": self.deadlines.solve_s}))
        self.problem: SetpointDispatch | VoltVarDesign = SetpointDispatch(in_time, rules, self.planning, self.certifier)
        self.problem.solver.retry_deadline_s = site.service.solve_deadline_s
        if site.study:
            self.problem = VoltVarDesign(site, site.study, Forecasts(site, site.study, path), calendar)
        self.lower_bounds: LowerBoundWorker | None = None
        if site.service.bound != "none" and not (site.timed or site.network.phases):
            self.lower_bounds = LowerBoundWorker(site.service.bound, shared.store.history)
        self.studies = WhatIfStudies(site)

    @property
    def timed(self) -> VoltVarDesign | Planner | None:
        """The part that works from a forecast: the curve design, the battery planner, or neither."""
        return self.problem if isinstance(self.problem, VoltVarDesign) else self.planning

    async def start(self) -> None:
        """Register the site in the history, which sets `digest`, and start the background workers."""
        self.digest = await asyncio.to_thread(self._shared.store.history.register, self.site)
        for part in filter(None, (self.planning, self.problem.solver, self.studies)):
            self._stack.push_async_callback(part.close)
        for worker in self.certifier, self.lower_bounds:
            if worker:
                self._stack.push_async_callback(worker.solver.close)
                await self._stack.enter_async_context(in_background(worker.run()))

    async def connect(self, term: int | None, devices: DeviceIO | None = None) -> None:
        """Open links that can write during this term, or take over `devices`, with what is known of them.

        With no term the links are made and never opened.
        """
        shared, rules, await_s = self._shared, self._rules, self._rules.validity_s or 5 * self.period_s
        self.devices = devices or DeviceIO(self.wiring, await_s, shared.monotonic, shared.permit(term))
        self.devices.adopt(self.site, await_s)
        log = WriteLog(shared.store.history)
        recorder = Recorder(log, self.digest, self.devices.settings, rules, shared.calendar.now)
        parts = self.site, self.devices, self.problem, rules, recorder, shared.plant_alarms
        self.cycle = Cycle(*parts, lambda: shared.controls.mode, self.deadlines.readings_s)
        if devices is None and term is not None:
            try:
                await self.devices.start()
            except BaseException:
                await self.devices.close()
                raise

    async def close(self) -> None:
        """End its workers. The devices stay open, since they may have been taken over."""
        await self._stack.aclose()
