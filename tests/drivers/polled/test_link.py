"""Boxes that poll: the plant's simulated ones against `Fleet`, in each form, on loopback sockets."""

import asyncio
import pickle
import socket
import time
from contextlib import asynccontextmanager, suppress

import pytest
import uvicorn
from fastapi import FastAPI

from gridkeel_drivers.errors import DriverError, EncodingError
from gridkeel_drivers.fleet import Fleet, Quality
from gridkeel_drivers.polled.config import LOOPBACK_TOKEN_ENV, PolledDevice
from gridkeel_drivers.signals import Element, Role, is_setting, owners
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.protocols import servers_for
from gridkeel_service.api.boxes import box_routes

FORMS = ["polled-rest", "polled-modbus", "polled-udp"]
ELEMENTS = [Element("dg1", Role.FORMING, 400), Element("load1", Role.LOAD, 400), Element("pv", Role.FOLLOWING, 400)]
PV = ELEMENTS[2:]
PV_ORDER = {"pv.p_set_kw": 20.0, "pv.q_set_kvar": 2.0, "pv.fallback_p_kw": 5.0, "pv.fallback_q_kvar": 0.0}
PV_ORDER |= {"pv.valid_s": 10.0}

each_form = pytest.mark.parametrize("form", FORMS)


@pytest.fixture(autouse=True)
def secret(monkeypatch):
    monkeypatch.setenv(LOOPBACK_TOKEN_ENV, "only-for-these-tests")


def free_port():
    while True:
        with (
            suppress(OSError),
            socket.create_server(("127.0.0.1", 0)) as tcp,
            socket.socket(type=socket.SOCK_DGRAM) as udp,
        ):
            udp.bind(tcp.getsockname())
            return udp.getsockname()[1]


def device(form, name="roof", elements=("pv",), **keys):
    own = {"token_env": LOOPBACK_TOKEN_ENV} if form == "polled-rest" else {"allow": ["127.0.0.1"]}
    return PolledDevice(**{"name": name, "protocol": form, "elements": elements, "timeout_s": 5.0, **own, **keys})


async def eventually(check):
    async with asyncio.timeout(15):
        while not (found := await check()):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
    return found


async def heard(fleet):
    async def complete():
        snapshot = await fleet.read()
        return not snapshot.faults and snapshot

    return await eventually(complete)


@asynccontextmanager
async def service(devices, elements, http_port=None, **clocks):
    fleet = Fleet(devices, elements, **clocks)
    await fleet.start()
    web = serving = None
    if http_port:
        app = FastAPI()
        app.include_router(box_routes(lambda: fleet.links))
        web = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="off"))
        serving = asyncio.create_task(web.serve([socket.create_server(("127.0.0.1", http_port))]))
    try:
        yield fleet
    finally:
        await fleet.close()
        if web:
            web.should_exit = True
            await serving


class Bench:
    """Two boxes in front of a plant that does as it is told, unless a test says otherwise."""

    def __init__(self, form, **keys):
        port = free_port()
        self.http_port = port if form == "polled-rest" else None
        declared = [device(form, "hall/1 ü", ("dg1", "load1"), **keys), device(form, **keys)]
        first_port = port - (3 if form == "polled-modbus" else 4)
        self.devices = [box.on_loopback(first_port, number) for number, box in enumerate(declared, start=1)]
        self.applied, self.beats, self.mood = [], [], "willing"
        side = PlantSide(self._on_settings, self.beats.append, service_url=f"http://127.0.0.1:{port}")
        (self.boxes,) = servers_for(self.devices, ELEMENTS, side)
        self.shown = {signal: 1.0 if "running" in signal else n / 4 for n, signal in enumerate(owners(ELEMENTS))}
        self.boxes.publish(self.shown)

    def _on_settings(self, settings):
        if self.mood == "refusing":
            raise ValueError("out of range")
        self.applied.append(settings)
        if self.mood == "willing":
            self.boxes.publish(settings)

    def service(self):
        return service(self.devices, ELEMENTS, self.http_port)

    def run(self, scenario):
        async def main():
            await self.boxes.start()
            try:
                await scenario()
            finally:
                await self.boxes.stop()

        asyncio.run(main())


async def shows(fleet, signal, value):
    async def check():
        return (await fleet.read()).readings[signal].value == value

    await eventually(check)


async def some_polls(bench, fleet):
    for mark in (101.0, 102.0, 103.0):
        bench.boxes.publish({"pv.q_kvar": mark})
        await shows(fleet, "pv.q_kvar", mark)


@each_form
def test_read_write_heartbeat_and_fallback(form):
    bench = Bench(form)

    async def scenario():
        async with bench.service() as fleet:
            snapshot = await heard(fleet)
            assert {signal: reading.value for signal, reading in snapshot.readings.items()} == bench.shown
            assert bench.applied == []

            rounding = pickle.loads(pickle.dumps(fleet.rounding))
            order = rounding.as_stored({signal: 30.1 for signal in bench.shown if is_setting(signal)})
            assert (order["pv.p_set_kw"] == 30.1) == (form == "polled-rest")
            with pytest.raises(EncodingError, match="does not fit"):
                rounding.as_stored({"pv.p_set_kw": float("inf") if form == "polled-rest" else 1e39})
            assert (await fleet.write(order, waves=[["roof"], ["hall/1 ü"]], before=bench.shown)).confirmed
            assert [list(settings) for settings in bench.applied] == [fleet.settings[n] for n in ("roof", "hall/1 ü")]

            assert await fleet.heartbeat(["roof"]) == {}
            bench.boxes.publish({"pv.p_set_kw": 5.0})  # its watchdog ran out
            assert await fleet.heartbeat(["roof"]) == {}
            await some_polls(bench, fleet)
            assert (await fleet.read()).readings["pv.p_set_kw"].value == 5.0
            assert (bench.beats, len(bench.applied)) == (["roof", "roof"], 2)

            found = (await fleet.inspect())["roof"]
            assert (found.findings, found.points[1].signal, found.points[1].raw) == ([], "pv.q_kvar", "103")

    bench.run(scenario)


@each_form
def test_a_restarted_service_repeats_nothing_and_is_obeyed(form):
    bench = Bench(form, timeout_s=1.0)

    async def scenario():
        for p_kw in (20.0, 21.0):
            async with bench.service() as fleet:
                await heard(fleet)
                assert await fleet.heartbeat(["roof"]) == {}
                assert (await fleet.write(PV_ORDER | {"pv.p_set_kw": p_kw})).confirmed
        assert [settings["pv.p_set_kw"] for settings in bench.applied] == [20.0, 21.0]

    bench.run(scenario)


@each_form
def test_an_order_that_nobody_fetched_is_never_applied(form):
    bench = Bench(form, timeout_s=0.2, max_age_s=60.0)

    async def scenario():
        async with bench.service() as fleet:
            await heard(fleet)
            await bench.boxes.stop()
            report = await fleet.write(PV_ORDER)
            assert report.unknown == ("roof",)
            assert "withdrawn" in report.problems["roof"]
            readings = (await fleet.read()).readings
            assert (readings["pv.p_kw"].quality, readings["pv.p_set_kw"].quality) == (Quality.GOOD, Quality.UNREACHABLE)
            await bench.boxes.start()
            await some_polls(bench, fleet)
            assert (await heard(fleet)).readings["pv.p_set_kw"].value == bench.shown["pv.p_set_kw"]
            assert bench.applied == []

    bench.run(scenario)


@each_form
def test_refused_and_ignored_orders_are_not_confirmed(form):
    bench = Bench(form, timeout_s=0.4)

    async def scenario():
        async with bench.service() as fleet:
            await heard(fleet)
            bench.mood = "refusing"
            assert "the box refused the order" in (await fleet.write(PV_ORDER)).problems["roof"]
            bench.mood = "deaf"
            assert "not in force" in (await fleet.write(PV_ORDER)).problems["roof"]
            assert bench.applied == [PV_ORDER]

    bench.run(scenario)


@each_form
def test_a_silent_box_is_unreachable_and_gets_no_order(form):
    bench, skipped = Bench(form, max_age_s=30.0), [0.0]

    async def scenario():
        clock = {"monotonic": lambda: time.monotonic() + skipped[0]}
        async with service(bench.devices, ELEMENTS, bench.http_port, **clock) as fleet:
            await heard(fleet)
            await bench.boxes.stop()
            await asyncio.sleep(0.05)
            skipped[0] = 20.0
            snapshot = await fleet.read()
            assert 19 < snapshot.time - snapshot.readings["pv.p_kw"].time < 30
            skipped[0] = 31.0
            snapshot = await fleet.read()
            assert {reading.quality for reading in snapshot.readings.values()} == {Quality.UNREACHABLE}
            assert "older than 30 s" in snapshot.faults["roof"]
            report = await fleet.write(PV_ORDER)
            assert (report.confirmed, report.touched) == (False, False)
            assert "roof" in await fleet.heartbeat(["roof"])

    bench.run(scenario)


@pytest.mark.parametrize("form", FORMS[1:])
def test_a_taken_port_is_explained_and_a_closed_one_reopens(form):
    bench = Bench(form, timeout_s=0.3)

    async def scenario():
        second = Fleet(bench.devices, ELEMENTS)
        async with bench.service():
            with pytest.raises(DriverError, match=r'device "hall/1 ü": cannot listen on 127.0.0.1:\d+: .* in use'):
                await second.start()
        await heard(second)
        await second.close()

    bench.run(scenario)
