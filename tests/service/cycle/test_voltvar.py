"""Curve design in the service, against the simulated feeder on a clock that moves only when told."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import httpx
import pytest

from gridkeel_drivers.wiring import load_wiring
from gridkeel_hil.events.active import ActiveDisturbances
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.plant.voltvar import VoltVarPlant
from gridkeel_hil.realtime import Simulator
from gridkeel_service.api.server import listen, serve_api
from gridkeel_service.control_room import single_line
from gridkeel_service.service import open_service
from tests.running import run, started
from tests.sites import changed, example, written

DAY = datetime(2027, 6, 21, tzinfo=UTC)


class Bench:
    speed = 1.0

    def __init__(self, folder, document, hour):
        self.time, self.wiring = DAY + timedelta(hours=hour), load_wiring(written(folder, document)).on_loopback(0)
        site, self._database = self.wiring.site, folder / "history.sqlite"
        self.feeder = VoltVarPlant(site.network, site.study, Conditions(noise=0), self.now)
        self.rig = Simulator(self.wiring, self.feeder)

    def now(self):
        return self.time

    @asynccontextmanager
    async def serving(self):
        await self.rig.start()
        try:
            async with open_service(self.wiring, self._database, calendar=self, mode="automatic") as self.service:
                yield self
        finally:
            await self.rig.stop()

    async def cycle(self, after_min=0):
        self.time += timedelta(minutes=after_min)
        while self.feeder.time < self.time:
            self.feeder.step()
        self.rig.publish(self.feeder.readings())
        return await self.service.loop.step()


def on_feeder(folder, document, hour, scenario):
    async def main():
        async with Bench(folder, document, hour).serving() as bench:
            await scenario(bench)

    asyncio.run(main())


@pytest.mark.long
def test_a_day_over_sunspec_has_no_over_voltage_and_designs_on_schedule(tmp_path):
    async def scenario(bench):
        written_at = []
        for _ in range(108):
            dispatch = await bench.cycle(10)
            assert dispatch.applied, dispatch.reason
            written_at += [f"{bench.time:%H:%M}"] * dispatch.steps
        assert written_at == ["04:10", "07:00", "12:00", "21:00"]
        print(f"highest voltage {bench.feeder.highest_pu:.5f}")
        assert 1.049 < bench.feeder.highest_pu <= 1.0501

    on_feeder(tmp_path, example("pv33"), 4, scenario)


@pytest.mark.parametrize("link", ["modbus", "opcua"])
def test_curves_go_out_over_plain_points_and_again_to_an_inverter_that_lost_them(tmp_path, link):
    async def scenario(bench):
        dispatch = await bench.cycle()
        assert (dispatch.applied, dispatch.write) == (True, "confirmed")
        in_force = dict(bench.feeder.settings)
        assert in_force["pv18.vw_v1_pu"] == dispatch.units["pv18"].curves.volt_watt[0][0] != 1.06
        assert (await bench.cycle(1)).steps == 0
        bench.feeder.reboot("pv18")
        assert ((await bench.cycle(1)).steps, bench.feeder.settings) == (1, in_force)

    document = example("pv33")
    names = [pv["name"] for pv in document["pv"][:8]]
    document["device"] = [{"name": "all", "protocol": "opcua", "elements": names}] if link == "opcua" else []
    on_feeder(tmp_path, document, 11, scenario)


@pytest.mark.long
def test_a_missing_forecast_raises_an_alarm_and_an_upload_is_used_and_kept(tmp_path):
    document = example("pv33")
    del document["forecast"]
    cloudy = b"Time;Load;PV\r\n21.06.2027 10:00;0,5;0,3\r\n21.06.2027 12:00;0,5;0,3\r\n21.06.2027 14:00;0,5;0,3\r\n"

    async def scenario(bench):
        with listen("127.0.0.1", 0) as listener:
            url = f"http://127.0.0.1:{listener.getsockname()[1]}/api/v1"
            async with serve_api(bench.service, listener, "t"), httpx.AsyncClient(base_url=url, trust_env=False) as api:
                assert [
                    (await api.put("/forecast", content=cloudy)).status_code,
                    (await api.post("/designs")).status_code,
                ] == [401] * 2
                api.headers["Authorization"] = "Bearer t"
                blind = await bench.cycle()
                assert (blind.applied, "forecast" in {alarm.kind for alarm in blind.alarms}) == (True, True)
                refused = await api.put(
                    "/forecast", content=b"time,load,pv\n01/02/2027 10:00,1,1\n01/02/2027 11:00,1,1"
                )
                assert (refused.status_code, "row 2" in refused.text) == (422, True)
                assert "solve" not in (await bench.cycle(1)).stage_seconds
                assert (await api.put("/forecast", content=cloudy)).status_code == 202
                informed = await bench.cycle(1)
                assert (informed.design.steps_without_forecast, informed.steps) == (0, 1)
                assert (await api.post("/designs")).status_code == 202
                assert "solve" in (await bench.cycle(1)).stage_seconds

    async def restarted(bench):
        dispatch = await bench.cycle()
        assert f"{dispatch.design.steps[-1].time:%H:%M}" == "21:30"  # the run of 12:00 was missed
        assert 0 < dispatch.design.steps_without_forecast == len(dispatch.design.steps) - 7  # it expires at 14:00

    on_feeder(tmp_path, document, 11, scenario)
    on_feeder(tmp_path, document, 12.5, restarted)


def test_the_single_line_diagram_follows_loads_that_leave_the_forecast(tmp_path):
    async def scenario(bench):
        await bench.cycle()
        site = bench.wiring.site
        bench.feeder.run_under(
            ActiveDisturbances(scales=dict.fromkeys(set(site.network.loads.names) - set(site.study.fixed_pv), 0.2))
        )
        dispatch = await bench.cycle(2)
        shown = single_line.estimated_flow(site, bench.service.loop.results.estimate, dispatch.time).v_pu
        true = bench.feeder.point.vm
        assert true.max() > 1.055
        assert abs(true - list(shown.values())).max() < 1e-3

    on_feeder(tmp_path, example("pv33"), 11, scenario)


def test_designs_follow_local_time(tmp_path):
    async def scenario(bench):
        await bench.cycle()
        assert ["solve" in (await bench.cycle(2)).stage_seconds for _ in range(3)] == [False, True, False]

    on_feeder(tmp_path, changed("pv33", design={"timezone": "Europe/Zurich"}), 4.95, scenario)


@pytest.mark.long
def test_the_feeder_demo_keeps_its_voltage_limit_and_solve_writes_the_report(tmp_path):
    with started("demo", "pv33", "--port", 0, "--start", "07:30") as demo:
        assert demo.next("cycle")["steps"] == 1
        assert demo.next("feeder", lambda line: line["time"][11:13] >= "09")["highest_pu"] <= 1.0501
        assert demo.stop() == (0, "")
    done = run("solve", "pv33", "--report", tmp_path / "design.html")
    assert (done.returncode, "Volt-var" in done.stdout) == (0, True)
    assert "pv18" in (tmp_path / "design.html").read_text(encoding="utf-8")


def test_the_others_are_designed_around_an_inverter_that_was_never_reached(tmp_path):
    async def scenario():
        bench = Bench(tmp_path, example("pv33"), 11)
        devices = [d.model_copy(update={"unit_id": 99}) if d.name == "pv14" else d for d in bench.wiring.devices]
        bench.wiring = replace(bench.wiring, devices=devices)
        async with bench.serving():
            dispatch = await bench.cycle()
            assert (dispatch.applied, dispatch.alarms[0].subject) == (True, "pv14")
            assert bench.feeder.settings["pv14.vw_v1_pu"] == 1.06
            assert "solve" not in (await bench.cycle(5)).stage_seconds
            assert bench.feeder.point.vm.max() <= 1.05

    asyncio.run(scenario())
