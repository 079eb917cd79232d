"""Child processes that never outlive their parent, and stopping on a signal."""

import asyncio
import os
import signal
import sys
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

NOT_FOR_CHILDREN = ("GRIDKEEL_TOKEN", "GRIDKEEL_DATABASE_URL", "NOTIFY_SOCKET")
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


async def spawn(module: str, *arguments: str) -> asyncio.subprocess.Process:
    """Run one of our modules, with pipes to it. It is out of Ctrl-C's reach, so that the parent decides the order."""
    apart: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        apart = {"creationflags": 0x200}  # CREATE_NEW_PROCESS_GROUP
    environment = {name: value for name, value in os.environ.items() if name not in NOT_FOR_CHILDREN}
    # -P: a stray numpy.py in the working folder must not be imported.
    command = (sys.executable, "-P", "-m", module, *arguments)
    pipe = asyncio.subprocess.PIPE
    return await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, env=environment, **apart)


async def end(process: asyncio.subprocess.Process) -> None:
    """Kill a child and wait for it. Ours hold nothing that needs saving, and a hung one heeds nothing gentler."""
    if process.returncode is None:
        # Not process.kill(): it reaps a child that has just died behind asyncio's back, and its status is lost.
        with suppress(OSError):
            os.kill(process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
    if process.stdin:
        process.stdin.close()
    await process.communicate()


async def cancel(task: asyncio.Task[None] | None) -> None:
    """Cancel the task, if there is one, and wait for it to end."""
    if task:
        task.cancel()
        await asyncio.wait([task])


@asynccontextmanager
async def in_background(work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Run `work` for as long as the block does."""
    task = asyncio.create_task(work)
    try:
        yield
    finally:
        await cancel(task)


def exit_with_parent(consume: Callable[[], object] = lambda: os.read(0, 1)) -> None:
    """Exit once the parent's pipe closes, however the parent died. `consume` reads it, and is false at its end."""

    def watch() -> None:
        try:
            while consume():
                pass
        finally:
            os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def cancel_on_signal() -> Iterator[None]:
    """Cancel the running task on the first stop signal, and take that as a normal end."""
    task, loop, signalled = asyncio.current_task(), asyncio.get_running_loop(), False

    def handle(*_: object) -> None:
        nonlocal signalled
        if task and not signalled:
            signalled = True
            loop.call_soon_threadsafe(task.cancel)

    # Under nohup, SIGHUP is ignored on purpose.
    ours = [s for s in STOP_SIGNALS if s.name != "SIGHUP" or signal.getsignal(s) is not signal.SIG_IGN]
    previous = {number: signal.signal(number, handle) for number in ours}
    try:
        yield
    except asyncio.CancelledError:
        if not signalled:
            raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
