"""A device's chain of models: found, then read and written by model."""

from collections.abc import Iterable

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.modbus.batching import MAX_READ, plan_writes
from gridkeel_drivers.modbus.pointmap import ADDRESSES, Span
from gridkeel_drivers.modbus.transport.channel import ConnectionLostError
from gridkeel_drivers.modbus.transport.connection import Connection
from gridkeel_drivers.modbus.transport.pdu import BadReplyError
from gridkeel_drivers.sunspec.codec import Block
from gridkeel_drivers.sunspec.models import BASES, END, MARKER

MAX_MODELS = 64


class MissingModelError(BadReplyError):
    """The chain does not hold the model."""


class _MovedError(LinkError):
    """A model is no longer where it was found."""


class Chain:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._bases = list(BASES)
        self._ever_found = False
        self.models: dict[int, Span] | None = None  # the first of each kind; None until found on this connection

    def close(self) -> None:
        """Drop the connection, and forget where the models were."""
        self.models = None
        self._connection.abort()

    async def read(self, model: int) -> Block:
        """One model's present registers. It connects and walks the chain if need be. Raises LinkError."""
        if self._connection.is_open and self.models is not None:
            try:
                return await self.reread(model)
            except (ConnectionLostError, _MovedError):
                pass  # A restarted device resets the old connection on first use, and a read is safe to repeat.
        self.models = None
        if not self._connection.is_open:
            await self._connection.open()
        self.models = await self._walk(await self._find_base())
        return await self.reread(model)

    async def reread(self, model: int) -> Block:
        """One request, so that values and scale factors belong together. It never reconnects."""
        if self.models is None:
            raise ConnectionLostError(f"reading model {model}: the connection was lost")
        if model not in self.models:
            listed = ", ".join(map(str, self.models)) or "none"
            raise MissingModelError(
                f"it has no model {model}, only {listed}"
                " (switch it to the IEEE 1547 models, or map its registers with modbus-tcp)"
            )
        span = self.models[model]
        try:
            registers = await self._fetch(span.start, min(len(span.addresses), MAX_READ))
        except LinkError:
            # Behind a gateway a device can restart, with another chain, while the connection lives on.
            self.models = None
            raise
        if registers[:2] != [model, len(span.addresses) - 2]:
            self.models = None
            raise _MovedError(f"model {model} is no longer at {span}")
        return Block(model, span.start, registers)

    def doubt(self) -> None:
        """Walk the chain again at the next read."""
        self.models = None

    async def write(self, block: Block, offset: int, registers: list[int]) -> None:
        """Write `registers` in one request, from `offset` registers after the model's ID. Raises LinkError."""
        start = block.address + offset
        await self._connection.write(Span("holding", start, start + len(registers)), registers)

    async def write_points(self, block: Block, names: Iterable[str]) -> None:
        """Send these points as `block` holds them, and no register besides."""
        points = (block.points[name] for name in names)
        for run in plan_writes(Span("holding", point.offset, point.stop) for point in points):
            await self.write(block, run.start, block.registers[run.start : run.stop])

    async def _fetch(self, address: int, count: int) -> list[int]:
        return await self._connection.read(Span("holding", address, address + count))

    async def _find_base(self) -> int:
        for base in list(self._bases):
            try:
                found = await self._fetch(base, len(MARKER)) == MARKER
            except BadReplyError:
                continue
            except LinkError:
                # Some devices ignore a request for an address that they lack. Trying the next base only at the next
                # read keeps the cost of a silent device to one timeout.
                if not self._ever_found:
                    self._bases.remove(base)
                    self._bases.append(base)
                raise
            if found:
                self._ever_found = True
                self._bases.remove(base)
                self._bases.insert(0, base)
                return base
        raise LinkError(
            'no "SunS" marker at holding 40000, 0 or 50000 (check unit_id, and that SunSpec is switched on)'
        )

    async def _walk(self, base: int) -> dict[int, Span]:
        models: dict[int, Span] = {}
        address = base + len(MARKER)
        for _ in range(MAX_MODELS + 1):
            if address + 2 > ADDRESSES:
                raise LinkError(f"its model chain from holding {base} runs past the last address (ask its vendor)")
            try:
                model, length = await self._fetch(address, 2)
            except BadReplyError:
                if not models:
                    raise
                return models  # Some devices have no end marker, or no length after it.
            if model in (END, 0):
                return models
            models.setdefault(model, Span("holding", address, address + 2 + length))
            address += 2 + length
        raise LinkError(f"its model chain from holding {base} does not end within {MAX_MODELS} models (ask its vendor)")
