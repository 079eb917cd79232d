"""Modbus RTU over two pseudo-terminals, joined by a cable that can misbehave."""

import asyncio
import os
import re
from contextlib import asynccontextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.fleet import Fleet
from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_drivers.modbus.transport.serial_port import FrameFinder
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.modbus.server import ModbusServer
from tests.drivers.bench import DG, ELEMENTS, MEASURED, NEW, OLD, PV, in_loop, values

tty = pytest.importorskip("tty", reason="Windows has no pseudo-terminals")
SHORT_S = 0.3


def on_line(port, elements=ELEMENTS, **fields):
    # Pseudo-terminals have no parity.
    line = {"protocol": "modbus-rtu", "serial_port": port, "baud_rate": 115200, "parity": "none", "timeout_s": 5.0}
    return [device.model_copy(update=line | fields) for device in default_devices(elements)]


class Cable:
    """`to_plant` and `to_master` may change, hold back or drop what passes."""

    def __init__(self):
        self.ends = [os.openpty(), os.openpty()]
        for _, terminal in self.ends:
            tty.setraw(terminal)
        self.master_port, self.plant_port = (os.ttyname(terminal) for _, terminal in self.ends)
        self.to_plant = self.to_master = bytes
        (near, _), (far, _) = self.ends
        loop = asyncio.get_running_loop()
        loop.add_reader(near, lambda: os.write(far, self.to_plant(os.read(near, 999))))
        loop.add_reader(far, lambda: os.write(near, self.to_master(os.read(far, 999))))

    def cut(self):
        while self.ends:
            inner, terminal = self.ends.pop()
            asyncio.get_running_loop().remove_reader(inner)
            os.close(inner)
            os.close(terminal)


@asynccontextmanager
async def line(elements=ELEMENTS, **fields):
    cable = Cable()
    devices = on_line(cable.master_port, elements, **fields)
    server = ModbusServer(devices, elements, PlantSide(print, serial=cable.plant_port))
    server.publish(MEASURED | OLD)
    fleet = Fleet(devices, elements)
    try:
        assert await server.start() == []
        yield fleet, server, cable
    finally:
        await fleet.close()
        await server.stop()
        cable.cut()


@in_loop
async def test_four_units_share_a_line():
    async with line() as (fleet, _, _):
        assert values(await fleet.read()) == MEASURED | OLD
        assert (await fleet.write(NEW, before=OLD)).confirmed
        assert await fleet.heartbeat(["dg1", "pv.roof"]) == {}
        assert values(await fleet.read()) == MEASURED | NEW


@in_loop
async def test_mbpoll_reads_and_writes_the_plant(program):
    async with line() as (_, _, cable):

        async def poll(options, *written):
            arguments = [*f"-m rtu -b 115200 -P none -o 5 -0 -1 {options}".split(), cable.master_port, "--", *written]
            pipe = asyncio.subprocess.PIPE
            process = await asyncio.create_subprocess_exec(program("mbpoll"), *arguments, stdout=pipe, stderr=pipe)
            output, error = await process.communicate()
            return error.decode() or re.findall(r"^\[\d+\]:\s+(\S+)", output.decode(), re.MULTILINE)

        assert await poll("-a 4 -t 3:float -B -r 0 -c 3") == ["43", "1", "0.875"]
        assert await poll("-a 2 -t 4:float -B -r 0", "-2.5") == []
        assert await poll("-a 2 -t 4 -r 20", "1") == []
        assert await poll("-a 2 -t 3:float -B -r 20") == ["-2.5"]
        assert "Illegal data address" in await poll("-a 1 -t 3 -r 42")
        assert "timed out" in await poll("-a 9 -t 3 -r 0 -o 0.1")


@in_loop
async def test_a_silent_unit_costs_one_request_a_poll_and_is_back_at_the_next():
    async with line(timeout_s=SHORT_S) as (fleet, _, cable):
        dropped = []
        cable.to_plant = lambda data: dropped.append(data) or b"" if data[0] == 2 else data
        for _ in range(3):
            assert (await fleet.read()).faults.keys() == {"pv.roof"}
        cable.to_plant = bytes
        assert values(await fleet.read()) == MEASURED | OLD
        assert (await fleet.write(NEW)).confirmed
    assert len(dropped) == 3


@pytest.mark.parametrize("polls_missed", [1, 3])
@pytest.mark.parametrize("elements", [[DG], [PV, DG]])
@in_loop
async def test_a_late_reply_is_never_taken_for_the_next(elements, polls_missed):
    """From the fault on, each of the unit's replies arrives only after a further request, and looks like its answer."""
    async with line(elements, timeout_s=SHORT_S) as (fleet, server, cable):
        held = []

        def lag(data):
            if data[0] != len(elements):
                return data
            held.append(data)
            return held.pop(0) if len(held) > 1 else b""

        cable.to_master = lag
        for missed in range(polls_missed):
            server.publish({"dg1.p_kw": float(missed)})
            assert values(await fleet.read())["dg1.p_kw"] is None
        server.publish({"dg1.p_kw": 99.0})
        cable.to_master = lambda data: (held.pop() if held and data[0] == len(elements) else b"") + data
        assert values(await fleet.read())["dg1.p_kw"] == 99.0


@in_loop
async def test_noise_is_passed_over_and_a_damaged_reply_is_not_used():
    async with line([DG], timeout_s=SHORT_S) as (fleet, _, cable):
        cable.to_plant = cable.to_master = lambda data: b"\x00\x01\x04\xfa" + data + b"\xff"
        assert (await fleet.read()).faults == {}
        cable.to_master = lambda data: data[:4] + bytes([data[4] ^ 1]) + data[5:]
        assert "no answer" in (await fleet.read()).faults["dg1"]
        cable.to_master = bytes
        assert (await fleet.read()).faults == {}


@in_loop
async def test_an_adapter_that_is_unplugged_and_plugged_back_in(tmp_path):
    name = tmp_path / "adapter"
    fleet = Fleet(on_line(str(name)), ELEMENTS)
    for _ in range(2):
        assert "there is no such port" in (await fleet.read()).faults["hall"]
        async with line() as (_, _, cable):
            name.symlink_to(cable.master_port)
            assert (await fleet.read()).faults == {}
        name.unlink()
    await fleet.close()


@in_loop
async def test_a_port_in_use_is_named():
    async with line([DG]) as (_, _, cable):
        second = ModbusServer(on_line("COM3", [DG]), [DG], PlantSide(print, serial=cable.plant_port))
        with pytest.raises(OSError, match=f"{cable.plant_port}: another program has it open"):
            await second.start()
    with pytest.raises(ValueError, match="name the plant's end"):
        await ModbusServer(on_line("COM3"), ELEMENTS, PlantSide(print)).start()


def test_units_on_one_line_must_agree_about_it():
    with pytest.raises(DriverError, match="same baud_rate"):
        Fleet([*on_line("COM3")[:3], on_line("COM3", baud_rate=9600)[3]], ELEMENTS)


@given(st.binary(max_size=300), st.integers(1, 20), st.booleans())
def test_a_frame_is_found_after_any_noise_in_pieces_of_any_size(noise, size, requests):
    frame = bytes.fromhex("01 03 0000 000A C5CD" if requests else "01 83 02 C0F1")
    finder, data = FrameFinder(requests), noise + frame
    found = [each for at in range(0, len(data), size) for each in finder.feed(data[at : at + size])]
    assert found[-1] == (1, frame[1:-2])
