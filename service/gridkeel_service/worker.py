"""The solver's process. It gets a site, says that it is ready, and then answers each network with a proposal."""

import os
import queue
import sys
from typing import Any

from gridkeel_service.frames import framed, read_frame
from gridkeel_service.processes import exit_with_parent


def main() -> None:
    # Native solvers print; that must not end up among the replies.
    replies, inbox = os.fdopen(os.dup(1), "wb"), sys.stdin.buffer
    os.dup2(2, 1)
    # Imported before the reader starts: on Windows, loading a library blocks while a thread reads standard input.
    from gridkeel.dispatcher import Proposer
    from gridkeel.threads import one_blas_thread

    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def take() -> bool:
        requests.put(read_frame(inbox.read))
        return True

    def reply(message: object) -> None:
        try:
            replies.write(framed(message))
            replies.flush()
        except OSError:
            os._exit(0)

    exit_with_parent(take)
    site, as_stored = requests.get()
    proposer = Proposer(site)
    with one_blas_thread():
        proposer.propose(site.network)  # builds the models and the first warm start outside any cycle's deadline
        reply("ready")
        while True:
            reply(proposer.propose(requests.get(), as_stored))


if __name__ == "__main__":
    main()
