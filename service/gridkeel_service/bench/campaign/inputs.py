"""The files that a scenario reads, gathered so that it can run on a machine with no shared disk."""

import os
import sys
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from gridkeel.errors import GridkeelError
from gridkeel.files import text as textfile
from gridkeel_drivers.modbus import csv_map

MAX_BYTES = 64 * 2**20
_READERS = (textfile.__name__, csv_map.__name__)  # keys and tokens are read elsewhere, and so are never gathered
_opened: ContextVar[set[Path] | None] = ContextVar("opened", default=None)


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and (opened := _opened.get()) is not None:
        frame = sys._getframe(1)
        while frame.f_globals.get("__name__", "").startswith("pathlib") and frame.f_back:
            frame = frame.f_back
        if frame.f_globals.get("__name__") in _READERS:
            opened.add(Path(arguments[0]))


@cache
def _listen() -> None:
    sys.addaudithook(_note)


@contextmanager
def files_read() -> Iterator[set[Path]]:
    """Collect the paths that the site and scenario readers open during the block.

    Only the readers know which files name which: an OpenDSS model may redirect to dozens. So they are watched.
    """
    _listen()
    token = _opened.set(opened := set[Path]())
    try:
        yield opened
    finally:
        _opened.reset(token)


@dataclass(frozen=True)
class InputFiles:
    """The contents of a scenario's files. Paths are from a root that holds them all, with forward slashes."""

    home: str  # the scenario's folder
    folders: tuple[str, ...]  # that paths lead through
    files: Mapping[str, bytes]
    in_place: Mapping[str, bytes]  # named by an absolute path, which no copy can stand in for

    def unpack(self, root: Path) -> Path:
        """Write the files under `root`, and return the scenario's folder there."""
        for name in self.folders:
            (root / name).mkdir(parents=True, exist_ok=True)
        for name, content in self.files.items():
            (root / name).write_bytes(content)
        return root / self.home


def gather_files(home: Path, read: Collection[Path]) -> InputFiles:
    """Load the files at the paths `read`, which are absolute or from `home`. Raises `GridkeelError`."""

    def whole(path: Path) -> Path:
        return Path(os.path.normpath(home / path))

    contents, room = {}, MAX_BYTES
    for path in sorted(read):
        contents[path] = textfile.read_bytes(home / path, MAX_BYTES)
        if (room := room - len(contents[path])) < 0:
            raise GridkeelError(f"{path}: with it the campaign's files are over the limit of {MAX_BYTES // 2**20} MiB")
    relative = [path for path in contents if not path.is_absolute()]
    folders = {home, *(whole(folder) for path in relative for folder in path.parents)}
    root = os.path.commonpath(list(folders))
    return InputFiles(
        home.relative_to(root).as_posix(),
        tuple(sorted(folder.relative_to(root).as_posix() for folder in folders)),
        {whole(path).relative_to(root).as_posix(): contents[path] for path in relative},
        {str(path): content for path, content in contents.items() if path.is_absolute()},
    )
