"""`gridkeel bench --rig` while it runs."""

import asyncio
import sys
from collections.abc import Sequence
from pathlib import Path

import typer

from gridkeel_hil.external_rig.loading import load_rig
from gridkeel_hil.reports import folder
from gridkeel_hil.scenarios.loading import Scenario
from gridkeel_hil.scenarios.outcome import Outcome
from gridkeel_hil.scenarios.schema import Controller
from gridkeel_service.bench.external_rig import run_on_rig
from gridkeel_service.bench.runner import Progress
from gridkeel_service.system.processes import cancel_on_signal

INTERRUPTED = 130  # as a shell reports Ctrl-C


def _remark(text: str) -> None:
    print(text, file=sys.stderr)


def bench_on_rig(
    scenario: Scenario, controllers: Sequence[Controller], path: Path, progress: Progress, out: Path | None
) -> Outcome:
    """Any stop signal ends it, and a second one does not cut short the undoing of its events."""
    rig = load_rig(path, scenario.wiring)

    def under_way(controller: Controller, time_s: float) -> None:
        nonlocal out
        if out:  # only now, so that a refusal costs no earlier results
            folder.prepare(out)
            out = None
        progress(controller, time_s)

    async def until_stopped() -> Outcome | None:
        with cancel_on_signal():
            return await run_on_rig(scenario, controllers, rig, under_way, _remark)
        return None

    if (outcome := asyncio.run(until_stopped())) is None:
        _remark("Stopped, with no verdict. The events are undone; any settings that were written stay.")
        raise typer.Exit(INTERRUPTED)
    return outcome
