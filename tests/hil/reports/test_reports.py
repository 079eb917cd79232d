"""A run's files, opened with readers that we did not write."""

import csv
import json
import os
import subprocess
import sys
from dataclasses import replace
from datetime import datetime
from importlib.metadata import version
from xml.etree import ElementTree

import comtrade
import numpy as np
import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st
from playwright.sync_api import sync_playwright

from gridkeel.errors import GridkeelError
from gridkeel.files.html import ALARM
from gridkeel_drivers.signals import owners
from gridkeel_hil.reports import folder, junit, report
from gridkeel_hil.reports.figure import extremes
from gridkeel_hil.scenarios.loading import load_scenario
from gridkeel_hil.scenarios.outcome import CycleNote, Run, Trip
from gridkeel_hil.scenarios.trace import DERIVED, Trace
from gridkeel_hil.scenarios.verdicts import judged
from tests.sites import example, written

FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
ODD = '=Süd, <b>"A"</b> & </script>'
BAND = {"kind": "band", "signal": "frequency_hz", "min": 59.5, "max": 60.5}
EVERY_KIND = [
    {"kind": "no-trip"},
    {"kind": "settling", "signal": "*.p_kw", "from_s": 2, "tolerance": 0.1, "within_s": 3},
    {"kind": "damping", "signal": f"{ODD}.p_kw", "min": 0.5},
    {"kind": "cost", "saving_over": "droop", "min": 10},
    BAND | {"name": ODD},
]


def scenario_in(place, **keys):
    site = example("four-bus")
    site.pop("device", None)
    site["inverter"][0]["name"] = ODD
    written(place, site)
    document = {"format": 1, "name": ODD, "site": "site.toml", "duration_s": 20, "sample_s": 0.002, "seed": 77}
    document |= {"controllers": ["droop", "constrained"], "event": [{"at_s": 2, "kind": "trip", "name": ODD}]}
    path = place / "scenario.toml"
    path.write_text("# a <i>comment</i>\n" + tomli_w.dumps(document | keys), encoding="utf-8")
    return load_scenario(path)


def made_up(scenario, controller):
    """Under droop the frequency dips for one sample, at 12.346 s."""
    file, signals = scenario.file, (*DERIVED, *owners(scenario.wiring.elements))
    time_s = np.arange(round(file.duration_s / file.sample_s) + 1) * file.sample_s
    trace, droop = Trace(time_s, signals, np.ones((len(time_s), len(signals)))), controller == "droop"
    trace["frequency_hz"][:] = np.where(droop & np.isclose(time_s, 12.346), 58.7, 60 + 0.1 * np.sin(time_s))
    trace["cost_per_h"][:], trace["load_kw"][:] = (4, 100) if droop else (3, 96)
    trace[f"{ODD}.p_kw"][:] = 30 + 5 * np.exp(-2 * time_s) * np.sin(20 * time_s)
    cycles = [CycleNote(at_s=at_s, applied=at_s < 5, reason=ODD, price_per_kwh=0.05) for at_s in (0, 4, 8)]
    return Run(controller, trace, 1.5, [] if droop else cycles)


def outcome_of(scenario, *controllers):
    return judged(
        scenario, {own: made_up(scenario, own) for own in controllers or scenario.file.controllers}, "lockstep"
    )


@pytest.fixture(scope="module")
def outcome(tmp_path_factory):
    return outcome_of(scenario_in(tmp_path_factory.mktemp("scenario"), expect=EVERY_KIND))


@pytest.fixture
def short(tmp_path):
    return scenario_in(tmp_path, sample_s=0.5, expect=[BAND, BAND])


def saved(place, outcome):
    folder.prepare(place)
    folder.write(place, outcome)
    return place


def recording(place, scenario, trace):
    outcome = outcome_of(scenario, "droop")
    saved(place, replace(outcome, runs={"droop": Run("droop", trace, 1.0)}))
    return comtrade.load(str(place / "droop.cfg"), use_double_precision=True, encoding="ascii")


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def test_a_failing_run_from_the_command_line_leaves_files_that_agree(tmp_path):
    events = [{"at_s": 0.1, "kind": "trip", "name": "dg2"}]
    keys = {"site": "four-bus", "duration_s": 0.4, "sample_s": 0.01, "controllers": ["droop"], "event": events}
    scenario, out = scenario_in(tmp_path, **keys, expect=[BAND | {"min": 60.4}]), tmp_path / "new" / "out"
    command = [sys.executable, "-c", "from gridkeel_service.cli import main; main()", "bench", scenario.path]
    done = subprocess.run([*command, "--out", out, "--json"], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.strip()) == (1, f"Report: {out / 'report.html'}")
    assert json.loads(done.stdout) == json.loads((out / "summary.json").read_bytes())
    assert ElementTree.parse(out / "junit.xml").getroot().get("failures") == "1"

    record, (names, *rows) = (
        comtrade.load(str(out / "droop.cfg"), use_double_precision=True),
        rows_of(out / "droop.csv"),
    )
    columns = dict(zip(names, np.array(rows, float).T, strict=True))
    assert list(record.time) == pytest.approx(columns["time_s"])
    assert sorted(record.analog_channel_ids + record.status_channel_ids) == sorted(names[1:])
    for name, values in zip(record.analog_channel_ids, record.analog, strict=True):
        assert np.allclose(values, columns[name], rtol=1e-7, atol=np.ptp(columns[name]) / 131_000)
    np.testing.assert_array_equal(record.status, [columns[name] for name in record.status_channel_ids])
    assert columns["dg2.running"][[9, 11]].tolist() == [1, 0]
    units = {channel.name: channel.uu for channel in record.cfg.analog_channels}
    assert [units[f"dg1.{own}"] for own in ("p_kw", "q_kvar", "v_pu", "hz_per_kw")] == ["kW", "kvar", "pu", "Hz/kW"]
    assert "" not in units.values()
    assert (record.frequency, record.trigger_time) == pytest.approx((60, 0.1))


def test_comtrade_keeps_gaps_constants_and_more_than_a_word_of_states(tmp_path, short):
    bits = np.random.default_rng(1).integers(0, 2, (4, 20)).astype(float)
    gappy = [[60, np.nan, 1e-7, 1], [np.nan, np.nan, 1e-7, np.nan], [59, np.nan, 1e-7, 0], [np.inf, np.nan, 1e-7, 0]]
    signals = ("frequency_hz", "cost_per_h", "load_kw", "a.running", *(f"l{k}.closed" for k in range(20)))
    record = recording(tmp_path / "out", short, Trace(np.arange(4) / 2, signals, np.hstack([gappy, bits])))
    np.testing.assert_allclose(record.analog, [[60, np.nan, 59, np.nan], [np.nan] * 4, [1e-7] * 4])
    assert record.status_channel_ids[:2] == ["a.running", "a.running_missing"]
    np.testing.assert_array_equal(record.status, [[1, 1, 0, 0], [0, 1, 0, 0], *bits.T])
    assert rows_of(tmp_path / "out/droop.csv")[2][:5] == ["0.5", "", "", "1e-07", ""]


def test_odd_names_stay_apart_in_comtrade_and_stay_text_in_csv(tmp_path, short):
    elements = ["Süd", "Sud", "a,b", "北", "南", "x" * 64, "x" * 63 + "y", ODD]
    signals = (*DERIVED, *(f"{name}.p_kw" for name in elements))
    record = recording(tmp_path / "out", short, Trace(np.arange(2) / 2, signals, np.tile(np.arange(11.0), (2, 1))))
    expected = ["Sud~2", "Sud", "a;b", "u5317", "u5357", "x" * 59, "x" * 57 + "~2"]
    assert record.analog_channel_ids[3:-1] == [f"{name}.p_kw" for name in expected]
    assert [values[0] for values in record.analog] == list(range(11))
    assert rows_of(tmp_path / "out/droop.csv")[0] == ["time_s", *signals[:-1], f"'{ODD}.p_kw"]


@pytest.mark.parametrize("late_s", [0, 7.25], ids=["even", "uneven"])
def test_the_stamps_of_a_month_do_not_overflow(tmp_path, late_s):
    scenario = scenario_in(tmp_path, duration_s=31 * 86_400, sample_s=3600, start="2027-03-04 12:30")
    trace = made_up(scenario, "droop").trace
    trace.time_s[5:] += late_s
    record = recording(tmp_path / "out", scenario, trace)
    assert list(record.time) == pytest.approx(trace.time_s, abs=1e-6)
    assert record.start_timestamp == datetime.fromisoformat("2027-03-04 12:30")


def test_junit_has_a_case_for_each_verdict(outcome):
    root = ElementTree.fromstring(junit.render(outcome))
    cases = {(case.get("classname"), case.get("name")): case for case in root.iterfind("testsuite/testcase")}
    assert cases.keys() == {(f"{ODD}.{own.controller}", own.name) for own in outcome.summary.verdicts}
    assert [root.get(key) for key in ("tests", "failures", "errors")] == ["9", "1", "0"]
    assert root.findall(".//failure") == [failure := cases[f"{ODD}.droop", ODD].find("failure")]
    assert "leaves the band at 12.346 s" in failure.get("message")
    assert "between 59.5 and 60.5 Hz" in failure.text
    assert sum(float(case.get("time")) for case in cases.values()) == pytest.approx(3)


def test_junit_names_differ_and_no_suite_is_empty(tmp_path, short):
    root = ElementTree.fromstring(junit.render(outcome_of(short, "droop")))
    assert [case.get("name")[-15:] for case in root.iter("testcase")] == ["(expectation 1)", "(expectation 2)"]
    nothing = outcome_of(scenario_in(tmp_path, sample_s=0.5, name="a\uffff"), "droop")
    assert len(ElementTree.fromstring(junit.render(nothing)).findall("testsuite/testcase/skipped")) == 1
    assert "Not run, and so not judged: constrained." in report.render(nothing)


def test_an_earlier_runs_files_go_before_the_run_and_others_stay(tmp_path, short):
    out = saved(tmp_path / "out", outcome_of(short))
    (out / "notes.csv").write_text("mine")
    folder.prepare(out)
    assert [path.name for path in out.iterdir()] == ["notes.csv"]
    folder.write(out, outcome_of(short, "droop"))
    expected = ["droop.cfg", "droop.csv", "droop.dat", "junit.xml", "notes.csv", "report.html", "summary.json"]
    assert sorted(path.name for path in out.iterdir()) == expected
    with pytest.raises(GridkeelError, match="its own folder"):
        folder.write(out, outcome_of(short))

    (out / "opf.csv").write_text("not of that run")
    with pytest.raises(GridkeelError, match=r"holds opf\.csv, which"):
        folder.prepare(out)
    assert len(list(out.iterdir())) == len(expected) + 1


@pytest.mark.parametrize("name", ["report.html", "junit.xml", "summary.json"])
def test_someone_elses_file_is_refused_and_kept(tmp_path, name):
    (tmp_path / name).write_text('{"mine": 1}')
    with pytest.raises(GridkeelError, match=f"holds {name}"):
        folder.prepare(tmp_path)
    with pytest.raises(GridkeelError, match="name another"):
        folder.prepare(tmp_path / name / "below")
    assert (tmp_path / name).read_text() == '{"mine": 1}'


def test_a_folder_that_cannot_be_written_is_refused(tmp_path, monkeypatch):
    def denied(**_):  # permissions would bind neither root nor Windows
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("tempfile.TemporaryFile", denied)
    with pytest.raises(GridkeelError, match="Permission denied: name another folder"):
        folder.prepare(tmp_path)


@given(st.lists(st.floats(-9, 9) | st.just(np.nan), min_size=1, max_size=200), st.integers(1, 20))
def test_thinning_keeps_the_extremes_the_ends_and_a_gap(numbers, stretches):
    values = np.array(numbers)
    kept = extremes(values, stretches)
    assert (kept[0], kept[-1], len(kept) <= 3 * stretches + 2) == (0, len(values) - 1, True)
    for extreme in (np.fmin.reduce, np.fmax.reduce, np.max):  # the last is NaN if any is
        np.testing.assert_equal(extreme(values[kept]), extreme(values))


def test_a_blackout_a_missing_signal_and_an_edited_file_are_reported(tmp_path):
    scenario = scenario_in(tmp_path, sample_s=0.5, expect=EVERY_KIND)
    dark, bare = made_up(scenario, "droop"), made_up(scenario, "constrained")
    dark.trace.values[10:] = 0
    dark.trips.append(Trip(at_s=5, reason="overload"))
    bare = replace(bare, trace=Trace(bare.trace.time_s, DERIVED, np.full((41, 3), np.nan)))
    scenario.path.write_text("seed = 78")
    page = report.render(judged(scenario, {"droop": dark, "constrained": bare}, "lockstep"))
    for words in ("blackout at 5 s", "cannot be compared", "was not recorded", "not what was run", '"seed": 77'):
        assert words in page


@pytest.mark.long
def test_the_report_in_a_browser_with_no_network(tmp_path, outcome, program):
    path, trouble = tmp_path / "report.html", []
    path.write_text(report.render(outcome), encoding="utf-8")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"), args=FLAGS, env=dict(os.environ))
        page = browser.new_page(offline=True)
        page.on("request", lambda request: request.url == path.as_uri() or trouble.append(request.url))
        page.on("pageerror", lambda error: trouble.append(error))
        page.goto(path.as_uri())
        page.wait_for_function("document.querySelector('#overview .scatterlayer .trace')")
        words, drawn = page.inner_text("body"), page.locator("#plot-5 text").all_text_contents()
        first = page.locator("#verdicts tr").nth(1).locator("td").all_text_contents()
        plots = page.eval_on_selector_all(
            ".plotly-graph-div", "all => all.map(p => ({id: p.id, data: p.data, range: p._fullLayout.yaxis.range}))"
        )
    assert trouble == []
    assert first[:3] == ["FAIL", "droop", f"5. {ODD}"]
    for expected in (
        f"gridkeel {version('gridkeel')}",
        "seed 77",
        "# a <i>comment</i>",
        "25.0% over droop: 5.0 points",
    ):
        assert expected in words
    assert {"fails at 12.346 s", "droop: FAIL", "constrained: pass", f"trip {ODD}"} <= {own.strip() for own in drawn}

    assert [plot["id"] for plot in plots] == ["plot-5", "plot-1", "plot-2", "plot-3", "plot-4", "overview"]
    assert [ALARM in str([own for own in plot["data"] if own["x"]]) for plot in plots] == [True] + [False] * 5
    band = plots[0]
    assert 58 < band["range"][0] < 58.7 < 60.5 < band["range"][1] < 61
    line = band["data"][0]
    assert (len(line["x"]) < 1300, min(line["y"]), line["x"][np.argmin(line["y"])]) == (True, 58.7, 12.346)
    assert [own["y"][0] for own in band["data"] if own["name"] == "limit"] == [59.5, 60.5] * 2
    assert [own["x"] for own in band["data"] if own["name"] in ("applied", "held")] == [[], [], [0, 4], [8]]
