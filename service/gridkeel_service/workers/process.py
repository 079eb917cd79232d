"""A worker process. It gets a job, says that it is ready, and then answers each request that it is sent.

Each message is a frame: a length, then a pickle. Frames travel on private pipes only.
"""

import os
import pickle
import queue
import sys
from collections.abc import Awaitable, Callable
from typing import Any

from gridkeel_service.system.processes import exit_with_parent

_HEADER = 8


def encode_frame(message: object) -> bytes:
    """The bytes that carry this message through a pipe."""
    body = pickle.dumps(message)
    return len(body).to_bytes(_HEADER, "big") + body


def read_frame(read: Callable[[int], bytes]) -> Any:
    """The next message, from a function that reads so many bytes. Raises `EOFError` at the end of the stream."""
    return pickle.loads(read(int.from_bytes(read(_HEADER), "big")))


async def receive_frame(read: Callable[[int], Awaitable[bytes]]) -> Any:
    """The same as `read_frame`, from an asynchronous stream."""
    return pickle.loads(await read(int.from_bytes(await read(_HEADER), "big")))


def main() -> None:
    """Run the job that comes first on standard input, until the parent closes that pipe."""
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
