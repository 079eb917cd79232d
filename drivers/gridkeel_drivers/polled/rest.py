"""The REST form without the web server: a box's token, and its messages as JSON."""

import hashlib
import hmac
import math
import os
import re
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.link import LinkContext
from gridkeel_drivers.polled.codec import FrameError
from gridkeel_drivers.polled.config import LOOPBACK_TOKEN_ENV, PolledDevice
from gridkeel_drivers.polled.link import PolledLink
from gridkeel_drivers.polled.messages import UINT32_MAX, Report

_SHORTEST_TOKEN, _LONGEST_TOKEN = 16, 512

_Uint32 = Annotated[int, Field(ge=0, le=UINT32_MAX)]


class OrderBody(BaseModel):
    """`act_ms` and `valid_ms` are what was left when the service answered, `waited_ms` after the request arrived."""

    session: _Uint32
    ticket: _Uint32
    sequence: _Uint32
    action: Literal["hold", "apply", "renew"]
    act_ms: _Uint32
    valid_ms: _Uint32
    waited_ms: _Uint32
    values: dict[str, float] | None


class ReportBody(BaseModel):
    """`values` has measurements and the settings in force. One that is null or left out is invalid."""

    model_config = ConfigDict(extra="forbid", strict=True)

    session: _Uint32 = 0
    ticket: _Uint32 = 0
    ack: _Uint32 = 0
    refused: bool = False
    values: dict[str, float | bool | None]


def token_of(device: PolledDevice) -> str:
    """The box's bearer token, from its file or variable. Raises DriverError, which never quotes what was found."""
    where = f'device "{device.name}"'
    if device.token_file:
        source = f"the file {device.token_file}"
        try:
            with device.token_file.open("rb") as file:
                token = file.read(2 * _LONGEST_TOKEN).decode("utf-8-sig", errors="replace").strip()
        except OSError as error:
            raise DriverError(f"{where}: cannot read {source}: {error.strerror} (put the box's token there)") from None
    else:
        source = f"the environment variable {device.token_env}"
        token = os.environ.get(device.token_env or "", "").strip()
    if not token:
        raise DriverError(f"{where}: {source} holds no token (set it to a long random text, and give the box the same)")
    if not re.fullmatch(rf"[!-~]{{{_SHORTEST_TOKEN},{_LONGEST_TOKEN}}}", token):
        raise DriverError(
            f"{where}: the token in {source} must be {_SHORTEST_TOKEN} to {_LONGEST_TOKEN} ASCII characters"
            " without spaces (make a new one)"
        )
    if device.token_env == LOOPBACK_TOKEN_ENV:
        return hmac.new(token.encode(), device.name.encode(), "sha256").hexdigest()
    return token


def _digest(token: str) -> bytes:
    # Digests are compared, so that the time taken does not give away a token's length either.
    return hashlib.sha256(token.encode()).digest()


class RestLink(PolledLink):
    def __init__(self, device: PolledDevice, context: LinkContext) -> None:
        super().__init__(device, context, float32=False)
        self._holders: dict[bytes, RestLink] = context.shared("polled-rest tokens", dict)
        self._digest: bytes | None = None
        self._known = frozenset(self.layout.reported)

    async def start(self) -> None:
        if self._digest is None:
            digest = _digest(token_of(self.device))
            if (holder := self._holders.setdefault(digest, self)) is not self:
                raise DriverError(
                    f'device "{self.device.name}": device "{holder.device.name}" has the same token,'
                    " so each could act as the other (give each its own)"
                )
            self._digest = digest

    async def close(self) -> None:
        if self._digest:
            del self._holders[self._digest]
        self._digest = None
        self._wake()

    async def changed_from(self, sequence: int, seconds: float) -> None:
        """Hold a long poll. Closing ends it, so that the web server can stop."""
        await self.until(lambda: self.sequence != sequence or self._digest is None, seconds)

    def order_body(self, waited_s: float = 0.0) -> OrderBody:
        """The answer to a poll that arrived `waited_s` seconds ago. Each call gives out a new ticket."""
        order = self.order()
        values = dict(zip(self.layout.settings, order.values, strict=True)) if order.values else None
        named = {"action": order.action.name.lower(), "waited_ms": int(1e3 * waited_s), "values": values}
        counters = {field: getattr(order, field) for field in ("session", "ticket", "sequence", "act_ms", "valid_ms")}
        return OrderBody.model_validate(counters | named)

    def parse(self, body: bytes) -> Report:
        """The report in a JSON body, with NaN for each value that is left out. Raises FrameError."""
        try:
            given = ReportBody.model_validate_json(body)
        except ValidationError as error:
            first = error.errors()[0]
            raise FrameError(f"{'.'.join(map(str, first['loc'][:2])) or 'the body'!a:.80}: {first['msg']}") from None
        if strays := given.values.keys() - self._known:
            raise FrameError(f"{min(strays)!a:.80} is not a signal of this box (check `elements`)")
        values = (math.nan if (value := given.values.get(s)) is None else float(value) for s in self.layout.reported)
        return Report(given.session, given.ticket, given.ack, given.refused, tuple(values))


def admits(link: RestLink | None, token: str) -> bool:
    """Whether `token` is that of the box behind `link`. It does the same work whether or not there is such a box."""
    expected = link and link._digest
    return hmac.compare_digest(_digest(token), expected or bytes(32)) and bool(expected)
