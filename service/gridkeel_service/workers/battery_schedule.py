"""The batteries' plan. It is made beside the control loop, which follows the last one until the next is there."""

import asyncio
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from pydantic import Field

from gridkeel.errors import GridkeelError
from gridkeel.forecast.outlook import Period, periods
from gridkeel.network.model import Market, Network
from gridkeel.network.topology import Outage, islands
from gridkeel.opf.plan_step import Planned, idle_market, merge_plans, with_plan_step
from gridkeel.result import Plan, Result
from gridkeel.site import Site
from gridkeel_drivers.clock import TellsTime
from gridkeel_service.records import INTERNAL_ERROR, Alarm
from gridkeel_service.store.forecasts import Forecasts
from gridkeel_service.system.processes import cancel
from gridkeel_service.workers.jobs import Island, ScheduleJob, ScheduleRequest
from gridkeel_service.workers.solver import Solver

DEADLINE_S = 120.0
RETRY_S = 30.0
NOTHING_TO_PLAN = "no part of the site is live"
DRIFT_PCT = 5.0  # of the capacity, between the planned charge and the measured one
logger = logging.getLogger(__name__)


def charge_of(name: str, readings: Mapping[str, float]) -> float | None:
    """A battery's charge from 0 to 1, or None if its reading is missing or out of range."""
    percent = readings.get(f"{name}.soc_pct")
    return percent / 100 if percent is not None and 0 <= percent <= 100 else None


def apply_plan_step(
    network: Network, market: Market, daylight: float, readings: Mapping[str, float], hours: float
) -> Island:
    """An island under one step of a plan, whose batteries must stay inside their limits of charge for `hours`."""
    charges = {battery.name: charge_of(battery.name, readings) for battery in network.batteries}
    network = network.in_weather(replace(network.weather, daylight=daylight))
    return Island(*with_plan_step(network, market, charges, hours))


class PlanInForce(Plan):
    made: datetime = Field(description="When the charges that it starts from were measured.")


@dataclass(frozen=True)
class _PlanResult:
    time: datetime
    outage: Outage
    ends: list[float]  # of the steps, as timestamps
    islands: dict[str, Planned]  # by the name of the first node
    problem: str | None

    def step_at(self, now: datetime) -> int | None:
        step = int(np.searchsorted(self.ends, now.timestamp(), side="right"))
        return step if self.time <= now and step < len(self.ends) else None


class Planner:
    def __init__(
        self, site: Site, forecasts: Forecasts, calendar: TellsTime, hold_s: float, monotonic: Callable[[], float]
    ) -> None:
        """A dispatch must keep the batteries inside their limits of charge for `hold_s` seconds."""
        assert site.schedule
        self._site, self._schedule, self.forecasts, self._hold_s = site, site.schedule, forecasts, hold_s
        self.solver: Solver[list[Planned | Result]] = Solver(ScheduleJob(site), DEADLINE_S)
        self._now, self._monotonic = calendar.now, monotonic
        self._made: _PlanResult | None = None
        self._making: asyncio.Task[None] | None = None
        self._charges = {battery.name: battery.charge for battery in site.network.batteries}  # as last measured
        self._requested, self._retry_at = False, 0.0

    @property
    def plan(self) -> PlanInForce | None:
        """The plan in force over all islands, or None if there is none."""
        if not (self._made and self._made.islands):
            return None
        return PlanInForce(**dict(merge_plans([p.plan for p in self._made.islands.values()])), made=self._made.time)

    async def follow(
        self, parts: Sequence[Island], outage: Outage, readings: Mapping[str, float]
    ) -> tuple[tuple[Island, ...], Market, list[Alarm]]:
        """The islands under the plan's present step, the prices now, and the alarms. It starts a plan if one is due."""
        now = self._now().astimezone(self._schedule.rules.zone)
        charges = {name: charge_of(name, readings) for name in self._charges}
        self._charges |= {name: charge for name, charge in charges.items() if charge is not None}
        self._requested |= await asyncio.to_thread(self.forecasts.refresh)
        if not self._making and self._is_due(now, outage, charges):
            self._requested, self._making = False, asyncio.create_task(self._make(now, outage))
        (present,) = self._window(self._site.network, now, steps=1)

        def following_plan(network: Network) -> Island:
            market = self._planned(network, outage, now) or idle_market(network, present.market)
            market = replace(market, buy=present.market.buy, sell=present.market.sell)
            return apply_plan_step(network, market, present.network.weather.daylight, readings, self._hold_s / 3600)

        return tuple(following_plan(i.network) for i in parts), present.market, list(self._alarms(readings, present))

    async def settled(self) -> None:
        """Wait for the plan that is being made, if one is."""
        if self._making:
            await asyncio.wait([self._making])

    async def close(self) -> None:
        """Abandon any plan that is being made, and end the worker process."""
        await cancel(self._making)
        await self.solver.close()

    def _window(self, network: Network, now: datetime, steps: int | None = None) -> list[Period]:
        rules = self._schedule.rules.model_copy(update={"steps": steps} if steps else {})
        return periods(network, replace(self._schedule, rules=rules), self.forecasts.current, now)

    def _planned(self, island: Network, outage: Outage, now: datetime) -> Market | None:
        made = self._made
        if not made or made.outage != outage or (step := made.step_at(now)) is None:
            return None
        return own.markets[step] if (own := made.islands.get(island.nodes.names[0])) else None

    def _is_due(self, now: datetime, outage: Outage, charges: Mapping[str, float | None]) -> bool:
        if self._requested or not (made := self._made) or made.outage != outage:
            return True
        if self._monotonic() < self._retry_at:
            return False
        if made.problem or made.step_at(now) != 0:
            return True
        part = (now.timestamp() - made.time.timestamp()) / (made.ends[0] - made.time.timestamp())
        return any(
            abs(100 * charge - step.soc_start_pct - part * (step.soc_end_pct - step.soc_start_pct)) > DRIFT_PCT
            for island in made.islands.values()
            for name, step in island.plan.steps[0].batteries.items()
            if (charge := charges[name]) is not None
        )

    async def _make(self, now: datetime, outage: Outage) -> None:
        try:
            self._made = await self._made_at(now, outage)
            self._retry_at = self._monotonic() + RETRY_S if self._made.problem else 0.0
        finally:
            self._making = None

    async def _made_at(self, now: datetime, outage: Outage) -> _PlanResult:
        charges = dict(self._charges)
        try:
            windows = [self._window(island.network, now) for island in islands(self._site.network, outage)]
            answers = await self.solver.start_and_solve(ScheduleRequest(windows, charges))
        except GridkeelError as error:
            return self._failed(now, outage, str(error))
        except Exception as error:
            logger.exception("the plan failed")
            return self._failed(now, outage, f"{INTERNAL_ERROR} ({error!r})")
        names = (window[0].network.nodes.names[0] for window in windows)
        planned = {name: answer for name, answer in zip(names, answers, strict=True) if isinstance(answer, Planned)}
        problem = next((answer.reason for answer in answers if isinstance(answer, Result)), None)
        if not planned:
            return self._failed(now, outage, problem or NOTHING_TO_PLAN)
        ends = now.timestamp() + 3600 * np.cumsum([period.hours for period in windows[0]])
        return _PlanResult(now, outage, ends.round(3).tolist(), planned, problem)

    def _failed(self, now: datetime, outage: Outage, problem: str) -> _PlanResult:
        """The last plan stays in force for as long as it reaches."""
        if self._made and self._made.outage == outage:
            return replace(self._made, problem=problem)
        return _PlanResult(now, outage, [], {}, problem)

    def _alarms(self, readings: Mapping[str, float], present: Period) -> Iterator[Alarm]:
        for name in (name for name in self._charges if charge_of(name, readings) is None):
            why = "cannot be read" if (percent := readings.get(f"{name}.soc_pct")) is None else f"reads {percent:g}%"
            yield Alarm(kind="unit", subject=name, message=f"the charge of {name} {why}, so it is kept idle")
        if self.forecasts.problem:
            yield Alarm(kind="forecast", subject="file", message=self.forecasts.problem)
        if present.guessed:
            message = "no forecast for now: planned at rated loads and fixed prices"
            yield Alarm(kind="forecast", subject="missing", message=message)
        for planned in self._made.islands.values() if self._made else ():
            if planned.plan.shortfall:
                yield Alarm(kind="plan", subject="shortfall", message=planned.plan.shortfall)
        if self._made and self._made.problem:
            yield Alarm(kind="plan", subject="failed", message=f"no new plan: {self._made.problem}")
