"""The routes of a site whose inverters follow curves."""

import asyncio
from typing import Literal

from fastapi import APIRouter, HTTPException, Request
from pydantic import BaseModel

from gridkeel.errors import MAX_PROBLEMS_SHOWN, GridkeelError, SiteError
from gridkeel.forecast.sheet import MAX_BYTES
from gridkeel_service.designing import Designer

_CSV = {"requestBody": {"required": True, "content": {"text/csv": {"schema": {"type": "string"}}}}}


class Queued(BaseModel):
    detail: str = "the next cycle designs anew"


def design_routes(designer: Designer) -> APIRouter:
    router = APIRouter(prefix="/api/v1", tags=["design"])

    @router.post("/designs", status_code=202)
    async def request_design() -> Queued:
        """Design now, without waiting for the schedule."""
        designer.request()
        return Queued()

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
            await asyncio.to_thread(designer.forecasts.upload, bytes(body), date_order)
        except SiteError as error:
            raise HTTPException(422, error.problems[:MAX_PROBLEMS_SHOWN]) from error
        except GridkeelError as error:
            raise HTTPException(503, str(error)) from error
        return Queued()

    return router
