"""Who a request is from, what their role allows, and how often."""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from gridkeel.errors import quoted
from gridkeel_service.store import StoreError
from gridkeel_service.store.tokens import BUILT_IN, Identity, Tokens, digest_of

REFRESH_S = 1.0
MOST_TRACKED = 10_000
ONLY_OWN_UNITS = "a controller's token gives only the setpoints of its own units"


@dataclass(frozen=True)
class Rate:
    """A rate limit: `per_s` requests a second on average, and at most `burst` at once."""

    what: str
    per_s: float
    burst: float


COMMANDS, STUDIES, FAILURES = Rate("commands", 5, 30), Rate("queries", 20, 100), Rate("wrong tokens", 10, 100)


class Access:
    """Checks tokens, roles and rate limits. Tokens are kept in memory, so that polls need no store."""

    def __init__(self, tokens: Tokens, own_token: str) -> None:
        self._tokens, self._own = tokens, {digest_of(own_token): Identity(name=BUILT_IN, role="operator")}
        self._known: dict[str, Identity] = {}
        self._buckets: dict[tuple[Rate, str], tuple[float, float]] = {}
        self.refresh()

    def refresh(self) -> None:
        """Read the valid tokens from the store. It blocks, and raises `StoreError`."""
        valid = {digest: token for digest, token in self._tokens.all().items() if not token.revoked}
        self._known = {digest: Identity(**dict(token)) for digest, token in valid.items()} | self._own

    async def keep_refreshed(self) -> None:
        """Take up new and revoked tokens every REFRESH_S seconds, until cancelled."""
        while True:
            await asyncio.sleep(REFRESH_S)
            with suppress(StoreError):
                await asyncio.to_thread(self.refresh)

    def identify(self, request: Request, given: HTTPAuthorizationCredentials | None) -> Identity:
        """Whose bearer token this is. Raises HTTP 401, or 429 once the client has sent too many wrong ones."""
        if given and (known := self._known.get(digest_of(given.credentials))):
            return known
        self._spend(FAILURES, request.client.host if request.client else "")
        reason = "send a valid token in the header `Authorization: Bearer TOKEN`"
        raise HTTPException(401, reason, headers={"WWW-Authenticate": "Bearer"})

    def is_valid(self, who: Identity) -> bool:
        """Whether the token that gave this identity has not been revoked since."""
        return who in self._known.values()

    async def require_viewer(self, who: "Caller") -> None:
        """Admit a viewer or an operator. A controller gets HTTP 403."""
        if who.role == "controller":
            raise HTTPException(403, ONLY_OWN_UNITS)

    async def require_study_quota(self, who: "Caller") -> None:
        """Admit the same to a route that takes some work, and raise HTTP 429 past the rate limit on queries."""
        await self.require_viewer(who)
        self._spend(STUDIES, who.name)

    async def require_operator(self, who: "Caller") -> None:
        """Admit only an operator, within the rate limit on commands. Raises HTTP 403 or 429."""
        if who.role != "operator":
            raise HTTPException(403, f"this needs an operator's token, and {quoted(who.name)} is a {who.role}'s")
        self._spend(COMMANDS, who.name)

    def _spend(self, rate: Rate, spender: str) -> None:
        now = monotonic()
        left, then = self._buckets.pop((rate, spender), (rate.burst, now))
        left = min(rate.burst, left + (now - then) * rate.per_s)
        self._buckets[rate, spender] = left - (left >= 1), now
        if len(self._buckets) > MOST_TRACKED:
            del self._buckets[next(iter(self._buckets))]
        if left < 1:
            wait = {"Retry-After": str(math.ceil(1 / rate.per_s))}
            raise HTTPException(429, f"too many {rate.what}: the limit is {rate.per_s:g} a second", headers=wait)


async def _caller(
    request: Request, given: Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]
) -> Identity:
    access: Access = request.app.state.access
    return access.identify(request, given)


Caller = Annotated[Identity, Depends(_caller)]
