"""A session on an event loop in a thread of its own, so that its servers answer while a test blocks."""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import Future
from contextlib import AbstractAsyncContextManager, suppress
from threading import Thread
from typing import Any, TypeVar

from gridkeel.errors import GridkeelError
from gridkeel_service.bench.session import Session

T = TypeVar("T")


class LoopThread:
    def __init__(self, opening: AbstractAsyncContextManager[Session]) -> None:
        self._opened: Future[Session] = Future()
        self._failure: BaseException | None = None
        self._loop, self._lock = asyncio.new_event_loop(), asyncio.Lock()
        self._holding = self._loop.create_task(self._hold(opening))
        self._thread = Thread(target=self._run, name="gridkeel", daemon=True)
        self._thread.start()
        try:
            self.session = self._opened.result()
        except BaseException:
            self.close()
            raise

    def call(self, work: Callable[[], Coroutine[Any, Any, T]]) -> T:
        """Run `work` on the session's loop, and block for its result. Calls from several threads take turns."""

        async def in_turn() -> T:
            async with self._lock:
                return await work()

        if not self._thread.is_alive():
            raise GridkeelError("this plant has been stopped: it lasts only as long as its lab")
        future = asyncio.run_coroutine_threadsafe(in_turn(), self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C or a test's timeout

    def close(self) -> None:
        """End the session and its thread, and raise whatever it failed with."""
        with suppress(RuntimeError):  # the loop has ended already
            self._loop.call_soon_threadsafe(self._holding.cancel)
        self._thread.join()
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    async def _hold(self, opening: AbstractAsyncContextManager[Session]) -> None:
        async with opening as running:
            self._opened.set_result(running)
            await asyncio.Event().wait()

    def _run(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner, suppress(asyncio.CancelledError):
                runner.get_loop().run_until_complete(self._holding)
        except BaseException as error:  # noqa: BLE001 - it is raised again on the test's thread
            if self._opened.done():
                self._failure = error
            else:
                self._opened.set_exception(error)
