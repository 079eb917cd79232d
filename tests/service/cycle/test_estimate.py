"""The cycle when the plant is not whole: lost links, open breakers, tripped units, bad meters."""

import math

import pytest

from gridkeel.estimation import cost_per_h, frequency_hz
from gridkeel.margins.contingency import Event
from gridkeel.network.topology import Outage
from gridkeel_hil.plant.metering import Conditions
from tests.running import on_bench
from tests.service.proxy import through_proxy
from tests.sites import changed, example

NOISY = Conditions(load_variation=0)


def out(*units, lines=()):
    return Event("test", Outage(frozenset(units), frozenset(lines)))


def hz(bench, unit="dg1"):
    return bench.plant.truth()[f"{unit}.frequency_hz"]


def alarms(dispatch):
    return {(alarm.kind, alarm.subject) for alarm in dispatch.alarms}


def test_an_unreachable_unit_is_modelled_as_it_was_and_then_at_its_fallback(tmp_path):
    async def scenario(bench):
        before = (await bench.settle(2)).units["dg1"].setpoint
        bench.proxy.faults[1] = "cut"
        bench.plant.simulation.load_level[:] = 1.2
        dispatch = await bench.settle(3)
        assert (dispatch.applied, dispatch.units["dg1"].setpoint, alarms(dispatch)) == (
            True,
            before,
            {("device", "dg1")},
        )
        assert hz(bench) == pytest.approx(60, abs=0.002)
        dispatch = await bench.settle(5)
        assert bench.plant.settings["dg1.p_set_kw"] == dispatch.units["dg1"].setpoint.p_kw == 0
        assert hz(bench) == pytest.approx(60, abs=0.002)
        bench.proxy.faults = {}
        assert (await bench.settle(1)).units["dg1"].p_kw > 30

    on_bench(tmp_path, example("four-bus"), scenario, route=through_proxy)


@pytest.mark.parametrize(("kind", "arrived"), [("drop reply", True), ("drop", False)])
def test_a_write_with_an_unknown_outcome_stops_the_rest_and_is_read_back_first(tmp_path, kind, arrived):
    async def scenario(bench):
        bench.proxy.faults, bench.proxy.from_commit = {2: kind}, {2}
        assert (await bench.cycle()).write == "unconfirmed"
        assert [next(iter(settings))[:3] for settings in bench.received] == ["dg1", "dg2"][: 1 + arrived]
        bench.advance(2)
        waiting = await bench.cycle()
        assert (bench.received, "until it is read back" in waiting.reason) == ([], True)
        bench.proxy.faults = {}
        assert (await bench.cycle()).applied

    on_bench(tmp_path, example("four-bus"), scenario, route=through_proxy)


def test_a_plant_that_hears_nothing_reverts_to_the_verified_fallback(tmp_path):
    async def scenario(bench):
        dispatch = await bench.settle(1, 9)
        assert hz(bench) == pytest.approx(60, abs=0.002)
        bench.advance(6)
        assert {name: bench.plant.settings[f"{name}.p_set_kw"] for name in dispatch.units} == {
            name: setpoint.p_kw for name, setpoint in dispatch.fallback.items()
        }
        assert 59.5 <= hz(bench) < 59.9
        assert not bench.plant.tripped

    on_bench(tmp_path, example("four-bus"), scenario)


def test_inside_the_deadband_only_heartbeats_are_sent(tmp_path):
    async def scenario(bench):
        await bench.settle(2)
        quiet = [await bench.settle(1) for _ in range(12)]
        assert all(dispatch.applied for dispatch in quiet)
        assert sum(dispatch.steps for dispatch in quiet) == 0
        assert hz(bench) == pytest.approx(60, abs=0.01)  # no watchdog has run out in these 24 s
        bench.plant.simulation.load_level[:] = 1.1
        bench.advance(1)
        assert (await bench.cycle()).write == "confirmed"

    document = changed("four-bus", writes={"deadband": {"p_kw": 0.5, "q_kvar": 1, "v_pu": 0.002}})
    on_bench(tmp_path, document, scenario, NOISY)


def test_each_island_is_dispatched_on_its_own_and_they_join_again(tmp_path):
    async def scenario(bench):
        whole = await bench.settle(2)
        bench.plant.suffer(out(lines=["l23"]))
        bench.advance(2)
        assert abs(hz(bench, "dg1") - hz(bench, "dg4")) > 0.1
        split = await bench.settle(2)
        assert (hz(bench, "dg1"), hz(bench, "dg4")) == pytest.approx((60, 60), abs=0.002)
        assert {check.island for check in split.checks} == {"b1", "b3"}
        assert bench.service.loop.measurements.breakers == {"l23": False}

        bench.plant.simulation.load_level[3] = 8  # more than the second island can carry
        bench.advance(0.06)
        dispatch = await bench.cycle()
        assert (dispatch.applied, set(dispatch.units)) == (True, {"dg1", "dg2"})
        assert 'island of bus "b3"' in dispatch.reason
        bench.plant.simulation.load_level[3] = 1
        bench.advance(1)

        bench.plant.restore()
        bench.advance(2)
        assert (await bench.settle(2)).cost_per_h == pytest.approx(whole.cost_per_h, rel=1e-3)
        assert not bench.plant.tripped

    document = example("four-bus")
    document["line"][1]["breaker"] = True
    on_bench(tmp_path, document, scenario)


@pytest.mark.parametrize("lost", ["grid", "dg1"])
def test_dispatch_follows_the_loss_and_return_of_the_grid_or_a_unit(tmp_path, lost):
    async def scenario(bench):
        whole = await bench.settle(2)
        assert whole.applied, whole.reason
        bench.plant.suffer(out(lost))
        bench.advance(2)
        dispatch = await bench.settle(2)
        assert (dispatch.applied, lost in dispatch.units, alarms(dispatch)) == (True, False, {("unit", lost)})
        assert frequency_hz(bench.plant.truth()) == pytest.approx(60, abs=0.002)
        bench.plant.restore()
        bench.advance(2)
        assert (await bench.settle(2)).cost_per_h == pytest.approx(whole.cost_per_h, rel=1e-3)
        assert not bench.plant.tripped

    document = example("four-bus")
    if lost == "grid":
        document["bus"].append({"name": "pcc", "kv": 0.48})
        document["line"].append({"name": "feeder", "from": "pcc", "to": "b3", "r_ohm": 0.2, "l_mh": 1.5})
        document["connection"] = [{"name": "grid", "bus": "pcc", "import_per_kwh": 0.028}]
    on_bench(tmp_path, document, scenario)


def test_a_line_that_opens_unseen_stops_the_dispatch_and_raises_an_alarm(tmp_path):
    async def scenario(bench):
        await bench.settle(2)
        bench.plant.suffer(out(lines=["l23"]))
        bench.advance(2)
        dispatch = await bench.cycle()
        assert (dispatch.status, bench.received) == ("failed", [])
        assert "model" in {kind for kind, _ in alarms(dispatch)}

    on_bench(tmp_path, example("four-bus"), scenario)


def test_frozen_and_lasting_nan_readings_are_named_and_left_out(tmp_path):
    async def scenario(bench):
        await bench.settle(2)
        stuck = {signal: value for signal, value in bench.plant.readings().items() if signal.startswith("load2")}
        for _ in range(7):
            bench.advance(1, **stuck, **{"dg3.q_kvar": math.nan})
            dispatch = await bench.cycle()
        assert dispatch.applied
        assert {alarm.message for alarm in dispatch.alarms} == {
            "dg3.q_kvar is not a number",
            *(f"{s} is frozen" for s in stuck),
        }

    on_bench(tmp_path, example("four-bus"), scenario, NOISY)


def test_the_loop_closes_with_no_load_metered(tmp_path):
    async def unmetered(bench):
        bench.plant.simulation.load_level[:] = [0.8, 1.3, 1.1, 0.9]
        bench.proxy.faults = dict.fromkeys((5, 6, 7, 8), "cut")
        bench.advance(1)
        network, costs = bench.wiring.site.network, []
        for _ in range(20):
            assert (await bench.settle(1, 1)).applied
            costs.append(cost_per_h(network, bench.plant.truth()))
        bench.proxy.faults = {}
        optimum = sum([(await bench.settle(1, 1)).cost_per_h for _ in range(10)]) / 10
        print(f"unmetered: {min(costs) / optimum - 1:+.2%} to {max(costs) / optimum - 1:+.2%} of the optimum")
        assert costs == pytest.approx([optimum] * 20, rel=0.01)

    on_bench(tmp_path, example("four-bus"), unmetered, Conditions(noise=0.005, load_variation=0), through_proxy)


def test_a_droop_gain_that_someone_set_to_zero_is_put_right(tmp_path):
    async def scenario(bench):
        await bench.settle(2)
        bench.plant.command({"dg1.hz_per_kw": 0.0})
        bench.advance(2)
        assert (await bench.cycle()).applied
        assert bench.plant.settings["dg1.hz_per_kw"] == pytest.approx(0.016552)

    on_bench(tmp_path, example("four-bus"), scenario)
