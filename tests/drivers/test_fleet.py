import asyncio
import math
import socket

import pytest

from gridkeel_drivers.base import on_loopback
from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.fleet import Fleet, Quality, Reading
from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.modbus.server import ModbusServer
from tests.drivers.bench import DG, ELEMENTS, MEASURED, NEW, OLD, PV, bench, in_loop, plain_inverter, values

SHORT_S = 0.3
MIXED = {"devices": [*default_devices([DG]), plain_inverter()], "elements": [DG, PV]}

# The vendor's device has no watchdog.
MIXED_OLD = {name: value for name, value in OLD.items() if name.startswith("dg1") or "_set_" in name}


def of(name, settings):
    return {signal: value for signal, value in settings.items() if signal.startswith(name)}


def with_quality(snapshot, quality):
    return {signal for signal, reading in snapshot.readings.items() if reading.quality is quality}


@in_loop
async def test_one_request_reads_all_of_a_default_device():
    async with bench(clock=lambda: 7.0) as (fleet, _, relay, _):
        snapshot = await fleet.read()
    assert snapshot.readings == {
        signal: Reading(value, 7.0, Quality.GOOD) for signal, value in (MEASURED | OLD).items()
    }
    assert (snapshot.time, snapshot.faults) == (7.0, {})
    assert sorted(request[:4] for request in relay.requests) == [(unit, 4, 0, 42) for unit in (1, 2, 3, 4)]


@in_loop
async def test_a_vendor_map_is_read_around_its_gaps():
    async with bench([plain_inverter()], [PV]) as (fleet, server, relay, _):
        server.publish({"pv.roof.frequency_hz": 49.987, "pv.roof.running": 1})
        read = values(await fleet.read())
    assert list(read.values()) == pytest.approx([8.0, 0.75, 49.99, 1.0, 8.0, 0.5])
    assert sorted(request[1:4] for request in relay.requests) == [(2, 3, 1), (3, 100, 3), (4, 0, 3), (4, 9, 1)]


@in_loop
async def test_devices_are_read_in_parallel():
    async with bench() as (fleet, _, relay, _):
        everyone = asyncio.Barrier(len(ELEMENTS))

        async def answer_once_all_have_asked(request, forward):
            await everyone.wait()
            return await forward()

        relay.fault = answer_once_all_have_asked
        assert (await fleet.read()).faults == {}


@in_loop
async def test_nan_and_infinity_are_invalid():
    async with bench() as (fleet, server, _, _):
        server.publish({"dg1.p_kw": math.nan, "dg1.running": math.nan, "hall.v_pu": 1e300})
        snapshot = await fleet.read()
    assert with_quality(snapshot, Quality.INVALID) == {"dg1.p_kw", "dg1.running", "hall.v_pu"}
    assert snapshot.readings["dg1.p_kw"].value is None


def test_a_dead_port_is_reported_by_a_fleet_built_outside_any_loop():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        port = unheard.getsockname()[1]
        fleet = Fleet(default_devices(ELEMENTS, port), ELEMENTS)
        snapshot, report = asyncio.run(fleet.read()), asyncio.run(fleet.write(NEW))
    assert with_quality(snapshot, Quality.UNREACHABLE) == set(MEASURED | OLD)
    assert snapshot.faults["hall"] == f"127.0.0.1:{port} unit 4: cannot connect"
    assert (report.confirmed, report.touched, set(report.problems)) == (False, False, {"dg1", "pv.roof"})


@pytest.mark.parametrize("polled_while_down", [True, False])
@in_loop
async def test_the_first_poll_after_a_server_restart_succeeds(polled_while_down):
    first = ModbusServer(default_devices(ELEMENTS, 0), ELEMENTS, PlantSide(print))
    devices = default_devices(ELEMENTS, *await first.start())
    fleet = Fleet(devices, ELEMENTS)
    assert (await fleet.read()).faults == {}
    await first.stop()
    if polled_while_down:
        assert len((await fleet.read()).faults) == len(devices)
    second = ModbusServer(devices, ELEMENTS, PlantSide(print))
    second.publish(MEASURED | NEW)
    await second.start()
    assert values(await fleet.read()) == MEASURED | NEW
    await fleet.close()
    await second.stop()


@in_loop
async def test_a_connection_closed_under_a_read_is_replaced_within_the_poll():
    async with bench(elements=[DG]) as (fleet, _, relay, _):
        await fleet.read()
        relay.when(lambda _: len(relay.connections) == 1, lambda _: relay.connections[0].close())
        assert (await fleet.read()).faults == {}
        assert len(relay.connections) == 2


@in_loop
async def test_a_silent_device_is_asked_once_and_its_connection_replaced():
    async with bench(**MIXED, timeout_s=SHORT_S) as (fleet, _, relay, _):
        relay.when(lambda request: request.unit == 2, lambda _: None)
        snapshot = await fleet.read()
        assert list(snapshot.faults) == ["pv.roof"]
        assert "no answer within 0.3 s" in snapshot.faults["pv.roof"]
        assert with_quality(snapshot, Quality.GOOD) == set(of("dg1", MEASURED | OLD))
        assert [request.unit for request in relay.requests].count(2) == 1
        relay.heal()
        assert (await fleet.read()).faults == {}
        assert len(relay.connections) == 3


@pytest.mark.parametrize(
    ("reply", "reason"),
    [
        (b"\x04\x02\x00\x01", "reading input 0-2: the reply holds 1 values, not 3"),
        (b"\x04\x08" + bytes(8), "reading input 0-2: the reply holds 4 values, not 3"),
        (b"\x84\x02", "reading input 0-2: refused with exception 2 (illegal address)"),
    ],
)
@in_loop
async def test_a_bad_reply_spoils_only_its_own_signals(reply, reason):
    async with bench([plain_inverter()], [PV]) as (fleet, _, relay, _):
        relay.when(lambda request: request[1:3] == (4, 0), lambda _: reply)
        snapshot = await fleet.read()
    assert with_quality(snapshot, Quality.UNREACHABLE) == {"pv.roof.p_kw", "pv.roof.v_pu"}
    assert snapshot.faults["pv.roof"].endswith(reason)


@pytest.mark.parametrize("reply", [b"\x04\x54\x00", b"\x04", b"\x84", b"\x63abc", b"\x03\x02\x00\x00"])
@in_loop
async def test_a_malformed_reply_is_a_fault_that_passes(reply):
    async with bench(elements=[DG], timeout_s=SHORT_S) as (fleet, _, relay, _):
        relay.when(lambda _: True, lambda _: reply)
        assert with_quality(await fleet.read(), Quality.UNREACHABLE) == set(of("dg1", MEASURED | OLD))
        relay.heal()
        assert (await fleet.read()).faults == {}


@in_loop
async def test_the_marker_stops_reads_and_writes_in_the_wrong_word_order():
    swapped = [device.model_copy(update={"word_order": "little"}) for device in default_devices([DG])]
    async with bench(elements=[DG], fleet_sees=swapped) as (fleet, _, relay, _):
        report, snapshot = await fleet.write(of("dg1", NEW)), await fleet.read()
    assert with_quality(snapshot, Quality.INVALID) == set(snapshot.readings)
    assert "check word_order" in snapshot.faults["dg1"]
    assert (report.touched, report.problems) == (False, snapshot.faults)
    assert {request.function for request in relay.requests} == {4}


@in_loop
async def test_each_device_gets_all_its_settings_at_once():
    async with bench(**MIXED) as (fleet, _, _, applied):
        stored = fleet.rounding.as_stored({signal: value * 1.0137 for signal, value in MIXED_OLD.items()})
        report = await fleet.write(stored | {"unmapped.hz_per_kw": 0.1})
        assert values(await fleet.read()).items() >= stored.items()
    assert (report.confirmed, report.touched, report.problems) == (True, True, {})
    assert sorted(applied, key=len) == [of("pv", stored), of("dg1", stored)]


@in_loop
async def test_commit_numbers_change_and_skip_zero(monkeypatch):
    monkeypatch.setattr("random.randrange", lambda stop: stop - 1)
    async with bench() as (fleet, _, relay, _):
        for _ in range(3):
            await fleet.write(of("dg1", NEW))
    assert [int.from_bytes(request.data) for request in relay.requests if request.is_commit] == [32767, 1, 2]
    assert {request.unit for request in relay.requests} == {1}


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        (NEW | {"pv.roof.p_set_kw": 0.1}, "would be stored as 0.10000000149"),
        (NEW | {"pv.roof.p_set_kw": math.nan}, "nan does not fit"),
        (of("dg1", NEW) | {"pv.roof.p_set_kw": 1.0}, 'add "pv.roof.q_set_kvar"'),
        (NEW | {"dg1.p_kw": 1.0}, "only settings can be written"),
    ],
)
@in_loop
async def test_bad_values_are_refused_before_anything_is_sent(settings, reason):
    async with bench() as (fleet, _, relay, _):
        with pytest.raises(DriverError, match=reason):
            await fleet.write(settings)
    assert relay.connections == []


def test_a_fleet_refuses_a_map_that_fails_the_checks():
    with pytest.raises(DriverError, match="proves nothing"):
        Fleet(on_loopback([plain_inverter(commit={"address": 0})], 0), [PV])


@pytest.mark.parametrize(
    ("culprit", "applies", "reply", "reason"),
    [
        ("dg1", lambda r: r.is_staging, lambda r: r.exception(4), "exception 4"),
        ("dg1", lambda r: r.is_staging, lambda r: None, "no answer"),
        ("dg1", lambda r: r.is_staging, lambda r: r.acknowledgement(), '"dg1.p_set_kw" is 30, not 45'),
        ("pv.roof", lambda r: r.unit == 2, lambda r: None, "no answer"),
    ],
)
@in_loop
async def test_one_unready_device_leaves_all_unchanged(culprit, applies, reply, reason):
    async with bench(**MIXED, timeout_s=SHORT_S) as (fleet, _, relay, applied):
        relay.when(applies, reply)
        report = await fleet.write(fleet.rounding.as_stored(NEW))
        relay.heal()
        assert values(await fleet.read()).items() >= MIXED_OLD.items()
    assert (report.confirmed, report.touched, list(report.problems), applied) == (False, False, [culprit], [])
    assert reason in report.problems[culprit]


@pytest.mark.parametrize(("culprit", "address"), [("dg1", 20), ("pv.roof", 100)])
@in_loop
async def test_a_write_acknowledged_but_not_applied_is_not_confirmed(culprit, address):
    async with bench(**MIXED, timeout_s=SHORT_S) as (fleet, _, relay, _):
        relay.when(lambda request: request[1:3] == (16, address), lambda request: request.acknowledgement())
        report = await fleet.write(fleet.rounding.as_stored(NEW))
    assert (report.confirmed, report.touched, list(report.problems)) == (False, True, [culprit])
    assert f'not in force: "{culprit}.p_set_kw" is' in report.problems[culprit]
    assert [request[1:3] for request in relay.requests].count((16, address)) == 1


@in_loop
async def test_a_lost_acknowledgement_is_settled_by_reading_back_not_by_writing_again():
    async with bench(elements=[DG], timeout_s=SHORT_S) as (fleet, _, relay, applied):

        async def swallow(request, forward):
            reply = await forward()
            return None if request.is_commit else reply

        relay.fault = swallow
        report = await fleet.write(of("dg1", NEW))
    assert (report.confirmed, applied) == (True, [of("dg1", NEW)])


@in_loop
async def test_a_slow_device_is_polled_until_it_shows_the_settings():
    async with bench(elements=[DG]) as (fleet, _, relay, _):
        excuses = [b"\x84\x06", b"\x04\x24" + bytes(36)]
        relay.when(lambda request: request[1:3] == (4, 20) and excuses, lambda _: excuses.pop())
        assert (await fleet.write(of("dg1", NEW))).confirmed
    assert excuses == []


@in_loop
async def test_no_commit_goes_to_a_device_that_may_have_restarted_since_staging():
    async with bench(timeout_s=1.0) as (fleet, _, relay, applied):
        await fleet.write(of("dg1", OLD))
        applied.clear()
        relay.requests.clear()
        staged = asyncio.Event()

        async def cut_dg1_while_pv_stages(request, forward):
            reply = await forward()
            if request[:2] == (1, 3):
                staged.set()
            if request[:2] == (2, 3):
                await staged.wait()
                relay.connections[0].close()
                await relay.connections[0].wait_closed()
            return reply

        relay.fault = cut_dg1_while_pv_stages
        report = await fleet.write(NEW)
    assert (report.confirmed, report.touched, applied) == (False, True, [of("pv", NEW)])
    assert "connection was lost" in report.problems["dg1"]


@in_loop
async def test_concurrent_calls_take_turns():
    async with bench() as (fleet, _, _, _):
        first, snapshot, second = await asyncio.gather(fleet.write(NEW), fleet.read(), fleet.write(OLD))
    assert (first.confirmed, second.confirmed) == (True, True)
    assert values(snapshot) == MEASURED | NEW


@in_loop
async def test_a_wave_starts_only_when_the_last_is_confirmed():
    async with bench() as (fleet, _, relay, applied):
        report = await fleet.write(NEW, waves=[["pv.roof"], ["dg1"]])
    assert (report.done, report.confirmed, applied) == (("pv.roof", "dg1"), True, [of("pv", NEW), of("dg1", NEW)])
    assert [request[:2] for request in relay.requests[-4:]] == [(2, 16), (2, 4), (1, 16), (1, 4)]


@in_loop
async def test_waves_stop_at_the_first_unconfirmed_one():
    async with bench(timeout_s=SHORT_S) as (fleet, _, relay, applied):
        relay.when(lambda request: request.is_commit, lambda request: request.acknowledgement())
        report = await fleet.write(NEW, waves=[["pv.roof"], ["dg1"]])
    assert (report.done, report.unknown, applied) == ((), ("pv.roof",), [])
    assert [request.unit for request in relay.requests if request.is_commit] == [2]


@pytest.mark.parametrize("waves", [[["dg1"]], [["dg1"], ["dg1", "pv.roof"]], [["dg1", "pv.roof", "grid"]]])
@in_loop
async def test_waves_name_each_written_device_once(waves):
    async with bench() as (fleet, _, relay, _):
        with pytest.raises(DriverError, match="each device that is written, once"):
            await fleet.write(NEW, waves)
    assert relay.requests == []


@in_loop
async def test_nothing_switches_if_a_device_has_left_the_settings_that_the_move_starts_from():
    async with bench() as (fleet, server, _, applied):
        server.publish({"pv.roof.p_set_kw": 2.0})
        report = await fleet.write(NEW, before=OLD)
        assert (report.touched, applied) == (False, [])
        assert 'changed since they were read: "pv.roof.p_set_kw" is 2, not 8' in report.problems["pv.roof"]
        assert (await fleet.write(NEW, before=OLD | {"pv.roof.p_set_kw": 2.0})).confirmed


@pytest.mark.parametrize("one_request", [True, False])
@in_loop
async def test_a_late_commit_is_refused_at_every_step_of_the_next_write(one_request):
    (device,) = default_devices([PV])
    commit = device.commit if one_request else device.commit.model_copy(update={"staging_from": None})
    async with bench([device.model_copy(update={"commit": commit})], [PV], SHORT_S) as (fleet, _, relay, applied):
        relay.when(lambda request: request.is_commit, lambda _: None)
        assert (await fleet.write(of("pv", OLD | {"pv.roof.p_set_kw": 1.0}))).unknown == ("pv.roof",)
        (late,) = [request for request in relay.requests if request.is_commit]
        reader, writer = await asyncio.open_connection("127.0.0.1", relay.server_port)
        answers = []

        async def deliver_it_after_each_write(request, forward):
            reply = await forward()
            if request.function == 16:
                writer.write(bytes.fromhex("0001 0000 0009 01 10 0014 0001 02") + late.data)
                answers.append((await reader.read(99))[7:])
            return reply

        relay.fault = deliver_it_after_each_write
        assert (await fleet.write(of("pv", NEW))).confirmed
        writer.close()
    assert answers == [late.exception(3)] * (2 if one_request else 4)
    assert applied == [of("pv", NEW)]


@in_loop
async def test_a_heartbeat_changes_its_number_and_no_setting():
    heard = []
    async with bench(**MIXED, on_heartbeat=heard.append) as (fleet, _, relay, applied):
        await fleet.read()
        assert [await fleet.heartbeat(["dg1", "pv.roof"]) for _ in range(2)] == [{}, {}]
    first, second = [request for request in relay.requests if request.function == 16]
    assert first[:4] == second[:4] == (1, 16, 21, 1)
    assert first.data != second.data
    assert (heard, applied) == (["dg1", "dg1"], [])


@in_loop
async def test_an_unheard_heartbeat_is_reported_and_not_repeated():
    async with bench(timeout_s=SHORT_S) as (fleet, _, relay, _):
        await fleet.read()
        relay.when(lambda request: request.unit == 2, lambda _: None)
        problems = await fleet.heartbeat(["dg1", "pv.roof"])
    assert list(problems) == ["pv.roof"]
    assert "writing holding 21: no answer" in problems["pv.roof"]
    assert [request[:2] for request in relay.requests].count((2, 16)) == 1
