"""The OpenDSS plant against the engine's power flow, and both plants' batteries against arithmetic."""

import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from gridkeel.errors import GridkeelError
from gridkeel.powerflow.equations import load_powers
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import from_settings
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.unbalanced import OpenDssPlant
from tests.running import STILL
from tests.sites import example, following, site_of, small_feeder

MIDNIGHT = datetime(2027, 6, 21, tzinfo=UTC)
SAME_MODEL_PU = 1e-6  # what is left is the reactance that stands for an ideal source or tap
CELLS = {"capacity_kwh": 600, "charge_efficiency": 0.9, "discharge_efficiency": 0.8}
DAILY = {"daily": {"load": [0.5, 1.0, 0.8, 0.6], "pv": [0, 0.2, 1, 0.2]}}


class Day:
    def __init__(self, site):
        self.time = MIDNIGHT
        self.plant = OpenDssPlant(site, STILL, lambda: self.time)

    def after(self, hours, **kw):
        self.plant.command({f"{name}.{phase}.p_set_kw": p / 3 for name, p in kw.items() for phase in (1, 2, 3)})
        self.time += timedelta(hours=hours)
        self.plant.step()
        while self.plant.time < self.time and not self.plant.tripped:
            self.plant.step()
        return self.plant.truth()


def stored(**cells):
    document = small_feeder() | {
        "forecast": DAILY,
        "pv": [{"name": "roof", "bus": "low", "control": "fixed", "p_kw": 90}],
    }
    document["inverter"].append(following("bat", "far", 300, p_min_kw=-300, battery=CELLS | cells))
    return site_of(document)


def by_admittances(site):
    """As a network file's transformers come, and with load models and shunts that only a network file has."""
    network, phases = site.network, site.network.phases
    elements = tuple(replace(element, section=None) for element in phases.elements)
    shapes = tuple(replace(shape, p_exponent=0.8, q_exponent=3.0) for shape in phases.shapes)
    nodes = replace(network.nodes, shunt=network.nodes.shunt + 0.01 - 0.02j)
    return replace(
        site, network=replace(network, nodes=nodes, phases=replace(phases, elements=elements, shapes=shapes))
    )


SITES = {
    "small": stored,
    "50 Hz": lambda: site_of(small_feeder() | {"grid": {"frequency_hz": 50, "base_kva": 100}}),
    "admittances": lambda: by_admittances(stored()),
    "ieee13": lambda: site_of(example("feeder13-day")),
}


@pytest.mark.parametrize("name", SITES)
def test_it_agrees_with_the_power_flow_under_any_setpoints(name):
    day, random = Day(SITES[name]()), np.random.default_rng(1)
    plant, worst = day.plant, 0.0
    for _ in range(12):
        signals = [signal for signal in plant.settings if "_set_" in signal]
        plant.command({signal: random.choice([0, 1, 1]) * random.uniform(-60, 60) for signal in signals})
        day.after(0.6)
        point = settle(plant.network, from_settings(plant.network, plant.settings))
        worst = max(worst, np.abs(plant.solution.v - point.vm * np.exp(1j * point.va)).max())
        for theirs, ours in ((plant.solution.unit_power, point.s), (plant.solution.load_power, load_powers(point))):
            assert np.abs(theirs - ours).max() * plant.network.base_kva < 0.01
    print(f"{name}: {worst:.1e} pu")
    assert worst < SAME_MODEL_PU


def test_loads_and_fixed_pv_follow_the_forecast():
    day = Day(stored())
    night, noon = day.after(0), day.after(12)
    assert (night["shop.1.p_kw"], night["roof.1.p_kw"]) == pytest.approx((25, 0), abs=1e-3)
    assert (noon["shop.1.p_kw"], noon["roof.1.p_kw"]) == pytest.approx((40, -30), abs=1e-3)


def test_the_charge_follows_efficiencies_and_stops_at_full_and_empty():
    day = Day(stored())
    assert day.after(1, bat=-100)["bat.soc_pct"] == pytest.approx(50 + 90 / 6, abs=1e-3)
    assert day.after(1, bat=96)["bat.soc_pct"] == pytest.approx(65 - 120 / 6, abs=1e-3)
    for kw, end in ((300, 0), (-300, 100)):
        truth = day.after(2.5, bat=kw)
        assert (truth["bat.soc_pct"], truth["bat.2.p_kw"]) == pytest.approx((end, 0), abs=1e-3)


def test_an_idle_battery_leaks():
    assert Day(stored(self_discharge_pct_per_h=10)).after(2)["bat.soc_pct"] == pytest.approx(40.5, abs=1e-3)


def test_a_silent_service_leaves_a_unit_on_its_fallback_and_a_reboot_on_the_site_file():
    day = Day(stored())
    day.plant.command({"gen.1.valid_s": 300, "gen.1.fallback_p_kw": 7})
    assert day.after(0.05, gen=90)["gen.1.p_kw"] == pytest.approx(30, abs=1e-3)
    day.plant.reboot("gen.2")
    truth = day.after(0.05)
    assert [truth[f"gen.{phase}.p_kw"] for phase in (1, 2, 3)] == pytest.approx([7, 0, 30], abs=1e-3)


@pytest.mark.parametrize("kw", [-3e4, 1e30])
def test_a_setpoint_that_the_feeder_cannot_carry_blacks_it_out(kw):
    day = Day(stored())
    truth = day.after(0.1, gen=kw)
    assert (day.plant.tripped, truth["gen.1.running"], truth["shop.1.v_pu"]) == ("the voltage collapsed", 0, 0)


def test_plants_share_no_engine_and_leave_the_directory_alone(tmp_path, monkeypatch):
    first = Day(stored())
    monkeypatch.chdir(tmp_path)
    before = first.after(0, gen=30)
    Day(SITES["50 Hz"]()).after(0, gen=300)
    assert first.after(0, gen=30) == pytest.approx(before, abs=1e-3)
    assert (Path.cwd(), list(tmp_path.iterdir())) == (tmp_path, [])


def test_without_opendss_it_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(GridkeelError, match=r"gridkeel\[opendss\]"):
        Day(stored())


def test_the_dynamic_plant_follows_the_calendar_until_its_grid_forming_battery_is_empty():
    document = example("four-bus") | {"forecast": DAILY}
    document["pv"] = [{"name": "roof", "bus": "b2", "control": "fixed", "p_kw": 5}]
    document["inverter"][2] |= {"p_min_kw": -50, "battery": CELLS | {"capacity_kwh": 1000}}
    name, time = document["inverter"][2]["name"], MIDNIGHT
    site = site_of(document)
    plant, load, kwh = DynamicPlant(site, STILL, now=lambda: time), site.network.loads.names[0], 0.0
    night = plant.truth()
    plant.step()
    for minute in range(720):
        time += timedelta(minutes=1)
        plant.step()
        p = plant.truth()[f"{name}.p_kw"]
        kwh += (p / 0.8 if p > 0 else p * 0.9) / 60
        assert not plant.tripped, (minute, plant.tripped)
    for _ in range(200):
        plant.step()
    noon = plant.truth()
    assert noon[f"{name}.soc_pct"] == pytest.approx(50 - kwh / 10)
    levels = [truth[f"{load}.p_kw"] / truth[f"{load}.v_pu"] ** 2 for truth in (night, noon)]
    assert levels[1] / levels[0] == pytest.approx(0.8 / 0.5, rel=0.01)
    assert (night["roof.p_kw"], noon["roof.p_kw"]) == pytest.approx((0, -5), abs=0.05)
    time += timedelta(days=10)
    plant.step()
    assert plant.tripped == f"{name} ran empty"
