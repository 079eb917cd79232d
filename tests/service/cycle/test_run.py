"""The cycle against the plant over real Modbus, with the real worker. Writes are judged from the plant's side."""

import asyncio
import json
import math
import sqlite3
import time
from contextlib import closing

import psutil
import pytest

from gridkeel.estimation import cost_per_h, frequency_hz
from gridkeel.gate.verify import Verified, verify
from gridkeel.opf.proposer import Proposer
from gridkeel.powerflow.setpoints import signals
from gridkeel_drivers.link import unfenced
from gridkeel_service.scada.device_io import DeviceIO
from gridkeel_service.workers.jobs import Proposal
from tests.running import on_bench
from tests.sites import changed, example, random_site, unchecked


async def holds(bench, status, *words):
    dispatch = await bench.cycle()
    assert (dispatch.status, dispatch.applied, dispatch.write, bench.received) == (status, False, "none", [])
    assert all(word in dispatch.reason for word in words), dispatch.reason
    assert bench.service.store.history.get(dispatch.id).reason == dispatch.reason
    return dispatch


async def applies(bench):
    dispatch = await bench.cycle()
    assert (dispatch.status, dispatch.applied, dispatch.reason) == ("accepted", True, None)
    for name, unit in dispatch.units.items():
        assert unit.setpoint is None or bench.plant.settings[f"{name}.p_set_kw"] == unit.setpoint.p_kw
    assert bench.service.store.history.get(dispatch.id).model_dump() == dispatch.model_dump()
    bench.advance(0.5)
    return dispatch


@pytest.mark.parametrize(
    ("name", "cost"), [("four-bus", 2.40155), ("four-bus-tight", 2.67161), ("four-bus-steep", 2.40155)]
)
def test_the_loop_closes(tmp_path, name, cost):
    async def scenario(bench):
        await applies(bench)
        await bench.settle(8)  # a cycle may hold while the first move rings
        network, truth = bench.wiring.site.network, bench.plant.truth()
        assert frequency_hz(truth) == pytest.approx(60, abs=0.002)
        assert cost_per_h(network, truth) == pytest.approx(cost, rel=1e-3)
        bench.plant.simulation.load_level[2] = 1.5
        bench.advance(4)
        assert frequency_hz(bench.plant.truth()) < 59.98
        assert (await bench.settle(6)).applied
        assert frequency_hz(bench.plant.truth()) == pytest.approx(60, abs=0.005)

    on_bench(tmp_path, example(name), scenario)


@pytest.mark.long
def test_the_loop_closes_with_a_grid_connection_and_following_units(tmp_path):
    async def scenario(bench):
        for _ in range(4):
            dispatch = await applies(bench)
            bench.advance(3)
        assert "pv0" in dispatch.units
        for name, unit in dispatch.units.items():
            assert bench.plant.truth()[f"{name}.p_kw"] == pytest.approx(unit.p_kw, abs=0.05)

    on_bench(tmp_path, random_site(2, connected=True), scenario)


def test_an_unreachable_margin_writes_nothing_on_a_site_that_takes_no_nearest_dispatch(tmp_path):
    # At its own load four-bus can reach 6.96/s, and at twice the load it cannot.
    async def scenario(bench):
        bench.plant.simulation.load_level[:] = 2
        bench.advance(1)
        assert (await holds(bench, "infeasible", "decay_rate_per_s is 6.9")).best_decay_rate_per_s < 6.9
        bench.plant.simulation.load_level[:] = 1
        bench.advance(1)
        await applies(bench)

    on_bench(tmp_path, changed("four-bus", stability={"decay_rate_per_s": 6.9}, writes={"nearest": False}), scenario)


def test_a_dead_plant_writes_nothing(tmp_path):
    async def scenario(bench):
        await applies(bench)
        await bench.stop()
        await holds(bench, "failed", 'device "dg1"', f"127.0.0.1:{bench.port}")
        await bench.start()
        await applies(bench)

    on_bench(tmp_path, example("four-bus"), scenario)


@pytest.mark.parametrize("signal", ["load3.p_kw", "dg2.frequency_hz"])
def test_a_nan_reading_writes_nothing(tmp_path, signal):
    async def scenario(bench):
        bench.advance(0, **{signal: math.nan})
        await holds(bench, "failed", signal)
        bench.advance(0)
        await applies(bench)

    on_bench(tmp_path, example("four-bus"), scenario)


@pytest.mark.long
@pytest.mark.parametrize(("fault", "words"), [("kill", "died"), ("suspend", "no answer within 2 s"), ("both", "died")])
def test_a_killed_or_hung_solver_writes_nothing_and_is_replaced(tmp_path, fault, words):
    async def scenario(bench):
        await applies(bench)
        worker = psutil.Process(bench.service.runtime.problem.solver.pid)
        if fault == "both":  # killed while the cycle waits for it
            worker.suspend()
            asyncio.get_running_loop().call_later(0.3, worker.kill)
        else:
            getattr(worker, fault)()
        await holds(bench, "failed", words)
        assert not worker.is_running()
        await applies(bench)

    on_bench(tmp_path, changed("four-bus", service={"solve_deadline_s": 2}), scenario)


def test_a_lying_solver_is_stopped_by_the_gate(tmp_path):
    async def scenario(bench):
        async def plain_opf(problem):
            return {i.name: Proposal(unchecked(bench.wiring.site, "opf", i.network)) for i in problem.islands}

        bench.service.runtime.problem.solver.solve = plain_opf
        await holds(bench, "rejected", "grows at")
        del bench.service.runtime.problem.solver.solve
        await applies(bench)

    on_bench(tmp_path, example("four-bus-tight"), scenario)


def test_a_bug_costs_one_cycle(tmp_path, caplog):
    async def scenario(bench):
        bench.service.runtime.problem.solver.solve = lambda _: 1 / 0
        await holds(bench, "failed", "internal error")
        del bench.service.runtime.problem.solver.solve
        await applies(bench)

    on_bench(tmp_path, example("four-bus"), scenario)
    assert "ZeroDivisionError" in caplog.text


@pytest.mark.long
def test_nothing_is_written_that_cannot_be_recorded(tmp_path):
    async def scenario(bench):
        other = sqlite3.connect(tmp_path / "history.sqlite", isolation_level=None)
        other.execute("BEGIN IMMEDIATE")
        dispatch = await bench.cycle()
        other.close()
        assert (dispatch.status, bench.received) == ("failed", [])
        assert "locked" in dispatch.reason
        await applies(bench)

    on_bench(tmp_path, example("four-bus"), scenario)


def test_a_refused_write_is_not_called_applied(tmp_path):
    async def scenario(bench):
        first, obey = await applies(bench), bench.plant.command

        def refuse_dg2(settings):
            if "dg2.p_set_kw" in settings:
                raise ValueError
            obey(settings)

        bench.plant.command = refuse_dg2
        bench.plant.simulation.load_level[:] = 1.1
        bench.advance(1)
        dispatch = await bench.cycle()
        assert (dispatch.applied, dispatch.write, bench.service.loop.applied["dg1"][0].id) == (
            False,
            "unconfirmed",
            first.id,
        )
        assert 'device "dg2"' in dispatch.reason

    on_bench(tmp_path, example("four-bus"), scenario)


def test_a_shutdown_in_mid_write_lets_it_finish(tmp_path):
    async def scenario(bench):
        obey, running = bench.plant.command, asyncio.create_task(bench.service.loop.run())
        bench.plant.command = lambda settings: (obey(settings), running.cancelling() or running.cancel())
        await asyncio.wait([running])
        assert len(bench.received) == 4
        assert [dispatch.applied for dispatch in bench.service.store.history.page(5)] == [True]

    on_bench(tmp_path, example("four-bus"), scenario)


def test_what_reaches_integer_registers_is_what_the_gate_checked(tmp_path):
    def device(k):
        def point(quantity, table, address, scale):
            return {
                "signal": f"dg{k}.{quantity}",
                "register": table,
                "address": address,
                "type": "int16",
                "scale": scale,
            }

        settings = [("p_set_kw", 0.1), ("q_set_kvar", 0.1), ("v_set_pu", 0.001)]
        points = [point(quantity, "holding", address, scale) for address, (quantity, scale) in enumerate(settings)]
        return {
            "name": f"box{k}",
            "host": "127.0.0.1",
            "unit_id": k,
            "points": [point("p_kw", "input", 0, 0.1), *points],
        }

    async def scenario(bench):
        dispatch, site = await applies(bench), bench.wiring.site
        with closing(sqlite3.connect(tmp_path / "history.sqlite")) as history:
            loads = json.loads(history.execute("SELECT inputs FROM cycles").fetchone()[0])["loads"]
        network = site.network.with_loads([complex(*loads[name]) / 100 for name in site.network.loads.names])
        verdict = verify(network, site.margins, {name: bench.plant.settings[name] for name in signals(network)})
        assert isinstance(verdict, Verified)
        assert verdict.result.cost_per_h == pytest.approx(dispatch.cost_per_h, rel=1e-12)
        assert dispatch.units["dg1"].setpoint.v_pu * 1000 == pytest.approx(
            round(dispatch.units["dg1"].setpoint.v_pu * 1000)
        )

    on_bench(tmp_path, example("four-bus-tight") | {"device": [device(k) for k in (1, 2, 3, 4)]}, scenario)


def test_devices_are_written_only_with_the_gates_transition(tmp_path):
    async def scenario(bench):
        site, devices = bench.wiring.site, DeviceIO(bench.wiring, 10, time.monotonic, unfenced)
        scan, good = await devices.read(), Proposer(site).propose(site.network)
        # Not even verified settings will do: the way to them must have been checked too.
        for forged in (good, verify(site.network, site.margins, scan.devices.as_stored(good))):
            with pytest.raises(TypeError):
                await devices.write(forged, scan)
        await devices.close()
        assert bench.received == []

    on_bench(tmp_path, example("four-bus-tight"), scenario)


def test_the_bound_is_attached_later_and_a_frozen_one_delays_no_cycle(tmp_path):
    async def scenario(bench):
        first, service = await bench.settle(1), bench.service
        assert first.lower_bound_per_h is None
        async with asyncio.timeout(60):
            while (bounded := service.loop.latest).lower_bound_per_h is None:  # noqa: ASYNC110
                await asyncio.sleep(0.05)
        assert 0 <= bounded.optimality_gap < 0.01
        assert service.store.history.get(first.id).lower_bound_per_h == bounded.lower_bound_per_h
        psutil.Process(service.runtime.lower_bounds.solver.pid).suspend()
        for _ in range(3):
            assert (await applies(bench)).lower_bound_per_h is None

    on_bench(tmp_path, changed("four-bus", service={"bound": "sdp"}), scenario)
