"""A day on the IEEE 13-node feeder: the service over Modbus against OpenDSS, on a clock that moves only when told."""

import asyncio
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.operating_point import OperatingPoint, layout
from gridkeel_drivers.wiring import load_wiring
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.plant.unbalanced import OpenDssPlant
from gridkeel_hil.realtime import Simulator
from gridkeel_service.service import open_service
from tests.running import started

PERIOD_S, CYCLE_MIN = 2, 30
OPENDSS_PU = 1e-6  # how closely it agrees with the gate's power flow


class Bench:
    speed = 60 * CYCLE_MIN / PERIOD_S

    def __init__(self):
        self.time, self.wiring = datetime(2027, 6, 21, tzinfo=UTC), load_wiring("feeder13-day").on_loopback(0)
        self.plant = OpenDssPlant(self.wiring.site, Conditions(noise=0), self.now, clock=lambda: 0.0)
        self.rig = Simulator(self.wiring, self.plant)

    def now(self):
        return self.time

    def after(self, minutes):
        """OpenDSS's own voltages and powers, in the form that limits and margins are written for."""
        self.time += timedelta(minutes=minutes)
        self.plant.step()
        assert (self.plant.time, self.plant.tripped) == (self.time, None)
        self.rig.publish(self.plant.readings())
        (v, s, _), at = self.plant.solution, layout(self.plant.network)
        x = np.zeros(at.size)
        x[at.vm], x[at.va], x[at.p], x[at.q], x[at.w] = np.abs(v), np.angle(v), s.real, s.imag, 1
        return OperatingPoint(self.plant.network, x)


@pytest.mark.long
def test_the_battery_buys_cheap_and_sells_dear_and_every_limit_holds_in_opendss(tmp_path):
    bench, minutes, dispatched = Bench(), [], []
    site, plant = bench.wiring.site, bench.plant
    network, (margin,), rows = site.network, site.margins, limits(site.network)

    async def day():
        await bench.rig.start()
        try:
            async with open_service(
                bench.wiring, tmp_path / "history.sqlite", PERIOD_S, calendar=bench, mode="automatic"
            ) as service:
                for _ in range(24 * 60 // CYCLE_MIN):
                    dispatch = await service.loop.step()
                    await service.runtime.planning.settled()
                    assert (dispatch.applied, dispatch.alarms) == (True, []), (bench.time, dispatch.reason)
                    dispatched.append(margin.value(bench.after(0)))
                    for _ in range(CYCLE_MIN):
                        point = bench.after(1)
                        assert not rows.violations(rows.values(point)), bench.time
                        p = point.s.real[network.units_of(network.batteries[0])].sum()
                        minutes.append(
                            (p, plant.network.market.buy, plant.batteries.soc_pct["bat"], margin.value(point))
                        )
        finally:
            await bench.rig.stop()

    asyncio.run(day())
    p, price, soc, margins = np.array(minutes).T
    kwh, price = p * network.base_kva / 60, price / network.base_kva
    bought, sold = np.maximum(-kwh, 0), np.maximum(kwh, 0)
    paid, got = np.average(price, weights=bought), np.average(price, weights=sold)
    print(
        f"bought {bought.sum():.0f} kWh at {paid:.4f}, sold {sold.sum():.0f} kWh at {got:.4f};"
        f" charge {soc.min():.2f} to {soc.max():.2f}%; voltage {plant.lowest_pu:.4f} to {plant.highest_pu:.4f} pu;"
        f" margin {min(dispatched):.6f} when dispatched and {margins.min():.6f} in between"
    )
    assert sold.sum() > 2400
    assert got > 3 * paid
    assert 10 <= soc.min() < 15
    assert 85 < soc.max() <= 90
    # The margin binds in the evening. Loads move on between two cycles, and take it along.
    assert margin.floor - OPENDSS_PU <= min(dispatched) < 1.001 * margin.floor
    assert margins.min() > 0.97 * margin.floor


@pytest.mark.long
def test_the_demo_charges_the_battery_at_the_negative_price_of_noon():
    with started("demo", "feeder13-day", "--port", 0, "--start", "11:45") as demo:
        assert demo.next("cycle")["applied"]
        line = demo.next("feeder", lambda line: line["soc_pct"]["bat"] > 62)
        assert ("12" <= line["time"][11:13] <= "14", 0.9 < line["lowest_pu"] < line["highest_pu"] < 1.1) == (True, True)
        assert demo.stop() == (0, "")
