"""The folder that takes one run's files."""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import get_args

from gridkeel.errors import GridkeelError
from gridkeel.files.text import read_bytes
from gridkeel_hil.reports import comtrade, junit, report
from gridkeel_hil.reports.spreadsheet import trace_chunks
from gridkeel_hil.scenarios.outcome import Outcome
from gridkeel_hil.scenarios.schema import Controller

REPORT, JUNIT, SUMMARY = "report.html", "junit.xml", "summary.json"
LARGEST_SUMMARY = 64 * 2**20


def prepare(folder: Path, *, clear: bool = True) -> None:
    """Call it before the run. An earlier run's files go now, so that a run which breaks off leaves no old verdict."""
    path = folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        present = [name for name in _names(get_args(Controller)) if os.path.lexists(folder / name)]
        earlier = _earlier(folder)
        if foreign := [name for name in present if name not in earlier]:
            raise GridkeelError(
                f"{folder} holds {', '.join(foreign)}, which no {SUMMARY} of an earlier run accounts for. "
                "Nothing was changed: move that away, or name another folder"
            )
        for name in present if clear else ():
            (path := folder / name).unlink()
    except (FileExistsError, NotADirectoryError):
        raise GridkeelError(f"{folder}: a file is in the way of this folder: name another") from None
    except OSError as error:
        way_out = "name another folder" if path == folder else "close it if it is open, or name another folder"
        raise GridkeelError(f"cannot write to {path}: {error.strerror}: {way_out}") from None


def write(folder: Path, outcome: Outcome) -> Path:
    """Into a folder that `prepare` has cleared. Gives the report's path."""
    for name, parts in _files(outcome):
        try:
            with (folder / name).open("xb") as file:
                file.writelines(part.encode(errors="replace") if isinstance(part, str) else part for part in parts)
        except FileExistsError:
            raise GridkeelError(f"{folder / name} appeared during the run: give each run its own folder") from None
        except OSError as error:
            raise GridkeelError(f"cannot write to {folder / name}: {error.strerror}") from None
    return folder / REPORT


def _names(controllers: Iterable[str]) -> list[str]:
    """The summary vouches for the others, so it is removed last and written first."""
    return [*(f"{own}.{ending}" for own in controllers for ending in ("csv", "cfg", "dat")), REPORT, JUNIT, SUMMARY]


def _earlier(folder: Path) -> list[str]:
    try:
        summary = json.loads(read_bytes(folder / SUMMARY, LARGEST_SUMMARY))
    except (GridkeelError, ValueError, RecursionError):
        return []
    match summary:
        case {"scenario": str(), "verdicts": list(), "controllers": dict(controllers)}:
            return _names(controllers)
    return []


def _files(outcome: Outcome) -> Iterator[tuple[str, Iterable[str | bytes]]]:
    yield SUMMARY, [json.dumps(outcome.summary.model_dump(mode="json"), indent=2, allow_nan=False), "\n"]
    yield JUNIT, [junit.render(outcome)]
    yield REPORT, [report.render(outcome)]
    for controller, run in outcome.runs.items():
        configuration, samples = comtrade.render(outcome.scenario, run)
        yield f"{controller}.cfg", [configuration]
        yield f"{controller}.dat", [samples]
        yield f"{controller}.csv", trace_chunks(run.trace)
