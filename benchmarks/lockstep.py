"""The half-hour cost experiment in lockstep, and where its saving comes from."""

import asyncio
import threading
import time

import psutil

from benchmarks.report import heading, table
from gridkeel_hil.scenarios.loading import build_scenario, load_scenario
from gridkeel_service.bench.runner import run_scenario


def watch_memory(peak):
    while True:
        try:
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            peak[0] = max(peak[0], sum(process.memory_info().rss for process in family))
        except psutil.NoSuchProcess:
            continue
        time.sleep(0.5)


def rows():
    peak, scenario = [0], load_scenario("cost-30min")
    threading.Thread(target=watch_memory, args=(peak,), daemon=True).start()
    # Loads that draw the same at any voltage leave only the saving from sharing the load better.
    steady = build_scenario(scenario.path, {**scenario.document, "set": {"load.*.model": "power"}})
    for loads, own in ("impedance", scenario), ("constant power", steady):
        for name, totals in asyncio.run(run_scenario(own)).summary.controllers.items():
            saving = totals.saving and f"{totals.saving.saving_pct:.1f}% ({totals.saving.from_lower_demand_pct:z.1f})"
            figures = f"{totals.cost:.4f}", saving or "", f"{totals.rms_frequency_error_hz:.3f}"
            yield loads, name, *figures, f"{own.file.duration_s / totals.seconds:.0f}", round(peak[0] / 1e6)


if __name__ == "__main__":
    heading("cost-30min on the full model; droop alone, with no service, is the baseline")
    headings = ["Loads", "Controller", "Cost", "Saving (from lower demand)", "RMS Hz off", "Times real time", "Peak MB"]
    table(headings, rows())
