"""A standby passes on to the leader what only the leader can answer, so that a client may ask either."""

import asyncio
import ssl
from pathlib import Path
from typing import TYPE_CHECKING

from fastapi import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from gridkeel.forecast.sheet import MAX_BYTES
from gridkeel_service.api.guard import MAX_BODY_BYTES, OWN_LIMITS, read_body
from gridkeel_service.api.problems import error_response
from gridkeel_service.redundancy.election import Leadership

if TYPE_CHECKING:
    import httpx

RELAYED = "gridkeel-relayed"
LEADER_ONLY = ("/api/v1/boxes/", "/api/v1/plan")
REQUEST_HEADERS = ("authorization", "content-type", "if-none-match")
REPLY_HEADERS = ("content-type", "etag", "cache-control", "retry-after", "www-authenticate", "gridkeel-report")
CONNECT_S, ANSWER_S = 2.0, 90.0
POLL_S = 0.25
RETRY = {"Retry-After": "2"}


class Relay:
    """A reverse proxy to the leader. With TLS it trusts only `certificate`, which both instances must have."""

    def __init__(self, leadership: Leadership, certificate: Path | None) -> None:
        self._leadership, self._certificate = leadership, certificate
        self._client: httpx.AsyncClient | None = None

    def middleware(self, app: ASGIApp) -> ASGIApp:
        """Wrap the app so that, unless this instance leads, commands and LEADER_ONLY paths go to the leader."""

        async def relaying(scope: Scope, receive: Receive, send: Send) -> None:
            path = scope.get("path", "")
            commanding = scope.get("method") not in ("GET", "HEAD") and path.startswith("/api/v1/")
            if not self._leadership.leads and (commanding or path.startswith(LEADER_ONLY)):
                await (await self._ask(Request(scope, receive)))(scope, receive, send)
            else:
                await app(scope, receive, send)

        return relaying

    async def aclose(self) -> None:
        """Close the connections to the leader."""
        if self._client:
            await self._client.aclose()

    async def _ask(self, request: Request) -> Response:
        import httpx  # only a standby needs it

        if (leader := self._leadership.leader) is None or RELAYED in request.headers:
            return error_response(503, "no instance leads just now: try again in a few seconds", **RETRY)
        limit = MAX_BYTES if request.scope["path"].startswith(OWN_LIMITS) else MAX_BODY_BYTES
        try:
            body = await read_body(request, limit, "request")
        except HTTPException as error:  # out here, no handler of the app's would answer it
            return error_response(error.status_code, error.detail, **(error.headers or {}))
        if body is None:
            return error_response(413, f"this request may have at most {limit // 1024} KiB", Connection="close")
        if not self._client:
            timeout = httpx.Timeout(ANSWER_S, connect=CONNECT_S)
            # Each box may hold a long poll, and the server closes a connection that has been idle for 5 s.
            limits = httpx.Limits(max_connections=None, keepalive_expiry=2)
            self._client = httpx.AsyncClient(verify=self._trust(), trust_env=False, timeout=timeout, limits=limits)
        headers = [(name, value) for name, value in request.headers.raw if name.decode("latin-1") in REQUEST_HEADERS]
        headers.append((RELAYED.encode(), b"1"))
        try:
            url = httpx.URL(leader).copy_with(raw_path=request.scope["raw_path"] + b"?" + request.scope["query_string"])
            asked = self._client.build_request(request.method, url, content=body, headers=headers)
            reply = await self._while_leading(leader, asyncio.create_task(self._client.send(asked)))
        except (httpx.ConnectError, httpx.ConnectTimeout, httpx.InvalidURL):
            why = "if this lasts, check its GRIDKEEL_ADDRESS, and that both have the same certificate"
            return error_response(503, f"the leader cannot be reached, and nothing was done: {why}", **RETRY)
        except httpx.HTTPError:
            reply = None
        if reply is None:
            return error_response(503, "the leader did not answer, and may or may not have acted: see the audit trail")
        returned = {name: reply.headers[name] for name in REPLY_HEADERS if name in reply.headers}
        return Response(reply.content, reply.status_code, returned)

    async def _while_leading(self, leader: str, asking: "asyncio.Task[httpx.Response]") -> "httpx.Response | None":
        """A leader that is frozen still accepts connections, and would keep a box waiting long after a takeover."""
        try:
            while not asking.done() and self._leadership.leader == leader:
                await asyncio.wait([asking], timeout=POLL_S)
            return asking.result() if asking.done() else None
        finally:
            asking.cancel()

    def _trust(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        if self._certificate:  # its own certificate alone, and not the chain, whose issuer vouches for others too
            pem, end = self._certificate.read_text(errors="ignore"), "-----END CERTIFICATE-----"
            context.load_verify_locations(cadata=pem[pem.index("-----BEGIN CERTIFICATE-----") : pem.index(end)] + end)
        return context
