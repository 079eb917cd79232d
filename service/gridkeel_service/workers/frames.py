"""Messages between the service and its own worker: a length, then a pickle. They travel on private pipes only."""

import pickle
from collections.abc import Awaitable, Callable
from typing import Any

_HEADER = 8


def framed(message: object) -> bytes:
    body = pickle.dumps(message)
    return len(body).to_bytes(_HEADER, "big") + body


def read_frame(read: Callable[[int], bytes]) -> Any:
    """Raises EOFError at the end of the stream."""
    return pickle.loads(read(int.from_bytes(read(_HEADER), "big")))


async def receive_frame(read: Callable[[int], Awaitable[bytes]]) -> Any:
    return pickle.loads(await read(int.from_bytes(await read(_HEADER), "big")))
