"""From seeds to judged pairs, and from those to the table."""

import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

from benchmarks.paired.generator import Case, generate
from benchmarks.paired.judge import LIMITS, Tally, verdict
from benchmarks.paired.runner import run
from benchmarks.paired.shrinking import shrunk
from benchmarks.report import peak_megabytes

PAIRS_PER_PROCESS = 40  # the engine keeps each network's compiled models, so a process grows until it is replaced


@dataclass(frozen=True)
class Options:
    site_format: int = 2
    coincide: bool = False
    keep: Path | None = None
    shrink: bool = False


@dataclass(frozen=True)
class Pair:
    seed: int
    verdict: str
    gridkeel: Tally
    droop: Tally
    events: list[dict]
    cpu_s: float
    peak_mb: float


def both_runs(case: Case) -> tuple[Tally, Tally]:
    """Under gridkeel, and on droop alone."""
    with tempfile.TemporaryDirectory(prefix="gridkeel-paired-") as folder:
        path = case.write(Path(folder))
        return run(path, gridkeel=True), run(path, gridkeel=False)


def _lost_at(case: Case) -> float | None:
    gridkeel, droop = both_runs(case)
    return gridkeel.trip_s if verdict(gridkeel, droop) == "loss" else None


def pair(seed: int, options: Options) -> Pair:
    began, case = time.process_time(), generate(seed, options.site_format, options.coincide)
    try:
        gridkeel, droop = both_runs(case)
    except Exception as error:
        error.add_note(f"in the pair of seed {seed}")
        raise
    found, cpu_s = verdict(gridkeel, droop), time.process_time() - began
    if found == "loss" and options.keep:
        (shrunk(case, gridkeel.trip_s, _lost_at) if options.shrink else case).write(options.keep)
    return Pair(seed, found, gridkeel, droop, case.scenario["event"], cpu_s, peak_megabytes())


def pairs(seeds: Sequence[int], options: Options, jobs: int) -> Iterator[Pair]:
    for first in range(0, len(seeds), batch := jobs * PAIRS_PER_PROCESS):
        with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
            yield from pool.map(partial(pair, options=options), seeds[first : first + batch])


def summary(done: Sequence[Pair]) -> tuple[list[tuple], list[tuple]]:
    """The rows of the verdicts, and those that compare gridkeel with droop alone."""
    counts, survived = Counter(own.verdict for own in done), [own for own in done if own.verdict == "both survived"]

    def totals(among, measure):
        return [sum(measure(getattr(own, side)) for own in among) for side in ("gridkeel", "droop")]

    def row(name, among, measure, places=1):
        return name, *(f"{total:.{places}f}" for total in totals(among, measure))

    ours, theirs = totals(survived, lambda tally: tally.cost)
    verdicts = [
        ("Pairs", len(done)),
        ("Losses: tripped under gridkeel, survived on droop alone", counts["loss"]),
        ("Trips avoided", counts["trip avoided"]),
        ("Both tripped", counts["both tripped"]),
        ("Both survived", len(survived)),
        ("Pairs in which gridkeel changed no setting", sum(not own.gridkeel.commanded for own in done)),
        ("Cost saved, where both survived", f"{100 * (theirs - ours) / theirs:.1f}%" if theirs > 0 else "n/a"),
    ]
    return verdicts, [
        row("Unserved energy, kWh", done, lambda tally: tally.unserved_kwh),
        *(
            row(f"Seconds outside {name} limits, where both survived", survived, lambda t, key=name: t.outside_s[key])
            for name in ("any", *LIMITS)
        ),
        row("Cost, where both survived", survived, lambda tally: tally.cost, 2),
    ]
