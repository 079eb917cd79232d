"""`gridkeel replay`. It only reads: no device, no service and no change to a history."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridkeel.errors import GridkeelError, quoted
from gridkeel_service.cli.options import Json

if TYPE_CHECKING:
    from gridkeel_service.replay.comparison import Replay, Value
    from gridkeel_service.store import Location

_WORDS = {True: "agrees", False: "DISAGREES", None: "not compared"}


def _history(site: str | None) -> tuple["Location | Path", list[Path]]:
    """The history, and the folder of the site file if there is one."""
    from gridkeel.sitefile.loading import document_of, locate
    from gridkeel_service.store import data_dir, file_name, location_of
    from gridkeel_service.store.backends import URL_ENV, database_url

    folder, name, folders, unreadable = data_dir(), site or "", [], None
    if site is not None:
        try:
            name, folders = str(document_of(file := locate(site)).get("name")), [file.resolve().parent]
        except GridkeelError as error:  # it may be the name of a site whose file has gone
            unreadable = error
    if database_url():
        if site is None:
            raise GridkeelError(f"{URL_ENV} is set, and a database can hold many sites: give --site SITE")
        return location_of(name), folders
    found = [path for start in ("", "demo-") for path in sorted(folder.glob(f"{start}history-*.sqlite"))]
    choices = "".join(f"\n  --history {path}" for path in found)
    if site is None:
        if len(found) == 1:
            return found[0], []
        if found:
            raise GridkeelError(f"{folder} has several histories: give --site SITE, or one of{choices}")
        raise GridkeelError(f"there is no history in {folder}: give --history FILE, or set GRIDKEEL_DATA_DIR")
    way_out = f"choose from{choices}" if found else "give --history FILE, or set GRIDKEEL_DATA_DIR"
    for path in found:  # the real site's comes before its demo's
        if path.name.removeprefix("demo-") == file_name(name):
            return path, folders
    if unreadable:
        raise GridkeelError(f"{unreadable}\nTo replay without the site file, {way_out}") from unreadable
    raise GridkeelError(f"the site {quoted(name)} has no history in {folder}: {way_out}")


def _plain(text: str) -> str:
    """A record may have come from anywhere, and must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _cell(value: "Value") -> str:
    return "-" if value is None else _plain(value) if isinstance(value, str) else f"{round(value, 9):z.8g}"


def _print(report: "Replay") -> None:
    from gridkeel_service.cli.tables import print_table

    when = f", {report.time:%Y-%m-%d %H:%M:%S %Z}, mode {report.mode}" if report.time else ""
    print(*map(_plain, [f"{report.site}: cycle {report.id}{when}", *report.notes]), sep="\n")
    stages = {name: stage for name, stage in report.stages.items() if name != "record" or stage.rows}
    for name, stage in stages.items():
        print(f"\n{name.capitalize()}: {_WORDS[stage.agrees]}. {stage.note or ''}".rstrip())
        marks = {True: "ok", False: "DIFFERS", None: ""}
        rows = ([*map(_cell, (row.what, row.stored, row.recomputed)), marks[row.agrees]] for row in stage.rows)
        print_table(["", "Stored", "Recomputed", ""], rows, (0, 3))
    print(f"\nCycle {report.id}: " + ", ".join(f"{name} {_WORDS[stage.agrees]}" for name, stage in stages.items()))


def replay(
    number: Annotated[int, typer.Argument(metavar="ID", min=1, max=2**63 - 1, help="The id of a dispatch.")],
    site: Annotated[str | None, typer.Option(help="The site whose history to use: its file, or its name.")] = None,
    history: Annotated[Path | None, typer.Option(metavar="FILE", help="The history to use.")] = None,
    as_json: Json = False,
) -> None:
    """Recompute a stored cycle. Exits 0 if it agrees with its record, 1 if not, 2 on bad input."""
    if site is not None and history is not None:
        raise GridkeelError("give --site or --history, not both")
    path, folders = (history, []) if history else _history(site)

    from gridkeel_service.replay import replay as recomputed

    report = recomputed(path, number, folders)
    if as_json:
        print(report.model_dump_json(indent=2, ensure_ascii=True))
    else:
        _print(report)
    raise typer.Exit(0 if report.agrees else 1)
