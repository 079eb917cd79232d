"""OPC UA without a server: the `[[device]]` table, the codec and the Typhoon export."""

import math
import pickle
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from gridkeel_drivers.checks import check_devices
from gridkeel_drivers.errors import DriverError, EncodingError
from gridkeel_drivers.fleet import Fleet
from gridkeel_drivers.opcua.codec import RANGES, Codec
from gridkeel_drivers.opcua.config import OpcUaDevice, identifier_of
from gridkeel_drivers.opcua.typhoon import export
from gridkeel_drivers.signals import Element, Role, owners

DG, PV = Element("dg1", Role.FORMING, 400.0), Element("pv", Role.FOLLOWING, 400.0)
POINTS = [
    {"signal": "pv.p_kw", "node": "i=1", "unit": "W", "type": "Int32"},
    {"signal": "pv.p_set_kw", "node": "s=P", "readback": "s=P.act"},
    {"signal": "pv.q_set_kvar", "node": "s=Q", "readback": "s=Q.act"},
]


def device(**fields):
    return OpcUaDevice.model_validate({"name": "a", "points": POINTS, "commit": {"node": "s=Go"}} | fields)


def with_point(signal, node="s=X", **fields):
    return {"points": [*POINTS, {"signal": signal, "node": node, **fields}]}


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"commit": None}, "add a commit node, or accept that with allow_partial_writes"),
        ({"allow_partial_writes": True}, "exclude each other"),
        ({"elements": ["pw"]}, 'the site has no "pw"'),
        ({"points": []}, "carries no signals"),
        ({"login": {"user": "u", "password_env": "X"}}, "the password would go to whoever answers"),
        ({"commit": {"node": "s=P"}}, 'commit: s=P is also used by device "a": point "pv.p_set_kw"'),
        ({"heartbeat": {"node": "i=01"}}, "heartbeat: i=01 is also used"),
        (with_point("pv.valid_s", readback="s=Y"), "add a heartbeat node"),
        (with_point("pv.valid_s"), "add readback"),
        (with_point("pv.v_pu", readback="s=Y"), "only a setting has a readback"),
        (with_point("pv.v_pu", unit="W"), '"W" is not a unit of v_pu'),
        (with_point("pv.v_pu", type="Boolean"), "can be Boolean"),
        (with_point("pv.running", scale=2.0), "a state has no scale"),
    ],
)
def test_mistakes_in_a_map(fields, message):
    assert check_devices([device()], [PV]) == []
    assert message in "\n".join(check_devices([device(**fields)], [PV]))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"commit": {"node": "ns=2;s=Go"}}, "must not hold a namespace"),
        ({"commit": {"node": "i=4294967296"}}, 'must be "s=NAME"'),
        ({"host": "opc.tcp://me:hunter2@plc"}, "bare name or address"),
        ({"host": "plc:4840"}, "bare name or address"),
        ({"login": {"user": "me", "password": "hunter2"}}, "login.password"),
        ({"login": "me:hunter2"}, "must be a table, as in"),
        ({"login": {"user": "me"}}, "password_env or password_file"),
        ({"security": {"certificate": "c.der", "key": "c.pem"}}, "server_certificate"),
    ],
)
def test_tables_that_are_refused_without_repeating_a_password(fields, message):
    with pytest.raises(ValidationError, match=message) as caught:
        device(**fields)
    assert "hunter2" not in str(caught.value)


def test_two_devices_cannot_share_a_commit_node_unless_their_servers_differ():
    first = device(host="192.0.2.1")
    second = device(host="192.0.2.1", name="b", points=[], elements=["dg1"])
    with pytest.raises(DriverError, match='s=Go is also used by device "a": commit'):
        Fleet([first, second], [DG, PV])
    moved = [first.on_loopback(5000, 1), second.on_loopback(5000, 2)]
    assert len(Fleet(moved, [DG, PV]).links) == 2


def test_on_loopback_keeps_no_address_and_no_credential():
    security = {"server_certificate": "s.der", "certificate": "c.der", "key": "c.pem"}
    real = device(host="2001:db8::1", path="/ua", security=security, login={"user": "me", "password_env": "X"})
    assert real.url == "opc.tcp://[2001:db8::1]:4840/ua"
    moved = real.on_loopback(5000, 3)
    assert (moved.url, moved.security, moved.login) == ("opc.tcp://127.0.0.1:5002", None, None)


def test_the_table_loads_no_protocol_library():
    code = "import sys, gridkeel_drivers.opcua.typhoon, gridkeel_drivers.opcua.checks; print('asyncua' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@given(st.sampled_from(["", "s=", "i=", "g=", "b="]), st.text(max_size=40))
def test_any_text_is_a_node_id_or_gets_advice(prefix, text):
    try:
        outcome = identifier_of(prefix + text)
    except ValueError as error:
        outcome = error
    assert str(outcome).startswith("must") if isinstance(outcome, ValueError) else outcome not in ("", None)


@pytest.mark.parametrize("kind", [kind for kind in RANGES if kind != "Boolean"])
@given(st.floats(0, 1), st.sampled_from([1.0, -1e-3, 0.01, 1 / 400, 1e3 / math.tau]))
def test_a_stored_value_is_the_nearest_and_stays_as_it_is(kind, share, factor):
    codec = pickle.loads(pickle.dumps(Codec("pv.p_set_kw", kind, factor)))
    value = share * min(RANGES[kind][1], 1e30) * factor
    stored = codec.stored(value)
    assert codec.stored(stored) == stored
    assert stored == pytest.approx(value, rel=1e-7, abs=abs(factor) * (1e-30 if kind in ("Float", "Double") else 0.501))


@pytest.mark.parametrize(("kind", "value"), [("Int16", 32768), ("UInt32", -1), ("Float", 1e39), ("Double", math.nan)])
def test_a_setting_that_does_not_fit_is_refused(kind, value):
    with pytest.raises(EncodingError, match=f"does not fit its {kind} node"):
        Codec("pv.p_set_kw", kind).encode(value)


@given(st.none() | st.text() | st.binary() | st.booleans() | st.lists(st.floats()) | st.just(math.inf))
def test_what_is_no_number_decodes_as_nan(raw):
    assert math.isnan(Codec("pv.p_kw", "Double").decode(raw))


def test_the_typhoon_export_is_python_with_every_node_in_order():
    devices = [device(host="192.0.2.10"), OpcUaDevice(name="b\nc", host="192.0.2.10", elements=("dg1",))]
    text, scope = export(devices, [DG, PV]), {}
    exec(text, scope)
    config = scope["opcua_config"]
    assert "NOT TRIED ON HARDWARE" in text
    assert (config["ip_addr"], config["port"]) == ("192.0.2.10", 4840)
    assert list(config["nodes_in"].items())[:2] == [("i=1", (0, "int")), ("P.act", (1, "real"))]
    assert list(config["nodes_out"].items())[:3] == [("P", (0, "real")), ("Q", (1, "real")), ("Go", (2, "uint"))]
    assert set(config["nodes_in"]) >= set(owners([DG]))
    for vector in (config["nodes_in"], config["nodes_out"]):
        assert [index for index, _ in vector.values()] == list(range(len(vector)))
    assert "opcua_config_2 = {" in export([device(), device(port=4841)], [PV])
    with pytest.raises(DriverError, match="no OPC UA device"):
        export([], [PV])


def test_the_manuals_examples(tmp_path):
    page = (Path(__file__).parents[3] / "docs/opcua.md").read_text(encoding="utf-8")
    examples = [tomllib.loads(block)["device"] for block in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    assert len(examples) == 3
    for tables in examples:
        devices = [OpcUaDevice.model_validate(table, context={"folder": tmp_path}) for table in tables]
        assert check_devices(devices, [DG, PV] if "dg1" in devices[0].elements else [PV]) == []
    assert devices[0].security.key == tmp_path / "gridkeel.key"
