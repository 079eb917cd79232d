"""What is checked between the gate and the devices, judged by what reaches the plant."""

import asyncio
import json
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

from gridkeel.margins.contingency import Event
from gridkeel.network.topology import Outage
from gridkeel_drivers.errors import LinkError
from gridkeel_service.cycle.deadlines import Deadlines, deadlines_of
from gridkeel_service.scada.device_state import DeviceTracker
from gridkeel_service.workers.solver import Solver, SolverError
from tests.running import on_bench, run
from tests.service.scada.test_device_io_links import DEVICES, site
from tests.sites import changed, example, site_of, written

DEADBAND = {"deadband": {"p_kw": 0.5, "q_kvar": 1, "v_pu": 0.002}}


@contextmanager
def before(owner, method, action):
    call = getattr(owner, method)

    async def preceded(*arguments):
        action()
        return await call(*arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, preceded)
        yield


def during_the_solve(bench, action):
    return before(bench.service.runtime.problem.solver, "solve", action)


def fail():
    raise LinkError("no answer")


def heartbeats(bench):
    heard, heartbeat = [], bench.plant.heartbeat
    bench.plant.heartbeat = lambda units: (heard.extend(units), heartbeat(units))
    return heard


def switch(bench, units=(), lines=()):
    bench.plant.suffer(Event("switching", Outage(frozenset(units), frozenset(lines))))
    bench.advance(0.02)


def stand_still(bench, seconds):
    bench.plant.simulation.time += seconds  # the service's clock


def test_a_failed_heartbeat_is_not_recorded_as_applied_or_renewed(tmp_path):
    async def scenario(bench):
        assert (await bench.settle(3, 1)).steps == 0
        heard, service = heartbeats(bench), bench.service
        for mode in "automatic", "hold":
            await service.commands.set_mode(mode, "ann", None)
            heard.clear()
            with before(service.runtime.devices.links["dg2"], "heartbeat", fail):
                stored = service.store.history.get((await bench.cycle()).id)
            assert sorted(heard) == ["dg1", "dg3", "dg4"]
            assert (stored.applied, stored.renewed, stored.write) == (False, False, "none")
            assert 'Not renewed: device "dg2"' in stored.reason
            assert [(alarm.kind, alarm.subject) for alarm in stored.alarms] == [("write", "dg2")]

    on_bench(tmp_path, changed("four-bus", writes=DEADBAND), scenario)


def test_after_a_failed_heartbeat_a_silent_unit_is_likeliest_on_its_fallback_but_may_not_be():
    present = {"a.p_set_kw": 5.0, "a.fallback_p_kw": 1.0, "a.valid_s": 10.0}
    tracker = DeviceTracker({"a": list(present)}, 10)
    tracker.observe(present, 0)
    tracker.renewed(["a"], ["a"], 8)
    tracker.observe({}, 12)
    state = tracker.state(12, {}, dict)
    assert [own["a.p_set_kw"] for own in (state.present, *state.alternatives)] == [1, 5]
    assert tracker.state(19, {}, dict).alternatives == []


@pytest.mark.parametrize("link", ["modbus-tcp", "polled-udp"])
def test_nothing_is_written_if_a_unit_trips_or_a_breaker_opens_during_the_solve(tmp_path, link):
    async def scenario(bench):
        heard = heartbeats(bench)
        for lost, words in ({"units": ["pv1"]}, "pv1.running"), ({"lines": ["l23"]}, "l23.closed"):
            await asyncio.sleep(0.2)  # for the boxes to report
            with during_the_solve(bench, lambda lost=lost: switch(bench, **lost)):
                dispatch = await bench.cycle()
            assert (bench.received, heard, dispatch.applied, dispatch.write) == ([], [], False, "none")
            assert f"{words} went from 1 to 0" in dispatch.reason
            bench.advance(1)
        await asyncio.sleep(0.2)
        command = bench.plant.command  # a box reports only what has been published
        bench.plant.command = lambda settings: (command(settings), bench.rig.publish(bench.plant.readings()))
        assert (await bench.cycle()).applied
        assert bench.received

    document = site()
    document["line"][1]["breaker"] = True
    if link in DEVICES:
        first, *others = DEVICES[link]
        document["device"] = [first | {"elements": [*first["elements"], "l23"]}, *others]
        document["device"] = [table | {"max_age_s": 5.0} for table in document["device"]]
    on_bench(tmp_path, document, scenario)


@pytest.mark.parametrize(("keys", "allowed_s"), [({}, 10), ({"validity_s": 5}, 5), ({"validity_s": 0}, 20)])
def test_readings_may_be_as_old_as_the_validity_time(tmp_path, keys, allowed_s):
    async def scenario(bench):
        with during_the_solve(bench, lambda: stand_still(bench, allowed_s + 1)):
            dispatch = await bench.cycle()
        assert bench.received == []
        assert f"its readings had become {allowed_s + 1} s old" in dispatch.reason
        with during_the_solve(bench, lambda: stand_still(bench, allowed_s - 1)):
            await bench.cycle()
        assert len(bench.received) >= 4

    on_bench(tmp_path, changed("four-bus", writes=keys), scenario)


def test_a_service_that_stands_still_before_a_sunspec_write_does_not_finish_it(tmp_path):
    async def scenario(bench):
        with before(bench.service.runtime.devices.links["pv1"], "activate", lambda: stand_still(bench, 40)):
            dispatch = await bench.cycle()
        assert not any("pv1.p_set_kw" in settings for settings in bench.received)
        assert "its readings had become 40 s old" in dispatch.reason

    on_bench(tmp_path, site() | {"device": DEVICES["sunspec"]}, scenario)


def test_check_warns_of_a_solve_deadline_that_leaves_no_room_to_renew(tmp_path):
    done = run("check", written(tmp_path, changed("four-bus", service={"solve_deadline_s": 10})), "--json")
    (warning,) = json.loads(done.stdout)["warnings"]
    assert (done.returncode, "service.solve_deadline_s" in warning, warning in done.stderr) == (0, True, True)


def test_the_default_solve_deadline_ends_before_the_watchdogs_run_out(tmp_path):
    async def scenario(bench):
        runtime = bench.service.runtime
        assert runtime.period_s + runtime.problem.solver._deadline_s < (await bench.cycle()).valid_s

    on_bench(tmp_path, example("four-bus"), scenario)


class Sleeping:
    """A job that takes as many seconds as it is asked to."""

    def start(self):
        return time.sleep


@pytest.mark.long
def test_after_a_missed_deadline_solves_get_the_longer_one_until_one_is_in_time(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[3]))  # the worker must find the job

    async def main():
        solver, answered = Solver(Sleeping(), 0.2), []
        solver.retry_deadline_s = 5
        for seconds in 0.3, 0.3, 0.3, 0, 0.3:
            await solver.ready()
            try:
                answered.append(await solver.solve(seconds) is None)
            except SolverError:
                answered.append(False)
        await solver.close()
        assert answered == [False, True, True, True, False]

    asyncio.run(main())


def test_a_deadline_that_the_site_sets_is_kept_and_an_answer_that_meets_it_can_be_written():
    for document in changed("four-bus", service={"solve_deadline_s": 60}), example("pv85"):
        own = deadlines_of(site_of(document), 2)
        assert own.solve_s == document["service"]["solve_deadline_s"] < own.readings_s
    assert deadlines_of(site_of(example("pv33")), 2) == Deadlines(solve_s=10, readings_s=30, warning=None)
