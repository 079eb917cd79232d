"""What a running command prints, as text or as one JSON object a line.

A thread prints it, because a full pipe, or text selected in a Windows console, blocks a write and must not block
the control loop. Lines that find the queue full are dropped: the history has them all.
"""

import atexit
import json
import logging
import os
from contextlib import suppress
from datetime import UTC, datetime
from functools import cache
from queue import Full, Queue
from threading import Thread

from gridkeel.site import Site

QUEUED = 1000
FLUSH_AT_EXIT_S = 1.0


def _print_all(lines: Queue[str | None]) -> None:
    # Straight to the descriptor: a thread stuck while it holds sys.stdout's lock would abort the interpreter's exit.
    encoding = os.device_encoding(1) or "utf-8"
    while (line := lines.get()) is not None:
        with suppress(OSError):
            os.write(1, f"{line}\n".encode(encoding, "backslashreplace"))


@cache
def _lines() -> Queue[str | None]:
    lines: Queue[str | None] = Queue(QUEUED)
    printer = Thread(target=_print_all, args=(lines,), daemon=True)
    printer.start()

    @atexit.register
    def flush() -> None:
        with suppress(Full):
            lines.put_nowait(None)
        printer.join(FLUSH_AT_EXIT_S)

    return lines


def say(as_json: bool, text: str, **fields: object) -> None:
    """Print `text`, or with `as_json` the `fields`, as one line. It never blocks."""
    with suppress(Full):
        _lines().put_nowait(json.dumps(fields) if as_json else text)


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        fields = {"time": datetime.fromtimestamp(record.created, UTC).isoformat(), "level": record.levelname.lower()}
        return json.dumps({"event": "log", **fields, "logger": record.name, "message": super().format(record)})


def log_as_json() -> None:
    """Log warnings and errors as JSON lines on standard error, with any traceback inside the message."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(handlers=[handler])


def simulator_name(site: Site) -> str:
    """What simulates this site, in words for a banner."""
    return "OpenDSS" if site.network.phases and not site.study else f"{site.detail} model"
