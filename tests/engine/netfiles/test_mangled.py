"""A damaged file gives a network or a SiteError, and never another exception."""

import contextlib
import io
import json
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import gridkeel
from tests.engine.netfiles.cases import TINY, tiny
from tests.engine.netfiles.nets import feeder, saved
from tests.engine.netfiles.test_pandapower import FLOWS, pieces

SCRIPT = TINY + "[PQ, PV] = idx_bus;\npf = 0.9;\nmpc.bus(:, [3 4]) = mpc.bus(:, 3:4) * sin(acos(pf)) / 2^2;\n"
NUMBERS = ["0", "-1", "2", "0.5", "NaN", "Inf", "-Inf", "1e308", "1e-320", "1e999"]
WORDS = [*NUMBERS, *"[](){};,:='\"%^\n\x1b", "", "...", "end", "mpc", "mpc.bus", "[]", "'text'", "function"]
CELLS = [None, True, "text", [], {}, [[1]], 0, -1, 2, 0.5, 1e308, 1e-320, 10**400, float("inf"), float("nan")]


def edits(values):
    return st.lists(st.tuples(st.randoms(use_true_random=True), st.sampled_from(values)), min_size=1, max_size=3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("mangled")


@pytest.fixture(scope="module")
def document(folder):
    net = feeder()
    for name in ("three_windings", "open_line_switch", "bus_switch_with_impedance", "extended_ward", "motor", "shunt"):
        FLOWS[name](net)
    FLOWS["generator"](net)
    pieces(net)
    net.trafo["in_service"] = True
    path = saved(folder, net)
    gridkeel.load_site(path)
    return path.read_text()


def load(path, data):
    path.write_bytes(data)
    with contextlib.suppress(gridkeel.SiteError):
        gridkeel.load_site(path)


@settings(max_examples=300)
@given(changes=edits(WORDS) | edits(NUMBERS))
def test_m(folder, changes):
    words = re.findall(r"[\w.]+|\s+|.", SCRIPT)
    for random, word in changes:
        words[random.choice([k for k, old in enumerate(words) if old.strip(" ")])] = word
    load(folder / "case.m", "".join(words).encode())


@settings(max_examples=300)
@given(changes=edits(range(256)), compressed=st.booleans(), cut=st.none() | st.integers(0, 1500))
def test_mat(folder, changes, compressed, cut):
    savemat(file := io.BytesIO(), {"mpc": tiny()}, do_compression=compressed)
    data = bytearray(file.getvalue())
    for random, byte in changes:
        data[random.randrange(124, len(data))] = byte
    load(folder / "case.mat", data[:cut])


@settings(max_examples=60)
@given(changes=edits(CELLS))
def test_json(folder, document, changes):
    top = json.loads(document)
    net = top["_object"]
    tables = {k: json.loads(v["_object"]) for k, v in net.items() if isinstance(v, dict) and "orient" in v}
    rows = [row for table in tables.values() for row in (*table["data"], table["index"]) if row]
    for random, value in changes:
        target = random.choice([*rows, net])
        target[random.choice(list(net) if target is net else range(len(target)))] = value
    for name, table in tables.items():
        if isinstance(net[name], dict) and net[name]:
            net[name]["_object"] = json.dumps(table)
    load(folder / "net.json", json.dumps(top).encode())


@pytest.mark.parametrize("suffix", [".m", ".mat", ".json"])
@pytest.mark.parametrize("data", [b"", b"[" * 100_000, b'{"bus": 1}', b"null", bytes(range(256))], ids=len)
def test_no_network_at_all(folder, suffix, data):
    (path := folder / f"other{suffix}").write_bytes(data)
    with pytest.raises(gridkeel.SiteError):
        gridkeel.load_site(path)
