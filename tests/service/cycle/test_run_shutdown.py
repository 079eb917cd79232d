"""What a shutdown does to a cycle, before and after its write has begun."""

import asyncio

import pytest

from tests.running import on_bench
from tests.sites import example


def test_a_shutdown_during_the_solve_ends_the_cycle_with_nothing_written(tmp_path):
    async def scenario(bench):
        solving = asyncio.Event()

        async def endless(_):
            solving.set()
            await asyncio.Event().wait()

        bench.service.runtime.problem.solver.solve = endless
        cycle = asyncio.create_task(bench.cycle())
        await solving.wait()
        cycle.cancel()
        await asyncio.wait([cycle], timeout=30)
        assert (cycle.cancelled(), bench.received, bench.service.store.history.page(1)) == (True, [], [])

    on_bench(tmp_path, example("four-bus"), scenario)


def test_a_shutdown_at_the_first_setting_waits_until_all_are_in_force_and_recorded(tmp_path):
    async def scenario(bench):
        history, command, intents = bench.service.store.history, bench.plant.command, []

        def interrupted(settings):
            if not intents:
                intents.extend(history.page(1))
                cycle.cancel()
            command(settings)

        bench.plant.command = interrupted
        cycle = asyncio.create_task(bench.cycle())
        with pytest.raises(asyncio.CancelledError):
            await cycle
        (intent,), (outcome,) = intents, history.page(1)
        assert (intent.writing, intent.applied, outcome.writing, outcome.applied) == (True, False, False, True)
        for name, unit in outcome.units.items():
            assert bench.plant.settings[f"{name}.p_set_kw"] == pytest.approx(unit.setpoint.p_kw)

    on_bench(tmp_path, example("four-bus"), scenario)
