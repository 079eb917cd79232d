"""A warm, verified dispatch with a binding margin, beside other tools' plain OPF of the same case.

Each solve follows a 1% change of every load. The peers have no warm start to keep, and are timed after a first run.
"""

import logging
import statistics
import warnings
from collections.abc import Callable
from time import perf_counter

import pandapower
import pandapower.networks
from pypower import api as pypower

import gridkeel
from benchmarks.cases import as_microgrid
from benchmarks.report import heading, table
from benchmarks.table1 import CASES

TARGETS = {"case9": 20, "case14": 20, "case30": 20, "case39": 10}


def median_ms(solve: Callable[[float], bool], repeats: int) -> float:
    times = []
    for k in range(repeats + 1):
        started = perf_counter()
        if not solve(1.01 if k % 2 else 1.0):
            raise SystemExit("a solve failed")
        times.append(perf_counter() - started)
    return 1e3 * statistics.median(times[1:])


def with_pypower(case: str) -> Callable[[float], bool]:
    def solve(scale: float) -> bool:
        tables = getattr(pypower, case)()
        tables["bus"][:, 2:4] *= scale
        return bool(pypower.runopf(tables, pypower.ppoption(VERBOSE=0, OUT_ALL=0))["success"])

    return solve


def with_pandapower(case: str) -> Callable[[float], bool]:
    net = getattr(pandapower.networks, case)()

    def solve(scale: float) -> bool:
        net.load["scaling"] = scale
        pandapower.runopp(net, numba=False)
        return bool(net.OPF_converged)

    return solve


def row(case: str) -> list[str]:
    dispatcher = gridkeel.Dispatcher(as_microgrid(case, CASES[case].margin or 0))
    cold = dispatcher.solve()
    ours = median_ms(lambda scale: dispatcher.solve(load_scale=scale).status == "accepted", 100)
    peers = [median_ms(peer(case), 6) for peer in (with_pypower, with_pandapower)]
    times = [f"{1e3 * cold.seconds:.0f}", f"{ours:.1f}", *(f"{ms:.0f}" for ms in peers)]
    return [
        case,
        f"{CASES[case].margin}",
        f"{cold.cost_per_h:.2f}",
        *times,
        f"{min(peers) / ours:.0f}",
        f"{TARGETS[case]}",
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    heading("Median solve time in ms")
    table(
        ["Case", "Margin", "Cost", "Cold", "Warm", "PYPOWER", "pandapower", "Times faster", "Target"], map(row, TARGETS)
    )
