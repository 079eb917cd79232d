"""Alarms on what the plant is doing, as `/alarms` shows them and the history keeps them."""

import pytest

from gridkeel_hil.events.disturbances import LinkSwitch
from gridkeel_hil.plant.metering import Conditions
from gridkeel_service.workers.solver import SolverError
from tests.running import on_bench
from tests.service.proxy import through_proxy
from tests.service.scada.test_device_io import before, switch
from tests.sites import changed, example

UNITS = {"dg1", "dg2", "dg3", "dg4"}


def raised(bench, kind):
    """Messages by subject. The latest cycle, its stored record and the alarm log must agree."""
    service = bench.service
    latest = service.loop.latest
    assert service.store.history.get(latest.id).alarms == latest.alarms
    found = {alarm.subject: alarm.message for alarm in latest.alarms if alarm.kind == kind}
    assert not found or any(alarm.kind == kind and not alarm.cleared for alarm in service.alarms.open.values())
    return found


async def set_mode(bench, mode):
    await bench.service.commands.set_mode(mode, "ann", None)


def no_solver():
    raise SolverError("the solver's process could not be started")


def test_an_unconfirmed_write_is_an_alarm_until_the_device_is_read_back(tmp_path):
    async def scenario(bench):
        bench.proxy.faults, bench.proxy.from_commit = {2: "drop"}, {2}
        for _ in range(2):
            await bench.settle(1, 0.2)
            assert list(raised(bench, "write")) == ["dg2"]
        bench.proxy.faults = {}
        await bench.cycle()
        assert raised(bench, "write") == {}

    on_bench(tmp_path, example("four-bus"), scenario, route=through_proxy)


def test_a_lapsed_watchdog_is_an_alarm_in_every_mode_until_the_unit_is_dispatched_again(tmp_path):
    async def scenario(bench):
        dispatch = await bench.settle(3, 1)
        assert raised(bench, "watchdog") == {}
        await set_mode(bench, "observe")
        bench.advance(2)
        assert bench.plant.settings["dg1.p_set_kw"] == dispatch.fallback["dg1"].p_kw
        for mode in "observe", "hold", "advise":  # a heartbeat does not take a unit off its fallback
            await set_mode(bench, mode)
            await bench.settle(2, 0.1)
            assert set(raised(bench, "watchdog")) == UNITS, mode
        await set_mode(bench, "automatic")
        await bench.settle(2, 0.5)
        assert raised(bench, "watchdog") == {}

        bench.rig.disturb(LinkSwitch(kind="cut", name="dg2"))
        await bench.settle(1, 1.6)
        assert raised(bench, "watchdog") == {}
        await bench.cycle()
        assert list(raised(bench, "watchdog")) == ["dg2"]

    on_bench(tmp_path, changed("four-bus", service={"period_s": 1}, writes={"validity_s": 2}), scenario)


def test_a_blackout_is_an_alarm_in_every_mode_and_with_no_solver(tmp_path):
    async def scenario(bench):
        await bench.settle(1, 0.2)
        switch(bench, lines=["l34"])
        await bench.cycle()
        assert raised(bench, "blackout") == {}
        switch(bench, units=["dg4"])
        await bench.cycle()
        assert (bench.plant.truth()["load4.v_pu"], list(raised(bench, "blackout"))) == (0, ["b4"])

        bench.plant.tripped = "a test"
        bench.advance(0.02)
        for mode in "observe", "advise", "hold", "automatic":
            await set_mode(bench, mode)
            await bench.cycle()
            assert list(raised(bench, "blackout")) == ["site"], mode
        with before(bench.service.runtime.problem, "ready", no_solver):
            assert "could not be started" in (await bench.cycle()).reason
        assert list(raised(bench, "blackout")) == ["site"]

        bench.plant.restart()
        bench.advance(0.1)
        await bench.cycle()
        assert raised(bench, "blackout") == {}

    document = example("four-bus")
    document["line"][2]["breaker"] = True
    on_bench(tmp_path, document, scenario)


def test_a_dead_bus_is_a_blackout_even_if_the_units_say_that_they_run(tmp_path):
    async def scenario(bench):
        bench.plant.tripped = "a test"
        bench.advance(0.02, **{f"{unit}.running": 1.0 for unit in UNITS})
        await bench.cycle()
        assert list(raised(bench, "blackout")) == ["site"]

    on_bench(tmp_path, example("four-bus"), scenario)


@pytest.mark.parametrize("mode", ["advise", "hold"])
def test_running_outside_a_limit_is_an_alarm_after_the_stated_time(tmp_path, mode):
    async def scenario(bench):
        await bench.settle(2, 1)
        await set_mode(bench, mode)
        bench.plant.simulation.load_level[:] = [1.6, 1.6, 2, 2]
        bench.advance(1)
        assert 0.9 < bench.plant.truth()["dg1.v_pu"] < 0.945
        await bench.settle(3, 1)
        assert raised(bench, "limit") == {}
        await bench.cycle()
        found = raised(bench, "limit")
        assert "under v_min_pu" in found["bus b1: v_min_pu"]
        assert any(subject.startswith("line l23") for subject in found), "no meter is on it"
        await set_mode(bench, "automatic")
        bench.plant.simulation.load_level[:] = 1
        bench.advance(1)
        await bench.settle(2, 1)
        assert raised(bench, "limit") == {}

    document = changed("four-bus", service={"emergency_alarm_s": 2.5})
    document["line"][1]["s_max_kva"] = 10
    on_bench(tmp_path, document, scenario)


def test_noise_on_a_dispatch_that_sits_on_its_limits_is_no_alarm(tmp_path):
    async def scenario(bench):
        await bench.settle(2, 1)
        over = 0
        for _ in range(30):
            await bench.settle(1, 0.2)
            over += bench.service.loop.measurements.units["dg1"].p_kw > 25
            assert raised(bench, "limit") == {}
        assert over > 5

    document = changed("four-bus", service={"emergency_alarm_s": 0})
    document["inverter"][0]["p_max_kw"] = 25
    on_bench(tmp_path, document, scenario, Conditions(noise=0.005, load_variation=0))
