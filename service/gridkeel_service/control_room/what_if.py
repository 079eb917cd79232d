"""What-if: a dispatch under other loads, outages or margins, in a worker of its own that touches nothing."""

import asyncio
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Annotated

import numpy as np
from pydantic import Field

from gridkeel.errors import GridkeelError, SiteError, quoted, suggestion
from gridkeel.files.keys import Name, NonNegative, Number, Section
from gridkeel.gate.refusal import Refusal
from gridkeel.network.model import Market, Network, Weather
from gridkeel.network.topology import Outage, islands
from gridkeel.opf.overrides import Override, overridden, switch_off_margins
from gridkeel.opf.plan_step import idle_market
from gridkeel.powerflow.results import joined, merged
from gridkeel.result import Result
from gridkeel.schema.site import MAX_ELEMENTS
from gridkeel.site import Site
from gridkeel.sitefile.loading import build_site
from gridkeel.voltvar.window import Study, Window
from gridkeel_service.cycle.stage_types import StageResults
from gridkeel_service.system.processes import cancel
from gridkeel_service.workers.solver import Solver

DEADLINE_S = 60.0
IDLE_S = 300.0  # then the worker gives its memory back
MOST_WAITING = 4


class BusyError(GridkeelError):
    """Too many questions are waiting."""


class OtherLoad(Section):
    p_kw: Number
    q_kvar: Number | None = Field(None, description="Left out, the power factor stays.")


class OtherMargins(Section):
    """The keys of the site file's [stability]."""

    decay_rate_per_s: NonNegative | None = None
    damping_ratio_min: Annotated[float, Field(ge=1e-4, le=0.9)] | None = None
    singular_value_min: NonNegative | None = None


class WhatIf(Section):
    """Changes to the site as the latest cycle found it."""

    load_scale: Annotated[float, Field(ge=0, le=1000)] = 1.0
    loads: dict[Name, OtherLoad] = Field({}, max_length=MAX_ELEMENTS, description="These are not scaled.")
    trip: list[Name] = Field([], max_length=MAX_ELEMENTS)
    open: list[Name] = Field([], max_length=MAX_ELEMENTS)
    margins: OtherMargins = OtherMargins()


@dataclass(frozen=True)
class _WhatIfRequest:
    changes: WhatIf
    loads: Mapping[str, complex]  # as estimated
    outage: Outage
    overrides: Mapping[str, Override]
    markets: Mapping[tuple[str, ...], Market]  # by the batteries that they are for
    prices: Market | None
    weather: Weather
    window: Window | None  # of the design in force, on a site with curves


def _check(site: Site, changes: WhatIf) -> None:
    network = site.network
    if site.study and (changes.loads or changes.trip or changes.open or changes.margins != OtherMargins()):
        raise GridkeelError("curves are designed from the forecast for the whole feeder: give only load_scale")
    for kind, asked, known in (
        ("load", changes.loads, network.loads.names),
        ("unit", changes.trip, [unit.name for unit in network.units]),
        ("line", changes.open, network.line_names),
    ):
        if unknown := [name for name in asked if name not in known]:
            raise GridkeelError(f"there is no {kind} {quoted(unknown[0])}{suggestion(unknown[0], known)}")


class WhatIfStudies:
    def __init__(self, site: Site) -> None:
        self._site, self._lock, self._waiting = site, asyncio.Lock(), 0
        self.solver: Solver[Result | Refusal] = Solver(_WhatIfJob(site), DEADLINE_S, background=True)
        self._idle_timer: asyncio.Task[None] | None = None

    async def ask(self, changes: WhatIf, results: StageResults | None, window: Window | None = None) -> Result:
        """The dispatch under these changes to the cycle of `results`, or the curves for the design `window`.

        Raises `GridkeelError` if the question makes no sense, and `BusyError` or `SolverError` if it must wait.
        """
        _check(self._site, changes)
        if self._waiting >= MOST_WAITING:
            raise BusyError(f"{MOST_WAITING} questions are waiting already: ask again in a moment")
        self._waiting += 1
        try:
            async with self._lock:
                await cancel(self._idle_timer)
                answer = await self.solver.start_and_solve(_request_for(changes, results, window))
                self._idle_timer = asyncio.create_task(self._close_when_idle())
        finally:
            self._waiting -= 1
        if isinstance(answer, Refusal):
            raise GridkeelError(answer.reason)
        return answer

    async def close(self) -> None:
        """End the worker process, if one is running."""
        await cancel(self._idle_timer)
        await self.solver.close()

    async def _close_when_idle(self) -> None:
        await asyncio.sleep(IDLE_S)
        await self.solver.close()


def _request_for(changes: WhatIf, results: StageResults | None, window: Window | None) -> _WhatIfRequest:
    if not (results and (estimate := results.estimate)):
        return _WhatIfRequest(changes, {}, Outage(), {}, {}, None, Weather(), window)
    parts = estimate.networks
    loads = {name: s for part in parts for name, s in zip(part.loads.names, part.loads.s.tolist(), strict=True)}
    markets = {_batteries(part): part.market for part in parts if part.market}
    daylight = max((part.weather.daylight for part in parts), default=1.0)
    weather = Weather(tuple(own for part in parts for own in part.weather.available), daylight)
    overrides = results.context.overrides
    return _WhatIfRequest(changes, loads, estimate.outage, overrides, markets, estimate.market, weather, window)


def _batteries(network: Network) -> tuple[str, ...]:
    return tuple(battery.name for battery in network.batteries)


@dataclass(frozen=True)
class _WhatIfJob:
    site: Site

    def start(self) -> Callable[[_WhatIfRequest], object]:
        def answer(request: _WhatIfRequest) -> Result | Refusal:
            try:
                started, result = perf_counter(), self._solve(request)
            except GridkeelError as error:
                return Refusal(str(error))
            return result.model_copy(update={"method": "nlp", "seconds": perf_counter() - started})

        return answer

    def _solve(self, request: _WhatIfRequest) -> Result:
        from gridkeel.opf.proposer import Proposer

        site, changes = self.site, request.changes
        if site.study:
            return _design_curves(site, site.study, request.window, changes.load_scale)
        if margins := changes.margins.model_dump(exclude_none=True):
            site = _with_margins(site, margins)
        results, outage = [], request.outage | Outage(frozenset(changes.trip), frozenset(changes.open))
        for part in (island.network for island in islands(_network_with_loads(site, request), outage)):
            if part.market:
                planned = request.markets.get(_batteries(part))
                part = part.in_market(planned or idle_market(part, request.prices or part.market))
            part = overridden(part, request.overrides)
            results.append(
                Proposer(site).explained_result(part, switch_off_margins(part, request.overrides, site.margins))
            )
            if results[-1].status != "accepted":
                return results[-1]
        if not results:
            return Result(status="infeasible", reason="No unit would be left to hold the voltage.")
        dark = [bus for bus in site.network.nodes.names if not any(bus in result.buses for result in results)]
        others = f" and {len(dark) - 1} more" if len(dark) > 1 else ""
        reason = f"Bus {quoted(dark[0])}{others} would be dark." if dark else None
        why = [result.explanation for result in results if result.explanation]
        return merged(results).model_copy(update={"explanation": joined(why) if why else None, "reason": reason})


def _with_margins(site: Site, margins: Mapping[str, float]) -> Site:
    try:
        return build_site(site.path, {**site.document, "stability": site.document.get("stability", {}) | margins})
    except SiteError as error:  # the question is at fault, not the file
        raise GridkeelError("; ".join(error.problems).replace("stability.", "margins.")) from None


def _design_curves(site: Site, study: Study, window: Window | None, load_scale: float) -> Result:
    from gridkeel.voltvar.designer import as_infeasible, design
    from gridkeel.voltvar.nlp import Nlp
    from gridkeel.voltvar.problem import build_problem

    if window is None:
        raise GridkeelError("there is no design yet to compare with: ask again after the first")
    scales = np.where(np.isin(site.network.loads.names, study.fixed_pv), 1.0, load_scale)
    cases = tuple(replace(case, loads=case.loads * scales) for case in window.cases)
    verdict = design(build_problem(site.network, study, replace(window, cases=cases)), Nlp())
    return as_infeasible(verdict) if isinstance(verdict, Result) else verdict.result


def _network_with_loads(site: Site, request: _WhatIfRequest) -> Network:
    network, changes, loads = site.network, request.changes, []
    for name, rated in zip(network.loads.names, network.loads.s.tolist(), strict=True):
        s = request.loads.get(name, rated)
        if other := changes.loads.get(name):
            q_kvar = other.p_kw * s.imag / (s.real or np.inf) if other.q_kvar is None else other.q_kvar
            loads.append(complex(other.p_kw, q_kvar) / network.base_kva)
        else:
            loads.append(s if site.timed and name in site.timed.fixed_pv else s * changes.load_scale)
    return network.with_loads(np.array(loads)).in_weather(request.weather)
