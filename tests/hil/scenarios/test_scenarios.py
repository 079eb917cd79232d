"""Scenario files and their verdicts, on traces whose answers are known."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gridkeel import SiteError
from gridkeel_hil.reports import junit
from gridkeel_hil.scenarios import measures
from gridkeel_hil.scenarios.loading import build_scenario, load_scenario
from gridkeel_hil.scenarios.outcome import CycleNote, Run, Trip
from gridkeel_hil.scenarios.trace import Trace, matching
from gridkeel_hil.scenarios.verdicts import judged

TIME = np.arange(0, 10.001, 0.002)


def scenario(**keys):
    return build_scenario(Path("s.toml"), {"format": 1, "name": "s", "site": "four-bus", "duration_s": 10, **keys})


def run_of(values, trips=(), cycles=(), **others):
    columns = {"frequency_hz": 60, "cost_per_h": 3.6, "load_kw": 90, "dg1.p_kw": values, **others}
    trace = Trace(TIME, tuple(columns), np.column_stack([np.broadcast_to(own, TIME.shape) for own in columns.values()]))
    return Run("constrained", trace, 0, list(cycles), list(trips))


def verdict(expect, *run, **keys):
    return judged(scenario(expect=[expect]), {"constrained": run_of(*run, **keys)}, "lockstep").summary.verdicts[0]


@given(st.floats(-0.5, 3), st.floats(1.5, 12), st.floats(0, 6), st.floats(-0.02, 0.02))
def test_the_decay_and_frequency_of_a_ringing_are_found(decay, hz, phase, drift):
    values = 30 + drift * TIME * np.exp(-decay * TIME) + np.exp(-decay * TIME) * np.cos(2 * np.pi * hz * TIME + phase)
    found = measures.oscillation(TIME, values)
    assert found == (pytest.approx(decay, abs=0.02, rel=0.02), pytest.approx(2 * np.pi * hz, rel=0.01))


def test_noise_under_the_floor_is_no_oscillation():
    noise = np.random.default_rng(0).uniform(-0.01, 0.01, len(TIME))
    assert measures.oscillation(TIME, 5 * np.exp(-TIME) + noise, floor=0.03) is None
    ringing = np.exp(-TIME) * np.sin(20 * TIME) + noise
    assert measures.oscillation(TIME, ringing, floor=0.1)[0] == pytest.approx(1, rel=0.15)


def test_a_band_says_where_it_was_left():
    found = verdict({"kind": "band", "signal": "dg*.p_kw", "max": 4}, TIME, **{"dg2.p_kw": 1})
    assert (found.passed, found.signal, found.at_s, found.value) == (False, "dg1.p_kw", pytest.approx(4.002), 10)
    assert verdict({"kind": "band", "signal": "dg1.p_kw", "max": 4, "to_s": 4}, TIME).passed


@pytest.mark.parametrize(("within_s", "passed"), [(2.4, True), (2.2, False)])
def test_settling(within_s, passed):
    expect = {"kind": "settling", "signal": "dg1.p_kw", "from_s": 1, "tolerance": 0.01, "within_s": within_s}
    found = verdict(expect, np.exp(-2 * np.maximum(TIME - 1, 0)))
    assert (found.passed, found.value) == (passed, pytest.approx(np.log(100) / 2, abs=0.003))
    assert verdict(expect, np.sin(9 * TIME)).message.startswith("dg1.p_kw does not settle")


def test_damping_as_a_rate_and_as_a_ratio():
    ringing, expect = np.exp(-TIME) * np.sin(10 * TIME), {"kind": "damping", "signal": "dg1.p_kw"}
    assert verdict(expect | {"min": 0.9}, ringing).passed
    assert "should be at least 0.2" in verdict(expect | {"min": 0.2, "measure": "ratio"}, ringing).message
    assert (verdict(expect | {"min": 1}, 5).passed, verdict(expect | {"max": 0}, 5).passed) == (True, False)


@pytest.mark.parametrize(
    ("values", "passed", "said"),
    [
        (np.exp(0.1 * TIME) * np.sin(TIME), False, "has not come to rest"),
        (np.random.default_rng(0).normal(30, 0.1, len(TIME)), False, "turns too often"),
        (np.exp(-2 * TIME) * np.sin(2 * TIME), True, "does not oscillate"),
        (TIME, True, "does not oscillate"),
    ],
    ids=["slow swing", "noise", "overshoot", "ramp"],
)
def test_damping_passes_nothing_that_it_cannot_judge(values, passed, said):
    found = verdict({"kind": "damping", "signal": "dg1.p_kw", "min": -100}, values)
    assert (found.passed, said in found.message) == (passed, True)


def test_a_held_cycle_fails_dispatched_and_so_does_none():
    cycles = [CycleNote(at_s=s, applied=s != 2, reason="why" if s == 2 else None, price_per_kwh=1) for s in (0, 2, 4)]
    found = [verdict({"kind": "dispatched", "from_s": s}, 0, cycles=cycles) for s in (0, 3, 5)]
    assert [(own.passed, own.at_s) for own in found] == [(False, 2), (True, None), (False, 5)]
    assert found[0].message.endswith("why")


def test_a_saving_over_a_controller_that_was_not_run_is_listed_and_not_dropped():
    own = scenario(controllers=["droop", "constrained"], expect=[{"kind": "cost", "saving_over": "droop", "min": 99}])
    outcome = judged(own, {"constrained": run_of(0)}, "lockstep")
    assert [(left.name, left.reason) for left in outcome.summary.unjudged] == [("cost", "droop was not run")]
    assert '<skipped message="droop was not run" />' in junit.render(outcome)


def test_cost_is_the_integral():
    assert verdict({"kind": "cost", "max": 0.02}, 0).value == pytest.approx(0.01)


@pytest.mark.parametrize(
    "expect",
    [
        {"kind": "cost", "max": 1},
        {"kind": "damping", "signal": "dg1.p_kw", "min": 1},
        {"kind": "settling", "signal": "dg1.p_kw", "tolerance": 9, "within_s": 5},
        {"kind": "no-trip", "from_s": 5},
    ],
)
def test_a_dead_or_unread_plant_passes_nothing(expect):
    assert verdict(expect, 0).passed
    dark = verdict(expect, 0, [Trip(at_s=3, reason="why")], frequency_hz=60 * (TIME < 3))
    assert (dark.passed, "dark" in dark.message) == (False, True)
    assert not verdict(expect, np.nan, frequency_hz=np.nan, cost_per_h=np.nan).passed


def test_only_the_star_is_special_in_a_pattern():
    assert matching("a[1]?.*", ["a[1]?.p_kw", "a1x.p_kw"]) == ["a[1]?.p_kw"]


def test_random_loads_are_seeded_and_have_their_spread():
    def scales(seed):
        timeline = scenario(seed=seed, random_load={"every_s": 0.02, "spread": 0.1}).timeline
        return [event.disturbance.scale for event in timeline]

    assert scales(1) == scales(1) != scales(2)
    assert (np.mean(scales(1)), np.std(scales(1))) == pytest.approx((1, 0.1), abs=0.01)


def test_set_changes_the_site():
    changes = {"inverter.*.p_max_kw": 70, "inverter": {"dg2": {"p_max_kw": 50}}, "inverter.3.p_max_kw": 60}
    assert [unit.p_max for unit in scenario(set=changes).wiring.site.network.units] == [0.7, 0.5, 0.6, 0.7]


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"site": "four-bsu"}, "no such file"),
        ({"duration": 3}, 'did you mean "duration_s"'),
        ({"set": {"inverter.dg9.p_max_kw": 1}}, 'there is no inverter "dg9"'),
        ({"set": {"stability.decay": 1}}, r'with \[set\], four-bus.toml: stability: unknown key "decay"'),
        ({"event": [{"at_s": 10, "kind": "restore"}]}, "event number 1: at_s must be"),
        ({"event": [{"at_s": 1, "kind": "trip", "name": "dg5"}]}, 'unit "dg5" does not exist'),
        ({"event": [{"at_s": 1, "kind": "explode"}]}, "not a disturbance"),
        ({"random_load": {"every_s": 1, "spread": 0.1, "loads": ["x"]}}, 'random_load: load: load "x"'),
        ({"expect": [{"kind": "band", "signal": "dg1.p_kw"}]}, "needs min, max or both"),
        ({"expect": [{"kind": "band", "signal": "dg1.pkw", "min": 0}]}, 'did you mean "dg1.p_kw"'),
        ({"expect": [{"kind": "no-trip", "max": 1}]}, "has no max"),
        ({"expect": [{"kind": "no-trip", "controllers": ["opf"]}]}, "not among the scenario's controllers"),
        ({"expect": [{"kind": "no-trip", "from_s": 10}]}, "must hold a sample"),
        ({"expect": [{"kind": "settling", "signal": "*", "tolerance": 1, "within_s": 10}]}, "nothing could fail"),
        ({"duration_s": 86_400}, "lengthen sample_s"),
        ({"controllers": ["droop"], "expect": [{"kind": "dispatched"}]}, "nothing is dispatched"),
        ({"start": "noon"}, "start must be a local time"),
    ],
)
def test_a_wrong_scenario_is_refused(keys, said):
    with pytest.raises(SiteError, match=said):
        scenario(**keys)


def test_a_site_is_no_scenario():
    with pytest.raises(SiteError, match="this is a site, not a scenario"):
        load_scenario(scenario().wiring.site.path)
