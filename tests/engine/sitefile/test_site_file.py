import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gridkeel
from gridkeel.examples import bundled
from tests.sites import example, site_of

TEXT = bundled()["four-bus"].read_text()


def problems(tmp_path, text):
    path = tmp_path / "site.toml"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    with pytest.raises(gridkeel.SiteError) as caught:
        gridkeel.load_site(path)
    assert str(caught.value).startswith(f"{path}: ")
    return caught.value.problems


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"dg3"\nbus = "b3"', '"dg3"\nbus = "b9"', 'inverter "dg3": bus "b9" does not exist (did you mean "b4"?)'),
        ("r_ohm = 0.35", "r_ohms = 0.35", 'line "l23": unknown key "r_ohms" (did you mean "r_ohm"?)'),
        ("kpv = 0.05", "kp_v = 0.05", 'inverter "dg3": inner_loops: unknown key "kp_v" (did you mean "kpv"?)'),
        ("[stability]", "[stabilty]", 'unknown key "stabilty" (did you mean "stability"?)'),
        ("kv = 0.48", 'kv = "0.48"', 'bus "b1": kv: must be a number, without quotes, not "0.48"'),
        ("kv = 0.48", "kv = nan", 'bus "b1": kv: must be a finite number, not nan'),
        ("kv = 0.48", "kv = true", 'bus "b1": kv: must be a number'),
        ("kv = 0.48", "kv = 0,48", "line 15: not valid TOML"),
        ("kv = 0.48", "kv = 0.48 kV", "the unit is in the key's name"),
        ('name = "b1"', "name = \u201cb1\u201d", "use straight quotes"),
        ("kv = 0.48", "kv = 11", 'line "l12": joins buses of 11 kV and 0.48 kV'),
        ("p_min_kw = 0", "p_min_kw = 200", 'inverter "dg1": p_min_kw (200) is above p_max_kw (100)'),
        ("power_filter_rad_s = 31.41", "power_filter_rad_s = 0", "power_filter_rad_s: must be above 0"),
        ("power_filter_rad_s = 31.41", "", "a grid-forming inverter needs power_filter_rad_s"),
        ("grid-forming", "grid-following", "a grid-following inverter has no droop: remove it"),
        ("grid-forming", "forming", 'must be "grid-forming" or "grid-following", not "forming"'),
        ("r_ohm = 0.23\nl_mh = 0.318", "r_ohm = 0\nl_mh = 0", 'line "l12": the impedance is zero'),
        ('name = "load2"', 'name = "dg2"', '"dg2": the name is used 2 times'),
        ('name = "load2"', 'name = "a\\u001b[2Jb"', 'load "a\\x1b[2Jb": name: must have no control characters'),
        ('from = "b3"\nto = "b4"', 'from = "b3"\nto = "b1"', 'bus "b4" has no path to bus "b1"'),
        ("p_kw = 23.04", "p_kw = -23.04", "describe generation as a grid-following"),
        ("droop = {", "droop_range = { hz_per_kw = [0.02, 0.03] }\ndroop = {", "is outside droop_range.hz_per_kw"),
        ("format = 1", "format = 3", "upgrade gridkeel"),
        ("[stability]", "[reserve]\nrequired = true\n[stability]", 'give reserve.rule = "largest-loss"'),
        ("format = 1", "", "format is missing"),
        ("[stability]", '[connection]\nname = "x"\n[stability]', "write [[connection]], in double brackets"),
    ],
)
def test_a_fault_is_named_with_its_place(tmp_path, old, new, message):
    assert old in TEXT
    assert any(message in problem for problem in problems(tmp_path, TEXT.replace(old, new, 1)))


def test_all_problems_come_at_once(tmp_path):
    text = TEXT.replace('to = "b2"', 'to = "B2"').replace("base_kva", "base_kw").replace("kic = 16000", "kic = -1")
    assert len(problems(tmp_path, text)) == 4


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    path = tmp_path / "Büro 1.toml"
    path.write_bytes(("# 50 µF, 20 °C\n" + TEXT).replace("\n", newline).encode(encoding))
    assert gridkeel.load_site(path).network.structure == gridkeel.load_site("four-bus").network.structure


def test_a_name_in_an_unknown_code_page_is_not_guessed(tmp_path):
    assert problems(tmp_path, TEXT.replace('"load1"', '"Büro"').encode("cp1252")) == (
        "line 59: the text is not UTF-8: save the file as UTF-8",
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"PK\x03\x04\x00\x00", "not a text file"),
        (b"#" * 5_000_000, "4 MiB"),
        (b"a=" + b"[" * 5000, "TOML"),
    ],
    ids=["empty", "binary", "large", "deep"],
)
def test_what_is_no_site_file_is_refused(tmp_path, content, message):
    assert message in problems(tmp_path, content)[0]


def test_a_path_that_is_no_file(tmp_path):
    with pytest.raises(gridkeel.SiteError, match='did you mean "four-bus"'):
        gridkeel.load_site("fourbus")
    with pytest.raises(gridkeel.SiteError, match="folder"):
        gridkeel.load_site(tmp_path)


def test_the_power_base_changes_no_result():
    document = example("four-bus-steep")
    expected = gridkeel.Dispatcher(site_of(document), method="opf").solve()
    document["grid"]["base_kva"] = 1000
    result = gridkeel.Dispatcher(site_of(document), method="opf").solve()
    assert result.cost_per_h == pytest.approx(expected.cost_per_h, rel=5e-5)
    assert result.checks[0].value == pytest.approx(expected.checks[0].value, abs=1e-3)


def leaves(table):
    for key, value in table.items() if isinstance(table, dict) else enumerate(table):
        yield table, key
        if isinstance(value, dict | list):
            yield from leaves(value)


ANY_VALUE = st.one_of(
    st.floats(), st.integers(), st.text(max_size=3), st.booleans(), st.just([]), st.just({}), st.just([[1], {}])
)


@settings(max_examples=300)
@given(st.integers(0, 10_000), ANY_VALUE)
def test_any_wrong_value_gives_a_site_error_or_a_site(place, value):
    document = example("four-bus-steep")
    places = list(leaves(document))
    table, key = places[place % len(places)]
    table[key] = value
    with contextlib.suppress(gridkeel.SiteError):
        assert site_of(document).network.references
