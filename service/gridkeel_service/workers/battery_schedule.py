"""The plan in force. It is made beside the control loop, which follows the last one until the next is there."""

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from pydantic import Field

from gridkeel.errors import GridkeelError
from gridkeel.forecast.outlook import Period, Schedule, periods
from gridkeel.margins import Margin
from gridkeel.network.model import Market, Network
from gridkeel.network.topology import Outage, islands
from gridkeel.opf.plan_step import Planned, combined, following, resting
from gridkeel.result import Plan, Result
from gridkeel.site import Site
from gridkeel_service.cycle.estimate import Situation
from gridkeel_service.store.forecasts import Forecasts
from gridkeel_service.workers.jobs import LookingAhead, Outlook
from gridkeel_service.workers.solver import Solver

DEADLINE_S = 120.0
RETRY_S = 30.0
DRIFT_PCT = 5.0  # of the capacity, between the planned charge and the measured one
logger = logging.getLogger(__name__)

Charges = Mapping[str, float | None]


def charge_of(name: str, readings: Mapping[str, float]) -> float | None:
    """As a part of the capacity, if the reading makes sense."""
    percent = readings.get(f"{name}.soc_pct")
    return percent / 100 if percent is not None and 0 <= percent <= 100 else None


class PlanInForce(Plan):
    made: datetime = Field(description="When the charges that it starts from were measured.")


@dataclass(frozen=True)
class _Made:
    time: datetime
    outage: Outage
    ends: list[float]  # of the steps, as timestamps
    islands: dict[str, Planned]  # by the name of the first node
    problem: str | None

    def step_at(self, now: datetime) -> int | None:
        step = int(np.searchsorted(self.ends, now.timestamp(), side="right"))
        return step if self.time <= now and step < len(self.ends) else None


class Planning:
    def __init__(
        self,
        site: Site,
        schedule: Schedule,
        forecasts: Forecasts,
        now: Callable[[], datetime],
        hold_s: float,
        monotonic: Callable[[], float],
    ) -> None:
        """A dispatch must keep the batteries inside their limits for `hold_s`."""
        self._site, self._schedule, self.forecasts, self._now, self._hold_s = site, schedule, forecasts, now, hold_s
        self.solver: Solver[list[Planned | Result]] = Solver(LookingAhead(site), DEADLINE_S)
        self._monotonic = monotonic
        self._made: _Made | None = None
        self._making: asyncio.Task[None] | None = None
        self._charges = {battery.name: battery.charge for battery in site.network.batteries}  # as last measured
        self._requested, self._retry_at = False, 0.0

    @property
    def plan(self) -> PlanInForce | None:
        if not (self._made and self._made.islands):
            return None
        return PlanInForce(**dict(combined([p.plan for p in self._made.islands.values()])), made=self._made.time)

    async def follow(self, situation: Situation, readings: Mapping[str, float]) -> list[tuple[Margin, ...]]:
        """Put the situation's islands under the plan's present step. Returns the limits of charge for each."""
        now, charges = self._now().astimezone(self._schedule.rules.zone), self._measured(situation, readings)
        self._requested |= await asyncio.to_thread(self.forecasts.refresh)
        if not self._making and self._is_due(now, situation.outage, charges):
            self._requested, self._making = False, asyncio.create_task(self._make(now, situation.outage))
        (present,) = self._window(self._site.network, now, steps=1)
        self._raise_alarms(situation, present)
        situation.market, limits = present.market, []
        for k, island in enumerate(situation.networks):
            market = self._planned(island, situation.outage, now) or resting(island, present.market)
            market = replace(market, buy=present.market.buy, sell=present.market.sell)
            island = island.in_weather(replace(island.weather, daylight=present.network.weather.daylight))
            situation.networks[k], own = following(island, market, charges, self._hold_s / 3600)
            limits.append(own)
        return limits

    async def settled(self) -> None:
        """Wait for the plan that is being made, if one is."""
        if self._making:
            await asyncio.wait([self._making])

    async def close(self) -> None:
        if self._making:
            self._making.cancel()
        await self.settled()
        await self.solver.close()

    def _window(self, network: Network, now: datetime, steps: int | None = None) -> list[Period]:
        rules = self._schedule.rules.model_copy(update={"steps": steps} if steps else {})
        return periods(network, replace(self._schedule, rules=rules), self.forecasts.current, now)

    def _measured(self, situation: Situation, readings: Mapping[str, float]) -> Charges:
        charges: dict[str, float | None] = {}
        for name in self._charges:
            if (charge := charge_of(name, readings)) is not None:
                charges[name] = self._charges[name] = charge
            else:
                percent = readings.get(f"{name}.soc_pct")
                charges[name], why = None, "cannot be read" if percent is None else f"reads {percent:g}%"
                situation.alarm("unit", name, f"the charge of {name} {why}, so it is kept idle")
        return charges

    def _planned(self, island: Network, outage: Outage, now: datetime) -> Market | None:
        made = self._made
        if not made or made.outage != outage or (step := made.step_at(now)) is None:
            return None
        return own.markets[step] if (own := made.islands.get(island.nodes.names[0])) else None

    def _is_due(self, now: datetime, outage: Outage, charges: Charges) -> bool:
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

    async def _made_at(self, now: datetime, outage: Outage) -> _Made:
        charges = dict(self._charges)
        try:
            windows = [self._window(island.network, now) for island in islands(self._site.network, outage)]
            await self.solver.ready()
            answers = await self.solver.solve(Outlook(windows, charges))
        except GridkeelError as error:
            return self._failed(now, outage, str(error))
        except Exception as error:
            logger.exception("the plan failed")
            return self._failed(now, outage, f"internal error ({error!r})")
        names = (window[0].network.nodes.names[0] for window in windows)
        planned = {name: answer for name, answer in zip(names, answers, strict=True) if isinstance(answer, Planned)}
        problem = next((answer.reason for answer in answers if isinstance(answer, Result)), None)
        if not planned:
            return self._failed(now, outage, problem or "no part of the site is live")
        ends = now.timestamp() + 3600 * np.cumsum([period.hours for period in windows[0]])
        return _Made(now, outage, ends.round(3).tolist(), planned, problem)

    def _failed(self, now: datetime, outage: Outage, problem: str) -> _Made:
        """The last plan stays in force for as long as it reaches."""
        if self._made and self._made.outage == outage:
            return replace(self._made, problem=problem)
        return _Made(now, outage, [], {}, problem)

    def _raise_alarms(self, situation: Situation, present: Period) -> None:
        if self.forecasts.problem:
            situation.alarm("forecast", "file", self.forecasts.problem)
        if present.guessed:
            situation.alarm("forecast", "missing", "no forecast for now: planned at rated loads and fixed prices")
        for planned in self._made.islands.values() if self._made else ():
            if planned.plan.shortfall:
                situation.alarm("plan", "shortfall", planned.plan.shortfall)
        if self._made and self._made.problem:
            situation.alarm("plan", "failed", f"no new plan: {self._made.problem}")
