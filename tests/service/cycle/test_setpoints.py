"""Sites that gridkeel once blacked out or let down, judged by what their plants do."""

import asyncio
import json

import pytest
import tomli_w

from gridkeel.errors import GridkeelError
from gridkeel.gate.planner import plan_transition
from gridkeel.gate.verify import verify
from gridkeel.opf.overrides import Override
from gridkeel.opf.proposer import Proposer
from gridkeel_hil.events.disturbances import LinkSwitch, LoadStep, SunStep, UnitSwitch
from gridkeel_hil.scenarios.loading import build_scenario
from gridkeel_service.bench.runner import run_scenario
from gridkeel_service.control_room.what_if import WhatIf
from gridkeel_service.replay import replay
from gridkeel_service.runtime import write_rules
from tests.running import on_bench, run
from tests.service.cycle.test_estimate import NOISY, alarms, out
from tests.sites import CASES, case, changed, example, sunny_works, written


def played(folder, name, version=1, **keys):
    scenario = case(name, **keys)
    (folder / scenario["site"]).write_text(tomli_w.dumps(case(scenario["site"].removesuffix(".toml"), format=version)))
    return asyncio.run(run_scenario(build_scenario(folder / "scenario.toml", scenario)))


def failures(outcome):
    summary = outcome.summary
    return [own.message for own in summary.verdicts if not own.passed] + [
        own.reason for own in summary.service_failures
    ]


@pytest.mark.long
def test_a_sagging_bus_does_not_drain_the_battery(tmp_path):
    outcome = played(tmp_path, "min-hold-drains")
    trace = outcome.runs["constrained"].trace.between(14)
    assert (failures(outcome), trace["bess.soc_pct"].min() > 13) == ([], True)
    assert trace["frequency_hz"] == pytest.approx(50, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize("name", ["min-cloud-return", "village-loses-genset"])
def test_format_2_survives_what_droop_alone_does_and_format_1_warns(tmp_path, name):
    assert failures(played(tmp_path, name, 2)) == []
    totals = played(tmp_path, name, 1, controllers=["constrained"]).summary.controllers["constrained"]
    assert totals.first_warned.at_s < totals.trips[0].at_s
    assert "could black out" in totals.first_warned.warnings[0]


@pytest.mark.long
def test_a_full_battery_is_ramped_off(tmp_path):
    outcome = played(tmp_path, "village-battery-full")
    trace = outcome.runs["constrained"].trace
    assert (failures(outcome), trace["bess.soc_pct"].max() < 90.1, trace["bess.p_kw"][-1] > -1) == ([], True, True)
    assert min(trace[f"g{k}.p_kw"].min() for k in (1, 2, 3)) > 0


@pytest.mark.long
def test_opening_the_tie_is_routine():
    done = run("bench", CASES / "min-pcc-open.toml")
    assert (done.returncode, done.stderr, "DGEEV" in done.stdout) == (0, "", False)


@pytest.mark.long
def test_what_if_and_the_plan_work_with_the_tie_open(tmp_path):
    async def scenario(bench):
        runtime = bench.service.runtime
        await bench.settle(1)
        asked = await runtime.studies.ask(WhatIf(open=["pcc"]), bench.service.loop.results)
        assert (asked.status, asked.units["bess"].p_kw) == ("accepted", pytest.approx(40, abs=0.1))
        bench.plant.suffer(out(lines=["pcc"]))
        for _ in range(3):
            dispatch = await bench.settle(1)
            await runtime.planning.settled()
        assert (dispatch.applied, ("plan", "failed") in alarms(dispatch)) == (True, False)
        assert runtime.planning.plan.steps[0].batteries["bess"].p_kw == pytest.approx(40, abs=0.1)

    on_bench(tmp_path, case("min-pcc", horizon={"steps": 2}), scenario)


def test_a_ramp_limit_on_steep_gains_ends_without_a_trip_and_replays(tmp_path):
    async def scenario(bench):
        first = await bench.settle(1)
        await bench.settle(2)
        assert (bench.plant.tripped, bench.plant.settings["dg1.p_set_kw"]) == (None, pytest.approx(12, abs=0.1))
        assert (first.ramp_basis, first.fallback_basis) == ("emergency-limits", "limits")
        assert all(check.passed for check in first.checks)

    on_bench(tmp_path, changed("four-bus-steep", writes={"ramp_per_s": {"p_kw": 2}}), scenario)
    assert replay(tmp_path / "history.sqlite", 1).agrees


def test_device_io_refuses_a_transition_that_was_planned_without_the_sites_margins(tmp_path):
    async def scenario(bench):
        site, devices = bench.wiring.site, bench.service.runtime.devices
        scan, rules = await devices.read(), write_rules(site, 2)
        lax = type(rules)(**vars(rules) | {"margins": ()})
        verdict = verify(site.network, (), Proposer(site).propose(site.network, scan.rounding))
        with pytest.raises(GridkeelError, match="not verified against"):
            await devices.write(plan_transition([(site.network, verdict)], scan.devices, lax), scan)
        assert bench.received == []

    on_bench(tmp_path, example("four-bus"), scenario)


@pytest.mark.parametrize("nearest", [True, False])
def test_the_nearest_dispatch_is_applied_with_an_alarm_unless_the_site_turns_it_off(tmp_path, nearest):
    async def scenario(bench):
        bench.rig.disturb(LoadStep(name="pump", scale=2.7))
        bench.advance(4)
        dispatch = await bench.settle(2)
        assert (dispatch.status, dispatch.applied, bool(bench.received)) == ("infeasible", nearest, nearest)
        assert (abs(bench.plant.truth()["bess.p_kw"]) < 2) == nearest
        raised = [alarm for alarm in dispatch.alarms if alarm.kind == "limit"]
        assert ["bus far" in own.message and "Remedy: shed load" in own.message for own in raised] == [True] * nearest
        assert (("cycle", "dispatch") in bench.service.alarms.open) != nearest

    on_bench(tmp_path, case("min-island", writes={"nearest": nearest}), scenario)
    report = replay(tmp_path / "history.sqlite", 2)
    assert (report.agrees, report.solve.agrees) == (True, True)


def test_solve_shows_the_nearest_dispatch_and_exits_1(tmp_path):
    document = case("min-island")
    document["load"][1]["p_kw"] = 60
    done = run("solve", written(tmp_path, document), "--json")
    result = json.loads(done.stdout)
    assert (done.returncode, result["status"], result["nearest"]["exceeded"][0]["key"]) == (1, "infeasible", "v_min_pu")


def discharging(**keys):
    """A small battery that the operator or the plan runs hard."""
    document = case("min-island", **keys)
    document["inverter"][0]["battery"] = {"capacity_kwh": 4, "soc_pct": 40, "terminal_pct": 10}
    return document | {"horizon": {"steps": 1, "step_min": 1}}


@pytest.mark.long
@pytest.mark.parametrize("failure", ["links", "hold", "ramp", "override"])
def test_a_battery_is_ramped_off_whatever_else_fails(tmp_path, failure):
    async def scenario(bench):
        if failure != "ramp":
            await bench.service.commands.override("bess", Override(setpoint={"p_kw": 60}), "ann", "test", 600)
        if failure == "links":
            for name in "diesel", "bess":
                bench.rig.disturb(LinkSwitch(kind="cut", name=name))
        if failure == "hold":
            await bench.service.commands.set_mode("hold", "ann", None)
        bench.advance(2)
        assert bench.plant.truth()["bess.p_kw"] > 50
        await bench.settle(3 if failure == "links" else 50)
        bench.advance(200 if failure == "links" else 60)
        assert (bench.plant.tripped, bench.plant.batteries.soc_pct["bess"] > 3) == (None, True)

    document = discharging(writes={"ramp_per_s": {"p_kw": 0.05}} if failure == "ramp" else {})
    if failure == "ramp":
        document["machine"][0]["setpoint"]["p_kw"], document["inverter"][0]["setpoint"]["p_kw"] = 160, 61
    on_bench(tmp_path, document, scenario)


def test_the_others_are_dispatched_around_a_cloud_and_pv_is_raised_when_it_passes(tmp_path):
    async def scenario(bench):
        await bench.settle(1, 0.2)
        bench.rig.disturb(SunStep(name="pv", scale=0.6))
        bench.advance(0.2)
        assert bench.plant.truth()["grid.p_kw"] > 21
        for _ in range(4):
            dispatch, truth = await bench.settle(1, 0.2), bench.plant.truth()
            assert (dispatch.applied, alarms(dispatch)) == (True, set())
            assert (truth["grid.p_kw"], truth["pv.p_kw"]) == pytest.approx((10, 18), abs=0.3)
        bench.rig.disturb(SunStep(scale=1))
        bench.advance(0.2)
        assert bench.plant.truth()["pv.p_kw"] == pytest.approx(30, abs=0.3)
        await bench.settle(1, 0.2)
        assert (bench.plant.truth()["pv.p_kw"], bench.plant.truth()["chp.p_kw"]) == pytest.approx((30, 0), abs=0.3)

    on_bench(tmp_path, sunny_works(), scenario, NOISY)
    assert all(replay(tmp_path / "history.sqlite", number).agrees for number in (2, 3, 6))


def test_a_cloud_over_pv_that_an_operator_has_set_stops_no_dispatch(tmp_path):
    async def scenario(bench):
        await bench.service.commands.override("pv", Override(setpoint={"p_kw": 25}), "ann", "test", 600)
        bench.rig.disturb(SunStep(name="pv", scale=0.2))
        bench.advance(0.2)
        assert (await bench.settle(2, 0.2)).reason is None
        assert (bench.plant.settings["pv.p_set_kw"], bench.plant.truth()["grid.p_kw"]) == pytest.approx(
            (25, 10), abs=0.1
        )

    on_bench(tmp_path, sunny_works(), scenario)


def test_an_unreachable_unit_is_not_pushed_past_its_reactive_rating(tmp_path):
    async def scenario(bench):
        await bench.settle(1)
        bench.rig.disturb(LinkSwitch(kind="cut", name="dg3"))
        bench.rig.disturb(UnitSwitch(kind="trip", name="dg2"))
        bench.advance(12)
        await bench.settle(2)
        assert bench.plant.truth()["dg3.q_kvar"] <= 40.1

    document = example("four-bus")
    document["inverter"][2]["q_max_kvar"] = 40
    on_bench(tmp_path, document, scenario)


@pytest.mark.long
def test_a_battery_that_holds_an_import_limit_rests_when_its_link_is_lost(tmp_path):
    async def scenario(bench):
        dispatch = await bench.settle(2)
        assert (bench.plant.truth()["bess.p_kw"], dispatch.fallback_basis) == (pytest.approx(80, abs=1), "resting")
        bench.rig.disturb(LinkSwitch(kind="cut", name="bess"))
        bench.advance(12)
        assert bench.plant.truth()["bess.p_kw"] == pytest.approx(0, abs=1)

    document = case("min-pcc", horizon={"steps": 1, "step_min": 1})
    document["load"][0]["p_kw"], document["connection"][0]["p_max_kw"] = 100, 20
    on_bench(tmp_path, document, scenario, NOISY)


@pytest.mark.long
def test_the_sun_may_return_on_unreachable_pv(tmp_path):
    async def scenario(bench):
        for scale in 0.7, 0.45, 0.25:
            await bench.settle(1, 1)
            bench.rig.disturb(SunStep(scale=scale))
            bench.advance(1)
        await bench.settle(1, 1)
        bench.rig.disturb(LinkSwitch(kind="cut", name="pv"))
        await bench.settle(6)
        bench.rig.disturb(SunStep(scale=1))
        bench.advance(2)
        assert (bench.plant.tripped, bench.plant.truth()["pv.p_kw"]) == (None, pytest.approx(120, abs=1))

    on_bench(tmp_path, case("sunny-farm"), scenario)


@pytest.mark.parametrize("writes", [{"deadband": {"p_kw": 4}}, {"ramp_per_s": {"p_kw": 1}}], ids=["deadband", "ramp"])
def test_pv_returns_under_a_deadband_or_a_ramp_limit(tmp_path, writes):
    async def scenario(bench):
        bench.rig.disturb(SunStep(name="pv", scale=0.6))
        bench.advance(0.2)
        await bench.settle(1, 0.2)
        bench.rig.disturb(SunStep(name="pv", scale=1))
        bench.advance(0.2)
        await bench.settle(6, 0.2)
        assert bench.plant.truth()["pv.p_kw"] > 25.5

    document = sunny_works(writes=writes)
    document["inverter"][0]["setpoint"] = {"p_kw": 19}
    on_bench(tmp_path, document, scenario)


def test_pv_is_curtailed_where_its_sudden_return_would_break_an_emergency_limit(tmp_path):
    async def scenario(bench):
        await bench.settle(1, 0.2)
        for scale in 0.2, 1:
            bench.rig.disturb(SunStep(name="pv", scale=scale))
            for _ in range(2 if scale < 1 else 10):
                bench.advance(0.2)
                assert bench.plant.truth()["grid.p_kw"] > 0
                await bench.settle(1, 0.2)
        assert bench.plant.truth()["pv.p_kw"] == pytest.approx(30, abs=0.3)

    document = sunny_works()
    document["connection"][0]["p_min_kw"] = 0
    on_bench(tmp_path, document, scenario)


def test_in_advise_the_nearest_dispatch_can_be_approved(tmp_path):
    async def scenario(bench):
        bench.rig.disturb(LoadStep(scale=2.2))
        bench.advance(4)
        advice = await bench.settle(2, 0.2)
        assert (advice.approvable, ("cycle", "dispatch") in bench.service.alarms.open) == (True, False)
        applied = await bench.service.commands.approve(advice.id, "ann")
        bench.advance(1)
        assert (applied.status, bench.plant.truth()["chp.p_kw"]) == ("infeasible", pytest.approx(40, abs=0.2))

    on_bench(tmp_path, sunny_works(), scenario, mode="advise")
