"""Deciding curves: a new design when one is due, and in between, seeing that the inverters still hold it."""

import asyncio
import math
import secrets
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

import numpy as np
from apscheduler.triggers.combining import OrTrigger
from apscheduler.triggers.cron import CronTrigger

from gridkeel.errors import GridkeelError
from gridkeel.gate.transition import Transition
from gridkeel.gate.verify import Verified
from gridkeel.network.model import Control, Network
from gridkeel.network.topology import Outage, islands
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Result
from gridkeel.site import Site
from gridkeel.voltvar import curves
from gridkeel.voltvar import transition as moves
from gridkeel.voltvar import verify as gate
from gridkeel.voltvar.problem import Problem, pose
from gridkeel.voltvar.window import Study, Window, levels, window
from gridkeel_service.cycle.estimate import Situation, observed
from gridkeel_service.cycle.stages import Evidence, Levels, in_force
from gridkeel_service.scada.data_quality import NO_CURVES
from gridkeel_service.scada.device_io import View, device_faults
from gridkeel_service.store.forecasts import Forecasts
from gridkeel_service.workers.jobs import Designing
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


def presuming_no_curves(view: View) -> View:
    """An inverter that has never been read is designed around as if nothing controlled it."""
    belief = view.belief
    level = {f"{unit}.{quantity}": value for unit in belief.never_read for quantity, value in NO_CURVES.items()}
    presuming = replace(belief, present=belief.present | level, pinned=belief.pinned | belief.never_read)
    return replace(view, belief=presuming, storage=replace(view.storage, fixed={**view.storage.fixed, **level}))


def whole_feeder(site: Site, view: View, situation: Situation) -> Network:
    """An inverter that is not running counts all the same, since the sun will start it."""
    network, belief = site.network, view.belief
    if situation.held:
        raise GridkeelError(situation.held[0])
    if not belief.writable:
        raise GridkeelError(device_faults(view.snapshot.faults) or "no inverter can be read")
    connections = {network.units[k].name for k in network.units_with(Control.STIFF)}
    parts = islands(network, Outage(situation.outage.units & connections, situation.outage.lines))
    if len(parts) != 1 or len(parts[0].nodes) < len(network.nodes.names):
        raise GridkeelError("part of the feeder is cut off, and curves are designed for the whole of it")
    return parts[0].network


def posed(network: Network, study: Study, view: View, cases: Window) -> Problem:
    """Units that are out of reach keep their curves."""
    held = zip(curves.curve_units(network), curves.from_settings(network, view.belief.present).T, strict=True)
    return pose(network, study, cases, {unit.name: own for unit, own in held if unit.name in view.belief.pinned})


class Designer:
    """APScheduler's triggers say when a design is due, and the cycle asks them. No scheduler runs beside it, so a step
    of the clock or a late cycle cannot lose a run, and a service that has just started always designs."""

    def __init__(
        self, site: Site, study: Study, forecasts: Forecasts, now: Callable[[], datetime], speed: float
    ) -> None:
        self._site, self._study, self.forecasts, self._now = site, study, forecasts, now
        self.solver: Solver[Settings | Result] = Solver(Designing(), site.service.solve_deadline_s)
        zone = study.rules.zone
        self._schedule = OrTrigger(
            [CronTrigger(hour=t.hour, minute=t.minute, timezone=zone) for t in study.rules.times]
        )
        # Curves stay in force while the next ones are designed, so their window runs on for that long.
        self._overlap = max(OVERLAP, timedelta(seconds=speed * (site.service.solve_deadline_s + site.service.period_s)))
        self._design: _Design | None = None
        self._requested = False

    @property
    def window(self) -> Window | None:
        return self._design.problem.window if self._design else None

    def request(self) -> None:
        self._requested = True

    async def ready(self) -> None:
        await self.solver.ready()

    async def decide(self, view: View, evidence: Evidence) -> Transition | Result:
        view, situation, network, now = self._look(view, evidence)
        self._requested |= await asyncio.to_thread(self.forecasts.refresh)
        if (design := self._design) is None or self._is_due(design, network, view, now):
            design = self._design = await self._designed(network, view, now, evidence)
        evidence.design = design.name
        self._raise_alarms(design, view, situation)
        if isinstance(design.verdict, Result):
            return design.verdict
        evidence.proposal = design.verdict.settings
        return await self._move(network, design.verdict, view, now, evidence)

    async def confirm(self, view: View, evidence: Evidence, proposal: Settings) -> Transition | Result:
        view, _, network, now = self._look(view, evidence)
        problem = self._problem(network, view, now, self._next_due(now).astimezone(UTC) + self._overlap, evidence)
        with evidence.timing("verify design"):
            verdict = await asyncio.to_thread(gate.verify, problem, view.storage.as_stored(proposal))
        return (
            await self._move(network, verdict, view, now, evidence) if isinstance(verdict, Verified) else verdict.result
        )

    async def review(self, view: View, evidence: Evidence) -> Result:
        view, _, network, now = self._look(view, evidence)
        problem, present = self._problem(network, view, now, now, evidence), view.belief.present
        settings = curves.to_settings(network, curves.from_settings(network, present))
        with evidence.timing("verify"):
            return in_force((await asyncio.to_thread(gate.verify, problem, settings)).result)

    async def stay(self, view: View, situation: Situation) -> None:
        """Curves have no watchdog."""

    def _look(self, view: View, evidence: Evidence) -> tuple[View, Situation, Network, datetime]:
        view = presuming_no_curves(view)
        situation = evidence.situation = observed(self._site, view)
        return (
            view,
            situation,
            whole_feeder(self._site, view, situation),
            self._now().astimezone(self._study.rules.zone),
        )

    async def _move(
        self, network: Network, verdict: Verified, view: View, now: datetime, evidence: Evidence
    ) -> Transition | Result:
        case = window(network, self._study, forecast := self.forecasts.current, now, 1).cases[0]
        arguments = (view.holdings, self._site.emergency, self._site.writes.waves)
        with evidence.timing("verify"):
            move = await asyncio.to_thread(moves.plan, network, verdict, case, *arguments)
        if isinstance(move, Result):
            evidence.moment = Levels(now, levels(network, self._study, forecast, [now]))
        return move

    def _is_due(self, design: _Design, network: Network, view: View, now: datetime) -> bool:
        changed = network.structure != design.problem.network.structure
        held = design.problem.held
        if isinstance(design.verdict, Verified):  # it must agree with what the units out of reach hold
            changed |= view.storage.as_stored(design.verdict.settings) != design.verdict.settings
        back = any(
            unit.name not in view.belief.pinned
            for unit, was in zip(curves.curve_units(network), held, strict=True)
            if was
        )
        return (
            self._requested
            or changed
            or back
            or not design.made.timestamp() <= now.timestamp() < design.due.timestamp()
        )

    def _next_due(self, now: datetime) -> datetime:
        due: datetime = self._schedule.get_next_fire_time(None, now + timedelta(seconds=1))
        return due

    def _problem(self, network: Network, view: View, now: datetime, until: datetime, evidence: Evidence) -> Problem:
        step_s = 60 * self._study.rules.step_min
        start = datetime.fromtimestamp(now.timestamp() // step_s * step_s, now.tzinfo)
        steps = 1 + math.ceil((until.timestamp() - start.timestamp()) / step_s)
        cases = window(network, self._study, forecast := self.forecasts.current, start, steps)
        evidence.window = Levels(start, levels(network, self._study, forecast, cases.times))
        return posed(network, self._study, view, cases)

    async def _designed(self, network: Network, view: View, now: datetime, evidence: Evidence) -> _Design:
        problem = self._problem(
            network, view, now, (due := self._next_due(now)).astimezone(UTC) + self._overlap, evidence
        )
        self._design, self._requested = None, False
        with evidence.timing("solve"):
            proposal = await self.solver.solve((problem, view.storage.nearest))
        if not isinstance(proposal, Result):
            with evidence.timing("verify design"):
                verdict = await asyncio.to_thread(gate.verify, problem, view.storage.as_stored(proposal))
            if isinstance(verdict, Verified):
                return _Design(problem, verdict, now, due)
            proposal = verdict.result
        return _Design(problem, proposal, now, min(due, now + RETRY))

    def _raise_alarms(self, design: _Design, view: View, situation: Situation) -> None:
        if self.forecasts.problem:
            situation.alarm("forecast", "file", self.forecasts.problem)
        if guessed := design.problem.window.guessed:
            message = (
                f"no forecast for {len(guessed)} steps from {guessed[0]:%Y-%m-%d %H:%M}: designed for any load and sun"
            )
            situation.alarm("forecast", "missing", message)
        network = design.problem.network
        for unit in network.units:
            low, high = network.nodes.v_min[unit.node], network.nodes.v_max[unit.node]
            expected = (unit.v_set, unit.v_set) if unit.control is Control.STIFF else (low, high)
            vm = view.readings.values.get(f"{unit.name}.v_pu")
            if vm and abs(vm - np.clip(vm, *expected)) > VOLTAGE_ALARM_PU:
                situation.alarm(
                    "model", unit.name, f"{unit.name} reads {vm:.4f} pu, which the design does not allow for"
                )
