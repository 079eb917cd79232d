"""`gridkeel plant` while it runs."""

import math
from datetime import datetime, tzinfo
from time import monotonic

import numpy as np

from gridkeel.arrays import Floats
from gridkeel.estimation import cost_per_h, frequency_hz
from gridkeel.site import Site
from gridkeel_hil.batteries import Batteries
from gridkeel_hil.day import network_at
from gridkeel_hil.dss_plant import OpenDssPlant
from gridkeel_hil.feeder import Feeder
from gridkeel_hil.plant import Plant
from gridkeel_hil.rig import Rig
from gridkeel_hil.wiring import Wiring
from gridkeel_service.cli.lines import say, simulator
from gridkeel_service.processes import cancel_on_signal

REPORT_S = 1.0


def _say_day(site: Site, time: datetime, batteries: Batteries, vm: Floats, as_json: bool, **extremes: float) -> None:
    """The line is also a field, for the demo to pass on. A feeder also gives its `extremes` since the start."""
    local, market, charges = time.astimezone(site.zone), network_at(site, time).market, batteries.soc_pct
    price, low, high = (
        market.buy / site.network.base_kva if market and not site.network.islanded else None,
        float(vm.min()),
        float(vm.max()),
    )
    parts = [f"{local:%H:%M}", *([] if price is None else [f"price {price:.3f}/kWh"])]
    parts += [*(f"{name} {soc:.1f}%" for name, soc in charges.items()), f"voltage {low:.4f} to {high:.4f} pu"]
    text = "  ".join(parts)
    if extremes:
        text += "; since the start {lowest_pu:.4f} to {highest_pu:.4f} pu".format(**extremes)
    fields = {"time": local.isoformat(), "price_per_kwh": price, "soc_pct": charges, "v_min_pu": low, "v_max_pu": high}
    say(as_json, text, event="feeder" if extremes else "day", line=text, **fields, **extremes)


class _Commentary:
    """A line a second, with the largest swing of any unit's power in that time, so that an oscillation shows."""

    def __init__(self, rig: Rig, plant: Plant, site: Site, as_json: bool) -> None:
        self._plant, self._site = plant, site
        self._rig, self._network, self._as_json = rig, site.network, as_json
        self._powers: list[object] = []
        self._due, self._over = monotonic() + REPORT_S, False

    def __call__(self) -> None:
        plant, now = self._plant, self._plant.simulation.time
        if self._over or self._rig.waiting:
            return
        self._powers.append(plant.simulation.sample.unit_power.real)
        if not (plant.tripped or monotonic() >= self._due):
            return
        swing = float(np.ptp(np.array(self._powers), axis=0).max()) * self._network.base_kva
        self._powers, self._due, self._over = [], monotonic() + REPORT_S, bool(plant.tripped)
        if plant.tripped:
            text = (
                f"{now:8.2f} s  TRIPPED after a swing of {swing:.0f} kW: {plant.tripped}. Restart the plant to go on."
            )
            say(self._as_json, text, event="trip", time_s=now, swing_kw=swing, reason=plant.tripped)
        else:
            hz, cost = frequency_hz(plant.truth()), cost_per_h(self._network, plant.truth())
            text = f"{now:8.2f} s  {hz:.3f} Hz  cost {cost:.4f}/h  swing {swing:6.2f} kW"
            say(self._as_json, text, event="state", time_s=now, frequency_hz=hz, cost_per_h=cost, swing_kw=swing)
            if plant.time:
                _say_day(self._site, plant.time, plant.batteries, plant.simulation.sample.vm, self._as_json)


class _FeederCommentary:
    def __init__(self, feeder: Feeder, zone: tzinfo | None, as_json: bool) -> None:
        self._feeder, self._zone, self._as_json, self._due = feeder, zone, as_json, 0.0

    def __call__(self) -> None:
        feeder = self._feeder
        if monotonic() < self._due:
            return
        time, now = feeder.time.astimezone(self._zone), float(feeder.point.vm.max())
        self._due = math.inf if feeder.tripped else monotonic() + REPORT_S
        if feeder.tripped:
            say(self._as_json, f"{time:%H:%M}  TRIPPED: {feeder.tripped}.", event="trip", reason=feeder.tripped)
        else:
            text = f"{time:%H:%M}  highest voltage {now:.4f} pu; since the start {feeder.highest_pu:.4f} pu"
            fields = {"time": time.isoformat(), "v_max_pu": now, "highest_pu": feeder.highest_pu}
            say(self._as_json, text, event="feeder", line=text, **fields)


class _OpenDssCommentary:
    def __init__(self, plant: OpenDssPlant, site: Site, as_json: bool) -> None:
        self._plant, self._site, self._as_json, self._due = plant, site, as_json, 0.0

    def __call__(self) -> None:
        plant = self._plant
        if monotonic() < self._due:
            return
        self._due = math.inf if plant.tripped else monotonic() + REPORT_S
        if plant.tripped:
            text = f"{plant.time.astimezone(self._site.zone):%H:%M}  TRIPPED: {plant.tripped}."
            say(self._as_json, text, event="trip", reason=plant.tripped)
        else:
            extremes = {"lowest_pu": plant.lowest_pu, "highest_pu": plant.highest_pu}
            _say_day(self._site, plant.time, plant.batteries, plant.vm, self._as_json, **extremes)


async def run_plant(rig: Rig, wiring: Wiring, host: str, speed: float, as_json: bool) -> None:
    with cancel_on_signal():
        ports, site = await rig.start(), wiring.site
        where = "".join(f" {host}:{port}" for port in ports)
        text = f"Simulating {site.name} ({simulator(site)}){where and f' on{where}'}. Ctrl-C stops it."
        fields = {"host": host, "ports": ports, "port": wiring.first_port}
        say(as_json, text + (" Waiting for settings." if rig.waiting else ""), event="listening", **fields)
        if isinstance(rig.plant, Feeder):
            await rig.run(speed, _FeederCommentary(rig.plant, site.zone, as_json))
        elif isinstance(rig.plant, OpenDssPlant):
            await rig.run(speed, _OpenDssCommentary(rig.plant, site, as_json))
        elif isinstance(rig.plant, Plant):
            await rig.run(speed, _Commentary(rig, rig.plant, site, as_json))
