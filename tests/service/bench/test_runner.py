"""Scenarios through the real service and its links."""

import asyncio
import json
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w

from gridkeel_hil.scenarios.examples import bundled
from gridkeel_hil.scenarios.loading import build_scenario
from gridkeel_service.bench.runner import run_scenario
from tests.running import run
from tests.test_docs import ROOT, blocks


def played(lockstep=True, **keys):
    document = {"format": 1, "name": "s", "site": "four-bus", **keys}
    return asyncio.run(run_scenario(build_scenario(Path("s.toml"), document), lockstep=lockstep))


@pytest.mark.long
def test_the_load_step_passes_and_measures_the_decay_that_was_asked_for():
    done = run("bench", "load-step", "--json")
    growing, damped, *_ = json.loads(done.stdout)["verdicts"]
    assert (done.returncode, done.stderr) == (0, "")
    assert (growing["value"] < 0, damped["value"]) == (True, pytest.approx(3, rel=0.05))


@pytest.mark.long
def test_a_false_expectation_exits_1_and_shows_where_it_failed(tmp_path):
    document = tomllib.loads(bundled()["load-step"].read_text())
    document["expect"].append({"kind": "band", "signal": "load3.p_kw", "from_s": 1, "min": 15})
    (path := tmp_path / "false.toml").write_text(tomli_w.dumps(document))
    done = run("bench", path, "--controller", "constrained")
    assert (done.returncode, "1 of 4 expectations FAILED" in done.stdout) == (1, True)
    assert re.search(r"FAIL .* load3.p_kw leaves the band at 2.1\d* s", done.stdout)


@pytest.mark.long
def test_the_cost_experiment_saves_from_its_first_minutes():
    outcome = played(**tomllib.loads(bundled()["cost-30min"].read_text()) | {"duration_s": 130})
    totals = outcome.summary.controllers["constrained"]
    assert (outcome.summary.passed, totals.cycles, totals.held) == (True, 2, 0)
    assert 2 < totals.saving.from_lower_demand_pct < 7 < totals.saving.saving_pct


@pytest.mark.long
def test_lockstep_repeats_itself_to_the_last_digit_through_every_kind_of_event():
    events = [
        {"at_s": 1, "kind": "load", "scale": 0.9},
        {"at_s": 3, "kind": "cut", "name": "dg2"},
        {"at_s": 5, "kind": "sensor", "name": "load1.p_kw", "mode": "offset", "offset": 30},
        {"at_s": 7, "kind": "trip", "name": "dg3"},
        {"at_s": 11, "kind": "restore"},
    ]
    keys = {"duration_s": 16, "event": events, "random_load": {"every_s": 2.5, "spread": 0.03, "loads": ["load4"]}}
    first, again = (played(**keys).runs["constrained"] for _ in range(2))
    assert np.array_equal(first.trace.values, again.trace.values, equal_nan=True)
    assert (first.trace.between(7.1, 10.9)["dg3.running"].max(), first.trace["dg3.running"][-1]) == (0, 1)
    assert (first.cycles[-1].applied, first.trace["frequency_hz"][-1]) == (True, pytest.approx(60, abs=0.03))


@pytest.mark.long
def test_real_time_gives_the_same_dispatch():
    keys = {"duration_s": 2.5, "period_s": 0.5, "noise": 0}
    stepped, real = (played(lockstep, **keys).runs["constrained"] for lockstep in (True, False))
    assert real.seconds > 2.5
    assert real.trace["dg1.p_set_kw"][-1] == pytest.approx(stepped.trace["dg1.p_set_kw"][-1], rel=0.02)


@pytest.mark.long
def test_a_fault_trips_the_plain_opf_and_not_the_constrained_dispatch():
    outcome = played(
        site="three-machine",
        duration_s=9,
        period_s=1,
        noise=0,
        controllers=["opf", "constrained"],
        event=[{"at_s": 5.5, "kind": "fault", "name": "line 1-2 recloses"}, {"at_s": 8.5, "kind": "load", "scale": 1}],
        expect=[{"kind": "trip", "controllers": ["opf"]}, {"kind": "no-trip", "controllers": ["constrained"]}],
    )
    assert outcome.summary.passed, outcome.summary
    assert outcome.runs["opf"].skipped == ["load at 8.5 s"]
    assert any(cycle.applied for cycle in outcome.runs["constrained"].cycles)


@pytest.mark.parametrize("site", ["pv33", "feeder13"])
def test_scenarios_run_on_feeders(site):
    expect = [{"kind": "band", "signal": "*.v_pu", "from_s": 120, "min": 0.9, "max": 1.06}]
    outcome = played(site=site, start="12:00", duration_s=300, sample_s=10, period_s=100, noise=0, expect=expect)
    assert outcome.summary.passed, outcome.summary.verdicts
    assert [cycle.applied for cycle in outcome.runs["constrained"].cycles] == [True] * 4


def test_the_manuals_scenario_passes():
    assert played(**tomllib.loads(blocks(ROOT / "docs/test-bench.md", "toml")[0])).summary.passed
