"""Time to read 100 Modbus TCP devices that each take 20 ms to answer. The target is 200 ms.

The devices run in another process. The baseline, from the same run, is pymodbus's client reading them one by one.
"""

import asyncio
import multiprocessing
from collections.abc import Awaitable, Callable
from contextlib import suppress
from multiprocessing.connection import Connection
from statistics import median
from time import perf_counter

from pymodbus.client import AsyncModbusTcpClient

from benchmarks.report import heading, table
from gridkeel_drivers.base import LOOPBACK
from gridkeel_drivers.fleet import Fleet
from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_drivers.modbus.transport.mbap import read_frame
from gridkeel_drivers.signals import Element, Role

ELEMENTS = [Element(f"dg{number}", Role.FORMING, 400.0) for number in range(100)]
ANSWER_S, TIMEOUT_S = 0.02, 0.5
SILENT_UNIT = 200
REPLY = bytes([4, 84]) + bytes(80) + bytes.fromhex("449A 5000")  # the default map's inputs: zeros, then the marker


async def answer_slowly(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with suppress(ConnectionError):
        while request := await read_frame(reader):
            await asyncio.sleep(ANSWER_S)
            if request.unit_id != SILENT_UNIT:
                writer.write(request._replace(body=REPLY).packed())
    writer.close()


def serve(parent: Connection) -> None:
    async def run() -> None:
        server = await asyncio.start_server(answer_slowly, LOOPBACK, 0, backlog=len(ELEMENTS))
        parent.send(server.sockets[0].getsockname()[1])
        await server.serve_forever()

    asyncio.run(run())


async def timed(label: str, read: Callable[[], Awaitable[int]], rounds: int) -> list[object]:
    """`read` gives the number of devices that answered. The first round connects, and is shown apart."""
    times, answered = [], []
    for _ in range(1 + rounds):
        started = perf_counter()
        answered.append(await read())
        times.append(1e3 * (perf_counter() - started))
    return [label, min(answered), *(f"{ms:.0f}" for ms in (times[0], median(times[1:]), max(times[1:])))]


async def by_fleet(label: str, port: int, rounds: int, silent: bool) -> list[object]:
    devices = [device.model_copy(update={"timeout_s": TIMEOUT_S}) for device in default_devices(ELEMENTS, port)]
    if silent:
        devices[0] = devices[0].model_copy(update={"unit_id": SILENT_UNIT})
    fleet = Fleet(devices, ELEMENTS)

    async def read() -> int:
        return len(devices) - len((await fleet.read()).faults)

    try:
        return await timed(label, read, rounds)
    finally:
        await fleet.close()


async def one_by_one(port: int) -> list[object]:
    async with AsyncModbusTcpClient(LOOPBACK, port=port, timeout=TIMEOUT_S, retries=0) as client:

        async def read() -> int:
            units = range(1, len(ELEMENTS) + 1)
            replies = [await client.read_input_registers(0, count=42, device_id=unit) for unit in units]
            return sum(not reply.isError() for reply in replies)

        return await timed("pymodbus, one by one", read, 2)


async def rows(port: int) -> list[list[object]]:
    return [
        await by_fleet("gridkeel", port, 50, silent=False),
        await by_fleet(f"gridkeel, one silent (timeout {1e3 * TIMEOUT_S:.0f})", port, 5, silent=True),
        await one_by_one(port),
    ]


if __name__ == "__main__":
    ours, theirs = multiprocessing.Pipe()
    plant = multiprocessing.Process(target=serve, args=(theirs,), daemon=True)
    plant.start()
    try:
        heading(f"Reading {len(ELEMENTS)} devices that answer in {1e3 * ANSWER_S:.0f} ms, in ms")
        table(["Reader", "Answered", "First", "Median", "Worst"], asyncio.run(rows(ours.recv())))
    finally:
        plant.terminate()
