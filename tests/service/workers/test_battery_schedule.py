"""Batteries in the service, on real sockets, with a calendar that moves only when told."""

import asyncio
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

import httpx
import psutil
import pytest

from gridkeel.errors import SiteError
from gridkeel_drivers.wiring import load_wiring
from gridkeel_service.api.server import listen, serve_api
from gridkeel_service.store import StoreError
from tests.running import on_bench, run, started
from tests.service.scada.test_device_io_links import by_elements
from tests.sites import stored_site, written

MIDNIGHT = datetime(2027, 6, 21, tzinfo=UTC)
PRICES = [0.02, 0.03, 0.05, 0.3, 0.2, 0.05]


@dataclass
class Clock:
    hour: float = 0.0
    speed = 1.0

    def now(self):
        return MIDNIGHT + timedelta(hours=self.hour)


async def cycle(bench, percent):
    bench.advance(1, **{"bat.soc_pct": percent})
    dispatch = await bench.cycle()
    await bench.service.runtime.planning.settled()
    return dispatch


def told(dispatch):
    assert dispatch.applied, dispatch.reason
    return dispatch.units["bat"].setpoint.p_kw


def test_the_cycle_follows_the_plan_and_plans_anew_from_the_measured_charge(tmp_path):
    clock = Clock()

    async def scenario(bench):
        planning = bench.service.runtime.planning
        assert told(await cycle(bench, 30)) == pytest.approx(0, abs=0.06)
        first = planning.plan
        assert first.steps[0].batteries["bat"].soc_start_pct == pytest.approx(30)
        clock.hour = 0.1
        assert told(await cycle(bench, 31)) == pytest.approx(first.steps[0].batteries["bat"].p_kw, abs=0.1)
        assert told(await cycle(bench, 31)) < -40
        assert planning.plan == first
        assert bench.service.loop.measurements.batteries == {"bat": pytest.approx(31)}
        assert bench.service.loop.measurements.cost_per_h == pytest.approx(0.02 * 90, rel=0.01)

        await cycle(bench, 70)
        assert planning.plan.steps[0].batteries["bat"].soc_start_pct == pytest.approx(70)

        clock.hour = 12.5
        assert told(await cycle(bench, 85)) > 40  # on the old plan, while the next is made
        assert (planning.plan.steps[0].time.hour, planning.plan.steps[0].hours) == (12, 3.5)

    on_bench(tmp_path, stored_site(PRICES), scenario, calendar=clock)


def test_an_empty_or_unreadable_battery_is_not_discharged_whatever_the_plan_says(tmp_path):
    async def scenario(bench):
        await cycle(bench, 80)
        assert told(await cycle(bench, 80)) > 40
        unread = await cycle(bench, 6553.5)
        assert told(unread) == pytest.approx(0, abs=0.06)
        assert "the charge of bat reads 6553.5%, so it is kept idle" in [alarm.message for alarm in unread.alarms]
        assert told(await cycle(bench, 80)) > 40
        assert told(await cycle(bench, 9)) < 0.06

    on_bench(tmp_path, stored_site(PRICES), scenario, calendar=Clock(12))


def test_the_last_plan_stays_in_force_when_the_planner_dies(tmp_path):
    clock = Clock(8)

    async def scenario(bench):
        await cycle(bench, 89)
        psutil.Process(bench.service.runtime.planning.solver.pid).kill()
        clock.hour = 12
        await cycle(bench, 89)
        dispatch = await cycle(bench, 89)
        assert told(dispatch) > 40
        assert [alarm.kind for alarm in dispatch.alarms] == ["plan"]

    on_bench(tmp_path, stored_site(PRICES), scenario, calendar=clock)


def test_the_plan_is_served_and_an_uploaded_forecast_replaces_it(tmp_path):
    rows = (f"{MIDNIGHT + timedelta(hours=h):%Y-%m-%d %H:%M},1,{0.4 if h < 4 else -0.1}" for h in range(25))
    sheet = "\n".join(["time,load,price", *rows])

    async def scenario(bench):
        listener = listen("127.0.0.1", 0)
        where = {"base_url": f"http://127.0.0.1:{listener.getsockname()[1]}", "trust_env": False}
        async with (
            serve_api(bench.service, listener, "token"),
            httpx.AsyncClient(headers={"Authorization": "Bearer token"}, **where) as client,
        ):
            await asyncio.sleep(0.1)
            assert (await client.get("/api/v1/plan")).status_code == 503
            await cycle(bench, 50)
            steps = (await client.get("/api/v1/plan")).json()["steps"]
            assert [step["import_per_kwh"] for step in steps] == pytest.approx(PRICES)
            assert steps[0]["batteries"]["bat"]["p_kw"] < 0
            assert (await client.put("/api/v1/forecast", content=sheet)).status_code == 202
            await cycle(bench, 50)
            step = (await client.get("/api/v1/plan")).json()["steps"][0]
            assert step["import_per_kwh"] == pytest.approx(0.4)
            assert step["batteries"]["bat"]["p_kw"] > 0

    on_bench(tmp_path, stored_site(PRICES), scenario, calendar=Clock())


def test_a_forecast_that_cannot_be_audited_does_not_come_into_force(tmp_path, monkeypatch):
    def unreachable(*_):
        raise StoreError("the history cannot be reached")

    async def scenario(bench):
        service, sheet = bench.service, b"time,load,price\n2027-06-21 00:00,1,0.4\n2027-06-21 01:00,1,0.4"
        forecasts = service.runtime.timed.forecasts
        forecasts.refresh()
        with monkeypatch.context() as patch:
            patch.setattr(service.store.journal, "record", unreachable)
            with pytest.raises(StoreError):
                await service.commands.upload(forecasts, sheet, None, "ana")
        assert not forecasts.refresh()
        await service.commands.upload(forecasts, sheet, None, "ana")
        assert forecasts.refresh()

    on_bench(tmp_path, stored_site(PRICES), scenario, calendar=Clock())


def test_a_battery_whose_charge_is_not_mapped_is_refused(tmp_path):
    kinds = {"p_kw": "input", "p_set_kw": "holding", "q_set_kvar": "holding"}
    points = [{"signal": f"bat.{q}", "register": r, "address": 2 * k} for k, (q, r) in enumerate(kinds.items())]
    document = stored_site(PRICES) | {"device": [{"name": "pcs", "host": "127.0.0.1", "port": 5020, "points": points}]}
    with pytest.raises(SiteError, match=r"bat\.soc_pct.*measured charge"):
        load_wiring(written(tmp_path, document))


def test_solve_prints_the_plan(tmp_path):
    done = run("solve", written(tmp_path, stored_site(PRICES)))
    assert done.returncode == 0, done.stderr
    (dear,) = (line.split() for line in done.stdout.splitlines() if line.startswith("12:00"))
    assert (dear[1], float(dear[4])) == ("0.3", pytest.approx(50, abs=0.1))


@pytest.mark.parametrize("link", ["opcua", "polled-udp"])
@pytest.mark.long
def test_the_charge_comes_with_its_element_over_other_links(tmp_path, link):
    document = stored_site(PRICES) | {"device": by_elements(link, ["bat", "works", "grid"])}
    with started("demo", written(tmp_path, document), "--port", 0, "--period", 0.5) as demo:
        client = demo.client()
        assert demo.next("cycle", lambda cycle: cycle["applied"])["alarms"] == []
        assert client.get("/api/v1/measurements").json()["batteries"] == {"bat": pytest.approx(50, abs=10)}
        assert demo.stop() == (0, "")
