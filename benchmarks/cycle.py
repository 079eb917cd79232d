"""Cycle time by stage, and memory, of the real service against the real-time plant over Modbus TCP.

Baselines from the same run: a cold solve of the same site, and a bare interpreter with the same libraries loaded.
"""

import json
import subprocess
import sys
from time import perf_counter
from typing import Any

import httpx
import numpy as np
import psutil

import gridkeel
from benchmarks.report import heading, table

SITES = ("four-bus", "four-bus-tight", "four-bus-steep")
STAGES = ("read", "estimate", "solve", "verify", "record", "write", "confirm")
CYCLES, WARM_UP, PERIOD_S = 200, 5, 0.1


def run_demo(site: str) -> tuple[list[dict[str, Any]], float, float]:
    """The dispatches, the resident megabytes of the service with its workers, and the seconds to the first write."""
    command = [sys.executable, "-m", "gridkeel_service", "demo", site, "--port=0", f"--period={PERIOD_S}", "--json"]
    started = perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            events = map(json.loads, demo.stdout or ())
            api = next(event for event in events if event["event"] == "listening")
            next(event for event in events if event.get("applied"))
            first_write_s = perf_counter() - started
            next(event for event in events if event.get("id") == CYCLES + WARM_UP)
            service = psutil.Process(demo.pid)
            workers = [child for child in service.children() if "gridkeel_service.workers.process" in child.cmdline()]
            megabytes = sum(process.memory_info().rss for process in (service, *workers)) / 1e6
            url = f"{api['url']}/api/v1/dispatches?limit={CYCLES}&before={CYCLES + WARM_UP + 1}"
            history = httpx.get(url, headers={"Authorization": f"Bearer {api['token']}"}, trust_env=False).json()
        finally:
            demo.terminate()
    return history, megabytes, first_write_s


def libraries_megabytes() -> float:
    code = "import casadi, fastapi, scipy.linalg, sqlalchemy, psutil; print(psutil.Process().memory_info().rss / 1e6)"
    return float(subprocess.check_output([sys.executable, "-c", code]))


def row(site: str) -> list[str]:
    history, megabytes, first_write_s = run_demo(site)
    stages = [np.median([1e3 * cycle["stage_seconds"].get(stage, 0) for cycle in history]) for stage in STAGES]
    whole = np.percentile([1e3 * cycle["seconds"] for cycle in history], [50, 99])
    cold = gridkeel.Dispatcher(gridkeel.load_site(site)).solve().seconds
    applied = f"{sum(cycle['applied'] for cycle in history)}/{len(history)}"
    times = (f"{value:.1f}" for value in (*stages, *whole))
    return [site, applied, *times, f"{1e3 * cold:.0f}", f"{megabytes:.0f}", f"{first_write_s:.1f}"]


if __name__ == "__main__":
    heading("Cycle time in ms (medians by stage), from first read to confirmed write")
    rest = ("cycle", "cycle, 99%", "cold solve", "MB", "start-up, s")
    table(["Site", "Applied", *STAGES, *rest], map(row, SITES))
    print(f"\nOne interpreter with the same libraries loaded: {libraries_megabytes():.0f} MB")
