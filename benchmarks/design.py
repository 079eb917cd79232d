"""Curve design by each method on the two bundled feeders. Each design runs in a process of its own.

Seconds are those of a first design, with its compilation and the gate, but not the import of cvxpy.
"""

import tomllib
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from itertools import product

import gridkeel
from benchmarks.report import heading, peak_megabytes, table
from gridkeel.examples import bundled
from gridkeel.sitefile.loading import build_site

TARGET_S = {33: 3.0, 85: 8.0}  # for 36 steps
TARGET_PART = 1 / 3
TARGET_MB = 1000
WINDOWS = {20: "07:00", 36: "12:00"}
METHODS = ("ieee1547", "r-opf", "mar-opf", "nlp")


@dataclass(frozen=True)
class Run:
    result: gridkeel.Result
    megabytes: float


def run(buses: int, steps: int, method: str) -> Run:
    path = bundled()[f"pv{buses}"]
    document = tomllib.loads(path.read_text(encoding="utf-8"))
    document["design"] |= {"start": WINDOWS[steps], "steps": steps}
    if method.endswith("opf"):
        import_module("gridkeel.voltvar.convex")
    return Run(gridkeel.Dispatcher(build_site(path, document), method=method).solve(), peak_megabytes())


def main() -> None:
    heading("Curve design: 20 steps from 07:00, and 36 steps from 12:00")
    runs: dict[tuple[int, int, str], Run] = {}

    def row(key: tuple[int, int, str]) -> list[object]:
        result = runs.setdefault(key, pool.submit(run, *key).result()).result
        figures = ("-" if value is None else f"{value:.4f}" for value in (result.objective, result.v_max_pu))
        return [*key, result.status, *figures, f"{result.seconds:.2f}", f"{runs[key].megabytes:.0f}"]

    def against_targets(buses: int, steps: int) -> list[object]:
        ours, theirs = runs[buses, steps, "nlp"], runs[buses, steps, "mar-opf"]
        part = ours.result.seconds / theirs.result.seconds
        targets = {
            "accepted": ours.result.status == "accepted",
            f"under {TARGET_S[buses]:g} s": ours.result.seconds < TARGET_S[buses],
            "a third of mar-opf's time": part <= TARGET_PART,
            "within 1 GB": ours.megabytes <= TARGET_MB,
        }
        missed = ", ".join(name for name, met in targets.items() if not met)
        verdict = "-" if steps != 36 else f"missed: {missed}" if missed else "met"
        return [buses, steps, f"{ours.result.seconds:.2f}", f"{part:.2f}", verdict]

    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        columns = ["Buses", "Steps", "Method", "Status", "Objective", "Highest V, pu", "Seconds", "Peak MB"]
        table(columns, map(row, product(TARGET_S, WINDOWS, METHODS)))
    columns = ["Buses", "Steps", "Seconds of nlp", "As a part of mar-opf's", "Targets"]
    table(columns, (against_targets(*key) for key in product(TARGET_S, WINDOWS)))


if __name__ == "__main__":
    main()
