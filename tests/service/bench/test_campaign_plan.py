"""From a `[campaign]` table to runs, their files and their summary, with nothing run."""

import tomllib
from collections import Counter

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from gridkeel.errors import GridkeelError, SiteError
from gridkeel_hil.scenarios.loading import build_scenario, load_scenario
from gridkeel_hil.scenarios.outcome import Trip
from gridkeel_service.bench.campaign.folder import open_folder
from gridkeel_service.bench.campaign.output import scenario_text, write_output
from gridkeel_service.bench.campaign.parameters import Campaign
from gridkeel_service.bench.campaign.plan import plan_campaign
from gridkeel_service.bench.campaign.records import Behaviour, RunRecord
from gridkeel_service.bench.campaign.summary import summarise_campaign
from tests.sites import example, written

GAIN = "set.inverter.*.droop.hz_per_kw"
SEEDS = {"path": "seed", "values": [1, 2]}


def plan_of(folder, *parameters, scenario=None, **keys):
    document = {"format": 1, "name": "trial", "site": "four-bus", "duration_s": 1, "controllers": ["droop"]}
    document |= (scenario or {}) | {"campaign": {"parameter": list(parameters), **keys}}
    (folder / "trial.toml").write_text(tomli_w.dumps(document), encoding="utf-8")
    return plan_campaign(load_scenario(folder / "trial.toml"))


def points(*parameters, **keys):
    return Campaign.model_validate({"parameter": list(parameters), **keys}).points()


def test_a_sweep_has_every_combination():
    found = points({"path": "a", "values": ["x", True]}, {"path": "b", "min": 0.01, "max": 1, "steps": 3, "log": True})
    assert found == [{"a": a, "b": b} for a in ("x", True) for b in (0.01, 0.1, 1)]
    assert points({"path": "seed", "min": 1, "max": 3, "steps": 9}) == [{"seed": 1}, {"seed": 2}, {"seed": 3}]


def test_samples_are_seeded_and_fall_one_in_each_stratum():
    ranges = {"path": "a", "min": 10, "max": 50}, {"path": "seed", "min": 1, "max": 4}
    found = points(*ranges, samples=40, seed=3)
    assert sorted(int(point["a"]) for point in found) == list(range(10, 50))
    assert Counter(point["seed"] for point in found) == dict.fromkeys((1, 2, 3, 4), 10)
    assert points(*ranges, samples=40, seed=3) == found != points(*ranges, samples=40, seed=4)


def test_a_parameter_wins_over_the_scenarios_own_set(tmp_path):
    own = {"set": {"inverter": {"*": {"droop": {"hz_per_kw": 0.01}}, "dg2": {"droop": {"hz_per_kw": 0.02}}}}}
    plan = plan_of(tmp_path, {"path": GAIN, "values": [0.005]}, scenario=own)
    site = build_scenario(plan.scenario.path, plan.document(1)).wiring.site
    assert [unit["droop"]["hz_per_kw"] for unit in site.document["inverter"]] == [0.005] * 4


@pytest.mark.parametrize(
    ("parameters", "keys", "message"),
    [
        ([{"path": GAIN, "values": [0.01, -1]}], {}, r"run 2 \(.* = -1\): .*hz_per_kw: must be above 0"),
        ([{"path": "set.inverter.dg9.p_max_kw", "values": [1]}], {}, 'there is no inverter "dg9"'),
        ([{"path": "sead", "values": [1]}], {}, 'did you mean "seed"'),
        ([{"path": "site", "values": ["four-bus", "lost.toml"]}], {}, "run 2 .* no such file"),
        ([{"path": "seed", "valeus": [1]}], {}, 'did you mean "values"'),
        ([{"path": "noise", "values": [float("nan")]}], {}, "must be a finite number"),
        ([{"path": "noise", "min": 0, "max": 0.1}], {}, "steps to sweep it"),
        ([{"path": "noise", "min": 0, "max": 0.1, "steps": 3, "log": True}], {}, "log needs a min above 0"),
        ([{"path": "campaign.seed", "values": [1]}], {}, "cannot be varied"),
        ([SEEDS], {"samples": 3}, "nothing to sample"),
        ([SEEDS, SEEDS], {}, "two parameters"),
        ([SEEDS, {"path": "noise", "min": 0, "max": 0.1}], {"samples": 5001}, "10002 runs, and the limit is 10000"),
    ],
)
def test_bad_campaigns_are_refused(tmp_path, parameters, keys, message):
    with pytest.raises(SiteError, match=message):
        plan_of(tmp_path, *parameters, **keys)


def test_the_extremes_are_checked_however_slow_the_site(tmp_path, monkeypatch):
    monkeypatch.setattr("gridkeel_service.bench.campaign.plan.CHECKING_S", -1)
    assert plan_of(tmp_path, {"path": "noise", "values": [0.2, 0.1, 0.3, 0.25, 0.15]}).unchecked == 2
    with pytest.raises(SiteError, match="run 3"):
        plan_of(tmp_path, {"path": "noise", "values": [0.2, 0.1, 0.9, 0.25]})


def test_files_that_files_name_are_gathered_and_no_others(tmp_path):
    files = {
        "sites/town.toml": 'format = 1\nname = "town"\n[grid]\nfile = "model/town.dss"\nsource_bus = "sub"\n'
        '[[connection]]\nname = "utility"\nbus = "sub"\nimport_per_kwh = 0.1\n',
        "sites/model/town.dss": "New Circuit.town basekv=12.47 bus1=sub\nRedirect ../../parts/lines.dss\n"
        "Set VoltageBases=[12.47]\nCalcVoltageBases\n",
        "parts/lines.dss": "New Line.a bus1=sub bus2=far\nNew Load.b bus1=far kv=12.47 kw=300\n",
    }
    for name, text in (files | {"trials/private.txt": "not needed"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(text.encode())
    inputs = plan_of(tmp_path / "trials", SEEDS, scenario={"site": str(tmp_path / "sites/town.toml")}).inputs
    assert (inputs.home, inputs.in_place) == ("trials", {})
    assert inputs.files == {name: text.encode() for name, text in files.items()}


def test_a_folder_is_for_one_campaign_and_one_command(tmp_path):
    site, out = example("four-bus"), tmp_path / "out"
    written(tmp_path, site)
    plan = plan_of(tmp_path, SEEDS, scenario={"site": "site.toml"})
    with open_folder(out, plan) as folder:
        folder.add(RunRecord(run=2))
        with pytest.raises(GridkeelError, match="is running in it"), open_folder(out, plan):
            pass
    with open_folder(out, plan_of(tmp_path, SEEDS, scenario={"site": "site.toml"}, timeout_s=5)) as folder:
        assert list(folder.records) == [2]
    site["load"][0]["p_kw"] += 1
    written(tmp_path, site)
    for path, other, message in (
        (out, plan_of(tmp_path, SEEDS, scenario={"site": "site.toml"}), "another campaign"),
        (tmp_path, plan, "other files"),
        (tmp_path / "site.toml", plan, "this is a file"),
    ):
        with pytest.raises(GridkeelError, match=message), open_folder(path, other):
            pass


def test_a_journal_that_is_cut_anywhere_keeps_its_whole_records(tmp_path):
    plan, out = plan_of(tmp_path, SEEDS), tmp_path / "out"
    first, second = RunRecord(run=1, passed=True), RunRecord(run=2, error="Überlast")
    with open_folder(out, plan) as folder:
        folder.add(first)
        folder.add(second)
    whole = (out / "runs.jsonl").read_bytes()
    for cut in range(whole.index(b"\n") + 1, len(whole)):
        (out / "runs.jsonl").write_bytes(whole[:cut])
        with open_folder(out, plan) as folder:
            assert folder.records == {1: first}
            folder.add(second)
        assert (out / "runs.jsonl").read_bytes() == whole


SCALARS = st.one_of(st.booleans(), st.integers(), st.floats(allow_nan=False), st.text(), st.datetimes(), st.times())
VALUES = st.recursive(SCALARS, lambda own: st.lists(own, max_size=3) | st.dictionaries(st.text(), own, max_size=3))


@given(st.dictionaries(st.sampled_from(["set", "event", "start"]), VALUES))
def test_a_runs_file_reads_back_the_same(document):
    assert tomllib.loads(scenario_text(document)) == document


def test_a_cell_shows_its_worst_run_and_names_are_not_markup(tmp_path):
    sampled = {"path": "noise", "name": "<b>", "min": 0, "max": 0.1}, {"path": "seed", "min": 0, "max": 999}
    plan, records = plan_of(tmp_path, *sampled, samples=18), {}
    for run in range(1, 19):
        trip = Trip(at_s=1 / run, reason="overload") if run in (5, 9) else None
        own = Behaviour(stable=not trip, decay_per_s=None, trip=trip, cost=1, worst_frequency_error_hz=0)
        records[run] = RunRecord(run=run, passed=True, controllers={"droop": own})
    summary = summarise_campaign(plan, records | {2: RunRecord(run=2, error="<i>")})
    assert summary.counts == {"runs": 18, "passed": 17, "failed": 0, "errors": 1, "stable": 15}
    assert (summary.passed, summary.worst[:2]) == (False, [9, 5])
    cells = [cell for row in summary.maps[0].cells for cell in row if cell]
    assert sum(cell.runs for cell in cells) == 18 > len(cells)
    assert [cell.run for cell in cells if cell.state == "error"] == [2]
    write_output(tmp_path, plan, summary)
    page = (tmp_path / "summary.html").read_text(encoding="utf-8")
    assert ("&lt;b&gt;" in page, "<b>" in page, "<i>" in page) == (True, False, False)
