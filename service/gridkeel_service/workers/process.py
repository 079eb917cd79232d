"""A worker process. It gets a job, says that it is ready, and then answers each request that it is sent."""

import os
import pickle
import queue
import sys
from collections.abc import Awaitable, Callable
from typing import Any

from gridkeel_service.system.processes import exit_with_parent

_HEADER = 8


def encode_frame(message: object) -> bytes:
    body = pickle.dumps(message)
    return len(body).to_bytes(_HEADER, "big") + body


def read_frame(read: Callable[[int], bytes]) -> Any:
    """Raises EOFError at the end of the stream."""
    return pickle.loads(read(int.from_bytes(read(_HEADER), "big")))


async def receive_frame(read: Callable[[int], Awaitable[bytes]]) -> Any:
    return pickle.loads(await read(int.from_bytes(await read(_HEADER), "big")))


def main() -> None:
    # Native solvers print; that must not end up among the replies.
    replies, inbox = os.fdopen(os.dup(1), "wb"), sys.stdin.buffer
    os.dup2(2, 1)
    if "--background" in sys.argv and sys.platform != "win32":
        os.nice(19)
    os.environ["RAYON_NUM_THREADS"] = "1"  # Clarabel's threads would crowd out the cycle
    from gridkeel.numerics.threads import one_blas_thread

    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def reply(message: object) -> None:
        try:
            replies.write(encode_frame(message))
            replies.flush()
        except OSError:
            os._exit(0)

    def take() -> bool:
        requests.put(read_frame(inbox.read))
        return True

    # The reader starts only after the job has: on Windows, loading a library blocks while a thread reads stdin.
    try:
        job = read_frame(inbox.read)
    except EOFError:
        return
    with one_blas_thread():
        answer = job.start()
        exit_with_parent(take)
        reply("ready")
        while True:
            reply(answer(requests.get()))


if __name__ == "__main__":
    main()
