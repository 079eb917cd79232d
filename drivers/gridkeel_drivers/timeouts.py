"""Waiting for a device, without blaming it for the time in which this process stood still."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

SLICES = 4


@asynccontextmanager
async def answer_within(seconds: float) -> AsyncIterator[None]:
    """Like `asyncio.timeout`, but made of timers in a row, so that a pause of any length uses up only one.

    After a long garbage collection or a suspended machine, a single timer would fire before the replies that are
    waiting have been read, and every device would seem to have failed at once.
    """
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def tick(left: int) -> None:
        nonlocal timer
        if left:
            timer = loop.call_later(seconds / SLICES, tick, left - 1)
        else:
            limit.reschedule(loop.time())

    async with asyncio.timeout(None) as limit:
        timer = loop.call_later(seconds / SLICES, tick, SLICES - 1)
        try:
            yield
        finally:
            timer.cancel()
