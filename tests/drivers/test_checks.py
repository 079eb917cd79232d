import math
import re
import tomllib
from pathlib import Path

import pytest
from pydantic import ValidationError

from gridkeel_drivers.base import on_loopback
from gridkeel_drivers.checks import check_devices
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_drivers.signals import Element, Role
from tests.drivers.bench import DG, ELEMENTS, GRID, LOAD, PV, plain_inverter, point

P = point("pv.roof.p_kw", "input", 0)
P_SET = point("pv.roof.p_set_kw", "holding", 0)
Q_SET = point("pv.roof.q_set_kvar", "holding", 2)
SOUND = [P, P_SET, Q_SET]


def device(points, name="x", **fields):
    return ModbusDevice.model_validate({"name": name, "points": points, **fields})


def test_sound_maps_pass():
    assert check_devices(default_devices(ELEMENTS), ELEMENTS) == []
    assert check_devices([plain_inverter()], [PV, GRID, LOAD]) == []


def test_the_example_in_the_docs_passes():
    page = (Path(__file__).parents[2] / "docs" / "devices.md").read_text(encoding="utf-8")
    tables = tomllib.loads(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])["device"]
    assert check_devices([ModbusDevice.model_validate(table) for table in tables], [DG]) == []


@pytest.mark.parametrize(
    ("points", "signal", "what"),
    [
        ([*SOUND, point("pv.rof.v_pu", "input", 2)], "pv.rof.v_pu", 'did you mean "pv.roof.v_pu"?'),
        ([*SOUND, point("pv.roof.q_kvr", "input", 2)], "pv.roof.q_kvr", 'did you mean "pv.roof.q_kvar"?'),
        ([*SOUND, point("pv.roof.v_set_pu", "input", 2)], "pv.roof.v_set_pu", '"pv.roof" has p_kw, q_kvar'),
        ([*SOUND, P | {"address": 2}], "pv.roof.p_kw", 'already mapped on device "x"'),
        ([*SOUND, point("pv.roof.v_pu", "input", 1)], "pv.roof.v_pu", 'input 1-2 overlaps point "pv.roof.p_kw"'),
        ([P, P_SET | {"readback": {"register": "input", "address": 1}}, Q_SET], "pv.roof.p_set_kw", "overlaps"),
        ([P | {"address": 65535}, P_SET, Q_SET], "pv.roof.p_kw", "runs past the last address"),
        ([P | {"unit": "kvar"}, P_SET, Q_SET], "pv.roof.p_kw", "use one of kW, W, MW"),
        ([P | {"type": "bool"}, P_SET, Q_SET], "pv.roof.p_kw", "one bit cannot hold p_kw"),
        ([P | {"readback": {"register": "input", "address": 8}}, P_SET, Q_SET], "pv.roof.p_kw", "only a setting"),
        ([*SOUND, point("pv.roof.running", "coil", 0)], "pv.roof.running", 'use type = "bool"'),
        ([*SOUND, point("pv.roof.running", "input", 2, scale=2)], "pv.roof.running", "cannot be scaled"),
        ([P, P_SET, Q_SET | {"register": "input"}], "pv.roof.q_set_kvar", "read-only"),
        ([P, P_SET, Q_SET | {"address": 3}], "pv.roof.q_set_kvar", "could be half-written"),
        ([P, P_SET], "pv.roof.q_set_kvar", "missing"),
        ([P_SET, Q_SET], "pv.roof.p_kw", "missing"),
        ([*SOUND, point("hall.p_kw", "input", 2), point("hall.v_pu", "input", 4)], "hall.q_kvar", "all three, or none"),
    ],
)
def test_one_mistake_gives_one_problem(points, signal, what):
    (problem,) = check_devices([device(points)], [PV, LOAD])
    assert problem.startswith(f'device "x": point "{signal}": ')
    assert what in problem


def test_problems_between_devices_are_all_listed():
    problems = check_devices([device([P, P_SET]), device([Q_SET], host="localhost")], [PV])
    assert len(problems) == 3
    for problem, what in zip(problems, ["has this name", "502 unit 1 is also", "take effect together"], strict=True):
        assert what in problem


def test_commit_needs_a_separate_readback_and_an_address_of_its_own():
    same = P_SET | {"readback": {"register": "holding", "address": 0}}
    problems = check_devices([device([P, same, Q_SET], commit={"address": 3})], [PV])
    assert ["proves nothing" in problem for problem in problems] == [True, True, False]
    assert "commit: holding 3 overlaps" in problems[2]


def test_gains_are_required_only_when_the_dispatch_chooses_them():
    (full,) = default_devices([DG])
    without = full.model_copy(update={"points": tuple(p for p in full.points if "_per_" not in p.signal)})
    assert check_devices([without], [Element("dg1", Role.FORMING, 400.0)]) == []
    assert [problem.split('"')[3] for problem in check_devices([without], [DG])] == ["dg1.hz_per_kw", "dg1.v_per_kvar"]


def test_a_unit_with_no_device_is_reported():
    assert [problem.split('"')[1] for problem in check_devices([], [PV])] == [each["signal"] for each in SOUND]


@pytest.mark.parametrize(
    "fields",
    [{"port": "502"}, {"port": True}, {"unit_id": 256}, {"timeout_s": math.inf}, {"timeout_s": True}, {"slave": 1}],
)
def test_bad_device_fields(fields):
    with pytest.raises(ValidationError) as error:
        device(SOUND, **fields)
    assert [each["loc"] for each in error.value.errors()] == [tuple(fields)]


@pytest.mark.parametrize(
    "fields", [{"scale": 0}, {"scale": math.nan}, {"scale": "1"}, {"address": 1.0}, {"word_order": "Little"}]
)
def test_bad_point_fields(fields):
    with pytest.raises(ValidationError) as error:
        device([P | fields])
    assert [each["loc"] for each in error.value.errors()] == [("points", 0, *fields)]


def test_the_default_map_never_moves():
    (unit,) = default_devices([DG])
    assert {each.signal: (str(each.span), str(each.shown_at)) for each in unit.points} == {
        "dg1.p_kw": ("input 0-1", "input 0-1"),
        "dg1.q_kvar": ("input 2-3", "input 2-3"),
        "dg1.v_pu": ("input 4-5", "input 4-5"),
        "dg1.frequency_hz": ("input 6-7", "input 6-7"),
        "dg1.running": ("input 8-9", "input 8-9"),
        "dg1.p_set_kw": ("holding 0-1", "input 20-21"),
        "dg1.q_set_kvar": ("holding 2-3", "input 22-23"),
        "dg1.v_set_pu": ("holding 4-5", "input 24-25"),
        "dg1.hz_per_kw": ("holding 6-7", "input 26-27"),
        "dg1.v_per_kvar": ("holding 8-9", "input 28-29"),
        "dg1.fallback_p_kw": ("holding 10-11", "input 30-31"),
        "dg1.fallback_q_kvar": ("holding 12-13", "input 32-33"),
        "dg1.fallback_v_pu": ("holding 14-15", "input 34-35"),
        "dg1.valid_s": ("holding 16-17", "input 36-37"),
    }
    assert (unit.commit.guard, unit.heartbeat.address, str(unit.staging_span)) == (18, 21, "holding 0-18")
    assert (unit.commit.address, str(unit.marker_span), unit.endpoint) == (20, "input 40-41", "127.0.0.1:5020 unit 1")


def test_unit_ids_run_out_at_247():
    loads = [Element(f"l{number}", Role.LOAD, 400.0) for number in range(249)]
    devices = default_devices(loads, 6000)
    assert [(each.port, each.unit_id) for each in devices[-3:]] == [(6000, 247), (6001, 1), (6001, 2)]
    with pytest.raises(ValueError, match="249 devices do not fit on one port"):
        on_loopback(devices, 6000)
    with pytest.raises(ValueError, match="choose a port"):
        default_devices(loads, 0)


def test_on_loopback_keeps_the_maps_and_drops_the_hosts():
    real = [plain_inverter(host="192.0.2.1", unit_id=9), device(SOUND, host="192.0.2.2", unit_id=9)]
    moved = on_loopback(real, 6000)
    assert [each.endpoint for each in moved] == ["127.0.0.1:6000 unit 1", "127.0.0.1:6000 unit 2"]
    assert [each.points for each in moved] == [each.points for each in real]


def test_a_watchdog_needs_all_its_points_and_a_heartbeat():
    problems = check_devices([device([*SOUND, point("pv.roof.valid_s", "holding", 4)])], [PV])
    assert [problem.split('"')[3].removeprefix("pv.roof.") for problem in problems] == [
        "valid_s",
        "fallback_p_kw",
        "fallback_q_kvar",
    ]
    assert "add heartbeat" in problems[0]


@pytest.mark.parametrize(
    ("fields", "what"),
    [
        ({"commit": {"address": 20, "guard": 18, "staging_from": 1}}, "holding 0-1 lies outside holding 1-18"),
        ({"heartbeat": {"address": 5}}, "would overwrite heartbeat at holding 5"),
        ({"commit": {"address": 201, "guard": 200, "staging_from": 0}, "heartbeat": {"address": 202}}, "one request"),
        ({"protocol": "modbus-rtu", "serial_port": "COM3", "port": 502, "baud_rate": 1200}, "take 0.95 s"),
    ],
)
def test_mistakes_in_staging_and_line_speed(fields, what):
    table = default_devices([PV])[0].model_dump() | fields
    (problem,) = check_devices([ModbusDevice.model_validate(table)], [PV])
    assert what in problem


@pytest.mark.parametrize(
    ("fields", "what"),
    [
        ({"protocol": "modbus-rtu"}, "serial_port is missing"),
        ({"protocol": "modbus-rtu", "serial_port": "COM3", "gateway": True}, "gateway is not a key"),
        ({"protocol": "modbus-rtu", "serial_port": "COM3", "unit_id": 0}, "from 1 to 247"),
        ({"baud_rate": 9600}, 'baud_rate is not a key of protocol "modbus-tcp"'),
        ({"commit": {"address": 9, "staging_from": 0}}, "give a guard"),
    ],
)
def test_keys_that_do_not_go_together(fields, what):
    with pytest.raises(ValidationError, match=what):
        device(SOUND, **fields)


def test_on_loopback_turns_a_serial_device_into_tcp():
    serial = device(SOUND, protocol="modbus-rtu", serial_port="COM3", parity="odd", unit_id=9)
    assert serial.endpoint == "COM3 unit 9"
    assert on_loopback([serial], 6000) == [device(SOUND, port=6000)]
