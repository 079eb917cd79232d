"""The checks that come before any route: the origin of a command, and the size of its body."""

from urllib.parse import urlsplit

from fastapi import HTTPException
from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gridkeel_service.api.problems import error_response

MAX_BODY_BYTES = 64 * 1024
OWN_LIMITS = ("/api/v1/forecast", "/api/v1/boxes/")


async def read_body(request: Request, limit: int, what: str) -> bytes | None:
    """The body of a route that has its own limit, or None if it is over `limit` bytes. `what` names it in errors."""
    body = bytearray()
    try:
        async for chunk in request.stream():
            body += chunk
            if len(body) > limit:
                return None
    except ClientDisconnect:
        raise HTTPException(400, f"the {what} was cut short") from None
    return bytes(body)


def _is_foreign(headers: Headers) -> bool:
    """A browser says so itself, which also holds behind a proxy that changes the host's name."""
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    try:
        return "origin" in headers and urlsplit(headers["origin"]).netloc != headers.get("host")
    except ValueError:
        return True


class RequestGuard:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] in ("GET", "HEAD"):
            await self._app(scope, receive, send)
        elif _is_foreign(Headers(scope=scope)):
            await error_response(403, "a page from another origin cannot give commands")(scope, receive, send)
        else:
            await self._app(scope, receive if scope["path"].startswith(OWN_LIMITS) else _limited(receive), send)


def _limited(receive: Receive) -> Receive:
    size = 0

    async def counted() -> Message:
        nonlocal size
        message = await receive()
        if (size := size + len(message.get("body", b""))) > MAX_BODY_BYTES:
            reason = f"a request may have at most {MAX_BODY_BYTES // 1024} KiB"
            raise HTTPException(413, reason, headers={"Connection": "close"})
        return message

    return counted
