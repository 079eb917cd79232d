"""A genset, inverters and faults in the closed loop."""

import pytest

from gridkeel.margins.contingency import Event
from gridkeel.margins.transient import transient_in
from gridkeel.network.topology import Outage
from tests.running import on_bench, run, started
from tests.service.workers.test_battery_schedule import Clock
from tests.sites import example

MARGINS = {"small-signal", "small-signal-reduced", "voltage-stability", "transient"}


@pytest.mark.long
def test_nothing_is_written_before_a_topology_has_its_certificate(tmp_path):
    async def certified(bench):
        skipped = await bench.cycle()
        assert (skipped.applied, bench.received) == (False, [])
        assert "no Lyapunov function" in skipped.reason
        assert "certificate" in {alarm.kind for alarm in skipped.alarms}
        await bench.service.runtime.certifier.waiting.join()
        dispatch = await bench.settle(3)
        assert dispatch.applied, dispatch.reason
        assert {check.name for check in dispatch.checks} >= MARGINS
        return dispatch

    async def scenario(bench):
        await certified(bench)
        bench.plant.strike(transient_in(bench.wiring.site.margins).faults[1])
        bench.advance(6)
        assert (bench.plant.tripped, (await bench.cycle()).applied) == (None, True)
        bench.plant.suffer(Event("ring opens", Outage(lines=frozenset(["hill-harbour"]))))
        bench.advance(4)
        await certified(bench)

    document = example("hybrid-island")
    document["line"][3]["breaker"] = True
    document["stability"]["singular_value_min"] = 2
    on_bench(tmp_path, document, scenario, calendar=Clock(3))


@pytest.mark.long
def test_the_demo_runs_the_hybrid_island(tmp_path):
    with started("demo", "hybrid-island", "--port", 0, GRIDKEEL_DATA_DIR=tmp_path) as demo, demo.client() as api:
        for _ in range(2):
            number = demo.next("cycle", lambda line: line["applied"])["id"]
        checks = {check["name"]: check for check in api.get(f"/api/v1/dispatches/{number}").json()["checks"]}
        assert checks.keys() >= MARGINS
        assert [(fault["certified"], fault["survives"]) for fault in checks["transient"]["faults"]] == [
            (True, True)
        ] * 2
        assert demo.stop() == (0, "")


def test_machines_with_no_governor_are_not_run():
    done = run("plant", "wscc9")
    assert (done.returncode, "give a machine a governor" in done.stderr) == (2, True)
