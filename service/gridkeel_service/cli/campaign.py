"""`gridkeel campaign`: running or resuming a campaign, and printing its maps and worst runs."""

import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gridkeel.errors import GridkeelError
from gridkeel_service.cli.bench import ScenarioName, progress_bars
from gridkeel_service.cli.offline import print_json
from gridkeel_service.cli.options import INTERRUPTED, Json

if TYPE_CHECKING:
    from gridkeel_service.bench.campaign.folder import Folder
    from gridkeel_service.bench.campaign.maps import Map
    from gridkeel_service.bench.campaign.plan import Plan
    from gridkeel_service.bench.campaign.records import RunRecord
    from gridkeel_service.bench.campaign.summary import CampaignSummary

MAX_WORKERS = 256
MOST_BY_DEFAULT = 8  # a container may show cores for which it has no memory


def _print_map(own: "Map") -> None:
    from gridkeel_service.bench.campaign.records import STATES

    ticks = own.y.ticks if own.y else [""]
    width = max(map(len, ticks))
    print(f"\nUnder {own.controller}{f', by {own.y.parameter}' if own.y else ''}:")
    for tick, row in reversed(list(zip(ticks, own.cells, strict=True))):
        print(f"  {tick:>{width}} |", *(STATES[cell.state][0] if cell else " " for cell in row))
    print(f"  {'':{width}}   {own.x.parameter}, {own.x.ticks[0]} to {own.x.ticks[-1]}")
    present = {cell.state for row in own.cells for cell in row if cell}
    print(*(f"  {mark} {meaning}" for state, (mark, meaning) in STATES.items() if state in present), sep="\n")


def _print_summary(summary: "CampaignSummary", out: Path) -> None:
    from gridkeel_service.bench.campaign.parameters import format_value
    from gridkeel_service.bench.campaign.summary import WORST_SHOWN
    from gridkeel_service.cli.tables import print_table

    print(f"{summary.scenario}: {summary.headline}")
    for own in summary.maps:
        _print_map(own)
    rows = ([t.name, t.controller, str(t.failed), str(t.worst_run), t.worst] for t in summary.expectations)
    print_table(["Expectation", "Controller", "Fail", "Worst run", "Found there"], rows, (0, 1, 4))
    worst, erred = [summary.runs[run - 1] for run in summary.worst], [row for row in summary.runs if row.error]
    labels = list(summary.runs[0].parameters)
    for title, listed in (("Worst runs", worst), ("In error", erred[:WORST_SHOWN])):
        rows = ([str(row.run), *map(format_value, row.parameters.values()), row.finding] for row in listed)
        print_table([title, *labels, "Found"], rows, (len(labels) + 1,))
    again = ["gridkeel", "bench", str(out / (worst or erred)[0].file)]
    print("\nRun one again:", subprocess.list2cmdline(again) if sys.platform == "win32" else shlex.join(again))
    print(f"Summary: {out / 'summary.html'}, and .csv and .json beside it")


async def _run(plan: "Plan", folder: "Folder", runs: list[int], workers: int | None, scheduler: str | None) -> bool:
    """Do these runs under a progress bar. False if it was interrupted."""
    from gridkeel_service.bench.campaign.running import run_campaign
    from gridkeel_service.system.processes import cancel_on_signal

    done = len(plan.points) - len(runs)
    with cancel_on_signal(), progress_bars(len(plan.points)) as progress:

        def keep(record: "RunRecord") -> None:
            nonlocal done
            folder.add(record)
            progress("runs", done := done + 1)

        progress("runs", done)
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        await run_campaign(plan, runs, keep, workers or min(cores, MOST_BY_DEFAULT), scheduler)
    return done == len(plan.points)


def campaign(
    scenario: ScenarioName,
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="For the results. Give it again to resume.")],
    workers: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_WORKERS, help="Local processes.", show_default="one for each core, up to 8"),
    ] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    retry_errors: Annotated[
        bool, typer.Option("--retry-errors", help="On resuming, also repeat the runs that ended in an error.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Sweep or sample a scenario's parameters. Exits 0 if every run passes, 1 if not, 2 on bad input."""
    import asyncio

    from gridkeel_hil.scenarios.loading import load_scenario
    from gridkeel_service.bench.campaign.folder import open_folder
    from gridkeel_service.bench.campaign.output import write_output
    from gridkeel_service.bench.campaign.plan import plan_campaign
    from gridkeel_service.bench.campaign.summary import summarise_campaign

    if workers and scheduler is not None:
        raise GridkeelError("--workers is for local processes, and a cluster has its own: give it or --scheduler")
    plan = plan_campaign(load_scenario(scenario))
    total = len(plan.points)
    with open_folder(out, plan) as folder:
        done = {run for run, record in folder.records.items() if not (retry_errors and record.error)}
        if done:
            print(f"Resuming: {len(done)} of {total} runs are done.", file=sys.stderr)
        if runs := [run for run in range(1, total + 1) if run not in done]:
            if plan.unchecked:
                print(f"The site is slow to load: {plan.unchecked} runs are checked only as they run.", file=sys.stderr)
            if not asyncio.run(_run(plan, folder, runs, workers, scheduler)):
                recorded = len(folder.records)
                print(f"Stopped after {recorded} of {total} runs. The same command resumes.", file=sys.stderr)
                raise typer.Exit(INTERRUPTED)
        summary = summarise_campaign(plan, folder.records)
        write_output(out, plan, summary)
    if as_json:
        print_json(summary.model_dump(mode="json"))
    else:
        _print_summary(summary, out)
    raise typer.Exit(0 if summary.passed else 1)
