"""A day on the IEEE 13-node feeder under a rolling horizon, as in Lin et al.'s Tables II and IV, and the time to plan.

As in the paper, the floor is a gain over the day's mean singular value with no margin, and holds all day. The
generators are larger than those of `feeder13`, which cannot hold even +5% through the evening.
"""

import tomllib
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

import gridkeel
from benchmarks.report import heading, peak_megabytes, table
from gridkeel.examples import bundled
from gridkeel.forecast.outlook import periods
from gridkeel.network.model import Control
from gridkeel.opf.plan_step import with_plan_step
from gridkeel.opf.proposer import Proposer
from gridkeel.scheduling.lookahead import Lookahead
from gridkeel.site import Site
from gridkeel.sitefile.loading import build_site

GAINS = (0.05, 0.10)
NO_FLOOR = 1e-3  # so that the value is reported
WINDOW = 3
STEPS = (1, 6, 12, 24, 48, 96)
TARGET_S, TARGET_MB = 10, 1500
MIDNIGHT = datetime(2027, 6, 21, tzinfo=UTC)
HOURS = np.arange(24)
LOAD = 0.7 + 0.1 * np.exp(-(((HOURS - 9) / 3) ** 2)) + 0.2 * np.exp(-(((HOURS - 18) / 3) ** 2))
PRICE = 0.03 + 0.03 * np.exp(-(((HOURS - 9) / 2) ** 2)) + 0.06 * np.exp(-(((HOURS - 18) / 2) ** 2))
GENERATOR = {"p_max_kw": 1200, "q_min_kvar": -900, "q_max_kvar": 900, "cost": {"per_kwh": 0.06, "per_kw2_h": 3e-5}}
BATTERY = {
    "name": "battery",
    "bus": "671",
    "control": "grid-following",
    **{"p_min_kw": -600, "p_max_kw": 600, "q_min_kvar": -400, "q_max_kvar": 400, "s_max_kva": 660},
    "battery": {"capacity_kwh": 1800, "soc_pct": 30, "wear_per_kwh": 0.002},
}


def feeder(floor: float, storage: bool, steps: int) -> Site:
    path = bundled()["feeder13"]
    document: dict[str, Any] = tomllib.loads(path.read_text(encoding="utf-8"))
    document["inverter"] = [own | GENERATOR for own in document["inverter"]] + [BATTERY] * storage
    document["stability"] = {"singular_value_min": floor}
    document["forecast"] = {"daily": {"load": LOAD.tolist(), "price": PRICE.tolist()}}
    document["horizon"] = {"steps": steps, "start": "00:00"}
    return build_site(path, document)


def day(floor: float, storage: bool) -> dict[str, float] | str:
    """Each hour plans from the charge that the last one left, and applies its first step."""
    site = feeder(floor, storage, WINDOW)
    assert site.schedule
    lookahead, proposer, rows = Lookahead(site), Proposer(site), []
    charges = {battery.name: battery.charge for battery in site.network.batteries}
    for hour in HOURS.tolist():
        window = periods(site.network, site.schedule, site.schedule.forecast, MIDNIGHT + timedelta(hours=hour))
        if isinstance(planned := lookahead.plan(window, charges), gridkeel.Result):
            return str(planned.reason)
        network, limits = with_plan_step(window[0].network, planned.markets[0], charges, 1.0)
        if isinstance(verdict := proposer.decide(network, extra=limits), gridkeel.Result):
            return str(verdict.reason)
        p = np.array([verdict.result.units[unit.name].p_kw for unit in network.units]) / network.base_kva
        costs = np.array([cost.at(own) for cost, own in zip(network.costs, p, strict=True)])
        stored = [k for battery in network.batteries for k in network.units_of(battery)]
        charges = {b.name: b.after(charges[b.name], p[network.units_of(b)].sum(), 1.0) for b in network.batteries}
        value = next(check.value for check in verdict.result.checks if check.weakest)
        grid, charged = costs[network.units_with(Control.STIFF)].sum(), -network.base_kva * min(p[stored].sum(), 0)
        rows.append([costs.sum(), grid, costs.sum() - grid - costs[stored].sum(), costs[stored].sum(), charged, value])
    *columns, values = np.array(rows).T
    sums = zip(("total", "grid", "generators", "wear", "charged"), np.sum(columns, axis=1).tolist(), strict=True)
    return dict(sums) | {"mean": values.mean(), "lowest": values.min()}


def _days(storage: bool) -> list[list[object]]:
    free, rows = day(NO_FLOOR, storage), []
    assert not isinstance(free, str), free
    for gain in (0, *GAINS):
        floor = (1 + gain) * free["mean"]
        row: list[object] = ["yes" if storage else "no", f"+{gain:.0%}", f"{floor:.4f}" if gain else "none"]
        if isinstance(found := day(floor, storage) if gain else free, str):
            rows.append([*row, found])
            continue
        row += [f"{found[key]:.2f}" for key in ("total", "grid", "generators", "wear")]
        rise = found["total"] / free["total"] - 1
        rows.append([*row, f"{rise:.2%}", f"{found['charged']:.0f}", f"{found['mean']:.4f}", f"{found['lowest']:.4f}"])
    return rows


def _timed(steps: int) -> list[object]:
    result = gridkeel.Dispatcher(feeder(0.6, True, steps)).solve()
    return [steps, result.status, f"{result.seconds:.2f}", f"{result.seconds / steps:.3f}", f"{peak_megabytes():.0f}"]


def main() -> None:
    heading(f"24 hours on feeder13 with a window of {WINDOW}")
    headings = ["Storage", "Margin", "Floor", "Total", "Grid", "Generators", "Wear", "Rise", "Charged, kWh"]
    table([*headings, "Mean value", "Lowest"], (row for storage in (True, False) for row in _days(storage)))
    heading(f"A cold plan, at a floor of 0.6. Targets at 24 steps: {TARGET_S} s and {TARGET_MB} MB")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        table(["Steps", "Status", "Seconds", "For each step", "Peak MB"], pool.map(_timed, STEPS))


if __name__ == "__main__":
    main()
