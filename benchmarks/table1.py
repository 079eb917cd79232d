"""Table I of Pullaguram et al. beside our bounds and dispatches. Run as `python -m benchmarks.table1`."""

from collections.abc import Iterator
from dataclasses import replace
from time import perf_counter
from typing import NamedTuple

import numpy as np

from benchmarks.cases import as_microgrid
from benchmarks.report import heading, table
from gridkeel import Dispatcher
from gridkeel.network.model import Network
from gridkeel.opf.relaxations import Kind
from gridkeel.opf.relaxations.bound import lower_bound
from gridkeel.result import Result
from gridkeel.site import Site

KINDS: tuple[Kind, ...] = ("sdp", "parabolic")


class Case(NamedTuple):
    """The paper's two lower bounds and its upper bound, then a decay rate of ours that binds, if we use one."""

    sdp: float
    parabolic: float
    upper: float | None
    margin: float | None


CASES = {
    "case9": Case(3984.51, 3900.42, 4234.76, 0.329),
    "case14": Case(7076.86, 6561.84, 7963.32, 0.205),
    "case30": Case(523.77, 498.90, 563.15, 0.187),
    "case57": Case(39803.98, 35740.58, 43728.37, None),
    "case39": Case(33307.43, 32607.87, 39241.56, 0.544),
    "case89pegase": Case(5127.92, 4226.49, 5830.64, None),
    "case24_ieee_rts": Case(56877.63, 53263.30, None, 0.081),
}


def inverter_site(name: str) -> Site:
    """A MATPOWER case with loads as impedances and every generator a droop inverter with the paper's gains."""
    return as_microgrid(name, CASES[name].margin or 0)


def without_line_limits(network: Network) -> Network:
    none = np.full(len(network.branches.names), np.inf)
    return replace(network, branches=replace(network.branches, s_max=none, i_max=none))


def _cost(result: Result) -> str:
    return f"{result.cost_per_h:.2f}" if result.status == "accepted" else result.status


def bounds() -> Iterator[list[object]]:
    for name, case in CASES.items():
        network = without_line_limits(inverter_site(name).network)
        row: list[object] = [name]
        for kind, paper in zip(KINDS, (case.sdp, case.parabolic), strict=True):
            started = perf_counter()
            ours = lower_bound(network, kind)
            row += [f"{paper:.2f}", f"{ours:.2f}", f"{ours / paper - 1:+.4%}", f"{perf_counter() - started:.2f}"]
        yield row


def gaps() -> Iterator[list[object]]:
    for name, case in CASES.items():
        site = inverter_site(name)
        result = Dispatcher(site).solve()
        sdp, parabolic = (lower_bound(site.network, kind) for kind in KINDS)
        gap = f"{1 - sdp / result.cost_per_h:.2%}" if result.status == "accepted" and result.cost_per_h else "-"
        ours = [f"{parabolic:.2f}", f"{sdp:.2f}", _cost(result), gap, f"{result.seconds:.2f}"]
        yield [name, len(site.network.units), case.margin or "default", *ours, case.upper or "none found"]


def methods() -> Iterator[list[object]]:
    for name in ("case9", "case14"):
        for method in ("nlp", *KINDS):
            rounds: list[str] = []
            result = Dispatcher(inverter_site(name), method=method, progress=rounds.append).solve()
            decay = next((f"{check.value:.4f}" for check in result.checks if check.name == "small-signal"), "-")
            yield [name, CASES[name].margin, method, _cost(result), decay, len(rounds) or "-", f"{result.seconds:.2f}"]


def main() -> None:
    heading("Table I of Pullaguram et al.")
    print("\nLower bounds with line limits off:")
    table(["Case", "Paper SDP", "Ours", "Off by", "s", "Paper parabolic", "Ours", "Off by", "s"], bounds())
    print("\nWith line limits on. The bounds ignore the margin, so the gap includes what the margin costs.")
    print("The paper states no coupling, filter or margin, so its upper bounds are not for the same problem as ours:")
    ours = ["Parabolic bound", "SDP bound", "Verified nlp cost", "Gap", "nlp s"]
    table(["Case", "Inverters", "Margin, 1/s", *ours, "Paper's upper bound"], gaps())
    print("\nThe three methods, each through the gate:")
    table(["Case", "Margin, 1/s", "Method", "Cost", "Decay, 1/s", "Rounds", "s"], methods())


if __name__ == "__main__":
    main()
