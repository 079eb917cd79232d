"""Cold verified dispatch with synchronous machines. The baseline is the plain OPF, with no margin to keep or check.

    python -m benchmarks.machines FOLDER [METHOD ...]

FOLDER has the dynamic data that docs/machines.md lists. Every margin binds, and every solve has a process of its own.
"""

import argparse
import multiprocessing
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from time import perf_counter

import gridkeel
from benchmarks.report import heading, peak_megabytes, table
from tests.machine_sites import hundred_eighteen_bus, nine_bus, thirty_nine_bus
from tests.sites import example, site_of

LONGEST_S = 300
SYSTEMS = {  # how to build it, its decay rate, and the target in seconds
    "wscc9": (lambda *_: example("wscc9"), 0.05, 1),
    "9 buses": (nine_bus, 0.35, 1),
    "39 buses": (thirty_nine_bus, 0.15, 3),
    "118 buses": (hundred_eighteen_bus, 0.02, 30),
}


def measure(folder: Path, system: str, method: str) -> list[str]:
    """From reading the files to the gate's verdict."""
    build, rate, _ = SYSTEMS[system]
    started = perf_counter()
    site = site_of(build(folder, rate))
    try:
        result = gridkeel.Dispatcher(replace(site, margins=()) if method == "opf" else site, method=method).solve()
    except gridkeel.GridkeelError as error:
        result = gridkeel.Result(status="failed", reason=str(error))
    seconds = perf_counter() - started
    decay = next((f"{check.value:.4f}" for check in result.checks if check.name == "small-signal" and check.value), "-")
    status = result.status if result.reason is None else f"{result.status}: {result.reason}"
    cost = f"{result.cost_per_h:.2f}" if result.cost_per_h else "-"
    return [status, decay, cost, f"{seconds:.2f}", f"{peak_megabytes():.0f}"]


def rows(folder: Path, methods: list[str]) -> Iterator[list[object]]:
    for system, (_, _, target) in SYSTEMS.items():
        for method in ("opf", *methods):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                try:
                    measured = pool.apply_async(measure, (folder, system, method)).get(LONGEST_S)
                except multiprocessing.TimeoutError:
                    measured = [f"no answer in {LONGEST_S} s", *"----"]
            yield [system, *(("plain OPF", "-") if method == "opf" else (method, target)), *measured]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("methods", nargs="*", default=["nlp", "sdp"])
    given = parser.parse_args()
    if not (given.folder / "data/machines").is_dir():
        parser.error(f"{given.folder} has no data/machines: docs/machines.md says what belongs there")
    heading("A cold verified dispatch with machines")
    columns = ["System", "Method", "Target s", "Status", "Decay 1/s", "Cost", "Seconds", "Peak MB"]
    table(columns, rows(given.folder.resolve(), given.methods))
