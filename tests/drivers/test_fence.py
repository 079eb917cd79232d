"""No setting and no heartbeat reaches the plant once the permit is withdrawn, on any registered protocol."""

from contextlib import AsyncExitStack, asynccontextmanager

import pytest

from gridkeel_drivers.base import on_loopback
from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_drivers.opcua.config import OpcUaDevice
from gridkeel_drivers.polled.config import LOOPBACK_TOKEN_ENV
from gridkeel_drivers.protocols import PROTOCOLS
from gridkeel_drivers.signals import Element, Role
from gridkeel_drivers.sunspec.config import SunSpecDevice
from gridkeel_drivers.wiring import _free_ports
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.protocols import servers_for
from tests.drivers.bench import in_loop
from tests.drivers.polled.test_link import device as box
from tests.drivers.polled.test_link import free_port, heard, service
from tests.drivers.sunspec.test_link import AT_BOOT, CURVES, MEASURED, ORDER

# A protocol that is registered and has no entry here fails every test below.
DEVICES = {
    "modbus-tcp": lambda elements: default_devices(elements)[0],
    "modbus-rtu": lambda elements: default_devices(elements)[0],
    "sunspec": lambda _: SunSpecDevice(name="pv1", element="pv1"),
    "opcua": lambda _: OpcUaDevice(name="pv1", elements=("pv1",)),
    "polled-rest": lambda _: box("polled-rest", "pv1", ("pv1",)),
    "polled-modbus": lambda _: box("polled-modbus", "pv1", ("pv1",)),
    "polled-udp": lambda _: box("polled-udp", "pv1", ("pv1",)),
}
every_protocol = pytest.mark.parametrize("protocol", PROTOCOLS)


@pytest.fixture(autouse=True)
def _secret(monkeypatch):
    monkeypatch.setenv(LOOPBACK_TOKEN_ENV, "only-for-these-tests")


class Plant:
    """One unit, which logs what reaches it, and the permit of the fleet that writes to it."""

    def __init__(self):
        self.reached, self.permitted, self.server, self.fleet = [], True, None, None

    def take(self, settings):
        self.reached.append(settings)
        self.server.publish(settings)

    def permit(self):
        if not self.permitted:
            raise LinkError("the permit is withdrawn")

    def withdraw_on_entering(self, method):
        """After the fleet's own check, so that only the driver's is left."""
        link = self.fleet.links["pv1"]
        call = getattr(link, method)

        async def late(*arguments):
            self.permitted = False
            await call(*arguments)

        setattr(link, method, late)


@asynccontextmanager
async def plant_on(protocol, role=Role.FOLLOWING):
    plant, elements, serial = Plant(), [Element("pv1", role, 400.0)], None
    (device,) = on_loopback([DEVICES[protocol](elements)], _free_ports())
    device, http_port = device.model_copy(update={"timeout_s": 0.5}), free_port()
    async with AsyncExitStack() as stack:
        if protocol == "modbus-rtu":
            from tests.drivers.modbus.transport.test_rtu import (
                Cable,
                on_line,  # it skips where there are no pseudo-terminals
            )

            stack.callback((cable := Cable()).cut)
            (device,), serial = on_line(cable.master_port, elements, timeout_s=0.5), cable.plant_port
        assert device.protocol == protocol
        side = PlantSide(plant.take, plant.reached.append, service_url=f"http://127.0.0.1:{http_port}", serial=serial)
        (plant.server,) = servers_for([device], elements, side)
        plant.server.publish(MEASURED | AT_BOOT)
        await plant.server.start()
        fleet = service([device], elements, protocol == "polled-rest" and http_port, permit=plant.permit)
        plant.fleet = await stack.enter_async_context(fleet)
        stack.push_async_callback(plant.server.stop)
        await heard(plant.fleet)
        yield plant


@every_protocol
@in_loop
async def test_the_driver_checks_just_before_a_heartbeat_or_a_setting_leaves(protocol):
    async with plant_on(protocol) as plant:
        assert (await plant.fleet.write(ORDER)).confirmed
        assert await plant.fleet.heartbeat(["pv1"]) == {}
        assert plant.reached[:2] == [ORDER, "pv1"]
        plant.reached.clear()

        plant.withdraw_on_entering("heartbeat")
        failed = await plant.fleet.heartbeat(["pv1"])
        assert plant.reached == []
        assert "withdrawn" in failed["pv1"]

        plant.permitted = True
        plant.withdraw_on_entering("activate")
        report = await plant.fleet.write(ORDER | {"pv1.p_set_kw": 7.0})
        assert plant.reached == []
        assert "withdrawn" in report.problems["pv1"]


@pytest.mark.parametrize("method", ["prepare", "activate"])
@in_loop
async def test_the_sunspec_driver_checks_before_a_curve_is_staged_or_adopted(method):
    async with plant_on("sunspec", Role.CURVES) as plant:
        plant.withdraw_on_entering(method)
        report = await plant.fleet.write(CURVES)
        assert plant.reached == []
        assert "withdrawn" in report.problems["pv1"]


@in_loop
async def test_the_fleet_stops_a_driver_that_has_no_check_of_its_own():
    async with plant_on("modbus-tcp") as plant:
        link, called = plant.fleet.links["pv1"], []

        def unchecked(name):
            async def call(*_):
                called.append(name)
                plant.permitted = False

            return call

        link.prepare, link.activate, link.heartbeat = map(unchecked, ("prepare", "activate", "heartbeat"))
        for _ in range(2):
            report = await plant.fleet.write(ORDER)
            assert called == ["prepare"]
            assert (report.confirmed, report.touched) == (False, False)
        assert "withdrawn" in (await plant.fleet.heartbeat(["pv1"]))["pv1"]
        assert called == ["prepare"]


@every_protocol
@in_loop
async def test_reading_the_states_again_shows_a_trip_that_has_just_happened(protocol):
    async with plant_on(protocol) as plant:
        for running in 0.0, 1.0:
            plant.server.publish({"pv1.running": running})
            snapshot = await plant.fleet.read_states(["pv1"])
            assert {signal: own.value for signal, own in snapshot.readings.items()} == {"pv1.running": running}
