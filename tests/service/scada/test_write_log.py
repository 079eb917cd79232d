"""A full disk, a store that hangs and a service that stands still, each at its worst moment."""

import threading
import tomllib
from contextlib import ExitStack, contextmanager

import pytest

from benchmarks.soak import two_inverters
from gridkeel_hil.events.disturbances import LinkSwitch, Restore
from gridkeel_hil.plant.metering import Conditions
from gridkeel_service.scada import write_log
from gridkeel_service.store import StoreError
from gridkeel_service.store.inputs import Inputs
from tests.running import on_bench

resource = pytest.importorskip("resource")


@contextmanager
def full_disk():
    """The kernel refuses every write to a file, with EFBIG."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@contextmanager
def preceded(owner, method, action):
    original = getattr(owner, method)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, method, lambda *arguments: (action(), original(*arguments))[1])
        yield


def recoveries(service):
    return [(int(e.subject), e.detail["write"]) for e in service.store.journal.audit(99) if e.action == "recover"]


async def disk_full_before_the_write(bench):
    service, last = bench.service, await bench.settle(1, 0.2)
    with full_disk():
        refused = await bench.cycle()
        with pytest.raises(StoreError):
            await service.commands.set_mode("hold", "ana", None)
    assert (refused.id, refused.status, bench.received, service.controls.mode) == (0, "failed", [], "automatic")
    assert "Nothing written: the history" in refused.reason
    assert not service.alarms.open["store", "history"].cleared
    assert (await bench.settle(3, 0.2)).id == last.id + 3
    assert [alarm.kind for alarm in service.store.journal.alarms(9) if alarm.cleared] == ["store"]


async def disk_full_before_the_outcome(bench):
    service, history = bench.service, bench.service.store.history
    with ExitStack() as disk:
        with preceded(bench.plant, "command", lambda: disk.enter_context(full_disk())):
            written = await bench.cycle()
        assert (written.applied, [alarm.kind for alarm in written.alarms]) == (True, ["store"])
        assert ((await bench.cycle()).id, bench.received) == (0, [])
        assert history.get(written.id).writing
    bench.plant.reboot("dg1")  # the devices no longer show it, but the service remembers
    bench.advance(0.2)
    assert (await bench.settle(1, 0.2)).id == written.id + 1
    stored = history.get(written.id)
    assert (stored.writing, stored.write, stored.applied) == (False, "confirmed", True)
    assert recoveries(service) == [(written.id, "confirmed")]


async def intent_stored_late(bench):
    service, history, released = bench.service, bench.service.store.history, threading.Event()
    late = service.loop.latest.id + 1
    with preceded(history, "add", lambda: released.wait(60)), pytest.MonkeyPatch.context() as patch:
        patch.setattr(write_log, "STORE_S", 0.05)
        for _ in range(2):
            assert ("has not answered" in (await bench.cycle()).reason, bench.received) == (True, [])
    released.set()
    for device in service.runtime.devices.settings:
        bench.rig.disturb(LinkSwitch(kind="cut", name=device))
    assert (await bench.cycle()).id == late + 1
    assert history.get(late).writing, "it waits for the devices"
    bench.rig.disturb(Restore())
    while history.get(late).writing:
        assert (await bench.settle(1, 0.2)).id < late + write_log.WAIT_CYCLES
    assert recoveries(service)[0] == (late, "none")


async def frozen_before_the_write(bench):
    def stand_still():
        bench.plant.simulation.time += 100  # the service's clock

    runtime = bench.service.runtime
    links = runtime.devices.links["dg1"], runtime.devices.links["dg2"]
    moments = [(links[1], "read"), (runtime.problem.solver, "solve"), (bench.service.store.history, "add")]
    for owners, method in [*(([owner], method) for owner, method in moments), (links, "activate")]:
        with ExitStack() as stack:
            for owner in owners:
                stack.enter_context(preceded(owner, method, stand_still))
            dispatch = await bench.cycle()
        assert (bench.received, dispatch.applied) == ([], False)
        assert "its readings had become 100 s old" in dispatch.reason
        assert not bench.service.store.history.get(dispatch.id).writing


def test_each_failure_writes_nothing_unrecorded_and_passes(tmp_path):
    """They share one service, since starting it takes longer than all of them."""

    async def scenario(bench):
        for failure in disk_full_before_the_write, disk_full_before_the_outcome, intent_stored_late:
            await failure(bench)
        await frozen_before_the_write(bench)
        last = await bench.cycle()
        assert last.applied
        cycles = bench.service.store.history.page(99)
        assert [(own.id, own.writing) for own in cycles] == [(number, False) for number in range(last.id, 0, -1)]

    on_bench(tmp_path, tomllib.loads(two_inverters(tmp_path).read_text()), scenario, Conditions())


@pytest.mark.parametrize(
    ("a", "b", "write"),
    [
        (2, 2, "confirmed"),
        (1, 1, "none"),
        (2, 1, "unconfirmed"),
        (2, None, "unconfirmed"),
        (1.5, 1.5, "unconfirmed"),
        (0, 0, "unconfirmed"),
        (2, 0, "unconfirmed"),
        (0, 1, "unconfirmed"),
    ],
)
def test_a_device_on_its_fallback_proves_nothing(a, b, write):
    """Both setpoints were to go from 1 to 2, and their fallbacks to stay at 0."""

    def settings(*values):
        own = {f"{unit}.p_set_kw": value for unit, value in zip("ab", values, strict=True) if value is not None}
        return own | {"a.fallback_p_kw": 0, "b.fallback_p_kw": 0}

    readings = {signal: (value, 0, "good") for signal, value in settings(1, 1).items()}
    inputs = Inputs(readings=readings, steps=[{"settings": settings(2, 2), "waves": [["a"], ["b"]]}])
    devices = {unit: [f"{unit}.p_set_kw", f"{unit}.fallback_p_kw"] for unit in "ab"}
    assert write_log._outcome(inputs, settings(a, b), devices)[0] == write
