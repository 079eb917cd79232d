"""The routes of a site that works from a forecast: one with curves to design, or one with a plan."""

import asyncio
from typing import Literal

from fastapi import APIRouter, HTTPException, Request
from pydantic import BaseModel

from gridkeel.errors import MAX_PROBLEMS_SHOWN, GridkeelError, SiteError
from gridkeel.forecast.sheet import MAX_BYTES
from gridkeel_service.designing import Designer
from gridkeel_service.planning import PlanInForce, Planning

_CSV = {"requestBody": {"required": True, "content": {"text/csv": {"schema": {"type": "string"}}}}}


class Queued(BaseModel):
    detail: str = "the next cycle designs anew"


def timed_routes(timed: Designer | Planning) -> APIRouter:
    router = APIRouter(prefix="/api/v1", tags=["design" if isinstance(timed, Designer) else "plan"])
    queued = Queued() if isinstance(timed, Designer) else Queued(detail="the next cycle starts a new plan")

    if isinstance(timed, Designer):
        designer = timed

        @router.post("/designs", status_code=202)
        async def request_design() -> Queued:
            """Design now, without waiting for the schedule."""
            designer.request()
            return queued

    else:
        planning = timed

        @router.get("/plan")
        async def plan() -> PlanInForce:
            """The look-ahead that the cycle follows."""
            if (found := planning.plan) is None:
                raise HTTPException(503, "there is no plan yet, so batteries are idle: see /api/v1/alarms")
            return found

    @router.put("/forecast", status_code=202, openapi_extra=_CSV)
    async def upload_forecast(request: Request, date_order: Literal["dmy", "mdy"] | None = None) -> Queued:
        """Replace the forecast with this CSV. One that cannot be read changes nothing."""
        if request.headers.get("content-type", "").startswith("multipart/"):
            raise HTTPException(415, "send the CSV itself as the body, as with `curl -X PUT --data-binary @FILE`")
        body = bytearray()
        async for chunk in request.stream():
            body += chunk
            if len(body) > MAX_BYTES:
                reason = f"a forecast may have at most {MAX_BYTES // 2**20} MiB"
                raise HTTPException(413, reason, headers={"Connection": "close"})
        try:
            await asyncio.to_thread(timed.forecasts.upload, bytes(body), date_order)
        except SiteError as error:
            raise HTTPException(422, error.problems[:MAX_PROBLEMS_SHOWN]) from error
        except GridkeelError as error:
            raise HTTPException(503, str(error)) from error
        return queued

    return router
