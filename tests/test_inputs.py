"""Files as people write them, and the limits on their size."""

import json
import tomllib
import tracemalloc
from datetime import UTC, date, datetime, time

import pytest
import typer

from gridkeel import SiteError, load_site
from gridkeel.files import text as textfile
from gridkeel.files.toml import MAX_KEY_PARTS, read_document
from gridkeel.forecast.start import first_start
from gridkeel.forecast.table import read_table
from gridkeel.netfiles.dyr import read_dyr
from gridkeel.powerflow import setpoints
from gridkeel.schema.voltvar import Timeline
from gridkeel.sitefile import loading
from gridkeel_drivers import signals
from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.modbus import csv_map
from gridkeel_drivers.wiring import load_wiring
from gridkeel_hil.external_rig.loading import load_rig
from gridkeel_hil.scenarios.loading import load_scenario
from gridkeel_service.cli.commissioning import check
from tests.engine.netfiles.cases import TINY, tiny, written
from tests.sites import changed, example, site_of

SCENARIO = 'format = 1\nname = "Süd"\nsite = "four-bus"\nduration_s = 3\n'


def saved(folder, text, name="file.toml"):
    (path := folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return path


def rig(path):
    return load_rig(path, load_wiring("four-bus"))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("\ufeff", f"utf-{form}") for form in ("8", "16-le", "16-be", "32-le", "32-be")]
    + [("", form) for form in ("utf-8", "utf-16-le", "utf-16-be", "cp1252")],
)
def test_the_engine_and_the_drivers_decode_alike(tmp_path, mark, encoding, newline):
    """Neither may import the other, so each has its own detection."""
    path = saved(tmp_path, f"{mark}signal{newline}süd{newline}\x1a".encode(encoding))
    name = "s\ufffdd" if encoding == "cp1252" else "süd"
    assert textfile.read_text(path, 100) == f"signal\n{name}\n"
    assert csv_map.split(csv_map.read_text(path, "map"), ",") == [["signal"], [name]]


@pytest.mark.parametrize("separator", ",;\t|")
@pytest.mark.parametrize("first_line", ["", "sep={}\r\n", '"SEP={}"\n'])
@pytest.mark.parametrize(
    ("cell", "expected"),
    [
        ("  dg1 ", "dg1"),
        (' "a,b;c\t|d"', "a,b;c\t|d"),
        ('"a ""b"""', 'a "b"'),
        ('="007"', "007"),
        ("'-5", "-5"),
        ("su\u0308d", "s\u00fcd"),
        ("\u200bdg1\u200f\u00a0", "dg1"),
    ],
)
def test_the_engine_and_the_drivers_read_csv_cells_alike(tmp_path, separator, first_line, cell, expected):
    """Forecasts and point maps come from the same spreadsheets, and each package has its own reader."""
    path = saved(tmp_path, f"{first_line.format(separator)}a{separator}b\r\n1{separator}{cell}\r\n")
    table = read_table(path.read_bytes(), "table", lambda cells: cells == ["a", "b"])
    rows = [["a", "b"], ["1", expected]]
    assert [(row.number, row.cells) for row in (table.header, *table.rows)] == list(enumerate(rows, start=1))
    assert csv_map.split(csv_map.read_text(path, "map"), separator) == rows


def test_the_engine_and_the_drivers_pair_setpoints_with_the_same_fallbacks():
    """The gate verifies the fallbacks by one table, and the devices are given them by the other."""
    assert setpoints.FALLBACK_OF == signals.FALLBACK_OF


def test_a_scenario_and_a_rig_file_from_windows(tmp_path):
    assert load_scenario(saved(tmp_path, SCENARIO.replace("\n", "\r\n").encode("utf-16"))).file.name == "Süd"
    assert rig(saved(tmp_path, "format = 1\r\npulse_s = 0.5".encode("utf-8-sig"))).file.pulse_s == 0.5


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('"9:30"', time(9, 30)),
        ("09:30:00", time(9, 30)),
        ('"09:30:00.5"', time(9, 30, 0, 500_000)),
        ('"11:30+02:00"', time(9, 30)),
        ('"2027-06-21 9:30"', time(9, 30)),
        ("2027-06-21", time(0)),
    ],
)
def test_a_start_means_the_same_in_a_scenario_and_a_site(tmp_path, text, expected):
    start = load_scenario(saved(tmp_path, f"{SCENARIO}start = {text}")).start
    assert start == datetime.combine(date(2027, 6, 21), expected, UTC)
    assert first_start(Timeline.model_validate(tomllib.loads(f"start = {text}")), None).time() == expected


@pytest.mark.parametrize("start", ['"12.30"', '"2027-06-21 12.30"', '"20270621"', "12", "9999-12-31T23:59:59"])
def test_a_start_that_would_be_misread_is_refused(tmp_path, start):
    with pytest.raises(SiteError, match="start must be"):
        load_scenario(saved(tmp_path, f"{SCENARIO}start = {start}"))
    with pytest.raises(SiteError, match="start: must be"):
        site_of(changed("four-bus", horizon=tomllib.loads(f"start = {start}")))


@pytest.mark.parametrize(
    ("read", "text", "said"),
    [
        (load_scenario, "", "empty: `gridkeel examples load-step`"),
        (rig, "", "empty: `gridkeel export SITE rig`"),
        (load_scenario, SCENARIO.replace("1", '"1"'), "format: must be a whole number, without quotes"),
        (load_scenario, f"```toml\n{SCENARIO}```", "remove the Markdown fence"),
        (load_scenario, SCENARIO.replace("four-bus", r"C:\sites\a.toml"), "line 3: .* write a path with /"),
        (load_scenario, SCENARIO.replace("four-bus", r"sites\new.toml"), "site: .* write the path with /"),
        (rig, 'format = 1\nsite = "sites\\test.toml"', "site: .* write the path with /"),
    ],
)
def test_the_refusal_names_the_cause(tmp_path, read, text, said):
    with pytest.raises(SiteError, match=said):
        read(saved(tmp_path, text))


def test_a_code_page_in_a_matpower_case(tmp_path):
    assert load_site(saved(tmp_path, f"% Süd\n{TINY}".encode("cp1252"), "case.m")).network.units
    with pytest.raises(SiteError, match="line 1: the text is not UTF-8"):
        load_site(saved(tmp_path, TINY.replace("tiny", "süd").encode("cp1252"), "case.m"))


def test_a_name_that_no_file_can_have(tmp_path):
    with pytest.raises(SiteError, match="cannot be read"):
        textfile.read_bytes(tmp_path / "a\x00", 1)


@pytest.mark.parametrize(
    ("read", "name", "mebibytes"),
    [
        *((read, "big.toml", 4) for read in (load_site, load_scenario, rig)),
        *((load_site, f"big.{suffix}", 8) for suffix in ("m", "mat", "json", "dss")),
        (read_dyr, "big.dyr", 2),
        (lambda path: csv_map.read_text(path, "map"), "big.csv", 1),
    ],
)
def test_a_file_past_its_limit_is_refused(tmp_path, read, name, mebibytes):
    with (path := tmp_path / name).open("wb") as file:
        file.truncate(mebibytes * 2**20 + 1)
    with pytest.raises((SiteError, DriverError), match=f"limit of {mebibytes} MiB"):
        read(path)


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "[[{}]]", "x = {{ y = 1, {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", ' "a\\"b" ', "'a'"])
def test_the_parts_of_a_key_are_limited(tmp_path, form, part):
    assert read_document(saved(tmp_path, form.format(".".join([part] * MAX_KEY_PARTS))))
    with pytest.raises(SiteError, match="line 2: a dotted key"):
        read_document(saved(tmp_path, "\n" + form.format(".".join([part] * (MAX_KEY_PARTS + 1)))))


def test_too_many_random_steps_are_refused_before_they_are_made(tmp_path):
    text = SCENARIO.replace("= 3", "= 2678400") + "random_load = { every_s = 0.02, spread = 0.1 }"
    tracemalloc.start()
    try:
        with pytest.raises(SiteError, match="limit of 200000 steps"):
            load_scenario(saved(tmp_path, text))
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


def test_what_a_matpower_case_has_switched_off_is_said_to_be(tmp_path):
    case = written(tmp_path, tiny(branch3={"status": 0}, gen2={"status": 0}))
    document = {"format": 1, "name": "tiny", "grid": {"file": str(case)}}
    document["fault"] = [{"name": "f", "line": "2-3", "clearing_s": 0.1}]
    document["contingency"] = [{"name": "c", "trip": ["gen2"], "open": ["2-3", "2-9"]}]
    with pytest.raises(SiteError) as refusal:
        site_of(document)
    assert [problem.partition(" in the network file")[0].partition(" (")[0] for problem in refusal.value.problems] == [
        'contingency "c": unit "gen2" is out of service',
        'contingency "c": line "2-3" is out of service',
        'contingency "c": line "2-9" does not exist',
        'fault "f": line "2-3" is out of service',
    ]


def test_check_builds_a_site_once_and_counts_fixed_pv_as_units(monkeypatch, capsys):
    built, builder, document = [], loading.Builder, example("hybrid-island")
    monkeypatch.setattr(loading, "Builder", lambda *given: built.append(given) or builder(*given))
    with pytest.raises(typer.Exit):
        check("hybrid-island", as_json=True)
    sizes = json.loads(capsys.readouterr().out)
    units = sum(len(document.get(kind, [])) for kind in ("inverter", "machine", "connection", "pv"))
    assert any(pv["control"] == "fixed" for pv in document["pv"])
    assert (len(built), sizes["loads"], sizes["units"]) == (1, len(document["load"]), units)
