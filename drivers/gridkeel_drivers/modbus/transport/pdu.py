"""The requests that gridkeel sends, and what a right reply to each looks like."""

import struct
from collections.abc import Sequence

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.modbus.pointmap import BIT_TABLES, Span, Table

ERROR_FLAG = 0x80
READ_FUNCTIONS: dict[Table, int] = {"holding": 3, "input": 4, "discrete": 2, "coil": 1}
_WRITE_FUNCTION = 16
_EXCEPTIONS = {
    1: "function not supported",
    2: "illegal address",
    3: "illegal value",
    4: "device failure",
    5: "still working",
    6: "device busy",
    10: "no path through the gateway",
    11: "no answer from this unit id",
}
_GATEWAY_EXCEPTIONS = (10, 11)


class BadReplyError(LinkError):
    """The device is there, but refused this request or answered it wrongly."""


def read_request(span: Span) -> bytes:
    """The request that reads `span`, from the function code on."""
    return struct.pack(">BHH", READ_FUNCTIONS[span.table], span.start, len(span.addresses))


def write_request(start: int, registers: Sequence[int]) -> bytes:
    """The function 16 request that writes holding registers from address `start`, from the function code on."""
    count = len(registers)
    return struct.pack(f">BHHB{count}H", _WRITE_FUNCTION, start, count, 2 * count, *registers)


def is_write(request: bytes) -> bool:
    """Whether a request of ours changes the device, and so needs the permit."""
    return request[0] == _WRITE_FUNCTION


def check_reply(request: bytes, reply: bytes) -> None:
    """Raise BadReplyError if `reply` refuses `request` or does not fit it, or LinkError if a gateway gave up."""
    if len(reply) == 2 and reply[0] == request[0] | ERROR_FLAG:
        code = reply[1]
        # A gateway has waited for a silent unit, and would wait as long again for each further request.
        kind = LinkError if code in _GATEWAY_EXCEPTIONS else BadReplyError
        raise kind(f"refused with exception {code} ({_EXCEPTIONS.get(code, 'not a standard code')})")
    whole = reply == request[:5] if is_write(request) else len(reply) >= 2 and reply[1] == len(reply) - 2
    if reply[0] != request[0] or not whole:
        raise BadReplyError("the reply does not fit the request")


def values_in(reply: bytes, span: Span) -> list[int]:
    """The registers or bits of a reply that `check_reply` has passed."""
    data, count = reply[2:], len(span.addresses)
    if span.table in BIT_TABLES:
        if len(data) != (count + 7) // 8:
            raise BadReplyError(f"the reply holds {len(data)} bytes for {count} bits")
        return [data[bit // 8] >> bit % 8 & 1 for bit in range(count)]
    if len(data) != 2 * count:
        raise BadReplyError(f"the reply holds {len(data) / 2:g} values, not {count}")
    return list(struct.unpack(f">{count}H", data))
