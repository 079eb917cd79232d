"""Curve design: a new design when one is due, and in between, seeing that the inverters still hold it."""

import asyncio
import math
import secrets
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

import numpy as np
from apscheduler.triggers.combining import OrTrigger
from apscheduler.triggers.cron import CronTrigger

from gridkeel.gate.refusal import Refusal
from gridkeel.gate.verify import Verified
from gridkeel.network.model import Control, Network
from gridkeel.network.topology import Outage, islands
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Result
from gridkeel.site import Site
from gridkeel.voltvar import curves
from gridkeel.voltvar.problem import Problem, build_problem
from gridkeel.voltvar.transition import plan_transition
from gridkeel.voltvar.verify import verify
from gridkeel.voltvar.window import Study, Window, levels, window
from gridkeel_drivers.clock import TellsTime
from gridkeel_service.cycle.estimate import observe
from gridkeel_service.cycle.stage_types import (
    CycleContext,
    Decision,
    Feeder,
    Levels,
    Proposals,
    StateEstimate,
    in_force,
)
from gridkeel_service.records import Alarm, device_faults
from gridkeel_service.scada.data_quality import NO_CURVES
from gridkeel_service.scada.scan import Scan
from gridkeel_service.store.forecasts import Forecasts
from gridkeel_service.workers.jobs import VoltVarJob
from gridkeel_service.workers.solver import Solver

OVERLAP = timedelta(minutes=30)
RETRY = timedelta(minutes=5)
VOLTAGE_ALARM_PU = 0.005


@dataclass(frozen=True)
class _Design:
    problem: Problem
    verdict: Verified | Result
    made: datetime
    due: datetime  # the next one
    name: str = field(default_factory=lambda: secrets.token_hex(6))  # leads later cycles to the record of its window


def observe_feeder(site: Site, scan: Scan, now: datetime) -> StateEstimate:
    """The feeder as it is connected, or a refusal. No loads are estimated, since curves are designed for the forecast.

    An inverter that is not running counts all the same, since the sun will start it. One that has never been read is
    designed around as if nothing controlled it.
    """
    network, devices = site.network, scan.devices
    level = {f"{unit}.{quantity}": value for unit in devices.never_read for quantity, value in NO_CURVES.items()}
    unreachable = devices.unreachable | devices.never_read
    devices = replace(devices, present={**devices.present, **level}, unreachable=unreachable)
    if (state := observe(site, replace(scan, devices=devices))).refusal:
        return state
    if not devices.writable:
        return replace(state, refusal=Refusal(device_faults(scan.snapshot.faults) or "no inverter can be read"))
    connections = {network.units[k].name for k in network.units_with(Control.STIFF)}
    parts = islands(network, Outage(state.outage.units & connections, state.outage.lines))
    if len(parts) != 1 or len(parts[0].nodes) < len(network.nodes.names):
        reason = "part of the feeder is cut off, and curves are designed for the whole of it"
        return replace(state, refusal=Refusal(reason))
    return replace(state, feeder=Feeder(parts[0].network, now))


def pose_problem(network: Network, study: Study, scan: Scan, cases: Window) -> Problem:
    """The design problem over these cases. Unreachable units keep their curves."""
    present = zip(curves.curve_units(network), curves.from_settings(network, scan.devices.present).T, strict=True)
    return build_problem(
        network, study, cases, {u.name: own for u, own in present if u.name in scan.devices.unreachable}
    )


def curves_in_force(network: Network, scan: Scan) -> Settings:
    """The settings of the curves that the inverters hold."""
    return curves.to_settings(network, curves.from_settings(network, scan.devices.present))


class VoltVarDesign:
    """The `ControlProblem` of a site whose inverters follow curves.

    APScheduler's triggers say when a design is due, and the cycle asks them. No scheduler runs beside it, so a step
    of the clock or a late cycle cannot lose a run, and a service that has just started always designs.
    """

    def __init__(self, site: Site, study: Study, forecasts: Forecasts, calendar: TellsTime) -> None:
        self._site, self._study, self.forecasts, self._now = site, study, forecasts, calendar.now
        self.solver: Solver[Settings | Result] = Solver(VoltVarJob(), site.service.solve_deadline_s)
        triggers = [CronTrigger(hour=t.hour, minute=t.minute, timezone=study.rules.zone) for t in study.rules.times]
        self._schedule = OrTrigger(triggers)
        # Curves stay in force while the next ones are designed, so their window runs on for that long.
        designing_s = calendar.speed * (site.service.solve_deadline_s + site.service.period_s)
        self._overlap = max(OVERLAP, timedelta(seconds=designing_s))
        self._design: _Design | None = None
        self._requested = False

    @property
    def window(self) -> Window | None:
        """The cases of the design in force."""
        return self._design.problem.window if self._design else None

    def request(self) -> None:
        """Have the next cycle design anew."""
        self._requested = True

    async def ready(self) -> None:
        await self.solver.ready()

    async def estimate(self, scan: Scan, context: CycleContext) -> StateEstimate:
        state = observe_feeder(self._site, scan, now := self._now().astimezone(self._study.rules.zone))
        if not (feeder := state.feeder):
            return state
        if context.solves:
            self._requested |= await asyncio.to_thread(self.forecasts.refresh)
            if self._design and not self._is_due(self._design, feeder, state.scan):
                return state
        until = now if context.reviews else self._next_due(now).astimezone(UTC) + self._overlap
        step_s = 60 * self._study.rules.step_min
        start = datetime.fromtimestamp(now.timestamp() // step_s * step_s, now.tzinfo)
        steps = 1 + math.ceil((until.timestamp() - start.timestamp()) / step_s)
        cases = window(feeder.network, self._study, forecast := self.forecasts.current, start, steps)
        factors = Levels(start, levels(feeder.network, self._study, forecast, cases.times))
        problem = pose_problem(feeder.network, self._study, state.scan, cases)
        return replace(state, feeder=replace(feeder, problem=problem, window=factors))

    async def solve(self, estimate: StateEstimate, context: CycleContext) -> Proposals:
        if not (estimate.feeder and estimate.feeder.problem):
            return Proposals()
        self._design, self._requested = None, False
        with context.timing("solve"):
            return Proposals(curves=await self.solver.solve((estimate.feeder.problem, estimate.scan.rounding)))

    async def verify(self, estimate: StateEstimate, proposals: Proposals, context: CycleContext) -> Decision:
        feeder = estimate.feeder
        assert feeder
        if proposals.curves is not None and feeder.problem:
            verdict = await self._verdict(feeder.problem, proposals.curves, estimate.scan, context)
            if context.approval:
                return await self._decision(feeder, verdict, estimate.scan, context)
            due = self._next_due(feeder.time)
            due = min(due, feeder.time + RETRY) if isinstance(verdict, Result) else due
            self._design = _Design(feeder.problem, verdict, feeder.time, due)
        design = self._design
        assert design
        decision = await self._decision(feeder, design.verdict, estimate.scan, context)
        advice = Proposals(curves=design.verdict.settings if isinstance(design.verdict, Verified) else None)
        return replace(decision, alarms=tuple(self._alarms(design, estimate.scan)), advice=advice, design=design.name)

    async def review(self, estimate: StateEstimate, context: CycleContext) -> Decision:
        problem = estimate.feeder and estimate.feeder.problem
        assert problem
        with context.timing("verify"):
            verdict = await asyncio.to_thread(verify, problem, curves_in_force(problem.network, estimate.scan))
        return Decision(in_force(verdict.result))

    async def _verdict(
        self, problem: Problem, proposal: Settings | Result, scan: Scan, context: CycleContext
    ) -> Verified | Result:
        if isinstance(proposal, Result):
            return proposal
        with context.timing("verify design"):
            verdict = await asyncio.to_thread(verify, problem, scan.devices.as_stored(proposal))
        return verdict if isinstance(verdict, Verified) else verdict.result

    async def _decision(
        self, feeder: Feeder, verdict: Verified | Result, scan: Scan, context: CycleContext
    ) -> Decision:
        if isinstance(verdict, Result):
            return Decision(verdict)
        site, network, now, forecast = self._site, feeder.network, feeder.time, self.forecasts.current
        arguments = window(network, self._study, forecast, now, 1).cases[0], scan.devices, site.emergency
        with context.timing("verify"):
            outcome = await asyncio.to_thread(plan_transition, network, verdict, *arguments, site.writes.waves)
        moment = Levels(now, levels(network, self._study, forecast, [now])) if isinstance(outcome, Result) else None
        return Decision(outcome, moment=moment)

    def _is_due(self, design: _Design, feeder: Feeder, scan: Scan) -> bool:
        changed = feeder.network.structure != design.problem.network.structure
        if isinstance(design.verdict, Verified):  # it must agree with what the unreachable units hold
            changed |= scan.devices.as_stored(design.verdict.settings) != design.verdict.settings
        kept = zip(curves.curve_units(feeder.network), design.problem.fixed, strict=True)
        back = any(unit.name not in scan.devices.unreachable for unit, was in kept if was)
        current = design.made.timestamp() <= feeder.time.timestamp() < design.due.timestamp()
        return self._requested or changed or back or not current

    def _next_due(self, now: datetime) -> datetime:
        due: datetime = self._schedule.get_next_fire_time(None, now + timedelta(seconds=1))
        return due

    def _alarms(self, design: _Design, scan: Scan) -> Iterator[Alarm]:
        if self.forecasts.problem:
            yield Alarm(kind="forecast", subject="file", message=self.forecasts.problem)
        if guessed := design.problem.window.guessed:
            gap = f"no forecast for {len(guessed)} steps from {guessed[0]:%Y-%m-%d %H:%M}"
            yield Alarm(kind="forecast", subject="missing", message=f"{gap}: designed for any load and sun")
        network = design.problem.network
        for unit in network.units:
            low, high = network.nodes.v_min[unit.node], network.nodes.v_max[unit.node]
            expected = (unit.v_set, unit.v_set) if unit.control is Control.STIFF else (low, high)
            vm = scan.readings.values.get(f"{unit.name}.v_pu")
            if vm and abs(vm - np.clip(vm, *expected)) > VOLTAGE_ALARM_PU:
                message = f"{unit.name} reads {vm:.4f} pu, which the design does not allow for"
                yield Alarm(kind="model", subject=unit.name, message=message)
