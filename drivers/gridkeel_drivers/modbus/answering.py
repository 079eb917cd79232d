"""The answering side of Modbus, whatever carries the frames: from a request to the registers and back."""

import logging
import struct
from collections.abc import Sequence
from typing import Any, Protocol, cast

from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException
from pymodbus.pdu import DecodePDU

from gridkeel_drivers.modbus.pointmap import BIT_TABLES, Table
from gridkeel_drivers.modbus.transport.pdu import ERROR_FLAG

logger = logging.getLogger(__name__)

_TABLE_OF_FUNCTION: dict[int, Table] = {
    **dict.fromkeys((1, 5, 15), "coil"),
    2: "discrete",
    **dict.fromkeys((3, 6, 16, 22, 23), "holding"),
    4: "input",
}
_DECODER = DecodePDU(True)


class Unit(Protocol):
    """The registers behind one unit id. Nothing else runs during a request, so none sees half of an update."""

    def read(self, table: Table, addresses: range) -> list[int] | ExcCodes: ...

    def write(self, table: Table, address: int, registers: Sequence[int]) -> ExcCodes | None: ...


async def answer(unit: Unit | None, request: bytes) -> bytes:
    """The reply to a request, both from the function code on. It never raises and never suspends."""
    function = request[0]
    if unit is None:
        return _refusal(function, ExcCodes.GATEWAY_NO_RESPONSE)
    if function not in _TABLE_OF_FUNCTION:
        return _refusal(function, ExcCodes.ILLEGAL_FUNCTION)
    try:
        decoded = _DECODER.decode(request)
    except (ModbusException, ValueError, IndexError, struct.error):
        return _refusal(function, ExcCodes.ILLEGAL_VALUE)
    try:
        reply = await decoded.datastore_update(cast(Any, _Datastore(unit)), 0)
        return bytes([reply.function_code]) + _DECODER.encode(reply)
    except Exception:
        logger.exception("a Modbus request with function %d failed", function)
        return _refusal(function, ExcCodes.DEVICE_FAILURE)


def _refusal(function: int, code: ExcCodes) -> bytes:
    return bytes([function | ERROR_FLAG, code])


class _Datastore:
    """The two calls through which pymodbus's requests reach their data.

    Its own store cannot be written synchronously, and serves unmapped bits that lie near mapped ones.
    """

    def __init__(self, unit: Unit) -> None:
        self._unit = unit

    async def async_getValues(
        self, _unit_id: int, function: int, address: int, count: int = 1
    ) -> list[int] | list[bool] | ExcCodes:
        table = _TABLE_OF_FUNCTION[function]
        values = self._unit.read(table, range(address, address + count))
        return [bool(value) for value in values] if table in BIT_TABLES and isinstance(values, list) else values

    async def async_setValues(self, _unit_id: int, function: int, address: int, values: list[int]) -> ExcCodes | None:
        return self._unit.write(_TABLE_OF_FUNCTION[function], address, values)
