"""One period on the IEEE 13- and 123-node feeders, with and without a voltage-stability margin.

Each case runs in a process of its own. A first solve compiles the model; both solves include the gate.
"""

import argparse
import tomllib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from time import perf_counter
from typing import Any

import gridkeel
from benchmarks.report import heading, peak_megabytes, table
from gridkeel.examples import bundled
from gridkeel.sitefile.loading import build_site

FLOORS = {13: (None, 0.5264, 0.5419), 123: (None, 0.0819, 0.0844)}  # 2% and 5% over the cheapest dispatch's
TARGET_S = {13: 1.0, 123: 5.0}
TARGET_MB = 1500


def scenario(master: Path | None) -> dict[str, Any]:
    """`feeder13`, or its generators and prices on the 123-node feeder."""
    document = tomllib.loads(bundled()["feeder13"].read_text(encoding="utf-8"))
    del document["stability"]
    if master is None:
        return document
    return {
        "format": 1,
        "name": "feeder123",
        "grid": {"file": str(master), "source_bus": "150", "simplify": True, "v_min_pu": 0.9, "v_max_pu": 1.1},
        "connection": [document["connection"][0] | {"bus": "150"}],
        "inverter": [document["inverter"][0] | {"name": f"dg{bus}", "bus": bus} for bus in ("48", "65", "76", "105")],
    }


def run(nodes: int, floor: float | None, master: Path | None) -> list[object]:
    document = scenario(master if nodes == 123 else None) | {"stability": {"singular_value_min": floor}}
    started = perf_counter()
    dispatcher = gridkeel.Dispatcher(build_site(Path("site.toml"), document))
    reading = perf_counter() - started
    first, again, megabytes = dispatcher.solve(), dispatcher.solve(load_scale=0.99), peak_megabytes()
    margin = next((f"{check.value:.4f}" for check in first.checks if check.name == "voltage-stability"), "-")
    met = first.status == again.status == "accepted" and first.seconds < TARGET_S[nodes] and megabytes < TARGET_MB
    seconds = (f"{value:.2f}" for value in (reading, first.seconds, again.seconds))
    cost = "-" if first.cost_per_h is None else f"{first.cost_per_h:.2f}"
    return [nodes, floor or "none", margin, cost, *seconds, f"{megabytes:.0f}", "met" if met else "missed"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("master", nargs="?", type=Path, help="IEEE123Master.dss; without it, only 13 nodes are run")
    master = parser.parse_args().master
    if master and not master.is_file():
        parser.error(f"there is no file {master}")
    heading("One period on unbalanced feeders. The next solve has 1% less load.")
    cases = [(nodes, floor) for nodes in ((13, 123) if master else (13,)) for floor in FLOORS[nodes]]
    columns = ["Feeder", "Floor", "Margin", "Cost per h", "Read, s", "First solve, s", "Next, s", "Peak MB", "Targets"]
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        table(columns, (pool.submit(run, *case, master).result() for case in cases))


if __name__ == "__main__":
    main()
