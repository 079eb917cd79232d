"""The two binary forms: UDP frames and Modbus registers. Every field is a uint32 or a float32.

Outside equipment is built to these layouts: a change needs a new VERSION.
"""

import math
import struct
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.polled.messages import Action, Layout, Order, Report
from gridkeel_drivers.rounding import FLOAT32_MAX

VERSION = 1
ORDER_MAGIC, REPORT_MAGIC = b"GKOR", b"GKRP"

ORDER_FIELDS = ("layout", "session", "ticket", "sequence", "action", "act_ms", "valid_ms")
REPORT_FIELDS = ("layout", "session", "ticket", "ack", "refused")
_ENVELOPE = struct.Struct("<4sIII")  # magic, version, box id, the box's count of its polls
_CRC_BYTES = 4

# A report is the longer message. It has to fit one write of 123 registers, or 1,400 bytes, which no LAN fragments.
MOST_MODBUS_VALUES = 123 // 2 - len(REPORT_FIELDS)
MOST_UDP_VALUES = (1400 - _ENVELOPE.size - _CRC_BYTES) // 4 - len(REPORT_FIELDS)


class FrameError(DriverError):
    """A message is not what its layout says."""


class _Body:
    """The fields and values that both forms share, in either byte order."""

    def __init__(self, layout: Layout, byte_order: str) -> None:
        self._layout = layout
        self.order = struct.Struct(f"{byte_order}{len(ORDER_FIELDS)}I{len(layout.settings)}f")
        self.report = struct.Struct(f"{byte_order}{len(REPORT_FIELDS)}I{len(layout.reported)}f")

    def pack_order(self, order: Order) -> bytes:
        fields = (order.session, order.ticket, order.sequence, order.action, order.act_ms, order.valid_ms)
        return self.order.pack(self._layout.id, *fields, *(order.values or [math.nan] * len(self._layout.settings)))

    def pack_report(self, report: Report) -> bytes:
        fields = (report.session, report.ticket, report.ack, report.refused)
        return self.report.pack(self._layout.id, *fields, *_saturated(report.values))

    def unpack_order(self, data: bytes) -> Order:
        session, ticket, sequence, action, act_ms, valid_ms, *values = self._unpack(self.order, data)
        whole = bool(values) and all(map(math.isfinite, values))
        if action > max(Action) or (action == Action.APPLY and not whole):
            raise FrameError(f"action {action} cannot be carried out")
        return Order(session, ticket, sequence, Action(action), act_ms, valid_ms, tuple(values) if whole else None)

    def unpack_report(self, data: bytes) -> Report:
        session, ticket, ack, refused, *values = self._unpack(self.report, data)
        return Report(session, ticket, ack, bool(refused), tuple(values))

    def _unpack(self, form: struct.Struct, data: bytes) -> tuple[Any, ...]:
        if len(data) != form.size:
            extra = (len(data) - form.size) / 4
            raise FrameError(f"it is {abs(extra):g} values too {'long' if extra > 0 else 'short'} (check `elements`)")
        fields = form.unpack(data)
        if fields[0] != self._layout.id:
            raise FrameError(
                f"its layout is 0x{fields[0]:08X}, not 0x{self._layout.id:08X}"
                " (check the byte and word order, and that the box was built for these `elements`)"
            )
        return fields[1:]


def _saturated(values: Iterable[float]) -> list[float]:
    return [math.copysign(math.inf, value) if abs(value) > FLOAT32_MAX else value for value in values]


class Registers:
    """Modbus: high word first, and high byte first."""

    def __init__(self, layout: Layout) -> None:
        self._body = _Body(layout, ">")
        self.order_count, self.report_count = self._body.order.size // 2, self._body.report.size // 2

    def of_order(self, order: Order) -> list[int]:
        """The input registers that show an order."""
        return list(struct.unpack(f">{self.order_count}H", self._body.pack_order(order)))

    def of_report(self, report: Report) -> list[int]:
        """The holding registers that carry a report."""
        return list(struct.unpack(f">{self.report_count}H", self._body.pack_report(report)))

    def order(self, registers: Sequence[int]) -> Order:
        """The order in the input registers that a box has read. Raises FrameError."""
        return self._body.unpack_order(struct.pack(f">{len(registers)}H", *registers))

    def report(self, registers: Sequence[int]) -> Report:
        """The report in the holding registers that a box has written. Raises FrameError."""
        return self._body.unpack_report(struct.pack(f">{len(registers)}H", *registers))


class Frames:
    """UDP: little-endian. An order repeats the `poll` of the report that it answers."""

    def __init__(self, layout: Layout, box_id: int) -> None:
        self._body, self._box_id = _Body(layout, "<"), box_id
        self.order_bytes = _ENVELOPE.size + self._body.order.size + _CRC_BYTES
        self.report_bytes = _ENVELOPE.size + self._body.report.size + _CRC_BYTES

    def of_order(self, poll: int, order: Order) -> bytes:
        """The datagram that answers the box's poll number `poll` with an order."""
        return self._sealed(ORDER_MAGIC, poll, self._body.pack_order(order))

    def of_report(self, poll: int, report: Report) -> bytes:
        """The datagram that carries a report, as the box's poll number `poll`."""
        return self._sealed(REPORT_MAGIC, poll, self._body.pack_report(report))

    def order(self, frame: bytes) -> tuple[int, Order]:
        """The poll number and the order in a datagram. Raises FrameError."""
        poll, body = self._opened(ORDER_MAGIC, frame)
        return poll, self._body.unpack_order(body)

    def report(self, frame: bytes) -> tuple[int, Report]:
        """The poll number and the report in a datagram. Raises FrameError."""
        poll, body = self._opened(REPORT_MAGIC, frame)
        return poll, self._body.unpack_report(body)

    def _sealed(self, magic: bytes, poll: int, body: bytes) -> bytes:
        frame = _ENVELOPE.pack(magic, VERSION, self._box_id, poll) + body
        return frame + zlib.crc32(frame).to_bytes(_CRC_BYTES, "little")

    def _opened(self, expected: bytes, frame: bytes) -> tuple[int, bytes]:
        if len(frame) < _ENVELOPE.size + _CRC_BYTES:
            raise FrameError(f"{len(frame)} bytes are too few for a frame")
        magic, version, box_id, poll = _ENVELOPE.unpack_from(frame)
        if magic != expected:
            raise FrameError(f'it does not begin with "{expected.decode()}"')
        if zlib.crc32(frame[:-_CRC_BYTES]) != int.from_bytes(frame[-_CRC_BYTES:], "little"):
            raise FrameError("its CRC is wrong (use zlib's CRC-32 of all the bytes before it, low byte first)")
        if version != VERSION:
            raise FrameError(f"its version is {version}, not {VERSION} (export the header again)")
        if box_id != self._box_id:
            raise FrameError(f"it is for box {box_id}, not {self._box_id}")
        return poll, frame[_ENVELOPE.size : -_CRC_BYTES]


def box_id_of(frame: bytes) -> int | None:
    """Whose frame this claims to be. Nothing has been checked yet."""
    return int(_ENVELOPE.unpack_from(frame)[2]) if len(frame) >= _ENVELOPE.size else None
