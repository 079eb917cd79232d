"""How the service's exceptions become HTTP responses, and the models that describe those."""

import json
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field

from gridkeel.errors import MAX_PROBLEMS_SHOWN, GridkeelError, SiteError
from gridkeel.result import Result
from gridkeel_service.control_room.what_if import BusyError
from gridkeel_service.operator_commands import NotFoundError, RefusedError
from gridkeel_service.store import StoreError
from gridkeel_service.workers.solver import SolverError

_STATUS = {StoreError: 503, SolverError: 503, BusyError: 429, NotFoundError: 404}


class Problem(BaseModel):
    detail: str


class Refusal(Problem):
    result: Result | None = Field(None, description="With the checks and limits that failed, if it got that far.")


class Complaint(BaseModel):
    loc: list[str | int]
    msg: str
    type: str


class Invalid(BaseModel):
    detail: str | list[str] | list[Complaint]


def error_responses(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """The OpenAPI `responses` of a route that can fail with these statuses. 422 is always among them."""
    return {status: {"model": {409: Refusal, 422: Invalid}.get(status, Problem)} for status in (*statuses, 422)}


def error_response(status: int, detail: object, **headers: str) -> Response:
    """A JSON response of the form `{"detail": ...}`."""
    # Not JSONResponse: this escapes the lone surrogates that a client can get into a message.
    return Response(json.dumps({"detail": detail}), status, headers, "application/json")


def add_error_handlers(app: FastAPI) -> None:
    """Have the app answer each `GridkeelError` and each invalid request with its status and reason."""

    @app.exception_handler(GridkeelError)
    async def refused(_: Request, error: GridkeelError) -> Response:
        if isinstance(error, RefusedError):
            refusal = Refusal(detail=str(error), result=error.result)
            return Response(refusal.model_dump_json(), 409, media_type="application/json")
        if isinstance(error, SiteError):
            return error_response(422, error.problems[:MAX_PROBLEMS_SHOWN])
        return error_response(_STATUS.get(type(error), 422), str(error))

    @app.exception_handler(RequestValidationError)
    async def invalid(_: Request, error: RequestValidationError) -> Response:
        """Without the input, which may be large, or no JSON at all."""
        shown = error.errors()[:MAX_PROBLEMS_SHOWN]
        return error_response(422, [{key: complaint[key] for key in Complaint.model_fields} for complaint in shown])
