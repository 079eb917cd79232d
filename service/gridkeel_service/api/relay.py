"""A standby passes on to the leader what only the leader can answer, so that a client may ask either."""

import ssl
from pathlib import Path
from typing import TYPE_CHECKING

from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from gridkeel.forecast.sheet import MAX_BYTES
from gridkeel_service.api.guard import MAX_BODY_BYTES, OWN_LIMITS
from gridkeel_service.api.problems import answer
from gridkeel_service.leadership import Leadership

if TYPE_CHECKING:
    import httpx

RELAYED = "gridkeel-relayed"
LEADERS_OWN = ("/api/v1/boxes/", "/api/v1/plan")
THERE = ("authorization", "content-type", "if-none-match")
BACK = ("content-type", "etag", "cache-control", "retry-after", "www-authenticate", "gridkeel-report")
CONNECT_S, ANSWER_S = 2.0, 90.0


class Relay:
    """With TLS, both instances must have the same `certificate`, and that is what the leader is known by."""

    def __init__(self, leadership: Leadership, certificate: Path | None) -> None:
        self._leadership, self._certificate = leadership, certificate
        self._client: httpx.AsyncClient | None = None

    def around(self, app: ASGIApp) -> ASGIApp:
        async def relaying(scope: Scope, receive: Receive, send: Send) -> None:
            path = scope.get("path", "")
            commanding = scope.get("method") not in ("GET", "HEAD") and path.startswith("/api/v1/")
            if self._leadership.term is None and (commanding or path.startswith(LEADERS_OWN)):
                await (await self._ask(Request(scope, receive)))(scope, receive, send)
            else:
                await app(scope, receive, send)

        return relaying

    async def aclose(self) -> None:
        if self._client:
            await self._client.aclose()

    async def _ask(self, request: Request) -> Response:
        import httpx  # only a standby needs it

        if (leader := self._leadership.leader) is None or RELAYED in request.headers:
            return answer(503, "no instance leads just now: try again in a few seconds", **{"Retry-After": "2"})
        limit, body = MAX_BYTES if request.scope["path"].startswith(OWN_LIMITS) else MAX_BODY_BYTES, bytearray()
        try:
            async for chunk in request.stream():
                if len(body := body + chunk) > limit:
                    return answer(413, f"this request may have at most {limit // 1024} KiB", Connection="close")
        except ClientDisconnect:
            return answer(400, "the request was cut short")
        timeout = httpx.Timeout(ANSWER_S, connect=CONNECT_S)
        self._client = self._client or httpx.AsyncClient(verify=self._trust(), trust_env=False, timeout=timeout)
        headers = [(name, value) for name, value in request.headers.raw if name.decode("latin-1") in THERE]
        try:
            url = httpx.URL(leader).copy_with(raw_path=request.scope["raw_path"] + b"?" + request.scope["query_string"])
            reply = await self._client.request(
                request.method, url, content=bytes(body), headers=[*headers, (RELAYED.encode(), b"1")]
            )
        except (httpx.HTTPError, httpx.InvalidURL):
            return answer(503, "the leader did not answer, and may or may not have acted: see the audit trail")
        return Response(
            reply.content, reply.status_code, {name: reply.headers[name] for name in BACK if name in reply.headers}
        )

    def _trust(self) -> ssl.SSLContext:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        if self._certificate:  # its own certificate alone, and not the chain, whose issuer vouches for others too
            pem, end = self._certificate.read_text(errors="ignore"), "-----END CERTIFICATE-----"
            context.load_verify_locations(cadata=pem[pem.index("-----BEGIN CERTIFICATE-----") : pem.index(end)] + end)
        return context
