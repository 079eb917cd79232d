"""Cycle time by stage, and memory, of the real service against the real-time plant over Modbus TCP.

Baselines from the same run: a cold solve of the same site, a bare interpreter with the same libraries loaded, and, with
`--baseline COMMIT`, that commit's code in the same environment.
"""

import argparse
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import httpx
import numpy as np
import psutil

import gridkeel
from benchmarks.report import heading, table

SITES = ("four-bus", "four-bus-tight", "four-bus-steep")
STAGES = ("read", "estimate", "solve", "verify", "record", "write", "confirm")
ROOT = Path(__file__).parents[1]
PACKAGES = ("engine", "drivers", "hil", "service")
CYCLES, WARM_UP, PERIOD_S = 200, 5, 0.1


def run_demo(site: str, source: Path | None) -> tuple[list[dict[str, Any]], float, float]:
    """The dispatches, the resident megabytes of the service with its workers, and the seconds to the first write.

    `source` is another checkout to run.
    """
    command = [sys.executable, "-m", "gridkeel_service", "demo", site, "--port=0", f"--period={PERIOD_S}", "--json"]
    env = os.environ | ({"PYTHONPATH": os.pathsep.join(str(source / name) for name in PACKAGES)} if source else {})
    started = perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) as demo:
        try:
            events = map(json.loads, demo.stdout or ())
            api = next(event for event in events if event["event"] == "listening")
            next(event for event in events if event.get("applied"))
            first_write_s = perf_counter() - started
            next(event for event in events if event.get("id") == CYCLES + WARM_UP)
            service = psutil.Process(demo.pid)
            workers = [child for child in service.children() if "plant" not in child.cmdline()]
            megabytes = sum(process.memory_info().rss for process in (service, *workers)) / 1e6
            url = f"{api['url']}/api/v1/dispatches?limit={CYCLES}&before={CYCLES + WARM_UP + 1}"
            history = httpx.get(url, headers={"Authorization": f"Bearer {api['token']}"}, trust_env=False).json()
        finally:
            demo.terminate()
    return history, megabytes, first_write_s


def libraries_megabytes() -> float:
    code = "import casadi, fastapi, scipy.linalg, sqlalchemy, psutil; print(psutil.Process().memory_info().rss / 1e6)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def unpacked(commit: str, folder: Path) -> Path:
    """That commit's packages. They and today's are compiled, so that no start-up includes that."""
    archive = subprocess.check_output(["git", "archive", commit, *PACKAGES], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder, *PACKAGES], cwd=ROOT, check=True)
    return folder


def rows(site: str, sources: dict[str, Path | None], rounds: int) -> Iterator[list[str]]:
    """The sources take turns, so that a change in the machine's speed meets them alike."""
    runs = [{name: run_demo(site, source) for name, source in sources.items()} for _ in range(rounds)]
    cold = gridkeel.Dispatcher(gridkeel.load_site(site)).solve().seconds
    for name, source in sources.items():
        histories, megabytes, first_write_s = zip(*(run[name] for run in runs), strict=True)
        history = [cycle for own in histories for cycle in own]
        stages = [np.median([1e3 * cycle["stage_seconds"].get(stage, 0) for cycle in history]) for stage in STAGES]
        whole = np.percentile([1e3 * cycle["seconds"] for cycle in history], [50, 99])
        applied = f"{sum(cycle['applied'] for cycle in history)}/{len(history)}"
        times = (f"{value:.1f}" for value in (*stages, *whole))
        rest = "" if source else f"{1e3 * cold:.0f}", f"{np.median(megabytes):.0f}", f"{np.median(first_write_s):.1f}"
        yield [site, name, applied, *times, *rest]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--baseline", metavar="COMMIT", help="also run this commit")
    parser.add_argument("--rounds", type=int, default=1, help=f"runs of {CYCLES} cycles on each site")
    parser.add_argument("sites", nargs="*", default=SITES)
    options = parser.parse_args()
    heading("Cycle time in ms (medians by stage), from first read to confirmed write")
    with tempfile.TemporaryDirectory() as folder:
        sources: dict[str, Path | None] = {"present": None}
        if options.baseline:
            sources[options.baseline] = unpacked(options.baseline, Path(folder))
        headings = "Site", "Code", "Applied", *STAGES, "cycle", "cycle, 99%", "cold solve", "MB", "start-up, s"
        table(headings, (row for site in options.sites for row in rows(site, sources, options.rounds)))
    print(f"\nOne interpreter with the same libraries loaded: {libraries_megabytes():.0f} MB")


if __name__ == "__main__":
    main()
