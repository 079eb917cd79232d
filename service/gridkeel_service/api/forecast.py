"""The routes of a site that works from a forecast: one with curves to design, or one with a plan."""

from typing import Literal

from fastapi import APIRouter, HTTPException, Request
from pydantic import BaseModel

from gridkeel.forecast.sheet import MAX_BYTES
from gridkeel_service.api.access import Caller
from gridkeel_service.api.guard import read_body
from gridkeel_service.api.problems import error_responses
from gridkeel_service.cycle.voltvar import VoltVarDesign
from gridkeel_service.service import Service
from gridkeel_service.workers.battery_schedule import PlanInForce

_CSV = {"requestBody": {"required": True, "content": {"text/csv": {"schema": {"type": "string"}}}}}


class Queued(BaseModel):
    detail: str = "the next cycle designs anew"


def plan_routes(service: Service) -> APIRouter:
    """The route that shows the battery plan in force."""
    router = APIRouter(prefix="/api/v1", tags=["forecast"], responses=error_responses(404))

    @router.get("/plan")
    async def plan() -> PlanInForce:
        """The look-ahead that the cycle follows."""
        if (planning := service.runtime.planning) is None:
            raise HTTPException(404, "this site has no batteries and no horizon")
        if (found := planning.plan) is None:
            raise HTTPException(503, "there is no plan yet, so batteries are idle: see /api/v1/alarms")
        return found

    return router


def upload_routes(service: Service) -> APIRouter:
    """The operator's routes that replace the forecast and ask for a new curve design."""
    router = APIRouter(prefix="/api/v1", tags=["forecast"], responses=error_responses(404))

    @router.post("/designs", status_code=202)
    async def request_design(who: Caller) -> Queued:
        """Design now, without waiting for the schedule."""
        if not isinstance(designer := service.runtime.timed, VoltVarDesign):
            raise HTTPException(404, "this site has no inverters that follow curves")
        await service.controls.audit(who.name, "design")
        designer.request()
        return Queued()

    @router.put("/forecast", status_code=202, openapi_extra=_CSV, responses=error_responses(400, 413, 415))
    async def upload_forecast(request: Request, who: Caller, date_order: Literal["dmy", "mdy"] | None = None) -> Queued:
        """Replace the forecast with this CSV. One that cannot be read changes nothing."""
        if (timed := service.runtime.timed) is None:
            raise HTTPException(404, "this site works from no forecast")
        uploading = service.commands.upload(timed.forecasts, await _csv(request), date_order, who.name)
        await service.commands.audited(who.name, "forecast", "", uploading)
        return Queued() if isinstance(timed, VoltVarDesign) else Queued(detail="the next cycle starts a new plan")

    return router


async def _csv(request: Request) -> bytes:
    if request.headers.get("content-type", "").startswith("multipart/"):
        raise HTTPException(415, "send the CSV itself as the body, as with `curl -X PUT --data-binary @FILE`")
    if (body := await read_body(request, MAX_BYTES, "forecast")) is None:
        reason = f"a forecast may have at most {MAX_BYTES // 2**20} MiB"
        raise HTTPException(413, reason, headers={"Connection": "close"})
    return body
