"""A small site on loopback, behind a relay that can misbehave."""

import asyncio
import functools
import struct
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

from gridkeel_drivers.base import on_loopback
from gridkeel_drivers.fleet import Fleet
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_drivers.signals import Element, Role
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.modbus.server import ModbusServer

DG = Element("dg1", Role.FORMING, 400.0, droop_is_decision=True)
PV = Element("pv.roof", Role.FOLLOWING, 400.0)
GRID = Element("grid", Role.CONNECTION, 400.0)
LOAD = Element("hall", Role.LOAD, 400.0)
ELEMENTS = [DG, PV, GRID, LOAD]

# All are exact as float32.
MEASURED = {
    **{"dg1.p_kw": 36.25, "dg1.q_kvar": -2.5, "dg1.v_pu": 1.0, "dg1.frequency_hz": 50.125, "dg1.running": 1.0},
    **{"pv.roof.p_kw": 8.0, "pv.roof.q_kvar": 0.5, "pv.roof.v_pu": 0.75, "pv.roof.frequency_hz": 50.125},
    **{"pv.roof.running": 0.0, "grid.p_kw": -1.0, "grid.q_kvar": 3.0, "grid.v_pu": 1.0, "grid.frequency_hz": 50.0},
    **{"hall.p_kw": 43.0, "hall.q_kvar": 1.0, "hall.v_pu": 0.875, "grid.closed": 1.0},
}
OLD = {
    **{"dg1.p_set_kw": 30.0, "dg1.q_set_kvar": 1.0, "dg1.v_set_pu": 1.0, "dg1.hz_per_kw": 0.015625},
    **{"dg1.v_per_kvar": 0.25, "pv.roof.p_set_kw": 8.0, "pv.roof.q_set_kvar": 0.5},
    **{"dg1.fallback_p_kw": 2.0, "dg1.fallback_q_kvar": 4.0, "dg1.fallback_v_pu": 0.5, "dg1.valid_s": 10.0},
    **{"pv.roof.fallback_p_kw": 2.0, "pv.roof.fallback_q_kvar": 4.0, "pv.roof.valid_s": 10.0},
}
NEW = {signal: value * 1.5 for signal, value in OLD.items()}


def point(signal, register, address, **fields):
    return {"signal": signal, "register": register, "address": address, **fields}


def plain_inverter(**fields):
    """A device for PV in the style of a vendor's: scaled integers, and no commit register."""
    points = [
        point("pv.roof.p_kw", "input", 0, type="int32", unit="W", scale=-1),
        point("pv.roof.v_pu", "input", 2, type="uint16", unit="V", scale=0.1),
        point("pv.roof.frequency_hz", "input", 9, type="uint16", scale=0.01),
        point("pv.roof.running", "discrete", 3, type="bool"),
        point("pv.roof.p_set_kw", "holding", 100, unit="W"),
        point("pv.roof.q_set_kvar", "holding", 102, type="int16", unit="var", scale=10),
    ]
    return ModbusDevice.model_validate({"name": "pv.roof", "points": points, **fields})


class Request(NamedTuple):
    unit: int
    function: int
    address: int
    count: int
    data: bytes

    @property
    def is_commit(self):
        return (self.function, self.address) == (16, 20)

    @property
    def is_staging(self):
        return (self.function, self.address) == (16, 0)

    def acknowledgement(self):
        return struct.pack(">BHH", self.function, self.address, self.count)

    def exception(self, code):
        return bytes([self.function | 0x80, code])


class Relay:
    """Passes requests to a server through `fault(request, forward)`, whose result is the reply, or None for silence."""

    def __init__(self, server_port):
        self.server_port = server_port
        self.requests = []
        self.connections = []
        self.handlers = []
        self.heal()

    def heal(self):
        self.fault = lambda request, forward: forward()

    def when(self, applies, reply):
        async def fault(request, forward):
            return reply(request) if applies(request) else await forward()

        self.fault = fault

    async def serve(self, reader, writer):
        self.connections.append(writer)
        self.handlers.append(asyncio.current_task())
        back_reader, back_writer = await asyncio.open_connection("127.0.0.1", self.server_port)
        with suppress(asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            while True:
                header, body = await _frame(reader)

                async def forward(frame=header + body):
                    back_writer.write(frame)
                    return (await _frame(back_reader))[1]

                request = Request(header[6], *struct.unpack(">BHH", body[:5]), body[6:])
                self.requests.append(request)
                if reply := await self.fault(request, forward):
                    writer.write(header[:4] + struct.pack(">HB", len(reply) + 1, request.unit) + reply)
        writer.close()
        back_writer.close()


async def _frame(reader):
    header = await reader.readexactly(7)
    return header, await reader.readexactly(int.from_bytes(header[4:6]) - 1)


class Bench(NamedTuple):
    fleet: Fleet
    server: ModbusServer
    relay: Relay
    applied: list


@asynccontextmanager
async def bench(devices=None, elements=ELEMENTS, timeout_s=5.0, fleet_sees=None, on_heartbeat=print, **fleet_options):
    """`fleet_sees` gives the fleet another map than the one served."""
    devices = devices or default_devices(elements)
    applied = []
    server = ModbusServer(on_loopback(devices, 0), elements, PlantSide(applied.append, on_heartbeat))
    server.publish(MEASURED | OLD)
    relay = Relay(*await server.start())
    front = await asyncio.start_server(relay.serve, "127.0.0.1", 0)
    seen = on_loopback(fleet_sees or devices, front.sockets[0].getsockname()[1])
    fleet = Fleet([device.model_copy(update={"timeout_s": timeout_s}) for device in seen], elements, **fleet_options)
    try:
        yield Bench(fleet, server, relay, applied)
    finally:
        await fleet.close()
        front.close()
        for handler in relay.handlers:
            handler.cancel()
        await asyncio.gather(*relay.handlers, return_exceptions=True)
        await server.stop()


def values(snapshot):
    return {signal: reading.value for signal, reading in snapshot.readings.items()}


def in_loop(test):
    """Run an async test in a loop of its own."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        asyncio.run(test(*args, **kwargs))

    return run
