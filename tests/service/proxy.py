"""A loopback proxy for Modbus TCP that misbehaves towards chosen unit ids."""

import asyncio
from contextlib import asynccontextmanager, suppress
from dataclasses import replace

TIMEOUT_S = 0.2
COMMIT = bytes([16, 0, 20])


async def _frame(reader):
    header = await reader.readexactly(6)
    return header + await reader.readexactly(int.from_bytes(header[4:], "big"))


class Proxy:
    """`faults` maps a unit id to a kind. With `from_commit`, a fault begins only at that unit's next commit."""

    def __init__(self, port):
        self._port, self._tasks = port, set()
        self.faults, self.from_commit = {}, set()

    async def serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        from_plant, to_plant = await asyncio.open_connection("127.0.0.1", self._port)
        with suppress(OSError, EOFError, asyncio.CancelledError):
            while await self._pass(await _frame(reader), writer, from_plant, to_plant):
                pass
        writer.close()
        to_plant.close()
        self._tasks.discard(asyncio.current_task())

    async def _pass(self, request, writer, from_plant, to_plant):
        unit = request[6]
        if request[7:10] == COMMIT:
            self.from_commit.discard(unit)
        kind = None if unit in self.from_commit else self.faults.get(unit)
        if kind == "cut":
            return False
        if kind == "drop":
            return True
        if kind == "ignore" and request[7:10] == COMMIT:
            writer.write(request[:4] + b"\x00\x06" + request[6:12])
            return True
        if kind == "delay":  # it still arrives, after the service has given up on it
            await asyncio.sleep(1.5 * TIMEOUT_S)
        to_plant.write(request)
        reply = await _frame(from_plant)
        if kind != "drop reply":
            writer.write(reply[:-3] if kind == "truncate" else reply)
        return True

    async def close(self):
        for task in list(self._tasks):
            task.cancel()
            await asyncio.wait([task])


@asynccontextmanager
async def through_proxy(bench):
    bench.proxy = Proxy(bench.port)
    server = await asyncio.start_server(bench.proxy.serve, "127.0.0.1", 0)
    change = {"port": server.sockets[0].getsockname()[1], "timeout_s": TIMEOUT_S}
    try:
        yield replace(bench.wiring, devices=[device.model_copy(update=change) for device in bench.wiring.devices])
    finally:
        server.close()
        await bench.proxy.close()
