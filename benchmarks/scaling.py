"""How a verified dispatch grows with the number of inverters. The baseline is the same OPF with no margin to keep.

The margin is a little above what the cheapest dispatch has, so it binds. Each size runs in a process of its own.
"""

import statistics
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import gridkeel
from benchmarks.microgrids import microgrid
from benchmarks.report import heading, peak_megabytes, table
from gridkeel.sitefile.loading import build_site

SIZES = (4, 10, 25, 50, 100)
MARGIN_OVER_CHEAPEST = 1.005


def row(model: str, inverters: int) -> list[str]:
    site = build_site(Path("generated.toml"), microgrid(inverters, model))
    plain = gridkeel.Dispatcher(replace(site, margins=()))
    plain.solve()
    baseline = statistics.median(plain.solve(load_scale=scale).seconds for scale in (1.01, 1.0, 1.01))
    cheapest = gridkeel.Dispatcher(site, method="opf").solve()
    rate = MARGIN_OVER_CHEAPEST * (cheapest.checks[0].value or 0)
    dispatcher = gridkeel.Dispatcher(build_site(site.path, microgrid(inverters, model, rate)))
    cold, warm = dispatcher.solve(), dispatcher.solve(load_scale=1.01)
    states = warm.checks[0].certificate.order if warm.checks[0].certificate else "-"
    megabytes = peak_megabytes()
    times = (f"{seconds:.3g}" for seconds in (cold.seconds, warm.seconds, baseline))
    return [model, f"{inverters}", f"{states}", f"{rate:.2f}", warm.status, *times, f"{megabytes:.0f}"]


if __name__ == "__main__":
    models, sizes = zip(
        *((model, size) for model in sys.argv[1:] or ("reduced", "full") for size in SIZES), strict=True
    )
    heading("Seconds for a verified dispatch; three buses for each inverter")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        columns = ["Model", "Inverters", "States", "Margin", "Status", "Cold", "Warm", "Warm, no margin", "Peak MB"]
        table(columns, pool.map(row, models, sizes))
