"""The routes that controller boxes poll. Each box has its own token, and the operator's opens none of them."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any

from fastapi import APIRouter, HTTPException, Request, Response

from gridkeel_drivers.link import Link
from gridkeel_drivers.polled.codec import FrameError
from gridkeel_drivers.polled.rest import OrderBody, ReportBody, RestLink, admits
from gridkeel_service.api.guard import read_body

MAX_WAIT_S = 60.0
BODY_BYTES, BODY_BYTES_PER_SIGNAL = 4096, 256

# The handlers take only the request, since FastAPI's parameter handling is dear at thousands of polls a second.
_NAME = {"name": "name", "in": "path", "required": True, "schema": {"type": "string"}}
_WAIT = {"name": "wait_s", "in": "query", "schema": {"type": "number", "minimum": 0, "maximum": MAX_WAIT_S}}
_KNOWN = {"name": "If-None-Match", "in": "header", "schema": {"type": "string"}}
_REPORT = {"required": True, "content": {"application/json": {"schema": ReportBody.model_json_schema()}}}
_RESPONSES: dict[int | str, dict[str, Any]] = {
    200: {"model": OrderBody},
    401: {"description": "No such box, or not its token."},
}


def box_routes(links: Callable[[], Mapping[str, Link]]) -> APIRouter:
    """Routes for the polled-rest links among `links`. They admit nobody until the links have been started."""
    router = APIRouter(prefix="/api/v1/boxes", tags=["boxes"], responses=_RESPONSES)

    def box_of(request: Request) -> RestLink:
        box = link if isinstance(link := links().get(request.path_params["name"]), RestLink) else None
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if admits(box, token.strip()) and box and scheme.lower() == "bearer":
            return box
        if box:
            box.note("a request was turned away for its token")
        reason = "check the box's name, and send its own token in the header `Authorization: Bearer TOKEN`"
        raise HTTPException(401, reason, headers={"WWW-Authenticate": "Bearer"})

    @router.get("/{name:path}/order", openapi_extra={"parameters": [_NAME, _WAIT, _KNOWN]})
    async def order(request: Request) -> Response:
        """The box's order. With If-None-Match: 304, unless it has changed or does so within `wait_s`."""
        box, wait_s, arrived = box_of(request), _wait_s(request), time.monotonic()
        if _is_known(box, request):
            sequence = box.sequence
            if wait_s:
                await box.changed_from(sequence, wait_s)
            if box.sequence == sequence:
                return Response(status_code=304, headers=_headers(box))
        return _answer(box, time.monotonic() - arrived)

    @router.post("/{name:path}/report", openapi_extra={"parameters": [_NAME], "requestBody": _REPORT})
    async def report(request: Request) -> Response:
        """Report and acknowledge. The answer is the order, so one request makes a whole poll."""
        box = box_of(request)
        try:
            taken = box.take(box.parse(await _body(box, request)))
        except FrameError as error:
            box.note(f"a report was refused: {error}")
            raise HTTPException(422, str(error)) from None
        answer = _answer(box)
        answer.headers["Gridkeel-Report"] = "taken" if taken else "ignored"
        return answer

    return router


def _tag(box: RestLink) -> str:
    return f'"{box.session}-{box.sequence}"'


def _headers(box: RestLink) -> dict[str, str]:
    # Weak, because the ticket and the times differ between answers that mean the same.
    return {"ETag": f"W/{_tag(box)}", "Cache-Control": "no-store"}


def _is_known(box: RestLink, request: Request) -> bool:
    tags = {tag.strip().removeprefix("W/") for tag in request.headers.get("if-none-match", "").split(",")}
    return _tag(box) in tags or "*" in tags


def _answer(box: RestLink, waited_s: float = 0.0) -> Response:
    return Response(box.order_body(waited_s).model_dump_json(), headers=_headers(box), media_type="application/json")


def _wait_s(request: Request) -> float:
    try:
        wait_s = float(request.query_params.get("wait_s", 0))
    except ValueError:
        wait_s = math.nan
    if not 0 <= wait_s <= MAX_WAIT_S:
        raise HTTPException(422, f"wait_s must be a number from 0 to {MAX_WAIT_S:g}")
    return wait_s


async def _body(box: RestLink, request: Request) -> bytes:
    limit = BODY_BYTES + BODY_BYTES_PER_SIGNAL * len(box.layout.reported)
    if (body := await read_body(request, limit, "report")) is None:
        box.note(reason := f"a report of this box may have at most {limit} bytes")
        raise HTTPException(413, reason, headers={"Connection": "close"})
    return body
