"""The polled forms message by message: the rules of both ends, bad frames, and clients in C."""

import asyncio
import math
import re
import socket
import struct
import subprocess
import tomllib
import zlib
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from gridkeel_drivers.checks import check_devices
from gridkeel_drivers.errors import DriverError, LinkError
from gridkeel_drivers.fleet import Fleet, Quality
from gridkeel_drivers.polled.codec import FrameError, Frames, Registers
from gridkeel_drivers.polled.config import PolledDevice
from gridkeel_drivers.polled.header import export
from gridkeel_drivers.polled.messages import FOREVER_MS, Action, Order, Report
from gridkeel_drivers.signals import Element, Role, owners
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.polled.boxes import Box
from tests.drivers.polled.test_link import ELEMENTS, PV, PV_ORDER, device, free_port, heard, service

ROOT = Path(__file__).parents[3]
LAYOUT = device("polled-udp", elements=("pv",)).layout(owners(PV))
FRAMES, REGISTERS = Frames(LAYOUT, 1), Registers(LAYOUT)
VALUES = tuple(PV_ORDER.values())
SHOWN = (12.5, 1.0, 1.0, 50.0, 1.0, *VALUES)
GCC_FLAGS = ["-std=c99", "-Wall", "-Wextra", "-Wconversion", "-pedantic", "-Werror"]


def box_link(**keys):
    now = [0.0]
    return Fleet([device("polled-udp", **keys)], PV, monotonic=lambda: now[0]).links["roof"], now


def answer(order, ack=0, values=SHOWN):
    return Report(order.session, order.ticket, ack, False, values)


async def acknowledged(link, call):
    task = asyncio.create_task(call)
    await asyncio.sleep(0)
    order = link.order()
    link.take(answer(order, order.sequence))
    await task
    return order


def test_reports_are_dated_by_their_ticket_and_taken_once():
    async def scenario():
        link, now = box_link()
        first, second, third = link.order(), link.order(), link.order()
        assert not link.take(replace(answer(second), session=second.session ^ 1))
        assert link.take(answer(second))
        assert not link.take(answer(second))
        assert not link.take(answer(first))
        await link.prepare(PV_ORDER)
        now[0] = 1.5
        link.take(answer(third))  # it has only just arrived
        with pytest.raises(LinkError, match="older than 1 s"):
            await link.prepare(PV_ORDER)

    asyncio.run(scenario())


def test_an_orders_life():
    async def scenario():
        link, now = box_link(max_age_s=60.0)
        idle = link.order()
        assert (idle.action, idle.valid_ms, idle.values) == (Action.HOLD, 0, None)
        order = await acknowledged(link, link.activate(PV_ORDER))
        assert (order.action, order.valid_ms, order.values) == (Action.APPLY, 10_000, VALUES)
        now[0] = 4.0
        later = link.order()  # as a box would see it that has just restarted
        assert (later.action, later.act_ms, later.valid_ms, later.values) == (Action.HOLD, 0, 6000, VALUES)
        beat = await acknowledged(link, link.heartbeat())
        assert (beat.action, beat.valid_ms, beat.values) == (Action.RENEW, 10_000, VALUES)
        now[0] = 14.5
        assert (link.order().valid_ms, link.order().values) == (0, None)
        assert (await acknowledged(link, link.activate(PV_ORDER | {"pv.valid_s": 0.0}))).valid_ms == FOREVER_MS

    asyncio.run(scenario())


def test_a_cancelled_order_is_withdrawn_and_only_a_later_report_settles_it():
    async def scenario():
        link, _ = box_link(timeout_s=0.05)
        earlier = link.order()
        task = asyncio.create_task(link.activate(PV_ORDER))
        await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
        withdrawn = link.order()
        assert (withdrawn.action, withdrawn.values) == (Action.HOLD, None)
        assert link.take(answer(earlier))
        with pytest.raises(LinkError, match="since an order was withdrawn"):
            await link.read_settings()
        link.take(answer(withdrawn))
        assert await link.read_settings() == PV_ORDER

    asyncio.run(scenario())


# Session, sequence, action, the milliseconds taken of the 100 allowed, and what a box must do.
STORY = [
    (7, 2**32 - 2, Action.APPLY, 20, Action.APPLY),
    (7, 2**32 - 2, Action.APPLY, 20, Action.HOLD),  # repeated
    (7, 2**32 - 3, Action.APPLY, 20, Action.HOLD),  # old
    (7, 1, Action.RENEW, 20, Action.RENEW),  # the sequence wraps
    (7, 2, Action.APPLY, 100, Action.HOLD),  # late
    (7, 3, Action.RENEW, 5000, Action.HOLD),
    (7, 5, Action.HOLD, 20, Action.HOLD),
    (7, 4, Action.APPLY, 20, Action.HOLD),  # overtaken by its withdrawal
    (8, 2, Action.APPLY, 20, Action.APPLY),  # the service has restarted
]


def told(session, sequence, action):
    return Order(session, 1, sequence, action, 100, 10_000, VALUES)


def test_the_simulated_box_ignores_old_repeated_and_late_orders():
    done = []
    box = Box("roof", LAYOUT, PlantSide(lambda _: done.append(Action.APPLY), lambda _: done.append(Action.RENEW)))
    for *order, taken_ms, expected in STORY:
        done.clear()
        box.obey(told(*order), taken_ms / 1e3)
        assert done == ([expected] if expected else [])


def built(program, folder, port):
    (folder / "gridkeel_boxes.h").write_text(export([device("polled-udp", port=port)], PV))
    source = ROOT / "tests/peers/polled_box.c"
    subprocess.run([program("gcc"), *GCC_FLAGS, "-I", folder, source, "-o", folder / "box"], check=True)
    return folder / "box"


def test_the_c_box_ignores_the_same_and_bad_frames(program, tmp_path):
    lines = [(taken_ms, FRAMES.of_order(1, told(*order))) for *order, taken_ms, _ in STORY]
    fresh = told(9, 1, Action.APPLY)
    good = FRAMES.of_order(1, fresh)
    bad = [FRAMES.of_order(2, fresh), Frames(LAYOUT, 2).of_order(1, fresh), good[:-1], good + b"\0"]
    bad += [good[:50] + bytes([good[50] ^ 1]) + good[51:]]
    text = "".join(f"{ms} {frame.hex()}\n" for ms, frame in [*lines, *((0, frame) for frame in [*bad, good])])
    ran = subprocess.run([built(program, tmp_path, 5024), "replay"], input=text, text=True, capture_output=True)
    assert list(map(int, ran.stdout.split())) == [*(row[-1] for row in STORY), *[-1] * len(bad), Action.APPLY]


def test_a_c_box_polls_across_a_restart(program, tmp_path):
    port = free_port()

    async def scenario():
        for p_kw in (20.5, -3.25):
            async with service([device("polled-udp", port=port)], PV) as fleet:
                readings = (await heard(fleet)).readings
                assert (readings["pv.p_kw"].value, readings["pv.v_pu"].quality) == (12.5, Quality.INVALID)
                assert (await fleet.write(PV_ORDER | {"pv.p_set_kw": p_kw})).confirmed
                assert await fleet.heartbeat(["roof"]) == {}

    with subprocess.Popen([built(program, tmp_path, port)], stdout=subprocess.PIPE, text=True) as box:
        try:
            asyncio.run(scenario())
        finally:
            box.terminate()
        assert box.stdout.read().splitlines() == ["apply 20.5", "renew", "apply -3.25", "renew"]


def test_any_names_are_safe_in_c(program, tmp_path):
    names = ["a-b", "a_b", "A.B", "*/ #error x /*", "9\nlives\\", "??/", "变流器", "逆变器", "$boxes", "values"]
    elements = [Element(name, Role.LOAD, 400) for name in names]
    boxes = [device("polled-udp", name, [name], unit_id=n) for n, name in enumerate(names, start=1)]
    header = export([*boxes, device("polled-udp", "all", names)], elements)
    defined = re.findall(r"#define (\w+)", header)
    assert header.isascii()
    assert len(set(defined)) == len(defined)
    assert "NOT TRIED ON VENDOR HARDWARE" in header
    (tmp_path / "names.c").write_text(header)
    subprocess.run([program("gcc"), *GCC_FLAGS, "-fsyntax-only", tmp_path / "names.c"], check=True)
    with pytest.raises(DriverError, match="no device polls over UDP"):
        export([device("polled-rest")], PV)


def test_the_frame_is_as_documented():
    layout = zlib.crc32("\n".join(f"pv.{q}" for q in ["p_kw", "q_kvar", "v_pu", "frequency_hz", "running"]).encode())
    layout = zlib.crc32("".join(f"\n{signal}" for signal in PV_ORDER).encode(), layout)
    body = b"GKRP" + struct.pack("<8I10f", 1, 1, 77, layout, 3, 4, 5, 0, *SHOWN)
    assert FRAMES.report(body + struct.pack("<I", zlib.crc32(body))) == (77, Report(3, 4, 5, False, SHOWN))


uint32 = st.integers(0, 2**32 - 1)
reports = st.builds(
    Report, uint32, uint32, uint32, st.booleans(), st.tuples(*[st.floats(width=32, allow_nan=False)] * 10)
)


@given(reports, uint32, st.integers(0, 8 * FRAMES.report_bytes - 1))
def test_reports_survive_the_trip_and_no_damaged_one_does(report, poll, bit):
    assert REGISTERS.report(REGISTERS.of_report(report)) == report
    frame = FRAMES.of_report(poll, report)
    assert FRAMES.report(frame) == (poll, report)
    flipped = (int.from_bytes(frame) ^ 1 << bit).to_bytes(len(frame))
    for damaged in (flipped, frame[: bit // 8], frame + frame[: 1 + bit // 8]):
        with pytest.raises(FrameError):
            FRAMES.report(damaged)


@given(st.binary(max_size=80))
def test_a_good_crc_does_not_excuse_a_bad_body(body):
    frame = b"GKRP" + struct.pack("<3I", 1, 1, 0) + body
    with pytest.raises(FrameError, match=r"values too|its layout"):
        FRAMES.report(frame + struct.pack("<I", zlib.crc32(frame)))


def test_a_reading_beyond_float32_is_sent_as_infinite():
    assert REGISTERS.report(REGISTERS.of_report(Report(0, 0, 0, False, (-1e39, *SHOWN[1:])))).values[0] == -math.inf


def two_boxes(form, port):
    """The second allows only a documentation network, so this machine is a stranger to it."""
    hall = device(form, "hall", ["dg1", "load1"], port=port, unit_id=2, allow=["192.0.2.0/24"])
    return [device(form, port=port, allow=["127.0.0.0/8"]), hall]


def test_udp_answers_only_valid_frames_from_allowed_peers():
    async def scenario():
        loop, port = asyncio.get_running_loop(), free_port()
        async with service(two_boxes("polled-udp", port), ELEMENTS) as fleet:
            with socket.socket(type=socket.SOCK_DGRAM) as peer:
                peer.connect(("127.0.0.1", port))
                peer.setblocking(False)
                hello, hall = Report(0, 0, 0, False, SHOWN), fleet.links["hall"].layout
                unanswered = [b"", b"GKRP", bytes(2000), FRAMES.of_report(1, hello)[:-1]]
                unanswered += [FRAMES.of_order(1, told(1, 1, Action.HOLD)), Frames(LAYOUT, 3).of_report(1, hello)]
                unanswered += [Frames(hall, 2).of_report(1, replace(hello, values=(0.0,) * len(hall.reported)))]
                for frame in [*unanswered, FRAMES.of_report(99, hello)]:
                    peer.send(frame)
                poll, order = FRAMES.order(await loop.sock_recv(peer, 2000))
                assert poll == 99
                assert "127.0.0.1 was turned away" in (await fleet.read()).faults["hall"]
                for p_kw in (1.0, 2.0):  # the second quotes the same ticket
                    peer.send(FRAMES.of_report(100, answer(order, values=(p_kw, *SHOWN[1:]))))
                    await loop.sock_recv(peer, 2000)
                assert (await fleet.read()).readings["pv.p_kw"].value == 1.0

    asyncio.run(scenario())


def test_mbpoll_as_a_box(program):
    port = free_port()

    async def mbpoll(*options, unit=1, write=()):
        command = [program("mbpoll"), "-m", "tcp", "-p", port, "-a", unit, "-0", "-1", *options, "127.0.0.1", *write]
        ran = await asyncio.to_thread(subprocess.run, list(map(str, command)), text=True, capture_output=True)
        return None if ran.returncode else re.findall(r"^\[\d+\]:\s+(\S+)", ran.stdout, re.MULTILINE)

    async def poll(acknowledge):
        words = list(map(int, await mbpoll("-t", 3, "-r", 0, "-c", 24)))
        layout, session, ticket, sequence, action, _, _, *values = struct.unpack(">7I5f", struct.pack(">24H", *words))
        shown = (12.5, 0, 1, 50, 1, *(values if acknowledge else [0] * 5))
        report = struct.unpack(
            ">30H", struct.pack(">5I10f", layout, session, ticket, sequence * acknowledge, 0, *shown)
        )
        assert await mbpoll("-t", 4, "-r", 0, write=report[:-2]) is None
        assert await mbpoll("-t", 4, "-r", 0, write=report) == []
        assert await mbpoll("-t", 4, "-r", 0, write=report) is None
        return action

    async def scenario():
        boxes = [box.model_copy(update={"max_age_s": 60.0}) for box in two_boxes("polled-modbus", port)]
        async with service(boxes, ELEMENTS) as fleet:
            assert await mbpoll("-t", 3, "-r", 14, "-c", 10) is None
            assert "0 to 23 in one request" in (await fleet.read()).faults["roof"]
            assert await mbpoll("-t", 3, "-r", 0, "-c", 32, unit=2) is None
            assert "127.0.0.1 was turned away" in (await fleet.read()).faults["hall"]
            assert await poll(False) == Action.HOLD
            assert (await fleet.read()).readings["pv.p_kw"].value == 12.5
            writing = asyncio.create_task(fleet.write(PV_ORDER))
            assert await poll(True) == Action.APPLY
            assert (await writing).confirmed

    asyncio.run(scenario())


def test_modbus_hangs_up_on_a_peer_that_no_box_allows():
    async def scenario():
        port = free_port()
        async with service([device("polled-modbus", port=port, allow=["192.0.2.7"])], PV) as fleet:
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            assert await reader.read() == b""
            writer.close()
            assert "127.0.0.1 was turned away" in (await fleet.read()).faults["roof"]

    asyncio.run(scenario())


@pytest.mark.parametrize(
    ("form", "keys", "message"),
    [
        ("polled-udp", {"allow": []}, "allow is missing"),
        ("polled-udp", {"allow": ["box.lab"]}, "neither an IP address nor a network"),
        ("polled-udp", {"host": "box.lab"}, "IP address of this machine"),
        ("polled-udp", {"token_env": "TOKEN"}, "token_env has no meaning"),
        ("polled-modbus", {"unit_id": 256}, "at most 255"),
        ("polled-rest", {"port": 80}, "port has no meaning"),
        ("polled-rest", {"token_env": None}, "either token_env or token_file"),
        ("polled-rest", {"token_env": "pasted-by-mistake"}, "not the token itself"),
    ],
)
def test_bad_tables(form, keys, message):
    with pytest.raises(ValidationError, match=message):
        device(form, **keys)


def test_bad_elements():
    assert check_devices([device("polled-udp", elements=["pv", "pv", "pv2"])], PV) == [
        'device "roof": elements: "pv" is listed more than once (keep one)',
        'device "roof": elements: the site has no "pv2" (did you mean "pv"?)',
    ]
    units = [Element(f"dg{n}", Role.FORMING, 400) for n in range(5)]
    names = [unit.name for unit in units]
    assert check_devices([device("polled-modbus", elements=names[:4])], units[:4]) == []
    (problem,) = check_devices([device("polled-modbus", elements=names)], units)
    assert "70 values, and one polled-modbus message holds 56" in problem


def test_the_manuals_example(tmp_path):
    text = re.search(r"```toml\n(.*?)```", (ROOT / "docs/boxes.md").read_text(encoding="utf-8"), re.DOTALL)[1]
    boxes = [PolledDevice.model_validate(t, context={"folder": tmp_path}) for t in tomllib.loads(text)["device"]]
    assert check_devices(boxes, [*ELEMENTS, Element("dg2", Role.FORMING, 400)]) == []
    assert {(box.host, box.allow) for box in (b.on_loopback(9000, 1) for b in boxes[1:])} == {
        ("127.0.0.1", ("127.0.0.1",))
    }
