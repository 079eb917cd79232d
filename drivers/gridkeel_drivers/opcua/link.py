"""The OPC UA link: a node map carried out as Read and Write requests."""

import math
import random
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, TypeVar

from asyncua import ua

from gridkeel_drivers.errors import DriverError, EncodingError, LinkError
from gridkeel_drivers.link import Inspected, Inspection, Link, LinkContext, Poll, Rounder, mismatch
from gridkeel_drivers.opcua.codec import node_codecs
from gridkeel_drivers.opcua.config import LAST_SEQUENCE, OpcUaDevice
from gridkeel_drivers.opcua.nodes import Nodes, discover, is_good, raw_of, status_of, type_name_of
from gridkeel_drivers.opcua.session import Session, SessionLostError, node_id
from gridkeel_drivers.signals import STATES, is_setting, quantity_of
from gridkeel_drivers.timeouts import answer_within

T = TypeVar("T")

_SERVER_CLOCK = ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)
_CLOCK_TICK_S = 2.0  # some servers move the clock that they show only once a second
_FAULTS_SHOWN = 3


class OpcUaLink(Link):
    def __init__(self, device: OpcUaDevice, context: LinkContext) -> None:
        self._device, self._layout = device, device.layout(context.owners)
        self._permit = context.permit
        self._codecs = node_codecs(device, context.owners)
        self._shown_at = {point.signal: point.shown_at for point in self._layout.points}
        self._written = self._layout.written

        server = ("opcua", device.url, device.security, device.login)
        self._session = context.shared(server, lambda: Session(device, context.monotonic))
        self._session.timeout_s = max(self._session.timeout_s, device.timeout_s)

        self._nodes: Nodes | None = None
        self._doubted = False  # after trouble: a server can change its nodes without ending the session
        self._prepared: Nodes | None = None
        # A fixed start would repeat the number that a device still holds from before a restart of the service.
        self._sequence = random.randrange(LAST_SEQUENCE)
        self._beat = random.randrange(LAST_SEQUENCE)

    async def start(self) -> None:
        """A missing password or key will not mend itself, so it stops the start."""
        try:
            await self._session.check_credentials()
        except LinkError as error:
            raise DriverError(f'device "{self._device.name}": {error}') from None

    def rounders(self) -> dict[str, Rounder]:
        return {point.signal: self._codecs[point.signal].stored for point in self._layout.settings}

    async def read(self) -> Poll:
        try:
            return self._poll(*await self._reading(self._everything))
        except LinkError as error:
            return Poll({}, str(error))

    async def read_states(self) -> Poll:
        return await self.read()  # it is one request either way

    async def inspect(self) -> Inspection:
        self._doubted = True
        try:
            shown, now = await self._reading(self._everything)
        except LinkError as error:
            return Inspection([Inspected(s, node, "", None) for s, node in self._shown_at.items()], [str(error)])
        poll = self._poll(shown, now)
        points = [
            Inspected(
                signal, self._shown_at[signal], _described(shown[signal]), value if math.isfinite(value) else None
            )
            for signal, value in poll.values.items()
        ]
        findings = [*self._faults(shown, poll), *self._unwritable()]
        findings += [
            f'"{point.signal}" is a {type_name_of(shown[point.signal])} on the server (correct type, or leave it out)'
            for point in self._layout.points
            if type_name_of(shown[point.signal]) not in (point.type, "Null") and point.type
        ]
        return Inspection(points, list(dict.fromkeys(findings)))

    async def prepare(self, settings: Mapping[str, float]) -> None:
        self._prepared = None
        async with self._in_time():
            # Unstaged settings take effect as they land, so their nodes are looked at afresh every time.
            self._doubted |= not self._layout.commit
            nodes = await self._reconnecting(self._answering)
            if nodes.problems:
                raise LinkError(_summary(nodes.problems))
            self._check_rounding(settings)
            if self._layout.commit:
                await self._stage(nodes, settings)
            self._prepared = nodes

    async def activate(self, settings: Mapping[str, float]) -> None:
        # No reconnecting here: a device that has restarted since `prepare` would commit whatever it booted with.
        nodes, self._prepared = self._prepared, None
        if nodes is None:
            raise LinkError("no settings are prepared")
        async with self._in_time():
            await self._write(nodes, {"commit": self._sequence} if self._layout.commit else settings)

    async def read_settings(self) -> dict[str, float]:
        return await self._reading(self._in_force)

    async def heartbeat(self) -> None:
        if not self._layout.heartbeat:
            return
        # Nor here: the settings that it would prolong were read over this session.
        if self._nodes is None:
            raise LinkError("not connected")
        if "heartbeat" not in self._nodes.types:
            raise LinkError(_summary(self._nodes.problems))
        self._beat = self._beat % LAST_SEQUENCE + 1
        async with self._in_time():
            await self._write(self._nodes, {"heartbeat": self._beat})

    async def close(self) -> None:
        await self._session.close()

    @asynccontextmanager
    async def _in_time(self) -> AsyncIterator[None]:
        try:
            async with answer_within(self._device.timeout_s):
                yield
        except TimeoutError:
            raise LinkError(f"no answer within {self._device.timeout_s:g} s{self._session.hint}") from None
        except LinkError:
            self._doubted = True
            raise

    async def _reading(self, step: Callable[[Nodes], Awaitable[T]]) -> T:
        async with self._in_time():
            return await self._reconnecting(step)

    async def _reconnecting(self, step: Callable[[Nodes], Awaitable[T]]) -> T:
        try:
            return await step(await self._discovered())
        except SessionLostError:
            # The loss of a session shows only when it is next used, and a read is safe to repeat.
            return await step(await self._discovered())

    async def _discovered(self) -> Nodes:
        connection = await self._session.connection()
        if self._nodes is None or self._nodes.connection is not connection or self._nodes.problems or self._doubted:
            self._nodes = None
            self._nodes = await discover(connection, self._device.namespace, self._layout)
            self._doubted = False
            self._codecs |= {name: replace(self._codecs[name], type=found) for name, found in self._nodes.types.items()}
        return self._nodes

    async def _everything(self, nodes: Nodes) -> tuple[dict[str, Any], datetime]:
        *values, clock = await nodes.values(list(self._shown_at.values()), _SERVER_CLOCK)
        self._doubted |= any(status_of(value) == "BadNodeIdUnknown" for value in values)
        # Source times are judged by the server's own clock, which on a bench is often not set.
        now = _time(raw_of(clock)) if is_good(clock) else None
        return dict(zip(self._shown_at, values, strict=True)), now or datetime.now(UTC)

    async def _in_force(self, nodes: Nodes) -> dict[str, float]:
        return await self._numbers(nodes, {point.signal: point.shown_at for point in self._layout.settings})

    async def _answering(self, nodes: Nodes) -> Nodes:
        if not nodes.problems:
            await self._in_force(nodes)
        return nodes

    async def _numbers(self, nodes: Nodes, places: Mapping[str, str]) -> dict[str, float]:
        shown = dict(zip(places, await nodes.values(list(places.values())) if places else [], strict=True))
        numbers = {name: self._decode(name, value) for name, value in shown.items()}
        if unusable := [_unusable(name, places[name], shown[name]) for name in places if math.isnan(numbers[name])]:
            raise LinkError(_summary(unusable))
        return numbers

    def _check_rounding(self, settings: Mapping[str, float]) -> None:
        """The gate verified these very numbers, but the nodes' types may have been learnt since."""
        try:
            wrong = mismatch(settings, {name: self._codecs[name].stored(value) for name, value in settings.items()})
        except EncodingError as error:
            raise LinkError(str(error)) from None
        if wrong:
            raise LinkError(f"its nodes round otherwise than was assumed: as stored, {wrong}")

    async def _stage(self, nodes: Nodes, settings: Mapping[str, float]) -> None:
        self._sequence = self._sequence % LAST_SEQUENCE + 1
        # The guard goes first, so that the last commit's number is gone before any setting changes.
        staged = {**({"guard": float(self._sequence)} if self._layout.guard else {}), **settings}
        await self._write(nodes, staged)
        if wrong := mismatch(staged, await self._numbers(nodes, {name: self._written[name] for name in staged})):
            raise LinkError(f"staging was acknowledged, but {wrong}")

    async def _write(self, nodes: Nodes, values: Mapping[str, float]) -> None:
        variants = [
            (
                node_id(self._written[name], nodes.namespace),
                ua.Variant(self._codecs[name].encode(value), ua.VariantType[nodes.types[name]]),
            )
            for name, value in values.items()
        ]
        self._permit()
        statuses = zip(values, await nodes.connection.write(variants), strict=True)
        if refused := [f'"{name}" at {self._written[name]}: {s.name}' for name, s in statuses if not s.is_good()]:
            raise LinkError(f"the server refused {_summary(refused)}")

    def _decode(self, name: str, value: Any) -> float:
        return self._codecs[name].decode(raw_of(value)) if is_good(value) else math.nan

    def _poll(self, shown: Mapping[str, Any], now: datetime) -> Poll:
        values = {signal: self._decode(signal, value) for signal, value in shown.items()}
        ages = {s: (now - time).total_seconds() for s, value in shown.items() if (time := _time(value.SourceTimestamp))}
        limit = self._device.max_age_s
        stale = frozenset(
            signal
            for signal in values
            # States and settings rightly stay as they are for days, and many servers stamp only changes.
            if limit and not is_setting(signal) and quantity_of(signal) not in STATES
            if not -max(limit, _CLOCK_TICK_S) <= ages.get(signal, math.inf) <= limit
        )
        poll = Poll(values, None, {signal: max(age, 0.0) for signal, age in ages.items()}, stale)
        return replace(poll, fault=_summary([*self._faults(shown, poll), *self._unwritable()]) or None)

    def _faults(self, shown: Mapping[str, Any], poll: Poll) -> Iterator[str]:
        for signal, node in self._shown_at.items():
            if math.isnan(poll.values[signal]):
                yield _unusable(signal, node, shown[signal])
            elif signal in poll.stale:
                age = poll.ages.get(signal)
                what = "no source time" if age is None else f"{age:.3g} s old" if age else "stamped in the future"
                yield f'"{signal}" at {node}: {what} (check its source, or max_age_s)'

    def _unwritable(self) -> list[str]:
        return self._nodes.problems if self._nodes else []


def _time(stamp: object) -> datetime | None:
    """OPC UA writes "no time" as the start of 1601."""
    return stamp.replace(tzinfo=UTC) if isinstance(stamp, datetime) and stamp.year > 1601 else None


def _described(value: Any) -> str:
    return f"{type_name_of(value)} {raw_of(value)!r:.40}, {status_of(value)}"


def _unusable(name: str, node: str, value: Any) -> str:
    if is_good(value):
        return f'"{name}" at {node}: {type_name_of(value)} {raw_of(value)!r:.40} is no usable number'
    way_out = " (check the node id and namespace)" if status_of(value) == "BadNodeIdUnknown" else ""
    return f'"{name}" at {node}: {status_of(value)}{way_out}'


def _summary(problems: Sequence[str]) -> str:
    distinct = list(dict.fromkeys(problems))
    more = [f"and {len(distinct) - _FAULTS_SHOWN} more"] if len(distinct) > _FAULTS_SHOWN else []
    return "; ".join([*distinct[:_FAULTS_SHOWN], *more])
