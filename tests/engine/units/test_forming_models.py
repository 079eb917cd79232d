"""The virtual machine and the virtual oscillator, from the site file to the plant."""

import numpy as np
import pytest

import gridkeel
from gridkeel.dynamics.linear import linearise
from gridkeel.estimation import estimate
from gridkeel.gate.emergency_limits import with_unreachable
from gridkeel.gate.verify import Verified, verify
from gridkeel.margins.reserve import after
from gridkeel.network.topology import Outage, islands
from gridkeel.opf.overrides import Override, overridden
from gridkeel.opf.proposer import Proposer
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.setpoints import default_setpoints, setpoints_at, signals, to_settings
from gridkeel_hil.events.active import ActiveDisturbances
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from tests.engine.dynamics.test_dynamics import DETAILS, assert_equilibrium_and_derivative, at_rest
from tests.engine.units.test_conformance import AWAY
from tests.sites import case, on_model, random_site, site_of, small_feeder, written

MODELS = {
    "vsm": {"model": "vsm", "virtual_rotor": {"inertia_s": 0.5, "damping_pu": 1, "base_kva": 100}},
    "dvoc": {"model": "dvoc"},
}
every_model = pytest.mark.parametrize("model", MODELS)


def using(model, document, count=None, filtered=True):
    """With this model on the first `count` grid-forming inverters."""
    for inverter in [own for own in document["inverter"] if own["control"] == "grid-forming"][:count]:
        inverter |= MODELS[model]
        if not filtered:
            del inverter["power_filter_rad_s"]
    return document


def four_bus(model, detail="network", **sections):
    return site_of(using(model, on_model("four-bus", detail), 2) | sections)


def run(plant, seconds):
    for _ in range(round(seconds / 0.02)):
        plant.step()
    return plant.simulation.sample


@every_model
@pytest.mark.parametrize("seed", range(6))
def test_the_power_flow_is_an_equilibrium_with_exact_sensitivities(model, seed):
    detail = DETAILS[seed % 3]
    point = at_rest(using(model, random_site(seed, detail), filtered=seed < 3))
    assert_equilibrium_and_derivative(point, detail, newton_steps=3)
    linear = linearise(point, detail)
    modes = linear.rightmost(1)
    direction = 1e-6 * np.random.default_rng(seed).standard_normal(len(point.x)) * np.maximum(np.abs(point.x), 0.01)
    moved = (linearise(OperatingPoint(point.network, point.x + way * direction), detail) for way in (1, -1))
    up, down = (own.rightmost(1).values[0].real for own in moved)
    assert linear.sensitivities(modes)[0] @ direction == pytest.approx((up - down) / 2, rel=1e-3)


@every_model
def test_the_plant_settles_where_the_gate_says_before_and_after_a_loss(model):
    site = four_bus(model)
    plant, network = DynamicPlant(site, Conditions(0, 0)), site.network
    plant.command(AWAY)
    point = verify(network, site.margins, {name: plant.settings[name] for name in signals(network)}).point
    sample = run(plant, 5)
    assert abs(point.w - 1) > 1e-3
    assert (*sample.unit_power, sample.unit_w[0]) == pytest.approx((*point.s, point.w), abs=1e-5)

    # Contingencies start from the operating point alone, and not from the setpoints that led to it.
    (island,) = islands(network, outage := Outage(frozenset(["dg4"])))
    expected = settle(island.network, setpoints_at(point)[:, island.units])
    plant.run_under(ActiveDisturbances(outage=outage))
    assert run(plant, 5).unit_power[:3] == pytest.approx(expected.s, abs=1e-5)


@every_model
def test_the_gate_refuses_gains_that_diverge_in_the_plant_and_the_dispatch_moves_them(model):
    site = site_of(using(model, case("two-inverter")))
    verdict = Proposer(site).decide(site.network)
    assert verdict.result.checks[0].value >= 1
    steep = {**verdict.settings, "dg1.hz_per_kw": 0.03, "dg2.hz_per_kw": 0.03}
    assert min(verdict.settings[f"dg{k}.hz_per_kw"] for k in (1, 2)) < 0.029
    assert "grows at" in verify(site.network, site.margins, steep).result.reason

    calm = using(model, case("two-inverter"))
    for inverter in calm["inverter"]:
        inverter["droop"]["hz_per_kw"] = 0.005
    for settings, trips in (verdict.settings, False), (steep, True):
        plant = DynamicPlant(site_of(calm), Conditions(0, 0))
        plant.command(settings)
        run(plant, 6)
        assert bool(plant.tripped) == trips


@every_model
@pytest.mark.parametrize("method", ["nlp", pytest.param("sdp", marks=pytest.mark.long)])
def test_a_dispatch_with_contingencies_costs_what_it_does_on_droop(model, method):
    events = [{"name": "loss", "trip": ["dg3"]}]
    sections = {"contingency": events, "contingencies": {"frequency_tolerance_hz": 1}}
    result = gridkeel.Dispatcher(four_bus(model, "full", **sections), method=method).solve()
    on_droop = gridkeel.Dispatcher(site_of(on_model("four-bus", "full") | sections)).solve()
    assert (result.status, result.frequency_hz) == ("accepted", pytest.approx(60, abs=1e-5))
    assert result.cost_per_h == pytest.approx(on_droop.cost_per_h, rel=1e-3)
    assert on_droop.explanation.binding_margins == ["contingency"]


@every_model
@pytest.mark.parametrize(
    "setpoint", [{"p_kw": 25}, {"q_kvar": 40, "v_pu": 0.97}, {"p_kw": 25, "q_kvar": 40, "v_pu": 0.97}]
)
def test_an_operators_setpoints_leave_the_frequency_nominal(model, setpoint):
    site = four_bus(model)
    verdict = Proposer(site).decide(overridden(site.network, {"dg1": Override(setpoint=setpoint)}))
    assert verdict.result.units["dg1"].setpoint.model_dump().items() >= setpoint.items()
    assert verdict.result.frequency_hz == pytest.approx(60, abs=1e-5)


@every_model
def test_an_unreachable_units_setpoints_leave_the_frequency_nominal(model):
    site = four_bus(model)
    kept = {"dg1.p_set_kw": 25.0, "dg1.q_set_kvar": 40.0, "dg1.v_set_pu": 0.97}
    network = with_unreachable(site.network, frozenset(["dg1"]), site.emergency)
    verdict = Proposer(site).decide(network, lambda settings: {**settings, **kept})
    assert verdict.result.frequency_hz == pytest.approx(60, abs=1e-5)


@every_model
def test_the_estimator_finds_unmetered_loads_and_a_split_island(model):
    site = four_bus(model)
    plant = DynamicPlant(site, Conditions(0, 0))
    plant.command(AWAY)
    run(plant, 5)
    readings = {signal: value for signal, value in plant.truth().items() if not signal.startswith("load")}
    found = estimate(site.network, readings, plant.settings, site.estimation)
    assert (found.network.loads.s, found.ignored) == (pytest.approx(site.network.loads.s, abs=1e-3), {})
    plant.command({"dg1.p_set_kw": 53.0, "dg3.p_set_kw": 38.0, "dg4.p_set_kw": 38.0})  # under 0.1 Hz apart
    plant.run_under(ActiveDisturbances(outage=Outage(lines=frozenset(["l23"]))))
    run(plant, 3)
    with pytest.raises(gridkeel.GridkeelError, match="a line between them is open"):
        estimate(site.network, plant.truth(), plant.settings, site.estimation)


@every_model
def test_the_reserve_foresees_the_plants_current_and_power_after_a_loss(model):
    document = using(model, on_model("four-bus", "network"), 1) | {"format": 2}
    for k, inverter in enumerate(document["inverter"]):  # one bus, since the reserve's model has no lines
        inverter |= {"bus": "b1", "coupling": {"r_ohm": 0.1, "l_mh": 1}, "setpoint": {"p_kw": 5, "v_pu": 1.14}}
        inverter["droop"] = {"hz_per_kw": 0.005, "v_per_kvar": 0.6}
        document["load"][k] |= {"bus": "b1", "model": "power"}
    document["inverter"][0] |= {"virtual_rotor": {"inertia_s": 20, "base_kva": 100}} if model == "vsm" else {}
    site = site_of(document | {"bus": document["bus"][:1], "line": []})
    network, plant = site.network, DynamicPlant(site, Conditions(0, 0))
    point, losses = settle(network, default_setpoints(network)), site.reserve._losses(network)
    current, p, *_ = (own[losses.names.index("the loss of dg4")] for own in after(network, losses, point.x))
    plant.run_under(ActiveDisturbances(outage=Outage(frozenset(["dg4"]))))
    samples = [run(plant, 0.02) for _ in range(300)]
    highest = max(abs(sample.unit_power[0]) / min(sample.vm[0], 1) for sample in samples)
    # With one frequency for all, a large virtual rotor takes its share of the inertia at once. In the plant it has to
    # swing there first, and the frequency has fallen meanwhile. So the reserve errs on the safe side.
    assert 0.99 * highest < current[0] < (1.2 if model == "vsm" else 1.01) * highest
    assert p[:3] == pytest.approx(samples[-1].unit_power.real[:3], rel=0.005)


FAULT = {"name": "short", "bus": "b2", "clearing_s": 0.05, "r_ohm": 0.3}


@pytest.mark.long
@every_model
def test_a_short_fault_passes_and_only_the_virtual_machine_is_certified(model):
    site = four_bus(model, "reduced", fault=[FAULT], transient={"require": "simulation"})
    result = gridkeel.Dispatcher(site).solve()
    (fault,) = result.checks[1].faults
    assert (result.status, fault.survives, fault.certified) == ("accepted", True, model == "vsm")


@pytest.mark.long
def test_an_oscillator_is_dispatched_around_a_fault_that_the_cheapest_dispatch_fails():
    document = using("dvoc", on_model("four-bus", "reduced"), 2, filtered=False)  # and so with no inertia at all
    site = site_of(document | {"fault": [FAULT | {"clearing_s": 0.4}], "transient": {"require": "simulation"}})
    assert "in simulation" in gridkeel.Dispatcher(site, method="opf").solve().reason
    assert gridkeel.Dispatcher(site).solve().status == "accepted"


def test_a_site_that_requires_a_certificate_refuses_an_oscillator():
    with pytest.raises(gridkeel.SiteError, match=r'"dg1": no certificate covers a virtual oscillator.*"simulation"'):
        four_bus("dvoc", "reduced", fault=[FAULT])


def test_the_gate_refuses_an_oscillator_with_no_voltage_droop():
    site = four_bus("dvoc")
    network = overridden(site.network, {"dg1": Override(droop={"v_per_kvar": 0})})
    verdict = verify(network, site.margins, to_settings(network, default_setpoints(network)))
    assert (isinstance(verdict, Verified), "not finite" in verdict.result.reason) == (False, True)


@every_model
def test_an_unbalanced_site_refuses_it(model):
    document = small_feeder()
    document["inverter"] = [using(model, on_model("four-bus", "network"))["inverter"][0] | {"bus": "far"}]
    with pytest.raises(gridkeel.SiteError, match="on an unbalanced network it must be grid-following"):
        site_of(document)


@pytest.mark.long
def test_the_service_restores_the_frequency_of_a_site_with_every_model(gridkeel_lab, tmp_path):
    document = on_model("four-bus", "full") | {"format": 2}
    for inverter, keys in zip(document["inverter"], MODELS.values(), strict=False):
        inverter |= keys
    bench = gridkeel_lab.bench(written(tmp_path, document), period_s=2)
    bench.step(5)
    bench.inject("load", "load3", scale=0.5)
    bench.step(0.9)
    assert bench.values()["frequency_hz"] > 60.03
    bench.step(5)
    dispatch = bench.cycle()
    bench.step(1.5)
    assert (dispatch.status, dispatch.applied, bench.tripped) == ("accepted", True, None)
    assert bench.values()["frequency_hz"] == pytest.approx(60, abs=0.01)
    for name, unit in dispatch.units.items():
        assert bench.values()[f"{name}.p_kw"] == pytest.approx(unit.p_kw, abs=0.5)
