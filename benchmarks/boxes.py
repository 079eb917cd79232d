"""The control cycle of `four-bus` while 200 boxes poll the same process at 10 Hz. The baseline is no boxes at all.

The boxes run in one other process and the plant in a third, so on two cores they compete with the solver too.
"""

import asyncio
import json
import os
import socket
import struct
import sys
import tempfile
import time
from contextlib import AsyncExitStack
from pathlib import Path

import numpy as np
from fastapi import FastAPI

from benchmarks.report import heading, table
from gridkeel.numerics.threads import one_blas_thread
from gridkeel_drivers.fleet import Fleet
from gridkeel_drivers.polled.codec import Frames, Registers
from gridkeel_drivers.polled.config import PolledDevice
from gridkeel_drivers.polled.messages import Order, Report
from gridkeel_drivers.polled.rest import token_of
from gridkeel_drivers.signals import Element, Role, owners
from gridkeel_drivers.wiring import load_wiring
from gridkeel_service.api.boxes import box_routes
from gridkeel_service.api.server import listen, serve_app
from gridkeel_service.service import open_service
from gridkeel_service.system import processes

BOXES, POLL_S, CYCLES, PERIOD_S = 200, 0.1, 40, 0.2
ELEMENTS = [Element(f"dg{k}", Role.FORMING, 400) for k in range(BOXES)]


def devices(protocol: str, port: int) -> list[PolledDevice]:
    def table_of(k: int) -> dict[str, object]:
        keys = {"port": port, "unit_id": k + 1, "allow": ["127.0.0.1"]}
        own = {"token_env": f"BOX_TOKEN_{k}"} if protocol == "polled-rest" else keys
        return {"name": f"box{k}", "protocol": protocol, "elements": [f"dg{k}"], **own}

    return [PolledDevice.model_validate(table_of(k)) for k in range(BOXES)]


async def poll_forever(device: PolledDevice, number: int, port: int) -> None:
    """On bare sockets, because a client library would take more of the machine than the service does."""
    layout, loop, udp = device.layout(owners(ELEMENTS)), asyncio.get_running_loop(), device.protocol == "polled-udp"
    frames, registers, values = Frames(layout, number), Registers(layout), (1.25,) * len(layout.reported)
    order, due = Order(0, 0, 0, 0, 0, 0, None), time.monotonic() + POLL_S * number / BOXES
    link = socket.socket(type=socket.SOCK_DGRAM if udp else socket.SOCK_STREAM)
    link.setblocking(False)
    await loop.sock_connect(link, ("127.0.0.1", port))

    async def ask(request: bytes, ending: bytes = b"") -> bytes:
        link.send(request)
        reply = await loop.sock_recv(link, 9999)
        while not reply.endswith(ending):
            reply += await loop.sock_recv(link, 9999)
        return reply

    while True:
        await asyncio.sleep(due - time.monotonic())
        due, report = max(due + POLL_S, time.monotonic()), Report(order.session, order.ticket, 0, False, values)
        if udp:
            order = frames.order(await ask(frames.of_report(1, report)))[1]
        elif device.protocol == "polled-modbus":
            sent, wanted = registers.report_count, registers.order_count
            words = registers.of_report(report)
            await ask(struct.pack(f">HHHBBHHB{sent}H", 1, 0, 7 + 2 * sent, number, 16, 0, sent, 2 * sent, *words))
            reply = await ask(struct.pack(">HHHBBHH", 1, 0, 6, number, 4, 0, wanted))
            order = registers.order(struct.unpack(f">{wanted}H", reply[9:]))
        else:
            body = json.dumps(
                {"session": order.session, "ticket": order.ticket, "values": dict.fromkeys(layout.reported, 1.25)}
            )
            head = f"POST /api/v1/boxes/{device.name}/report HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n"
            reply = await ask(f"{head}Authorization: Bearer {token_of(device)}\r\n\r\n{body}".encode(), b"}")
            answer = json.loads(reply.partition(b"\r\n\r\n")[2])
            order = Order(answer["session"], answer["ticket"], 0, 0, 0, 0, None)


async def run_boxes(protocol: str, port: int) -> None:
    await asyncio.gather(*(poll_forever(device, k, port) for k, device in enumerate(devices(protocol, port), start=1)))


async def row(protocol: str | None) -> list[str]:
    async with AsyncExitStack() as stack:
        plant = await processes.spawn("gridkeel_service", "plant", "four-bus", "--port=0", "--json")
        stack.push_async_callback(processes.end, plant)
        assert plant.stdout
        wiring = load_wiring("four-bus").on_loopback(json.loads(await plant.stdout.readline())["port"])
        database = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "history.sqlite"
        service = await stack.enter_async_context(open_service(wiring, database, mode="automatic"))
        service.runtime.lower_bounds, fleet = None, None
        await service.loop.step()
        if protocol:
            listener = stack.enter_context(listen("127.0.0.1", 0))
            port = listener.getsockname()[1] if protocol == "polled-rest" else (wiring.first_port or 0) + 3
            fleet, app = Fleet(devices(protocol, port), ELEMENTS), FastAPI()
            app.include_router(box_routes(lambda: fleet.links))
            await stack.enter_async_context(serve_app(app, listener))
            stack.push_async_callback(fleet.close)
            await fleet.start()
            boxes = await asyncio.create_subprocess_exec(sys.executable, "-m", __spec__.name, protocol, str(port))
            stack.push_async_callback(processes.end, boxes)
        await asyncio.sleep(5)
        times, started, cpu = [], time.monotonic(), time.process_time()
        for _ in range(CYCLES):
            times.append(1e3 * (await service.loop.step()).seconds)
            await asyncio.sleep(PERIOD_S)
        load = (time.process_time() - cpu) / (time.monotonic() - started)
        heard = BOXES - len((await fleet.read()).faults) if fleet else 0
    return [protocol or "none", f"{heard}", f"{np.median(times):.0f}", f"{max(times):.0f}", f"{load:.0%}"]


if __name__ == "__main__":
    os.environ |= {f"BOX_TOKEN_{k}": f"only-for-this-benchmark-{k}" for k in range(BOXES)}
    if sys.argv[1:]:
        asyncio.run(run_boxes(sys.argv[1], int(sys.argv[2])))
    else:
        heading("Cycle time in ms with 200 boxes polling at 10 Hz")
        rows = (asyncio.run(row(protocol)) for protocol in (None, "polled-udp", "polled-modbus", "polled-rest"))
        with one_blas_thread():  # as under `gridkeel serve`
            table(["Boxes", "Reporting", "Cycle, median", "Cycle, worst", "Service's share of a core"], rows)
