import math

import pytest

from gridkeel_drivers.link import Inspected
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.default_map import default_devices
from tests.drivers.bench import DG, PV, bench, in_loop, plain_inverter


def marked(register="input", address=50, **fields):
    return plain_inverter(marker={"register": register, "address": address}, **fields)


async def inspected(served, mapped=None):
    async with bench([served], [PV], fleet_sees=[mapped or served]) as (fleet, _, relay, _):
        found = (await fleet.inspect())["pv.roof"]
    assert {request.function for request in relay.requests} <= {1, 2, 3, 4}
    return found


@in_loop
async def test_every_point_is_shown_raw_and_scaled():
    found = await inspected(marked())
    assert found.findings == []
    assert found.points[0] == Inspected("pv.roof.p_kw", "input 0-1", "0xFFFF 0xE0C0", 8.0)
    assert found.points[3] == Inspected("pv.roof.running", "discrete 3", "0", 0.0)
    staged = (await inspected(default_devices([PV])[0])).points[5]
    assert staged == Inspected("pv.roof.p_set_kw", "input 20-21 (written at holding 0-1)", "0x4100 0x0000", 8.0)


@pytest.mark.parametrize(
    ("served", "mapped", "ways_out"),
    [
        (marked(word_order="little"), marked(), ['set word_order = "little"']),
        (marked(), marked(byte_order="little"), ['set byte_order = "big"']),
        (marked(word_order="little", byte_order="little"), marked(), ["word_order", "byte_order"]),
        (marked(), marked(address=51), ["subtract 1 from every address; the manual counts from 1"]),
        (marked(word_order="little"), marked(address=48), ["add 2 to every address", 'word_order = "little"']),
        (marked(), marked(address=30051), ["subtract 30001 from every address"]),
        (marked("holding"), marked(), ['register = "holding"']),
        (marked(), marked(address=70), ["exception 2 (illegal address); it was not found within 4 registers"]),
        (
            plain_inverter(readable=[{"register": "input", "address": 0, "count": 99}]),
            marked(),
            ["holds 0x0000 0x0000"],
        ),
    ],
)
@in_loop
async def test_the_marker_says_what_to_change(served, mapped, ways_out):
    findings = (await inspected(served, mapped)).findings
    for finding, way_out in zip(findings, ways_out, strict=True):
        assert way_out in finding


@in_loop
async def test_a_wrong_address_is_pinned_on_its_point():
    table = plain_inverter().model_dump()
    table["points"][1]["address"] = 3
    found = await inspected(plain_inverter(), ModbusDevice.model_validate(table))
    assert [each.signal for each in found.points if each.value is None] == ["pv.roof.v_pu"]
    assert [finding.split(": refused")[0] for finding in found.findings] == ['point "pv.roof.v_pu": reading input 3']


@in_loop
async def test_a_gap_that_is_wrongly_called_readable():
    hopeful = plain_inverter(readable=[{"register": "input", "address": 0, "count": 10}])
    (finding,) = (await inspected(plain_inverter(), hopeful)).findings
    assert finding.endswith("(check readable)")


@in_loop
async def test_values_that_cannot_be_real_and_silence():
    async with bench(elements=[DG], timeout_s=0.3) as (fleet, server, relay, _):
        server.publish({"dg1.p_kw": math.nan, "dg1.v_pu": 2e-41})
        nan, tiny = (await fleet.inspect())["dg1"].findings
        assert ('"dg1.p_kw": reads nan' in nan, "hardly a real value" in tiny) == (True, True)
        relay.requests.clear()
        relay.when(lambda _: True, lambda _: None)
        found = (await fleet.inspect())["dg1"]
    assert found.findings == ["reading input 40-41: no answer within 0.3 s (check host, port, unit_id and the cable)"]
    assert ({each.value for each in found.points}, len(relay.requests)) == ({None}, 1)
