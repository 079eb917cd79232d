"""A campaign's folder: who it belongs to, who is using it, and the runs that are done."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from pathlib import Path
from typing import IO

from pydantic import ValidationError

from gridkeel.errors import GridkeelError
from gridkeel_service.bench.campaign.plan import Plan
from gridkeel_service.bench.campaign.records import RunRecord

FORMAT = 1
OWNER, LOCK, JOURNAL, PARTIAL = "campaign.json", "campaign.lock", "runs.jsonl", "campaign.partial"


class Folder:
    def __init__(self, journal: IO[bytes], runs: int) -> None:
        self._journal = journal
        self.records: dict[int, RunRecord] = {}
        journal.seek(0)
        whole = 0
        for line in journal:
            if line.endswith(b"\n"):
                whole += len(line)
                with suppress(ValidationError):  # that run is done again
                    if 1 <= (record := RunRecord.model_validate_json(line)).run <= runs:
                        self.records[record.run] = record
        journal.truncate(whole)  # or the next record would be joined to a torn one

    def add(self, record: RunRecord) -> None:
        """Append a finished run to the journal, so that resuming does not repeat it."""
        self._journal.write(record.model_dump_json().encode() + b"\n")
        self._journal.flush()
        self.records[record.run] = record


def write_atomically(path: Path, text: str) -> None:
    """Replace a file with this text, so that a crash leaves either the old file or the new one."""
    partial = path.with_name(PARTIAL)
    with partial.open("wb") as file:
        file.write(text.encode())
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def _lock_folder(lock: IO[bytes], path: Path) -> None:
    """Raise if another campaign has the lock. The system drops it when its holder dies, however that dies."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        raise GridkeelError(f"{path}: a campaign is running in it: wait for that, or choose another --out") from None


def _claim(path: Path, plan: Plan) -> None:
    ours = {"format": FORMAT, "gridkeel": version("gridkeel"), "fingerprint": plan.fingerprint}
    if not (path / OWNER).exists():
        write_atomically(path / OWNER, json.dumps(ours))
    with suppress(ValueError):
        if json.loads((path / OWNER).read_bytes()) == ours:
            return
    raise GridkeelError(
        f"{path}: it holds another campaign, or this one from before a change to the scenario, its files or gridkeel: "
        "choose another --out, or delete the folder"
    )


@contextmanager
def open_folder(path: Path, plan: Plan) -> Iterator[Folder]:
    """Make or resume this plan's folder, locked during the block. Raises `GridkeelError` if it is not ours."""
    try:
        if path.exists() and not path.is_dir():
            raise GridkeelError(f"{path}: this is a file: give --out a folder")
        path.mkdir(parents=True, exist_ok=True)
        names = {own.name for own in path.iterdir() if not own.name.startswith(".")}
        if OWNER not in names and names - {LOCK, PARTIAL}:
            raise GridkeelError(f"{path}: it has other files in it: give --out a new or empty folder")
        with (path / LOCK).open("ab") as lock:
            _lock_folder(lock, path)
            _claim(path, plan)
            with (path / JOURNAL).open("a+b") as journal:
                yield Folder(journal, len(plan.points))
    except OSError as error:
        raise GridkeelError(f"{error.filename or path}: cannot be written: {error.strerror}") from None
