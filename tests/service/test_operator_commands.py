"""Modes, approvals, overrides, what-if and reloading, on real sockets against the simulated plant."""

import asyncio

import psutil
import pytest

from gridkeel import Dispatcher, GridkeelError, SiteError
from gridkeel.margins.contingency import Event
from gridkeel.network.topology import Outage
from gridkeel.opf.overrides import Override
from gridkeel_hil.plant.metering import Conditions
from gridkeel_service.control_room.what_if import WhatIf, WhatIfStudies
from gridkeel_service.operator_commands import RefusedError
from tests.running import on_bench
from tests.service.cycle.test_voltvar import on_feeder
from tests.sites import changed, example, following, site_of, written


def trail(bench):
    return [(e.actor, e.action, e.subject, e.refused) for e in bench.service.store.journal.audit(50)][::-1]


async def override(bench, unit, seconds=600, **asked):
    return await bench.service.commands.override(unit, Override(**asked), "ann", "a test", seconds)


def test_a_new_site_advises_and_writes_only_what_is_approved(tmp_path):
    async def scenario(bench):
        commands, first = bench.service.commands, await bench.cycle()
        assert (first.mode, first.status, first.applied, first.approvable) == ("advise", "accepted", False, True)
        await bench.settle(2)
        assert bench.received == []
        written = await commands.approve(first.id, "ann")  # the loads have wandered since
        assert (written.applied, written.approves, written.approved_by) == (True, first.id, "ann")
        assert bench.plant.settings["dg1.p_set_kw"] == first.units["dg1"].setpoint.p_kw
        in_force = dict(bench.plant.settings)
        later = await bench.settle(7)  # past the validity time
        assert (later.renewed, later.applied, bench.plant.settings) == (True, False, in_force)
        with pytest.raises(RefusedError, match="approve the latest"):
            await commands.approve(first.id, "ann")
        assert ("ann", "approve", str(first.id), False) in trail(bench)

    on_bench(tmp_path, example("four-bus"), scenario, Conditions(load_variation=0.03), mode=None)


def test_advice_is_verified_again_on_what_the_plant_does_now(tmp_path):
    async def scenario(bench):
        commands, advice = bench.service.commands, await bench.cycle()
        bench.plant.suffer(Event("more load", Outage(), load_scale=1.3))
        bench.advance(3)
        with pytest.raises(RefusedError, match="The gate refused") as refused:
            await commands.audited("ann", "approve", "1", commands.approve(advice.id, "ann"))
        assert not all(check.passed for check in refused.value.result.checks)
        assert (bench.received, trail(bench)[-1]) == ([], ("ann", "approve", "1", True))

    on_bench(tmp_path, example("four-bus"), scenario, mode="advise")


def test_an_approved_dispatch_is_ramped_all_the_way(tmp_path):
    async def scenario(bench):
        advice = await bench.cycle()
        assert (await bench.service.commands.approve(advice.id, "ann")).ramp_part < 1
        assert (await bench.settle(8, 1)).approvable
        assert bench.plant.settings["dg1.p_set_kw"] == advice.units["dg1"].setpoint.p_kw

    on_bench(tmp_path, changed("four-bus", writes={"ramp_per_s": {"p_kw": 4}}), scenario, mode="advise")


def test_hold_keeps_the_settings_alive_and_observe_sends_nothing(tmp_path):
    async def scenario(bench):
        commands = bench.service.commands
        await bench.settle(2)
        in_force = dict(bench.plant.settings)
        assert in_force["dg1.p_set_kw"] != in_force["dg1.fallback_p_kw"]
        await commands.set_mode("hold", "ann", None)
        holding = await bench.settle(7)
        assert (holding.renewed, "solve" in holding.stage_seconds, bench.plant.settings) == (True, False, in_force)
        assert holding.checks[0].name == "small-signal"
        await commands.set_mode("observe", "ann", None)
        watching = await bench.settle(7)
        assert (watching.status, watching.renewed, watching.approvable, bench.received) == (
            "accepted",
            False,
            False,
            [],
        )
        assert bench.plant.settings["dg1.p_set_kw"] == in_force["dg1.fallback_p_kw"]

    on_bench(tmp_path, example("four-bus"), scenario)


def test_hold_stops_renewing_settings_that_the_plant_cannot_bear(tmp_path):
    async def scenario(bench):
        await bench.settle(2)
        await bench.service.commands.set_mode("hold", "ann", None)
        bench.plant.suffer(Event("more load", Outage(), load_scale=1.6))
        bench.advance(3)
        holding = await bench.cycle()
        assert (holding.status, holding.renewed, [alarm.kind for alarm in holding.alarms]) == (
            "rejected",
            False,
            ["settings"],
        )
        assert holding.reason.startswith("The settings in force do not pass")

    on_bench(tmp_path, changed("four-bus", writes={"voltage_leeway_pu": 0.01}), scenario)


def test_a_change_of_mode_stops_a_cycle_that_is_under_way(tmp_path):
    async def scenario(bench):
        solver = bench.service.runtime.problem.solver
        solve = solver.solve

        async def interrupted(problem):
            await bench.service.commands.set_mode("hold", "ann", None)
            return await solve(problem)

        solver.solve = interrupted
        dispatch = await bench.cycle()
        assert (dispatch.applied, dispatch.write, bench.received) == (False, "none", [])
        assert bench.service.store.history.get(dispatch.id).write == "none"

    on_bench(tmp_path, example("four-bus"), scenario)


@pytest.mark.long
def test_the_others_are_dispatched_around_each_kind_of_override(tmp_path):
    async def scenario(bench):
        commands, free = bench.service.commands, await bench.settle(2)
        for unit, asked, wanted in (
            ("dg1", {"setpoint": {"p_kw": 30}}, {"dg1.p_set_kw": 30}),
            ("dg2", {"setpoint": {"q_kvar": 20, "v_pu": 1.0}}, {"dg2.q_set_kvar": 20, "dg2.v_set_pu": 1}),
            ("dg4", {"setpoint": {"v_pu": 0.99}}, {"dg4.v_set_pu": 0.99}),
            ("pv", {"setpoint": {"p_kw": 0, "q_kvar": 2}}, {"pv.p_kw": 0, "pv.q_kvar": 2}),
            ("dg1", {"limits": {"p_max_kw": 25}}, {"dg1.p_kw": 25}),
            ("dg1", {"droop": {"hz_per_kw": 0.01}}, {"dg1.hz_per_kw": 0.01}),
            ("dg4", {"out_of_service": True}, {"dg4.p_kw": 0, "dg4.q_kvar": 0}),
        ):
            await override(bench, unit, **asked)
            bench.advance(2)
            dispatch = await bench.settle(1)
            seen = bench.plant.readings()
            assert (dispatch.applied, dispatch.overridden) == (True, [unit]), dispatch.reason
            assert {name: seen[name] for name in wanted} == pytest.approx(wanted, abs=0.02, rel=1e-3), asked
            assert seen["dg1.frequency_hz"] == pytest.approx(60, abs=0.002)
            await commands.end_override(unit, "ann")
        assert (await bench.settle(2)).cost_per_h == pytest.approx(free.cost_per_h, rel=1e-3)

    document = example("four-bus")
    document["inverter"].append(following("pv", "b3", 10))
    on_bench(tmp_path, document, scenario)


@pytest.mark.parametrize("mode", ["advise", "hold"])
def test_an_override_that_waits_moves_nothing_and_raises_an_alarm(tmp_path, mode):
    async def scenario(bench):
        await bench.settle(2)
        await bench.service.commands.set_mode(mode, "ann", None)
        in_force = dict(bench.plant.settings)
        await override(bench, "dg1", limits={"p_max_kw": 10})
        later = await bench.settle(7)  # past the validity time
        assert (later.renewed, bench.plant.settings) == (True, in_force)
        assert [(alarm.kind, alarm.subject) for alarm in later.alarms] == [("settings", "overrides")]
        assert mode == "advise" or later.reason.endswith("so they stay.")

    on_bench(tmp_path, example("four-bus"), scenario)


def test_a_unit_that_falls_back_keeps_the_operators_setpoint(tmp_path):
    async def scenario(bench):
        await bench.settle(2)
        await override(bench, "dg1", setpoint={"p_kw": 5})
        in_force = dict(bench.plant.settings)
        bench.advance(11)
        assert bench.plant.settings != in_force
        assert bench.plant.settings["dg1.p_set_kw"] == 5

    on_bench(tmp_path, example("four-bus"), scenario)


def test_an_unsafe_override_is_refused_with_the_check_that_failed(tmp_path):
    async def scenario(bench):
        await bench.settle(2)
        bench.received.clear()
        for asked, check in (
            ({"setpoint": {"p_kw": 120}}, "active-power"),
            ({"droop": {"hz_per_kw": 0.3}}, "small-signal"),
            ({"setpoint": {"v_pu": 1.2}}, "voltage"),
        ):
            with pytest.raises(RefusedError) as refused:
                await override(bench, "dg1", **asked)
            assert check in {check.name for check in refused.value.result.checks if not check.passed}
        for unit, asked, said in (
            ("dg9", {"out_of_service": True}, 'did you mean "dg4"'),
            ("dg1", {"limits": {"p_max_kw": 900}}, "within the site file's"),
        ):
            with pytest.raises(GridkeelError, match=said):
                await override(bench, unit, **asked)
        assert (bench.received, bench.service.controls.overrides) == ([], {})

    on_bench(tmp_path, example("four-bus"), scenario)


def test_the_only_source_of_voltage_cannot_be_taken_out_of_service(tmp_path):
    async def scenario(bench):
        await bench.settle(2)
        with pytest.raises(RefusedError, match="no unit is left to hold the voltage"):
            await override(bench, "dg1", out_of_service=True)

    document = example("four-bus")
    document["inverter"] = [document["inverter"][0], following("pv", "b1", 40, q_min_kvar=-30, q_max_kvar=30)]
    document["load"] = document["load"][:1]
    on_bench(tmp_path, document, scenario)


def test_mode_and_overrides_outlive_a_restart_and_each_expires_by_itself(tmp_path):
    async def before(bench):
        await bench.settle(1)
        await override(bench, "dg1", 600, limits={"p_max_kw": 30})
        await override(bench, "dg2", 3, limits={"p_max_kw": 30})
        await bench.service.commands.set_mode("observe", "ann", "maintenance")
        assert (await bench.settle(2)).overridden == ["dg1", "dg2"]
        assert (await bench.cycle()).overridden == ["dg1"]
        assert trail(bench)[-1] == ("gridkeel", "override-end", "dg2", False)

    async def after(bench):
        dispatch, kept = await bench.cycle(), bench.service.controls.overrides["dg1"]
        assert (dispatch.mode, dispatch.overridden, kept.author, kept.reason) == ("observe", ["dg1"], "ann", "a test")
        assert dispatch.units["dg1"].p_kw == pytest.approx(30, abs=1e-3)

    on_bench(tmp_path, example("four-bus"), before)
    on_bench(tmp_path, example("four-bus"), after, mode=None)


def test_what_if_touches_nothing_and_no_cycle_waits_for_it(tmp_path):
    async def scenario(bench):
        service, now = bench.service, await bench.settle(2)
        studies = service.runtime.studies

        async def ask(**changes):
            return await studies.ask(WhatIf(**changes), service.loop.results)

        bench.received.clear()
        assert (await ask()).cost_per_h == pytest.approx(now.cost_per_h, rel=1e-4)
        expected = Dispatcher(site_of(example("four-bus"))).solve(load_scale=1.1).cost_per_h
        assert (await ask(load_scale=1.1)).cost_per_h == pytest.approx(expected, rel=1e-3)
        assert (await ask(loads={"load1": {"p_kw": 10}})).cost_per_h < now.cost_per_h
        assert set((await ask(trip=["dg3"])).units) == {"dg1", "dg2", "dg4"}
        assert (await ask(trip=["dg4"], open=["l34"])).reason == 'Bus "b4" would be dark.'
        assert (await ask(margins={"decay_rate_per_s": 50})).status == "infeasible"
        with pytest.raises(GridkeelError, match='did you mean "l34"'):
            await ask(open=["l43"])
        assert (bench.received, service.loop.latest.id) == ([], now.id)
        (worker := psutil.Process(studies.solver.pid)).suspend()
        waiting = asyncio.create_task(ask())
        assert ((await bench.settle(2)).applied, waiting.done()) == (True, False)
        worker.resume()
        assert (await waiting).status == "accepted"

    on_bench(tmp_path, example("four-bus"), scenario)


def test_what_if_on_a_feeder_that_is_cut_off_or_has_no_such_margin():
    async def main(studies):
        try:
            cut_off = await studies.ask(WhatIf(open=["650-632"]), None)
            assert (cut_off.status, cut_off.reason.endswith("would be dark.")) == ("accepted", True)
            with pytest.raises(GridkeelError, match=r"^an unbalanced .* remove margins\.decay_rate_per_s"):
                await studies.ask(WhatIf(margins={"decay_rate_per_s": 1}), None)
        finally:
            await studies.close()

    asyncio.run(main(WhatIfStudies(site_of(example("feeder13-day")))))


@pytest.mark.long
def test_a_changed_site_is_taken_up_and_a_bad_one_leaves_the_old_running(tmp_path):
    async def scenario(bench):
        commands, document = bench.service.commands, changed("four-bus", service={"bound": "none"})
        await bench.settle(2)
        old = bench.service.runtime
        for bad, said in (
            ("[grid", "not valid TOML"),
            (document | {"name": "other"}, "restart"),
            (document | {"bus": []}, "bus"),
        ):
            written(tmp_path, bad) if isinstance(bad, dict) else (tmp_path / "site.toml").write_text(bad)
            with pytest.raises(SiteError, match=said):
                await commands.reload("ann")
            assert (bench.service.runtime, (await bench.cycle()).applied) == (old, True)
        await override(bench, "dg1", limits={"p_max_kw": 35})
        worker, document["inverter"][0]["p_max_kw"] = psutil.Process(old.problem.solver.pid), 28
        written(tmp_path, document)
        await commands.reload("ann")
        dispatch = bench.service.loop.latest
        assert (dispatch.applied, dispatch.units["dg1"].p_kw) == (True, pytest.approx(28, abs=1e-3))
        assert (bench.service.runtime.devices, worker.is_running(), dispatch.overridden) == (old.devices, False, [])
        del document["load"][3]  # another set of devices, and a site that the readings no longer fit
        written(tmp_path, document)
        await commands.reload("ann")
        assert bench.service.runtime.devices is not old.devices
        assert list(bench.service.loop.measurements.loads) == ["load1", "load2", "load3"]

    on_bench(tmp_path, example("four-bus"), scenario)


def test_curves_are_advised_approved_and_held(tmp_path):
    async def scenario(bench):
        commands = bench.service.commands
        await commands.set_mode("advise", "ann", None)
        advice = await bench.cycle()
        assert (advice.approvable, bench.feeder.settings["pv18.vw_v1_pu"]) == (True, 1.06)
        assert (await commands.approve(advice.id, "ann")).applied
        assert bench.feeder.settings["pv18.vw_v1_pu"] == advice.units["pv18"].curves.volt_watt[0][0]
        assert ((kept := await bench.cycle(1)).applied, kept.approvable) == (True, False)
        runtime = bench.service.runtime
        heavier = await runtime.studies.ask(WhatIf(load_scale=1.05), None, runtime.problem.window)
        assert [step.time for step in heavier.design.steps] == [step.time for step in advice.design.steps]
        assert heavier.design.losses_kwh > advice.design.losses_kwh
        await commands.set_mode("hold", "ann", None)
        assert ((held := await bench.cycle(1)).status, held.applied) == ("accepted", False)
        with pytest.raises(GridkeelError, match="follows curves"):
            await override(bench, "pv18", out_of_service=True)

    on_feeder(tmp_path, example("pv33"), 19, scenario)
