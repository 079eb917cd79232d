import math
import pickle
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridkeel_drivers.errors import EncodingError
from gridkeel_drivers.fleet import Fleet
from gridkeel_drivers.modbus.batching import plan_reads, plan_writes
from gridkeel_drivers.modbus.codec import Codec, point_codecs
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_drivers.modbus.pointmap import Span
from gridkeel_drivers.signals import owners
from tests.drivers.bench import DG, ELEMENTS, PV, plain_inverter, point

orders = st.sampled_from(["big", "little"])
factors = st.floats(1e-6, 1e6).flatmap(lambda size: st.sampled_from([size, -size]))


@pytest.mark.parametrize(
    ("kind", "words", "octets", "value", "registers"),
    [
        ("float32", "big", "big", 1234.5, [0x449A, 0x5000]),
        ("float32", "little", "big", 1234.5, [0x5000, 0x449A]),
        ("float32", "big", "little", 1234.5, [0x9A44, 0x0050]),
        ("float32", "little", "little", 1234.5, [0x0050, 0x9A44]),
        ("float64", "big", "big", 0.1, [0x3FB9, 0x9999, 0x9999, 0x999A]),
        ("float64", "little", "big", 0.1, [0x999A, 0x9999, 0x9999, 0x3FB9]),
        ("int16", "big", "big", -2, [0xFFFE]),
        ("uint16", "big", "little", 0x1234, [0x3412]),
        ("int32", "big", "big", -65537, [0xFFFE, 0xFFFF]),
        ("uint32", "little", "big", 0x80000001, [0x0001, 0x8000]),
    ],
)
def test_known_registers(kind, words, octets, value, registers):
    codec = Codec("a.p_kw", kind, 1.0, words, octets)
    assert codec.encode(value) == registers
    assert codec.decode(registers) == value


@pytest.mark.parametrize(
    ("quantity", "unit", "on_device", "expected"),
    [
        ("p_kw", "W", 1500, 1.5),
        ("p_set_kw", "MW", 0.002, 2),
        ("q_kvar", "var", -300, -0.3),
        ("q_set_kvar", "Mvar", 0.5, 500),
        ("v_pu", "V", 380, 0.95),
        ("v_set_pu", "kV", 0.42, 1.05),
        ("frequency_hz", "mHz", 49950, 49.95),
        ("frequency_hz", "rad/s", 314.159265, 50),
        ("hz_per_kw", "rad/s/W", 1.04e-4, 0.01655211),
        ("hz_per_kw", "rad/s/kW", 0.104, 0.01655211),
        ("hz_per_kw", "Hz/W", 2e-5, 0.02),
        ("hz_per_kw", "Hz/MW", 20, 0.02),
        ("hz_per_kw", "mHz/kW", 20, 0.02),
        ("v_per_kvar", "V/var", 2.3e-4, 0.23),
        ("v_per_kvar", "V/Mvar", 230, 0.23),
        ("v_per_kvar", "pu/kvar", 0.001, 0.4),
        ("v_per_kvar", "pu/Mvar", 1, 0.4),
    ],
)
def test_units(quantity, unit, on_device, expected):
    device = ModbusDevice(name="d", points=[point(f"dg1.{quantity}", "holding", 0, type="float64", unit=unit)])
    (codec,) = point_codecs(device, owners([DG])).values()
    assert codec.decode(Codec("raw", "float64").encode(on_device)) == pytest.approx(expected, rel=1e-6)


def test_a_point_overrides_the_order_of_its_device():
    points = [point("dg1.p_kw", "input", 0), point("dg1.q_kvar", "input", 2, word_order="big", byte_order="little")]
    codecs = point_codecs(ModbusDevice(name="d", word_order="little", points=points), owners([DG]))
    assert [codec.encode(1234.5) for codec in codecs.values()] == [[0x5000, 0x449A], [0x9A44, 0x0050]]


def test_integers_round_where_truncation_would_lose_a_step():
    assert int(4.35 / 0.01) == 434
    assert Codec("a.p_set_kw", "int16", 0.01).encode(4.35) == [435]
    assert Codec("a.p_set_kw", "int16", 0.01).encode(-0.019) == [0xFFFE]


@pytest.mark.parametrize("kind", ["float32", "float64", "int16", "uint16", "int32", "uint32"])
@given(factor=factors, words=orders, octets=orders, steps=st.floats(0, 32767))
def test_a_stored_value_is_nearest_and_encodes_to_the_same_registers(kind, factor, words, octets, steps):
    codec = Codec("a.p_set_kw", kind, factor, words, octets)
    registers = codec.encode(steps * factor)
    stored = codec.decode(registers)
    assert codec.encode(stored) == registers
    assert abs(stored / factor - steps) <= (0.5 + 1e-9 if "int" in kind else steps * 2**-23 + 1e-44)


@pytest.mark.parametrize("kind", ["float32", "float64", "int16", "uint32"])
@given(factor=factors, value=st.floats())
def test_any_float_is_stored_finite_or_refused(kind, factor, value):
    codec = Codec("a.p_set_kw", kind, factor)
    shown = codec.encode_saturating(value)
    try:
        registers = codec.encode(value)
    except EncodingError:
        return
    assert math.isfinite(codec.decode(registers))
    assert shown == registers


@pytest.mark.parametrize("value", [327.68, -327.69, math.nan, math.inf])
def test_overflow_names_signal_value_and_range(value):
    with pytest.raises(EncodingError) as error:
        Fleet([plain_inverter()], [PV]).rounding.as_stored({"pv.roof.q_set_kvar": value})
    assert (
        str(error.value) == f'"pv.roof.q_set_kvar": {value} does not fit its int16 point, which holds -327.68 to 327.67'
    )


def test_rounding_survives_pickling_and_passes_other_signals_through():
    rounding = pickle.loads(pickle.dumps(Fleet(default_devices(ELEMENTS), ELEMENTS).rounding))
    stored = rounding.as_stored({"dg1.p_set_kw": 0.1, "other.p_set_kw": 0.1, "dg1.p_kw": 0.1})
    assert stored == {"dg1.p_set_kw": 13421773 / 2**27, "other.p_set_kw": 0.1, "dg1.p_kw": 0.1}


def test_maps_and_rounding_load_without_pymodbus():
    code = "import sys, gridkeel_drivers.checks, gridkeel_drivers.modbus.default_map, gridkeel_drivers.rounding"
    code += "; print('pymodbus' in sys.modules)"
    done = subprocess.run([sys.executable, "-W", "error", "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "False"


def test_reads_cross_a_gap_only_where_it_is_declared_readable():
    wanted = [Span("input", 6, 8), Span("input", 0, 2), Span("input", 2, 3), Span("holding", 3, 4)]
    apart = [Span("holding", 3, 4), Span("input", 0, 3), Span("input", 6, 8)]
    assert plan_reads(wanted) == plan_reads(wanted, [Span("input", 3, 5), Span("holding", 0, 9)]) == apart
    assert plan_reads(wanted, [Span("input", 3, 6)]) == [Span("holding", 3, 4), Span("input", 0, 8)]


def test_long_requests_split_between_values():
    floats = [Span("holding", start, start + 2) for start in range(0, 140, 2)]
    assert plan_reads(floats) == [Span("holding", 0, 124), Span("holding", 124, 140)]
    assert plan_writes(floats) == [Span("holding", 0, 122), Span("holding", 122, 140)]
