"""The present state, once or as a stream of server-sent events."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import UTC, datetime
from time import monotonic
from typing import Protocol

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import StreamingResponse
from pydantic import Field

from gridkeel.result import Record
from gridkeel_service.api.access import Access, Caller
from gridkeel_service.control_room import single_line
from gridkeel_service.control_room.mode_and_overrides import OverrideInForce
from gridkeel_service.cycle.stage_types import StageResults
from gridkeel_service.records import Dispatch, Measurements, Mode, good_values
from gridkeel_service.service import Service
from gridkeel_service.store.journal import LoggedAlarm
from gridkeel_service.store.tokens import Identity

BEAT_S = 2.0
CLOSEST_S = 0.2  # between two states, however quick the cycles
MOST_STREAMS = 100


class Beat(Record):
    time: datetime
    cycle_age_s: float = Field(description="Since the latest cycle ended.")


class State(Beat):
    site: str = Field(description="The digest of `/site`.")
    mode: Mode
    leading: bool = Field(description="False on a standby, which shows the leader's cycles, with no `flow`.")
    period_s: float
    latest: Dispatch | None
    applied_id: int | None = Field(description="The latest dispatch that was applied.")
    measurements: Measurements | None
    commanded: dict[str, single_line.Commanded]
    flow: single_line.Flow | None
    overrides: list[OverrideInForce]
    alarms: list[LoggedAlarm] = Field(description="The open ones.")
    demo: bool
    demo_tripped: str | None = Field(description="Why the demo's plant has blacked out.")


class Demo(Protocol):
    """The simulated plant of `gridkeel demo`, as far as the API knows it."""

    tripped: str | None  # why it has blacked out

    def routes(self, service: Service) -> APIRouter:
        """Its own routes, for operators."""


class LiveState:
    """The state that consoles show. It is built once for each change, and only if a console asks."""

    def __init__(self, service: Service, demo: Demo | None) -> None:
        self._service, self._demo, self._building = service, demo, asyncio.Lock()
        self._changed, self._open, self.streams = asyncio.Event(), True, 0
        self._text: tuple[asyncio.Event, float, str] | None = None
        self._flow: tuple[StageResults | None, single_line.Flow | None] = None, None
        for listeners in service.loop.watchers, service.controls.listeners, service.alarms.listeners:
            listeners.append(self._change)

    def _change(self, *_: object) -> None:
        changed, self._changed = self._changed, asyncio.Event()
        changed.set()

    def close(self) -> None:
        """End every event stream."""
        self._open = False
        self._change()

    async def text(self) -> str:
        """The present `State` as JSON. If nothing has changed, one built in the last CLOSEST_S seconds is reused."""
        async with self._building:
            version = self._changed
            if not (self._text and self._text[0] is version and monotonic() - self._text[1] < CLOSEST_S):
                self._text = version, monotonic(), (await self._state()).model_dump_json()
            return self._text[2]

    async def _state(self) -> State:
        loop, controls, demo = self._service.loop, self._service.controls, self._demo
        runtime, results, latest, measurements = loop.runtime, loop.results, loop.latest, loop.measurements
        if results is not self._flow[0]:
            found = None
            if results and results.estimate and latest:
                found = await asyncio.to_thread(single_line.estimated_flow, runtime.site, results.estimate, latest.time)
            self._flow = results, found
        scan = results.scan if results else None
        present = scan.devices.present if scan else good_values(loop.snapshot) if loop.snapshot else {}
        return State(
            **dict(self._beat()),
            site=runtime.digest,
            mode=controls.mode,
            leading=loop.term is not None,
            period_s=runtime.period_s,
            latest=latest,
            applied_id=max((dispatch.id for dispatch, _ in loop.applied.values()), default=None),
            measurements=measurements,
            commanded=single_line.commanded_settings(runtime.site, present),
            flow=self._flow[1],
            overrides=list(controls.overrides.values()),
            alarms=list(self._service.alarms.open.values()),
            demo=demo is not None,
            demo_tripped=demo.tripped if demo else None,
        )

    def _beat(self) -> Beat:
        return Beat(time=datetime.now(UTC), cycle_age_s=self._service.loop.age_s)

    async def events(self, access: Access, who: Identity) -> AsyncIterator[str]:
        """Server-sent events, until closed or the token is revoked. A slow console misses states, so none pile up."""
        self.streams, seen = self.streams + 1, None
        try:
            while self._open and access.is_valid(who):
                if seen is self._changed:
                    yield f"event: beat\ndata: {self._beat().model_dump_json()}\n\n"
                else:
                    seen = self._changed
                    yield f"event: state\ndata: {await self.text()}\n\n"
                    await asyncio.sleep(CLOSEST_S)
                with suppress(TimeoutError):
                    async with asyncio.timeout(BEAT_S):
                        await (seen or self._changed).wait()
        finally:
            self.streams -= 1


def live_routes(service: Service, live: LiveState, access: Access) -> APIRouter:
    """The routes that a console follows: its identity, the site, the state and the event stream."""
    router = APIRouter(prefix="/api/v1", tags=["live"])

    @router.get("/me")
    async def me(who: Caller) -> Identity:
        """Whose token this is."""
        return who

    @router.get("/site")
    async def site() -> single_line.SiteInfo:
        """The buses, lines, units and loads."""
        return single_line.site_info(service.runtime.site, service.runtime.digest)

    @router.get("/state", response_model=State)
    async def state() -> Response:
        """All that a console shows of the present."""
        return Response(await live.text(), media_type="application/json")

    @router.get("/events", response_class=Response, responses={200: {"content": {"text/event-stream": {}}}})
    async def events(who: Caller) -> Response:
        """Server-sent events: `state`, as from `/state`, whenever it changes, and else a `beat` every two seconds."""
        if live.streams >= MOST_STREAMS:
            raise HTTPException(429, f"{MOST_STREAMS} streams are open already: close one, or poll /api/v1/state")
        headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
        return StreamingResponse(live.events(access, who), headers=headers, media_type="text/event-stream")

    return router
