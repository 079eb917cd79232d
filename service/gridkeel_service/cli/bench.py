"""`gridkeel bench`: running a scenario, on the simulated plant or on a rig, and printing its verdicts."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from gridkeel.errors import GridkeelError, quoted
from gridkeel_service.cli.offline import print_json
from gridkeel_service.cli.options import INTERRUPTED, Json

if TYPE_CHECKING:
    from gridkeel_hil.scenarios.loading import Scenario
    from gridkeel_hil.scenarios.outcome import Outcome, Summary
    from gridkeel_hil.scenarios.schema import Controller
    from gridkeel_service.bench.runner import Progress

ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A scenario file, or a bundled one's name.")]


@contextmanager
def progress_bars(total: float) -> Iterator[Callable[[str, float], None]]:
    """Yields a function that sets a label's bar to so much of `total`. Bars show only on a terminal."""
    from rich import progress
    from rich.console import Console

    console, tasks = Console(stderr=True), dict[str, Any]()
    with progress.Progress(console=console, transient=True, disable=not console.is_terminal) as bars:

        def show(label: str, done: float) -> None:
            if label not in tasks:
                tasks[label] = bars.add_task(label, total=total)
            bars.update(tasks[label], completed=done)

        yield show


def print_summary(summary: "Summary") -> None:
    """Print a scenario's verdicts, each controller's totals, and any failures, warnings and trips."""
    from rich.text import Text

    from gridkeel_hil.reports.wording import service_failure
    from gridkeel_service.cli.tables import figure, number, print_table

    failed, count = sum(not verdict.passed for verdict in summary.verdicts), len(summary.verdicts)
    outcome = f"{failed} of {count} expectations FAILED" if failed else f"all {count} expectations hold"
    service = "the service FAILED; " if summary.service_failures else ""
    print(f"{summary.scenario}: {service}{outcome if count else 'nothing is expected'}", end=" ")
    print(f"({summary.site}, {summary.duration_s:g} s in {summary.clock}, seed {summary.seed})")
    rows: Any = (
        [Text("pass") if own.passed else Text("FAIL", "bold red"), own.controller, own.name, own.message]
        for own in summary.verdicts
    )
    print_table(["", "Controller", "Expectation", "Found"], rows, range(4))
    rows = (
        [
            *(name, figure(own.cost), number(own.served_kwh, 3), number(own.worst_frequency_error_hz, 3)),
            *(number(own.rms_frequency_error_hz, 3), str(own.cycles), str(own.held), f"{own.seconds:.1f}"),
        ]
        for name, own in summary.controllers.items()
    )
    print_table(["Controller", "Cost", "Served kWh", "Worst Hz off", "RMS Hz off", "Cycles", "Held", "Took, s"], rows)
    for failure in summary.service_failures:
        print(f"\n{service_failure(failure)}")
    for left in summary.unjudged:
        print(f"\nNot judged under {left.controller}, because {left.reason}: {left.name}.")
    for name, own in summary.controllers.items():
        if held := own.first_held:
            print(f"\nUnder {name} the first cycle held was at {held.at_s:g} s. {held.reason or ''}")
        if warned := own.first_warned:
            print(f"\nUnder {name} the first warning came at {warned.at_s:g} s. {' '.join(warned.warnings)}")
        if own.saving:
            less = f"{own.saving.from_lower_demand_pct:z.1f} points of that are energy that the loads did not draw"
            print(f"\n{name} saves {own.saving.saving_pct:z.1f}% over droop; {less}.")
        for trip in own.trips:
            print(f"\nUnder {name} the plant tripped at {trip.at_s:g} s: {trip.reason}.")


def _bench_on_rig(
    scenario: "Scenario", controllers: Sequence["Controller"], path: Path, progress: "Progress", out: Path | None
) -> "Outcome":
    """Any stop signal ends it, and a second one does not cut short the undoing of its events."""
    import asyncio

    from gridkeel_hil.external_rig.loading import load_rig
    from gridkeel_hil.reports import folder
    from gridkeel_service.bench.external_rig import run_on_rig
    from gridkeel_service.system.processes import cancel_on_signal

    rig, remark = load_rig(path, scenario.wiring), partial(print, file=sys.stderr)

    def under_way(controller: "Controller", time_s: float) -> None:
        nonlocal out
        if out:  # only now, so that a refusal costs no earlier results
            folder.prepare(out)
            out = None
        progress(controller, time_s)

    async def until_stopped() -> "Outcome | None":
        with cancel_on_signal():
            return await run_on_rig(scenario, controllers, rig, under_way, remark)
        return None

    if (outcome := asyncio.run(until_stopped())) is None:
        remark("Stopped, with no verdict. The events are undone; any settings that were written stay.")
        raise typer.Exit(INTERRUPTED)
    return outcome


def bench(
    scenario: ScenarioName,
    controller: Annotated[
        list[str] | None, typer.Option(help="Run only this one of its controllers; repeat it.")
    ] = None,
    real_time: Annotated[
        bool, typer.Option("--real-time", help="Follow the clock, and not the plant's own time.")
    ] = False,
    rig: Annotated[
        Path | None, typer.Option(help="Run in real time on the site's own devices, with this file's event points.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write an HTML report, JUnit XML and the traces here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Run a test scenario. Exits 0 if its expectations hold, 1 if not or if the service fails, 2 on bad input."""
    import asyncio

    from gridkeel_hil.reports import folder
    from gridkeel_hil.scenarios.loading import load_scenario
    from gridkeel_service.bench.runner import run_scenario

    loaded = load_scenario(scenario)
    offered = loaded.file.controllers
    if unknown := set(controller or ()) - set(offered):
        raise GridkeelError(f"--controller {quoted(min(unknown))}: the scenario has {', '.join(offered)}")
    chosen = [own for own in offered if not controller or own in controller]
    if out:
        folder.prepare(out, clear=not rig)
    with progress_bars(loaded.file.duration_s) as progress:
        if rig:
            outcome = _bench_on_rig(loaded, chosen, rig, progress, out)
        else:
            outcome = asyncio.run(run_scenario(loaded, chosen, lockstep=not real_time, progress=progress))
    try:  # files first: a closed pipe must not cost them, nor a full disk the verdicts
        report = folder.write(out, outcome) if out else None
    finally:
        if as_json:
            print_json(outcome.summary.model_dump(mode="json"))
        else:
            print_summary(outcome.summary)
    if report:
        typer.echo(f"\nReport: {report}", err=True)
    raise typer.Exit(0 if outcome.summary.passed else 1)
