"""A pause of the service itself, such as a long garbage collection, is no fault of a device."""

import asyncio
import time

import pytest

from gridkeel_drivers.timeouts import answer_within
from tests.running import on_bench
from tests.sites import example

ELEMENTS = [f"{kind}{k}" for kind in ("dg", "load") for k in (1, 2, 3, 4)]


@pytest.mark.parametrize("devices", [[], [{"name": "all", "protocol": "opcua", "elements": ELEMENTS}]])
def test_a_pause_longer_than_the_timeout_loses_no_reading(tmp_path, devices):
    async def scenario(bench):
        assert (await bench.settle(2, 0.1)).applied
        reading = asyncio.create_task(bench.service.runtime.devices.read())
        for _ in range(3):  # until the requests are on their way
            await asyncio.sleep(0)
        assert not reading.done()
        time.sleep(0.6)  # noqa: ASYNC251 - blocking is the point
        assert (await reading).snapshot.faults == {}

    on_bench(tmp_path, example("four-bus") | {"device": devices}, scenario)


def test_a_silent_device_still_times_out_and_never_early():
    async def wait():
        async with answer_within(0.1):
            await asyncio.Event().wait()

    started = time.monotonic()
    with pytest.raises(TimeoutError):
        asyncio.run(wait())
    assert time.monotonic() - started >= 0.099
