"""Damaged input is read, or refused with one of gridkeel's own errors. The network files have their own such tests."""

import asyncio
import copy
import datetime
import json
import math
import re
import tomllib
from contextlib import suppress
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from gridkeel.errors import GridkeelError, SiteError
from gridkeel.files.toml import read_document
from gridkeel.netfiles.dyr import read_dyr
from gridkeel.opf.overrides import Override, check_override, overridden, switch_off_margins
from gridkeel_drivers.modbus.transport.mbap import Frame, read_frame
from gridkeel_drivers.wiring import load_wiring
from gridkeel_hil.events.disturbances import from_json
from gridkeel_hil.events.targets import Targets
from gridkeel_hil.external_rig.loading import load_rig
from gridkeel_hil.scenarios.loading import build_scenario
from gridkeel_service.bench.campaign.output import scenario_text
from gridkeel_service.bench.campaign.parameters import Campaign
from gridkeel_service.control_room.what_if import WhatIf
from tests.sites import example, site_of

SCENARIO = """
format = 1
name = "drop"
site = "four-bus"
duration_s = 3
sample_s = 0.05
start = "12:00"
controllers = ["droop", "constrained"]
set = { "inverter.*.droop.hz_per_kw" = 0.02, load.load3.p_kw = 20, "line.1.r_ohm" = 0.2 }
random_load = { every_s = 1, spread = 0.1, loads = ["load1"], from_s = 0, to_s = 2 }
event = [{ at_s = 1, kind = "load", name = "load3", scale = 0.5 }, { at_s = 2, kind = "trip", name = "dg4" }]
expect = [
    { kind = "settling", signal = "dg*.p_kw", from_s = 1, to_s = 2, tolerance = 0.1, within_s = 0.5 },
    { kind = "cost", controllers = ["constrained"], saving_over = "droop", min = 0 },
]
"""
CAMPAIGN = """
samples = 2
seed = 1
parameter = [
    { name = "gain", path = "set.inverter.*.droop.hz_per_kw", min = 0.002, max = 0.04, steps = 2, log = true },
    { path = "event.1.scale", values = [0.5, 1] },
    { path = "seed", min = 0, max = 9, whole = true },
    { path = "noise", min = 0, max = 0.1 },
]
"""
RIG = """
format = 1
site = "four-bus"
pulse_s = 0.1

[[device]]
name = "simulator"
host = "127.0.0.1"
port = 5025
unit_id = 2
timeout_s = 1
points = [
    { event = "load", name = "load3", address = 100, type = "uint16", scale = 0.01 },
    { event = "unit", name = "dg4", address = 101, type = "uint16", on = 0, off = 1 },
    { event = "restore", address = 102 },
]

[[device]]
name = "switchgear"
protocol = "opcua"
host = "127.0.0.1"
namespace = "urn:lab"
points = [{ event = "line", name = "l23", node = "s=Q23.closed" }]
"""
DYR = """1 'GENROU' 1 6.5 0.03 0.5 0.05 7.0 1.0 0.9 0.85 0.13 0.2 0.1 0.05 0 0 /
1 'IEEET1' 1 0.03 30 0.1 9 -8 0.9 0.4 0.05 0.6 0 1.5 0.05 3 0.3 /
1 'TGOV1' 1 0.04 0.4 1.1 0.1 1.5 6 0.5 /
2 'GENSAL' 1 5.5 0.04 0.06 3.5 0 1.2 0.8 0.19 0.15 0.1 0 0 /
"""
DISTURBANCES = [
    {"kind": "load", "name": "load3", "scale": 0.5},
    {"kind": "sensor", "name": "dg1.p_kw", "mode": "offset", "offset": 1},
    {"kind": "open", "name": "l23"},
]
OVERRIDE = {
    "setpoint": {"p_kw": 10, "q_kvar": 1, "v_pu": 1},
    "limits": {"p_min_kw": 5, "p_max_kw": 20},
    "droop": {"hz_per_kw": 0.01, "v_per_kvar": 0.2},
    "out_of_service": False,
}
WHAT_IF = {
    "load_scale": 1.1,
    "loads": {"load1": {"p_kw": 5, "q_kvar": 1}},
    "trip": ["dg4"],
    "open": ["l23"],
    "margins": {"decay_rate_per_s": 1, "damping_ratio_min": 0.05},
}
NUMBERS = [0, -1, 1, 2, 0.5, 0.02, 1e-9, 5e-324, 65535, 2_678_400, 1e9, -1e9, 1e308, 2**63, 10**400, math.inf, math.nan]
TEXTS = ["", " ", "*", ".", "..", "[", "a\x00", "\x1b", "é", "²", "x" * 300, "set.grid", "set.*.x", "name.x", "event.9"]
TIMES = [datetime.date.min, datetime.datetime.min, datetime.datetime.max, datetime.time(12)]  # noqa: DTZ901
OTHERS = [True, [], {}, [[]], [{}], ["x"], [1, 2], {"x": {"y": 1}}]
WORDS = [*"[]{}=,./'\"\\#\n\r\x00\ufeff", "", "0", "-1", "1e999", "1e-320", "nan", "²", "9" * 5000, "[[", '"""']
RANDOM = st.randoms(use_true_random=True)


def places(tree):
    for key, value in list(tree.items() if isinstance(tree, dict) else enumerate(tree)):
        yield tree, key
        if isinstance(value, dict | list):
            yield from places(value)


def damaged(document, random):
    """With up to three values dropped, swapped or replaced: mostly by their like, which gets past the schema."""
    document = copy.deepcopy(document)
    for _ in range(random.choice([1, 1, 2, 3])):
        if not (found := list(places(document))):
            break
        (table, key), (other, its_key), action = random.choice(found), random.choice(found), random.random()
        like = TEXTS if isinstance(table[key], str) else NUMBERS
        if action < 0.1:
            del table[key]
        elif action < 0.2 and isinstance(table, dict):
            table[random.choice([*TEXTS, str(its_key)])] = table.pop(key)
        elif action < 0.35:
            table[key] = copy.deepcopy(other[its_key])
        else:
            table[key] = copy.deepcopy(random.choice(like if action < 0.8 else NUMBERS + TEXTS + TIMES + OTHERS))
    return document


def mistyped(text, random):
    words = re.findall(r"[\w.]+|\s+|.", text)
    for _ in range(random.randint(1, 3)):
        words[random.randrange(len(words))] = random.choice(WORDS)
    return "".join(words).encode()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged")


@cache
def four_bus():
    return load_wiring("four-bus")


@given(RANDOM)
def test_toml_text(folder, random):
    (path := folder / "any.toml").write_bytes(mistyped(SCENARIO, random))
    with suppress(SiteError):
        assert read_document(path)


@given(RANDOM)
def test_scenario(folder, random):
    with suppress(SiteError):
        scenario = build_scenario(folder / "scenario.toml", damaged(tomllib.loads(SCENARIO), random))
        assert all(0 <= event.at_s <= scenario.file.duration_s for event in scenario.timeline)
        assert scenario.start.astimezone(datetime.UTC) + datetime.timedelta(seconds=scenario.file.duration_s)


@given(RANDOM)
def test_campaign(folder, random):
    with suppress(ValidationError, GridkeelError):
        campaign = Campaign.model_validate(damaged(tomllib.loads(CAMPAIGN), random))
        point = random.choice(campaign.points())
        assert all(own.min <= point[own.label] <= own.max for own in campaign.parameter if own.values is None)
        build_scenario(folder / "scenario.toml", campaign.applied(tomllib.loads(SCENARIO), point))


@given(RANDOM)
def test_rig_file(folder, random):
    (path := folder / "rig.toml").write_text(scenario_text(damaged(tomllib.loads(RIG), random)), encoding="utf-8")
    with suppress(SiteError):
        rig = load_rig(path, four_bus())
        assert sum(map(len, rig.points.values())) == sum(len(device.points) for device in rig.file.device)


@given(RANDOM)
def test_disturbance_line(random):
    sound = random.choice(DISTURBANCES)
    line = random.choice([json.dumps(damaged(sound, random), default=str), mistyped(json.dumps(sound), random)])
    with suppress(GridkeelError):
        Targets(four_bus()).check(disturbance := from_json(line))
        assert from_json(disturbance.model_dump_json()) == disturbance


@given(RANDOM)
def test_override_never_widens_a_limit(random):
    site = four_bus().site
    with suppress(ValidationError, GridkeelError):
        override = Override.model_validate_json(json.dumps(damaged(OVERRIDE, random), default=str))
        check_override(site.network, "dg1", override)
        switch_off_margins(site.network, {"dg1": override}, site.margins)
        before, after = site.network.units[0], overridden(site.network, {"dg1": override}).units[0]
        assert override.out_of_service or before.p_min - 1e-6 <= after.p_min <= after.p_max <= before.p_max + 1e-6
        assert math.isfinite(after.m + after.n)


@given(RANDOM)
def test_what_if_body(random):
    with suppress(ValidationError):
        asked = WhatIf.model_validate_json(json.dumps(damaged(WHAT_IF, random), default=str))
        assert math.isfinite(asked.load_scale + sum(load.p_kw + (load.q_kvar or 0) for load in asked.loads.values()))


@given(RANDOM)
def test_machine_and_fault_tables(random):
    document = example(random.choice(["wscc9", "three-machine", "hybrid-island"]))
    tables = {key: document.pop(key) for key in ("machine", "fault", "transient") if key in document}
    with suppress(SiteError):
        assert site_of(document | damaged(tables, random)).network.units


@given(RANDOM)
def test_dyr(folder, random):
    (path := folder / "case.dyr").write_bytes(mistyped(DYR, random))
    with suppress(SiteError):
        tables = [table for entry in read_dyr(path).values() for table in entry.tables.values()]
        assert all(isinstance(value, str) or math.isfinite(value) for table in tables for value in table.values())


@given(RANDOM)
def test_modbus_tcp_frames_are_the_streams_own_bytes(random):
    sent = [Frame(random.randrange(2**16), 1, random.randbytes(random.randint(1, 253))) for _ in range(3)]
    stream = bytearray(b"".join(frame.packed() for frame in sent))
    place = random.choice([random.randrange(7), random.randrange(len(stream))])
    stream[place : place + random.randrange(3)] = random.randbytes(random.randrange(3))

    async def received():
        reader, frames = asyncio.StreamReader(), []
        reader.feed_data(stream)
        reader.feed_eof()
        with suppress(ConnectionError):
            while True:
                frames.append(await read_frame(reader))
        return frames

    frames = asyncio.run(received())
    assert stream.startswith(b"".join(frame.packed() for frame in frames))
    assert place < len(sent[0].packed()) or frames[0] == sent[0]
