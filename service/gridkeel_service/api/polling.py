"""The routes that programs poll: health, the latest cycle, setpoints and metrics."""

import asyncio
from contextlib import suppress
from time import monotonic
from typing import Annotated, Any

from fastapi import APIRouter, Header, HTTPException, Path, Query, Response
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel

from gridkeel.errors import quoted, suggestion
from gridkeel.network.model import Control
from gridkeel_drivers.fleet import Quality
from gridkeel_service.api.access import ONLY_OWN_UNITS, Caller
from gridkeel_service.api.problems import error_responses
from gridkeel_service.loop import ControlLoop
from gridkeel_service.records import Alarm, Dispatch, Measurements, UnitSetpoint, unit_setpoint
from gridkeel_service.service import Service

LONGEST_POLL_S = 60
MAX_PAGE = 200
LARGEST_ID = 2**63 - 1
UNCHANGED: dict[int | str, dict[str, Any]] = {304: {"description": "Unchanged"}}
Id = Annotated[int, Path(ge=0, le=LARGEST_ID)]
Limit = Annotated[int, Query(ge=1, le=MAX_PAGE)]
Before = Annotated[int | None, Query(ge=1, le=LARGEST_ID, description="Only ids below this one.")]


class Health(BaseModel):
    status: str


def health_routes(loop: ControlLoop) -> APIRouter:
    """The liveness and readiness probes, which need no token."""
    router = APIRouter(tags=["health"], responses=error_responses(503))

    @router.get("/healthz")
    async def healthz() -> Health:
        """200 unless the control loop has stalled."""
        if loop.stalled:
            raise HTTPException(503, "the control loop has stalled: restart the service")
        return Health(status="ok")

    @router.get("/readyz")
    async def readyz() -> Health:
        """200 once a cycle has ended, for as long as some unit answers."""
        await healthz()
        if loop.term is None and not (loop.latest and loop.latest.id):
            raise HTTPException(503, "this instance is on standby, and has no news of a leader")
        if loop.measurements is None:
            raise HTTPException(503, "no cycle has read the plant yet")
        if all(unit.quality is Quality.UNREACHABLE for unit in loop.measurements.units.values()):
            raise HTTPException(503, "no unit answers")
        return Health(status="ready")

    return router


def latest_routes(service: Service) -> APIRouter:
    """The routes for the latest measurements and alarms, for dispatches, and for the metrics."""
    router = APIRouter(tags=["dispatch"], responses=error_responses(404))
    loop, history = service.loop, service.store.history

    @router.get("/api/v1/measurements")
    async def measurements() -> Measurements:
        """What the latest cycle read."""
        if loop.measurements is None:
            raise HTTPException(503, "no cycle has read the plant yet")
        return loop.measurements

    @router.get("/api/v1/dispatches")
    def dispatches(limit: Limit = 20, before: Before = None) -> list[Dispatch]:
        """The history, newest first."""
        return history.page(limit, before)

    @router.get("/api/v1/dispatches/latest")
    async def latest_dispatch() -> Dispatch:
        """The latest cycle, whether or not it was applied."""
        if loop.latest is None:
            raise HTTPException(503, "no cycle has ended yet")
        return loop.latest

    @router.get("/api/v1/dispatches/{id}")
    def dispatch(id: Id) -> Dispatch:
        """An earlier cycle."""
        if (found := history.get(id)) is None:
            raise HTTPException(404, f"there is no dispatch {id}")
        return found

    @router.get("/api/v1/alarms")
    async def alarms() -> list[Alarm]:
        """What the latest cycle found to be wrong."""
        return loop.latest.alarms if loop.latest else []

    @router.get("/metrics", response_class=Response, responses={200: {"content": {"text/plain": {}}}})
    async def prometheus() -> Response:
        """Prometheus metrics."""
        return Response(service.metrics.exposition(), media_type=CONTENT_TYPE_LATEST)

    return router


def setpoint_routes(loop: ControlLoop) -> APIRouter:
    """The route on which a controller long-polls one unit's applied settings."""
    router = APIRouter(prefix="/api/v1", tags=["dispatch"], responses=error_responses(404, 503))

    def etag(name: str) -> str | None:
        return f'"{loop.applied[name][0].id}"' if name in loop.applied else None

    @router.get("/units/{name:path}/setpoint", response_model=UnitSetpoint, responses=UNCHANGED)
    async def setpoint(
        name: str,
        who: Caller,
        wait_s: Annotated[float, Query(ge=0, le=LONGEST_POLL_S, description="Wait this long for a new ETag.")] = 0,
        if_none_match: Annotated[str | None, Header()] = None,
    ) -> Response:
        """Follow one unit's settings. It only ever shows those that passed the gate and were applied."""
        if who.role == "controller" and name not in who.units:
            raise HTTPException(403, ONLY_OWN_UNITS)
        commanded = [unit.name for unit in loop.runtime.site.network.units if unit.control is not Control.STIFF]
        if name not in commanded:
            raise HTTPException(404, f"no unit {quoted(name)} takes setpoints{suggestion(name, commanded)}")
        known = if_none_match and if_none_match.removeprefix("W/")
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                while wait_s and etag(name) in (None, known) and await loop.next_cycle():
                    pass
        if (tag := etag(name)) is None:
            raise HTTPException(503, "no dispatch has been applied yet: keep the present settings")
        if tag == known:
            return Response(status_code=304, headers={"ETag": tag})
        dispatch, began = loop.applied[name]
        body = unit_setpoint(name, dispatch, monotonic() - began).model_dump_json()
        return Response(body, media_type="application/json", headers={"ETag": tag})

    return router
