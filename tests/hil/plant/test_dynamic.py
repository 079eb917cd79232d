import numpy as np
import pytest

import gridkeel
from gridkeel.dynamics.linear import linearise
from gridkeel.dynamics.simulation import Simulation
from gridkeel.estimation import cost_per_h, frequency_hz
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import P, from_settings
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from tests.sites import example, on_model, site_of, unchecked

STILL = Conditions(noise=0, load_variation=0)


def run(plant, seconds):
    """dg2's power at each step."""
    trace = []
    while plant.simulation.time < seconds and not plant.tripped:
        trace.append(plant.truth()["dg2.p_kw"])
        plant.step()
    return np.array(trace)


def dispatched(name, method):
    site = gridkeel.load_site(name)
    plant = DynamicPlant(site, STILL)
    plant.command(unchecked(site, method))
    return site, plant


@pytest.mark.parametrize("name", ["four-bus-tight", "four-bus-steep"])
def test_the_plain_opf_oscillates_and_trips_the_plant(name):
    _, plant = dispatched(name, "opf")
    trace = run(plant, 20)
    assert plant.tripped
    assert np.ptp(trace) > 100
    assert np.count_nonzero(np.diff(np.sign(np.diff(trace)))) >= 4
    assert {plant.truth()[f"dg1.{quantity}"] for quantity in ("running", "p_kw", "v_pu")} == {0}


@pytest.mark.parametrize("name", ["four-bus", "four-bus-tight", "four-bus-steep"])
def test_the_constrained_dispatch_settles_at_its_predicted_cost(name):
    site, plant = dispatched(name, "nlp")
    trace = run(plant, 20)
    assert not plant.tripped
    assert np.ptp(trace[-50:]) < 0.01
    assert frequency_hz(plant.truth()) == pytest.approx(60, abs=1e-4)
    assert cost_per_h(site.network, plant.truth()) == pytest.approx(
        gridkeel.Dispatcher(site).solve().cost_per_h, rel=1e-4
    )


def slowest_mode(traces, step_s):
    """The matrix pencil method, which uses the recorded signals alone."""
    lags = 20
    hankel = np.vstack([traces[k : len(traces) - lags + k].T for k in range(lags)])
    left, sizes, right = np.linalg.svd(hankel[:, :-1], full_matrices=False)
    kept = sizes > 1e-3 * sizes[0]
    values = np.log(np.linalg.eigvals(left[:, kept].T @ hankel[:, 1:] @ right[kept].T / sizes[kept]) + 0j) / step_s
    return max(values[values.imag > 5], key=lambda value: value.real)


@pytest.mark.parametrize(
    ("name", "model", "method"),
    [
        ("four-bus", "reduced", "nlp"),
        ("four-bus", "network", "nlp"),
        ("four-bus", "full", "nlp"),
        ("four-bus-tight", "full", "nlp"),
        ("four-bus-tight", "full", "opf"),
        ("four-bus-steep", "full", "nlp"),
    ],
)
def test_a_ring_down_decays_at_the_predicted_rate(name, model, method):
    site = site_of(on_model(name, model))
    predicted = gridkeel.Dispatcher(site, method=method).solve().checks[0].mode
    setpoints = from_settings(site.network, unchecked(site, method))
    rest = settle(site.network, setpoints)
    simulation = Simulation(site.network, setpoints, model)
    simulation.setpoints[P] += [4e-4, -2e-4, 3e-4, -5e-4]  # small, or a growing mode soon leaves the linear range
    simulation.step(0.02)
    simulation.setpoints = setpoints
    simulation.step(0.1)
    steps = int(min(4, 6 / abs(predicted.real_per_s)) / 0.005)
    found = slowest_mode(np.array([(simulation.step(0.005).unit_power - rest.s).real for _ in range(steps)]), 0.005)
    print(f"{name}, {model}, {method}: predicted {predicted.real_per_s:.4f}, simulated {found.real:.4f}")
    assert found.real == pytest.approx(predicted.real_per_s, rel=0.05)
    # Several modes can sit on the margin together, and any of them may be the one that shows.
    assert np.abs(linearise(rest, model).rightmost(3).values - found).min() < 0.01 * abs(found)


def test_loads_wander_and_repeat_with_the_seed():
    site = gridkeel.load_site("four-bus")
    first, again, other = (run(DynamicPlant(site, Conditions(seed=seed)), 4) for seed in (1, 1, 2))
    assert np.ptp(first) > 0.01
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_meter_noise_has_the_stated_size_and_spares_the_settings():
    plant = DynamicPlant(gridkeel.load_site("four-bus"), Conditions(noise=0.01))
    readings = [plant.readings() for _ in range(1000)]
    assert np.std([r["dg1.p_kw"] for r in readings]) / plant.truth()["dg1.p_kw"] == pytest.approx(0.01, rel=0.1)
    assert {(r["dg1.v_set_pu"], r["dg1.running"]) for r in readings} == {(1, 1)}


@pytest.mark.parametrize("setting", [{"dg1.p_set_kw": 1e30}, {"dg1.v_set_pu": 0}, {"dg1.hz_per_kw": -1}])
def test_wild_settings_trip_the_plant_and_do_not_crash_it(setting):
    plant = DynamicPlant(gridkeel.load_site("four-bus"), STILL)
    plant.command(setting)
    run(plant, 5)
    assert plant.tripped
    assert np.isfinite(list(plant.readings().values())).all()


def test_ringing_cable_capacitance_is_not_taken_for_instability(capfd):
    document = example("four-bus")
    for line in document["line"]:
        line["c_uf"] = 0.05
    site = site_of(document)
    plant = DynamicPlant(site, STILL)
    plant.command(unchecked(site, "nlp"))
    run(plant, 2)
    assert (plant.tripped, capfd.readouterr().err) == (None, "")
    assert frequency_hz(plant.truth()) == pytest.approx(60, abs=1e-4)
