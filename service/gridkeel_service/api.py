"""The REST API. No route here writes to a device: only the control loop does."""

import asyncio
import secrets
from collections.abc import Mapping
from contextlib import suppress
from importlib.metadata import version
from time import monotonic
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Header, HTTPException, Path, Query, Request, Response
from fastapi.responses import JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST
from pydantic import BaseModel

from gridkeel.errors import quoted, suggestion
from gridkeel.network import Control
from gridkeel_drivers.fleet import Quality
from gridkeel_drivers.link import Link
from gridkeel_service.boxes import box_routes
from gridkeel_service.control import ControlLoop
from gridkeel_service.designing import Designer
from gridkeel_service.forecast_api import timed_routes
from gridkeel_service.metrics import Metrics
from gridkeel_service.planning import Planning
from gridkeel_service.records import Dispatch, Measurements, UnitSetpoint, unit_setpoint
from gridkeel_service.situation import Alarm
from gridkeel_service.store import Store, StoreError

LONGEST_POLL_S = 60
MAX_PAGE = 200
LARGEST_ID = 2**63 - 1


class Health(BaseModel):
    status: str


class Problem(BaseModel):
    detail: str


def _problems(*codes: int) -> dict[int | str, dict[str, Any]]:
    return {code: {"model": Problem} for code in codes}


def _health_routes(loop: ControlLoop) -> APIRouter:
    router = APIRouter(tags=["health"], responses=_problems(503))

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
        if loop.measurements is None:
            raise HTTPException(503, "no cycle has read the plant yet")
        if all(unit.quality is Quality.UNREACHABLE for unit in loop.measurements.units.values()):
            raise HTTPException(503, "no unit answers")
        return Health(status="ready")

    return router


def _data_routes(loop: ControlLoop, store: Store) -> APIRouter:
    router = APIRouter(prefix="/api/v1", tags=["dispatch"], responses=_problems(404, 503))
    network = loop.site.network
    commanded = [unit.name for unit in network.units if unit.control is not Control.STIFF]

    @router.get("/measurements")
    async def measurements() -> Measurements:
        """What the latest cycle read."""
        if loop.measurements is None:
            raise HTTPException(503, "no cycle has read the plant yet")
        return loop.measurements

    @router.get("/dispatches")
    def dispatches(
        limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 20,
        before: Annotated[int | None, Query(ge=1, le=LARGEST_ID, description="Only ids below this one.")] = None,
    ) -> list[Dispatch]:
        """The history, newest first."""
        return store.page(limit, before)

    @router.get("/dispatches/latest")
    async def latest_dispatch() -> Dispatch:
        """The latest cycle, whether or not it was applied."""
        if loop.latest is None:
            raise HTTPException(503, "no cycle has ended yet")
        return loop.latest

    @router.get("/dispatches/{id}")
    def dispatch(id: Annotated[int, Path(ge=0, le=LARGEST_ID)]) -> Dispatch:
        """An earlier cycle."""
        if (found := store.get(id)) is None:
            raise HTTPException(404, f"there is no dispatch {id}")
        return found

    @router.get("/alarms")
    async def alarms() -> list[Alarm]:
        """What the latest cycle found to be wrong."""
        return loop.latest.alarms if loop.latest else []

    def etag(name: str) -> str | None:
        return f'"{loop.applied[name][0].id}"' if name in loop.applied else None

    @router.get(
        "/units/{name:path}/setpoint", response_model=UnitSetpoint, responses={304: {"description": "Unchanged"}}
    )
    async def setpoint(
        name: str,
        wait_s: Annotated[float, Query(ge=0, le=LONGEST_POLL_S, description="Wait this long for a new ETag.")] = 0,
        if_none_match: Annotated[str | None, Header()] = None,
    ) -> Response:
        """Follow one unit's settings. It only ever shows those that passed the gate and were applied."""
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


def create_app(
    loop: ControlLoop,
    store: Store,
    metrics: Metrics,
    links: Mapping[str, Link],
    token: str,
    timed: Designer | Planning | None,
) -> FastAPI:
    async def authorise(
        given: Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))],
    ) -> None:
        if given is None or not secrets.compare_digest(given.credentials.encode(), token.encode()):
            reason = "send the service's token in the header `Authorization: Bearer TOKEN`"
            raise HTTPException(401, reason, headers={"WWW-Authenticate": "Bearer"})

    app: FastAPI = FastAPIOffline(
        title="gridkeel",
        version=version("gridkeel"),
        summary="Verified dispatch for microgrids.",
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},  # its default calls out to the internet
    )
    guarded = APIRouter(dependencies=[Depends(authorise)], responses=_problems(401))
    guarded.include_router(_data_routes(loop, store))
    if timed:
        guarded.include_router(timed_routes(timed))

    @guarded.get("/metrics", tags=["health"], response_class=Response)
    async def prometheus() -> Response:
        """Prometheus metrics."""
        return Response(metrics.exposition(), media_type=CONTENT_TYPE_LATEST)

    @app.exception_handler(StoreError)
    async def store_unavailable(_: Request, error: StoreError) -> JSONResponse:
        return JSONResponse({"detail": str(error)}, 503)

    app.include_router(_health_routes(loop))
    app.include_router(guarded)
    app.include_router(box_routes(links))
    return app
