"""Generated microgrids, each under gridkeel and on droop alone. Exits 1 if one trips only under gridkeel."""

import argparse
import json
import os
import sys
from dataclasses import asdict
from pathlib import Path
from statistics import fmean

from benchmarks.paired.pairs import Options, pairs, summary
from benchmarks.report import heading, table


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paired", description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=500)
    parser.add_argument("--seed", type=int, default=0, help="the first; each pair takes the next")
    parser.add_argument("--format", type=int, choices=(1, 2), default=2, help="of the site files")
    parser.add_argument("--coincide", action="store_true", help="two events in the same instant")
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1)
    parser.add_argument("--json", type=Path, default=Path(os.devnull), metavar="FILE", help="gets a line for each pair")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="gets the site and the scenario of each loss")
    parser.add_argument("--shrink", action="store_true", help="make each loss smaller before it is kept")
    asked = parser.parse_args(arguments)
    if min(asked.count, asked.jobs) < 1 or asked.seed < 0:
        parser.error("count and --jobs must be 1 or more, and --seed 0 or more")
    if asked.shrink and not asked.keep:
        parser.error("--shrink needs --keep")
    together = ", with two events at once" if asked.coincide else ""
    heading(f"{asked.count} paired runs from seed {asked.seed}, in site format {asked.format}{together}")
    options, done = Options(asked.format, asked.coincide, asked.keep, asked.shrink), []
    with asked.json.open("w", encoding="utf-8") as lines:
        for own in pairs(range(asked.seed, asked.seed + asked.count), options, asked.jobs):
            done.append(own)
            print(json.dumps(asdict(own)), file=lines, flush=True)
            if own.verdict == "loss":
                print(f"Seed {own.seed} is a loss: at {own.gridkeel.trip_s:g} s {own.gridkeel.trip}", flush=True)
    verdicts, measures = summary(done)
    table(["Outcome", "Result"], verdicts)
    table(["Measure", "Under gridkeel", "On droop alone"], measures)
    cpu_s, peak_mb = fmean(own.cpu_s for own in done), max(own.peak_mb for own in done)
    print(f"\n{cpu_s:.1f} CPU seconds a pair, and at most {peak_mb:.0f} MB in a process.")
    return int(any(own.verdict == "loss" for own in done))


if __name__ == "__main__":
    sys.exit(main())
