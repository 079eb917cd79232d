"""A stored cycle, worked out again from its stored inputs and site."""

from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from gridkeel.errors import GridkeelError
from gridkeel_drivers.errors import DriverError
from gridkeel_service.replay.archive import Archive, StoredCycle, StoredSite
from gridkeel_service.replay.comparison import Replay
from gridkeel_service.replay.inputs import rounding_of, scan_of, site_of
from gridkeel_service.replay.setpoints import SetpointReplay
from gridkeel_service.replay.voltvar import VoltVarReplay
from gridkeel_service.store import Location
from gridkeel_service.store.history import digest_of

__all__ = ["Replay", "replay"]


def replay(where: Location | Path, number: int, folders: Sequence[Path] = ()) -> Replay:
    """Recompute cycle `number` of the history at `where`, and compare each stage with its record.

    Raises `GridkeelError` if there is no such cycle, or a file that its site names is not in any of the folders.
    """
    where = where if isinstance(where, Location) else Location(where)
    archive = Archive(where)
    summary, report = archive.summary(number), Replay(id=number, site=where.path.stem)
    try:
        kept, stored = archive.site(summary["site"]), archive.cycle(number)
    except (ValueError, TypeError) as error:
        _unusable(report, error)
        return report
    if stored is None:
        raise GridkeelError(f"{where}: cycle {number} has just been pruned")
    dispatch = stored.dispatch
    report.time, report.mode = dispatch.time, dispatch.mode
    report.record.compare("status in the index", summary["status"], dispatch.status, quiet=True)
    report.record.compare("applied in the index", summary["applied"], int(dispatch.applied), quiet=True)
    report.record.compare("site digest", kept.digest, digest := digest_of(kept.document, kept.files), quiet=True)
    if digest == kept.digest:
        _rerun(archive, kept, stored, [*folders, where.path.parent, Path.cwd()], report)
    return report


def _rerun(archive: Archive, kept: StoredSite, stored: StoredCycle, folders: Sequence[Path], report: Replay) -> None:
    report.site = kept.document["name"]
    if not stored.inputs.readings:
        report.notes.append(f"The cycle ended before it had read the plant. {stored.dispatch.reason or ''}".strip())
        report.record.compare("verdict", stored.dispatch.status, "failed", quiet=True)
        return
    site = site_of(kept, folders, report.notes)
    rounding = rounding_of(site, report.notes)
    try:
        parts = archive, site, stored, rounding, scan_of(stored, rounding), report
        if site.study:
            VoltVarReplay(*parts).run(site.study)
        else:
            SetpointReplay(*parts).run()
    except (GridkeelError, DriverError, ArithmeticError, LookupError, TypeError, ValueError) as error:
        # The cycle got through on these inputs, so if they cannot be worked from they are not what it had.
        _unusable(report, error)


def _unusable(report: Replay, error: Exception) -> None:
    why = f"{type(error).__name__}: {error}"
    if isinstance(error, ValidationError):
        why = f"{'.'.join(map(str, error.errors()[0]['loc']))}: {error.errors()[0]['msg']}"
    report.record.compare("inputs", f"cannot be worked from ({why[:200]})", "usable")
