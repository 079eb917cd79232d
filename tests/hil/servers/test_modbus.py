"""The plant's server as mbpoll, a client built on libmodbus, sees it."""

import asyncio
import math
import re
import socket
from contextlib import asynccontextmanager

import pytest

from gridkeel_drivers.base import on_loopback
from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.modbus.server import ModbusServer
from tests.drivers.bench import DG, ELEMENTS, MEASURED, OLD, PV, in_loop, plain_inverter

DG_SETTINGS = {signal: value for signal, value in OLD.items() if signal.startswith("dg1")}


@pytest.fixture
def serving(program):
    """Start a server, and give a function that runs mbpoll on it and returns the values read, or the error."""
    mbpoll = program("mbpoll")

    @asynccontextmanager
    async def serve(devices, on_settings=print, published=MEASURED | OLD):
        server = ModbusServer(on_loopback(devices, 0), ELEMENTS, PlantSide(on_settings))
        server.publish(published)
        (port,) = await server.start()

        async def poll(options, *written):
            arguments = f"-m tcp -p {port} -o 5 -0 -1 {options} 127.0.0.1 --".split() + [str(each) for each in written]
            pipe = asyncio.subprocess.PIPE
            process = await asyncio.create_subprocess_exec(mbpoll, *arguments, stdout=pipe, stderr=pipe)
            output, error = await process.communicate()
            return error.decode() or re.findall(r"^\[\d+\]:\s+(\S+)", output.decode(), re.MULTILINE)

        try:
            yield server, poll
        finally:
            await server.stop()

    return serve


@in_loop
async def test_the_default_map(serving):
    async with serving(default_devices(ELEMENTS)) as (_, poll):
        assert await poll("-a 1 -t 3:float -B -r 0 -c 21") == [
            *["36.25", "-2.5", "1", "50.125", "1", *["0"] * 5],
            *["30", "1", "1", "0.015625", "0.25", "2", "4", "0.5", "10", "0"],
            "1234.5",
        ]
        assert await poll("-a 4 -t 3:hex -r 40 -c 2") == ["0x449A", "0x5000"]


@pytest.mark.parametrize(("word_order", "flag"), [("big", "-B"), ("little", "")])
@in_loop
async def test_change_one_value_and_commit(serving, word_order, flag):
    applied = []
    devices = [device.model_copy(update={"word_order": word_order}) for device in default_devices([DG])]
    async with serving(devices, applied.append) as (server, poll):
        assert await poll(f"-t 4:float {flag} -r 2", -12.75) == []
        server.publish(OLD)
        assert (applied, await poll(f"-t 3:float {flag} -r 22")) == ([], ["1"])
        assert await poll("-t 4 -r 20", 1) == []
        assert applied == [DG_SETTINGS | {"dg1.q_set_kvar": -12.75}]
        assert await poll(f"-t 3:float {flag} -r 22") == ["-12.75"]


@in_loop
async def test_without_commit_a_write_applies_at_once(serving):
    applied = []
    async with serving([plain_inverter()], applied.append) as (_, poll):
        assert await poll("-t 4 -r 102", 125) == []
        assert applied == [{"pv.roof.p_set_kw": 8.0, "pv.roof.q_set_kvar": 1.25}]
        assert "Illegal data value" in await poll("-t 4 -r 100", 0x7FC0, 0)
        assert await poll("-t 4:float -B -r 100") == ["8000"]
    assert len(applied) == 1


@in_loop
async def test_scaled_integers_bits_and_saturation(serving):
    async with serving([plain_inverter()]) as (server, poll):
        assert await poll("-t 3:hex -r 0 -c 3") == ["0xFFFF", "0xE0C0", "0x0BB8"]  # -8000 W, then 300.0 V
        server.publish({"pv.roof.p_kw": math.inf, "pv.roof.v_pu": 99.0, "pv.roof.running": 1.0})
        assert await poll("-t 3:hex -r 0 -c 3") == ["0x8000", "0x0000", "0xFFFF"]
        assert await poll("-t 1 -r 3") == ["1"]


@in_loop
async def test_nothing_is_shown_or_committed_before_the_plant_has_published(serving):
    applied = []
    async with serving(default_devices([DG]), applied.append, published={}) as (_, poll):
        assert await poll("-t 3:float -B -r 0") == ["nan"]
        assert "Illegal data value" in await poll("-t 4 -r 20", 1)
    assert applied == []


@in_loop
async def test_a_staged_nan_cannot_be_committed(serving):
    applied = []
    async with serving(default_devices([DG]), applied.append) as (_, poll):
        await poll("-t 4 -r 0", 0x7FC0, 0)
        assert "Illegal data value" in await poll("-t 4 -r 20", 1)
    assert applied == []


@pytest.mark.parametrize(("error", "answer"), [(ValueError, "Illegal data value"), (KeyError, "server failure")])
@in_loop
async def test_settings_that_the_plant_refuses_do_not_show(serving, error, answer):
    def refuse(settings):
        raise error

    async with serving(default_devices([DG]), refuse) as (_, poll):
        await poll("-t 4:float -B -r 0", 99)
        assert answer in await poll("-t 4 -r 20", 1)
        assert await poll("-t 3:float -B -r 20") == ["30"]


@in_loop
async def test_unmapped_addresses_and_units(serving):
    async with serving([plain_inverter()]) as (_, poll):
        for request in [["-t 3 -r 0 -c 4"], ["-t 1 -r 2"], ["-t 0 -r 3"], ["-t 0 -r 3", 1], ["-t 4 -r 102", 1, 2]]:
            assert "Illegal data address" in await poll(*request)
        assert "Target device failed to respond" in await poll("-a 2 -t 3 -r 0")


@in_loop
async def test_stop_closes_client_connections():
    server = ModbusServer(default_devices([PV], 0), [PV], PlantSide(print))
    reader, writer = await asyncio.open_connection("127.0.0.1", *await server.start())
    writer.write(bytes.fromhex("0001 0000 0006 01 04 0028 0002"))
    assert await reader.readexactly(13) == bytes.fromhex("0001 0000 0007 01 04 04 449A 5000")
    await server.stop()
    assert await reader.read() == b""
    writer.close()


@in_loop
async def test_a_taken_port_is_named_and_the_server_can_start_once_it_is_free():
    with socket.create_server(("127.0.0.1", 0)) as holder:
        port = holder.getsockname()[1]
        server = ModbusServer(default_devices([DG], 0) + default_devices([PV], port), ELEMENTS, PlantSide(print))
        with pytest.raises(OSError, match=f"127.0.0.1:{port}: the port is in use"):
            await server.start()
    assert (await server.start())[1:] == [port]
    await server.stop()


@in_loop
async def test_two_devices_cannot_share_a_port_and_unit_id():
    server = ModbusServer(default_devices([DG], 0) + default_devices([PV], 0), ELEMENTS, PlantSide(print))
    with pytest.raises(ValueError, match=r'"dg1" and "pv\.roof" are both unit 1'):
        await server.start()
