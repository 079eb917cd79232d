import asyncio

import pytest

from gridkeel_drivers.modbus.default_map import default_devices
from tests.drivers.bench import ELEMENTS, MEASURED, NEW, OLD, bench, in_loop, values

BEHIND_ONE = [device.model_copy(update={"gateway": True}) for device in default_devices(ELEMENTS)]
SHORT_S = 0.25


@in_loop
async def test_all_units_are_read_and_written_over_one_connection():
    async with bench(BEHIND_ONE) as (fleet, _, relay, _):
        assert (await fleet.write(NEW)).confirmed
        assert values(await fleet.read()) == MEASURED | NEW
    assert len(relay.connections) == 1


@pytest.mark.parametrize("reply", [None, b"\x84\x0b"])
@pytest.mark.parametrize(("unit", "name"), [(1, "dg1"), (4, "hall")])
@in_loop
async def test_a_silent_unit_leaves_the_others_their_connection(unit, name, reply):
    async with bench(BEHIND_ONE, timeout_s=SHORT_S) as (fleet, _, relay, _):
        relay.when(lambda request: request.unit == unit, lambda _: reply)
        for _ in range(2):
            assert list((await fleet.read()).faults) == [name]
        assert (await fleet.write({signal: NEW[signal] for signal in NEW if signal.startswith("pv")})).confirmed
        relay.heal()
        assert (await fleet.read()).faults == {}
    assert len(relay.connections) == 1


@in_loop
async def test_a_late_reply_is_not_taken_for_the_next_request():
    async with bench(BEHIND_ONE[:2], ELEMENTS[:2], SHORT_S) as (fleet, server, relay, _):
        released = asyncio.Event()

        async def hold(request, forward):
            reply = await forward()
            if request.unit == 2:
                await released.wait()
            return reply

        relay.fault = hold
        assert list((await fleet.read()).faults) == ["pv.roof"]
        server.publish({"pv.roof.p_kw": 9.0})
        released.set()
        assert values(await fleet.read())["pv.roof.p_kw"] == 9.0
    assert len(relay.connections) == 1


@in_loop
async def test_the_connection_is_replaced_when_no_unit_answers_or_the_gateway_restarts():
    async with bench(BEHIND_ONE, timeout_s=SHORT_S) as (fleet, _, relay, _):
        relay.when(lambda _: len(relay.connections) == 1, lambda _: None)
        assert len((await fleet.read()).faults) == len(BEHIND_ONE)
        assert values(await fleet.read()) == MEASURED | OLD
        relay.when(lambda _: len(relay.connections) == 2, lambda _: relay.connections[1].close())
        assert values(await fleet.read()) == MEASURED | OLD
    assert len(relay.connections) == 3


@pytest.mark.parametrize(("unit", "connections"), [(1, 1), (2, 2)])
@in_loop
async def test_an_unanswered_write_is_discarded_unless_a_later_reply_proves_it_delivered(unit, connections):
    async with bench(BEHIND_ONE, timeout_s=SHORT_S) as (fleet, _, relay, _):
        await fleet.read()
        relay.when(lambda request: request[:2] == (unit, 16), lambda _: None)
        assert len(await fleet.heartbeat(["dg1", "pv.roof"])) == 1
        assert (await fleet.read()).faults == {}
    assert len(relay.connections) == connections
