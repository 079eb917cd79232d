"""Steps of the service's wall clock. The plant's stays as it is."""

import asyncio
import sys
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from gridkeel.opf.overrides import Override
from gridkeel_drivers.fleet import Fleet
from gridkeel_service.system import clock
from tests.running import on_bench
from tests.sites import stored_site

DAY = 86_400


@pytest.fixture
def wall(monkeypatch):
    """Half past midnight, far from the end of a plan's step, and then `step_s` more."""
    real, state = time.time, SimpleNamespace(step_s=0.0)
    offset = datetime(2027, 6, 21, 0, 30, tzinfo=UTC).timestamp() - real()

    def stepped():
        return real() + offset + state.step_s

    class SameInstances(type):
        def __instancecheck__(cls, value):
            return isinstance(value, datetime)

    class Stepped(datetime, metaclass=SameInstances):
        @classmethod
        def now(cls, tz=None):
            return datetime.fromtimestamp(stepped(), tz)

    monkeypatch.setattr(time, "time", stepped)
    defaults = tuple(stepped if own is real else own for own in Fleet.__init__.__defaults__)
    monkeypatch.setattr(Fleet.__init__, "__defaults__", defaults)
    for name, module in list(sys.modules.items()):
        if name.startswith(("gridkeel_service.", "gridkeel_drivers.")) and vars(module).get("datetime") is datetime:
            monkeypatch.setattr(module, "datetime", Stepped)
    return state


def test_a_clock_step_changes_nothing_and_raises_the_alarm(tmp_path, wall, monkeypatch):
    monkeypatch.setattr("gridkeel_service.service.PRUNE_S", 0.02)
    device = {"name": "all", "protocol": "opcua", "elements": ["bat", "works", "grid"], "timeout_s": 30}
    site = stored_site([0.02, 0.03, 0.05, 0.3, 0.2, 0.05])
    site |= {"device": [device | {"max_age_s": 600}], "service": {"keep_days": 1}, "writes": {"validity_s": 0}}

    async def scenario(bench):
        service, planning, history = bench.service, bench.service.runtime.planning, bench.service.store.history
        prune, pruned = history.prune, []
        monkeypatch.setattr(history, "prune", lambda before: (pruned.append(before), prune(before))[1])

        async def cycle():
            dispatch = await bench.settle(1, 0.1)
            await planning.settled()
            assert dispatch.applied, dispatch.reason
            return dispatch

        await service.controls.override("bat", Override(limits={"p_max_kw": 45}), "ana", "a fan", 5)
        await cycle()
        before, plan = await cycle(), planning.plan
        assert (before.alarms, before.units["bat"].p_kw < -10) == ([], True)
        for wall.step_s in 10.5 * DAY, -10.5 * DAY, 0:
            pruned.clear()
            while len(pruned) < 2:  # noqa: ASYNC110
                await asyncio.sleep(0.01)
            after = await cycle()
            assert [alarm.kind for alarm in after.alarms] == (["clock"] if wall.step_s else [])
            assert (after.overridden, planning.plan, len(history.page(99))) == (["bat"], plan, after.id)
            assert after.units["bat"].p_kw == pytest.approx(before.units["bat"].p_kw, abs=0.1)
            assert 0 < (after.time - before.time).total_seconds() < 600
            assert ("clock", "wall clock") in service.alarms.open
        wall.step_s = -DAY
        bench.advance(5)
        assert (await cycle()).overridden == []

    on_bench(tmp_path, site, scenario)


@pytest.mark.parametrize("step_s", [-4, 4])
def test_a_small_step_is_caught_up_with_slowly(monkeypatch, step_s):
    clocks = SimpleNamespace(wall=1e9, running=0.0)
    monkeypatch.setattr(clock, "time", SimpleNamespace(time=lambda: clocks.wall, monotonic=lambda: clocks.running))
    calendar, times = clock.SteadyCalendar(), [clocks.wall]
    clocks.wall += step_s
    for _ in range(100):
        clocks.wall, clocks.running = clocks.wall + 100, clocks.running + 100
        times.append(calendar.now().timestamp())
        assert (times[-1] - times[-2], list(calendar.alarms())) == (pytest.approx(100, abs=0.051), [])
    assert times[-1] == pytest.approx(clocks.wall, abs=1e-3)
