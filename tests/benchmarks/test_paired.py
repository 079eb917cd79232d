"""Paired runs: the generator, the judge, and a slice of the campaign."""

import asyncio
import json
import tomllib
from dataclasses import replace
from pathlib import Path
from random import Random

import pytest

from benchmarks.paired.__main__ import main
from benchmarks.paired.events import draw_events
from benchmarks.paired.generator import Case, fit, generate
from benchmarks.paired.judge import Tally, verdict
from benchmarks.paired.pairs import Options, Pair, both_runs, pair, summary
from benchmarks.paired.runner import run
from benchmarks.paired.shrinking import shrunk
from benchmarks.paired.sites import draw_site
from gridkeel.network.topology import Outage
from gridkeel.sitefile.loading import build_site
from gridkeel_hil.events.active import ActiveDisturbances
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.scenarios.loading import load_scenario, start_of
from gridkeel_service.bench.runner import run_scenario
from tests.sites import example

LOOP = Path(__file__).parents[1] / "cases/loop"


def site(name, **changes):
    return tomllib.loads((LOOP / f"{name}.toml").read_text()) | changes


def case(document, duration_s, *events):
    scenario = {"format": 1, "name": "case", "site": "site.toml", "duration_s": duration_s, "sample_s": 0.1}
    return Case(document, scenario | {"event": list(events)})


def on_droop(folder, *parts):
    return run(case(*parts).write(folder), gridkeel=False)


def test_generated_cases_load_and_repeat(tmp_path):
    for seed in range(4):
        own = generate(seed, site_format=1)
        assert len(load_scenario(own.write(tmp_path)).timeline) >= 3
        assert 3 <= len(own.site["bus"]) <= 15
    assert generate(3, site_format=1) == own
    assert generate(3, site_format=2, coincide=True).site == own.site | {"format": 2}


def test_sites_and_events_vary():
    random = Random(0)
    sites = [draw_site(random, tied=k % 2 == 0, buses=3 + k % 13) for k in range(100)]
    assert {len(own["bus"]) for own in sites} == set(range(3, 16))
    for key in "machine", "pv", "connection", "writes":
        assert 10 < sum(key in own for own in sites) < 95, key
    for control in "grid-forming", "grid-following":
        assert 10 < sum(any(unit["control"] == control for unit in own.get("inverter", ())) for own in sites) < 95
    timelines = [draw_events(random, own, coincide=False)[0] for own in sites]
    assert {event["kind"] for own in timelines for event in own} == {"load", "sun", "trip", "open", "cut", "mend"}
    lasted = [
        mend["at_s"] - max(cut["at_s"] for cut in own[:k] if cut["kind"] == "cut")
        for own in timelines
        for k, mend in enumerate(own)
        if mend["kind"] == "mend"
    ]
    assert min(lasted) < 8 < 12 < max(lasted)  # either side of the validity time


@pytest.mark.parametrize("coincide", [False, True])
def test_events_coincide_only_when_asked(coincide):
    random = Random(1)
    for _ in range(30):
        events, duration_s = draw_events(random, draw_site(random, tied=True, buses=5), coincide)
        causes = {(event["at_s"], event["kind"], event.get("name") == "grid") for event in events}
        assert len(causes) - len({event["at_s"] for event in events}) == coincide
        assert events[-1]["at_s"] + 5 < duration_s < 37


def test_a_site_that_starts_unstable_or_outside_its_limits_is_not_fit():
    overloaded = site("min-cloud")
    overloaded["load"][0]["p_kw"] = 750
    assert [fit(own) for own in (example("four-bus"), example("four-bus-steep"), overloaded)] == [True, False, False]


def test_a_dark_load_is_unserved_and_no_trip(tmp_path):
    events = {"at_s": 1, "kind": "open", "name": "pcc"}, {"at_s": 2, "kind": "load", "scale": 0.5}
    document = site("min-pcc")
    document["inverter"][0]["bus"] = "util"
    tally = on_droop(tmp_path, document, 3, *events)
    assert (tally.trip, tally.unserved_kwh) == (None, pytest.approx((40 + 20) / 3600))


def test_after_a_trip_the_whole_demand_is_unserved(tmp_path):
    events = [{"at_s": 1, "kind": "open", "name": "pcc"}, {"at_s": 2, "kind": "load", "scale": 6}]
    tally = on_droop(tmp_path, site("min-pcc"), 6, *events, {"at_s": 4, "kind": "load", "scale": 1})
    assert "bess carried" in tally.trip
    assert tally.unserved_kwh == pytest.approx((240 * (4.1 - tally.trip_s) + 40 * 2) / 3600)


@pytest.mark.parametrize(
    ("limit", "table", "keys", "event"),
    [
        ("tie", "connection", {"p_max_kw": 50}, {"kind": "load", "scale": 2}),
        ("rating", "line", {"s_max_kva": 50}, {"kind": "load", "scale": 2}),
        ("rating", "inverter", {"p_max_kw": 30}, {"kind": "open", "name": "pcc"}),
        ("voltage", "bus", {"v_min_pu": 0.99}, {"kind": "load", "scale": 3}),
        ("frequency", "grid", {"frequency_tolerance_hz": 0.1}, {"kind": "open", "name": "pcc"}),
    ],
)
def test_time_outside_each_limit(tmp_path, limit, table, keys, event):
    document = site("min-pcc")
    (document[table] if table == "grid" else document[table][-1]).update(keys)
    outside = on_droop(tmp_path, document, 3, {"at_s": 1, **event}).outside_s
    assert {name: s for name, s in outside.items() if s} == pytest.approx({limit: 2, "any": 2}, abs=0.25)


def test_draining_a_battery_saves_nothing(tmp_path):
    draining = site("min-pcc")
    draining["inverter"][0]["setpoint"] = {"p_kw": 30}
    idle, drained = (on_droop(tmp_path, own, 3).cost for own in (site("min-pcc"), draining))
    assert idle == pytest.approx(40 * 0.1 * 3 / 3600, rel=0.02)
    assert idle < drained < 1.1 * idle


def test_the_table_counts_each_verdict_and_compares_only_survivors():
    dark, cheap, dear = Tally("it tripped", 1, unserved_kwh=2), Tally(cost=9, commanded=True), Tally(cost=10)
    runs = [(dark, dear), (cheap, dark), (cheap, dark), (dark, dark), (cheap, dear)]
    verdicts, measures = summary([Pair(0, verdict(*own), *own, [], 0, 0) for own in runs])
    assert [value for _, value in verdicts] == [5, 1, 2, 1, 1, 2, "10.0%"]
    assert measures[0] == ("Unserved energy, kWh", "4.0", "6.0")


def test_steep_gains_are_a_trip_avoided():
    assert verdict(*both_runs(case(example("four-bus-steep"), 4, {"at_s": 0.1, "kind": "load", "scale": 1.05}))) == (
        "trip avoided"
    )


def test_a_harmful_controller_is_a_loss(monkeypatch):
    """Whatever the service decides, the battery is told three times its rating."""
    command = DynamicPlant.command
    monkeypatch.setattr(
        DynamicPlant, "command", lambda plant, settings: command(plant, settings | {"bess.p_set_kw": 300})
    )
    gridkeel, droop = both_runs(case(site("min-pcc"), 3))
    assert (verdict(gridkeel, droop), gridkeel.commanded, droop.commanded) == ("loss", True, False)
    assert (gridkeel.unserved_kwh > 40 * 2 / 3600, droop.unserved_kwh) == (True, 0)


def test_shrinking_keeps_only_what_the_loss_needs():
    events = [{"at_s": at_s, "kind": "trip", "name": name} for at_s, name in zip((5, 11, 17, 23), "abcd", strict=True)]

    def lost_at(own):
        return 17.5 if {"a", "c"} <= {event["name"] for event in own.scenario["event"]} else None

    assert shrunk(case({}, 30, *events), 17.5, lost_at) == case({}, 20.5, events[0], events[2])


@pytest.mark.long
def test_the_plant_gets_the_same_settings_as_on_the_bench_with_its_workers(tmp_path, monkeypatch):
    own, command, arrived = generate(2, site_format=1), DynamicPlant.command, []
    path = replace(own, scenario=own.scenario | {"controllers": ["constrained"]}).write(tmp_path)
    monkeypatch.setattr(DynamicPlant, "command", lambda plant, new: (arrived.append(dict(new)), command(plant, new)))
    run(path, gridkeel=True)
    here, arrived[:] = list(arrived), []
    asyncio.run(run_scenario(load_scenario(path)))
    assert len(here) > 10
    assert sorted(sorted(settings.items()) for settings in here) == sorted(sorted(own.items()) for own in arrived)


@pytest.mark.long
def test_a_loss_is_kept_small_for_the_bench(tmp_path, monkeypatch):
    command = DynamicPlant.command
    monkeypatch.setattr(DynamicPlant, "command", lambda plant, new: command(plant, new | {"battery1.p_set_kw": 1e4}))
    assert pair(2, Options(site_format=1, keep=tmp_path, shrink=True)).verdict == "loss"
    kept = load_scenario(tmp_path / "pair-2.toml")
    assert (kept.timeline, kept.file.duration_s < 5) == ((), True)


@pytest.mark.long
def test_no_loss_in_a_seeded_slice(tmp_path):
    """Seed 30 is a loss with no reserve."""
    status = main(["10", "--seed", "28", "--jobs", "1", "--json", str(lines := tmp_path / "pairs.jsonl")])
    done = [json.loads(line) for line in lines.read_text().splitlines()]
    assert (status, [own["seed"] for own in done if own["verdict"] == "loss"]) == (0, [])
    assert sum(own["gridkeel"]["commanded"] for own in done) >= 9


@pytest.mark.long
def test_with_every_link_lost_active_power_is_shared_as_on_droop_alone(monkeypatch):
    """In seed 2049 no unit may revert its voltage alone. The load then rises and a genset trips."""
    own, step, plants = generate(2049), DynamicPlant.step, []
    monkeypatch.setattr(DynamicPlant, "step", lambda plant, *args: (plants.append(plant), step(plant, *args))[1])
    gridkeel, droop = both_runs(own)
    assert (gridkeel.commanded, verdict(gridkeel, droop)) == (True, "both survived")
    for unit in own.site["inverter"]:
        reverted = {quantity: plants[0].settings[f"{unit['name']}.{quantity}"] for quantity in ("p_set_kw", "v_set_pu")}
        assert reverted["p_set_kw"] == pytest.approx(unit["setpoint"]["p_kw"])
        assert reverted["v_set_pu"] != pytest.approx(unit["setpoint"]["v_pu"])


def test_a_deep_sag_is_not_taken_for_a_runaway(monkeypatch):
    """In seed 256 the voltage recovers through 0.7 pu, where constant-power loads put it on another branch."""
    site = build_site(Path("site.toml"), generate(256).site)

    def tripped():
        plant = DynamicPlant(site, Conditions(0, 0), now=lambda: start_of(site, None))
        plant.command({"genset1.p_set_kw": 26.12, "genset1.q_set_kvar": 35.51, "genset1.v_set_pu": 0.9963})
        for lines, steps in (frozenset(), 300), (frozenset(["tie"]), 30):
            plant.run_under(ActiveDisturbances({"load-b4": 1.34}, Outage(frozenset(["genset2"]), lines)))
            for _ in range(steps):
                plant.step()
        return plant.tripped

    assert tripped() is None
    monkeypatch.setattr("gridkeel.dynamics.integrator.BRANCH_STARTS", ())
    assert tripped() == "voltages and currents ran away"
