"""SunSpec layouts, numbers and device tables."""

import json
import math
import pickle
import re
import tomllib
from pathlib import Path

import pytest
import sunspec2
from hypothesis import given
from hypothesis import strategies as st

from gridkeel_drivers.checks import check_devices
from gridkeel_drivers.errors import EncodingError
from gridkeel_drivers.protocols import device_class
from gridkeel_drivers.signals import SETTINGS, Element, Role
from gridkeel_drivers.sunspec import curves, inspection, models, setpoints
from gridkeel_drivers.sunspec.codec import Block, Scale
from gridkeel_drivers.sunspec.config import SunSpecDevice
from gridkeel_drivers.sunspec.measurements import measured

PV = Element("pv1", Role.FOLLOWING, 400.0)
TYPES = {"uint16": "u16", "enum16": "u16", "bitfield16": "u16", "int16": "i16", "sunssf": "sf", "pad": "pad"}
TYPES |= {"uint32": "u32", "bitfield32": "u32", "int32": "i32", "uint64": "u64"}


def flattened(group, counts, prefix=""):
    for point in group["points"]:
        kind = f"text{point['size']}" if point["type"] == "string" else TYPES[point["type"]]
        yield prefix + point["name"], point["size"], kind, point.get("sf")
    for inner in group.get("groups", []):
        for number in range(1, counts[inner["count"]] + 1) if "count" in inner else [""]:
            yield from flattened(inner, counts, f"{prefix}{inner['name']}{number}.")


@pytest.mark.parametrize("model", models.MODELS)
def test_layouts_are_those_of_the_published_models(model):
    published = json.loads((Path(sunspec2.__file__).parent / f"models/json/model_{model}.json").read_bytes())
    expected, offset = {}, 0
    for name, size, kind, sf in flattened(published["group"], {"NCrv": 3, "NCtl": 3, "NPt": 5}):
        expected[name] = (offset, size, kind, sf)
        offset += size
    assert models.layout(model, 3, 5) == expected


def test_the_curves_carry_the_roles_settings():
    assert [quantity for function in curves.CURVES for quantity in function.settings] == list(SETTINGS[Role.CURVES])
    assert len(SETTINGS[Role.CURVES]) == 14


@pytest.mark.parametrize(
    ("name", "words"),
    [("W", [0x8000]), ("LLV", [0xFFFF]), ("Hz", [0xFFFF, 0xFFFF]), ("W_SF", [0x8000]), ("W_SF", [11])],
)
def test_not_implemented_is_never_scaled(name, words):
    registers, point = [1] * 125, models.layout(701)[name]
    registers[point.offset : point.stop] = words
    block = Block(701, 0, registers)
    assert math.isnan(block.value(name.removesuffix("_SF")))
    assert block.value("Var") == 10


@given(st.sampled_from(["i16", "i32"]), st.integers(-13, 10), st.floats(-32767, 32767))
def test_rounding_is_to_the_nearest_and_stays_put(kind, exponent, steps):
    rounder = pickle.loads(pickle.dumps(Scale("x", kind, exponent).stored))
    stored = rounder(steps * 10.0**exponent)
    assert abs(stored / 10.0**exponent - steps) <= 0.5 + 1e-9
    assert rounder(stored) == stored == Scale("x", "i32", exponent - 1).stored(stored)


@pytest.mark.parametrize("value", [math.nan, math.inf, 32768, -32768])
def test_a_setting_never_becomes_the_not_implemented_value(value):
    with pytest.raises(EncodingError, match="holds -32767 to 32767"):
        Scale("x", "i16", 0).encode(value)


@given(
    st.sampled_from(models.MODELS),
    st.lists(
        st.sampled_from([0, 1, 2, 4, 0x8000, 0xFFFE, 0xFFFF]) | st.integers(0, 0xFFFF), min_size=125, max_size=125
    ),
    st.integers(2, 125) | st.just(125),
    st.sampled_from([Role.FOLLOWING, Role.CURVES]),
)
def test_any_registers_decode_to_numbers_or_nan(model, registers, length, role):
    block, element = Block(model, 0, registers[:length]), Element("pv1", role, 400.0)
    values = measured(block, element) | setpoints.in_force(block, True) | curves.VOLT_VAR.in_force(block)
    assert not any(map(math.isinf, values.values()))
    assert all(point.raw.isprintable() for point in inspection.points({model: block}, element, values))
    assert all(inspection.findings({model: block}, element, True))


def test_a_forming_unit_is_refused_with_the_way_out():
    (problem,) = check_devices([SunSpecDevice(name="d", element="dg1")], [Element("dg1", Role.FORMING, 400.0)])
    assert "no voltage setpoint" in problem
    assert 'use protocol = "modbus-tcp"' in problem


def test_an_unknown_element_gets_a_suggestion():
    assert 'did you mean "pv1"?' in check_devices([SunSpecDevice(name="d", element="pv")], [PV])[0]


def test_its_counterpart_is_on_loopback():
    device = SunSpecDevice(name="d", element="pv1", host="192.0.2.20", unit_id=126)
    assert device.on_loopback(5020, 3).endpoint == "127.0.0.1:5021 unit 3"


def test_the_manuals_example():
    page = (Path(__file__).parents[3] / "docs/sunspec.md").read_text(encoding="utf-8")
    (table,) = tomllib.loads(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0])["device"]
    assert check_devices([device_class(table["protocol"]).model_validate(table)], [PV]) == []
