import numpy as np
import pytest

from gridkeel.errors import EstimationError
from gridkeel.estimation import estimate, outage_of
from gridkeel.opf.proposer import Proposer
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import from_settings
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from tests.sites import example, random_site, site_of, sunny_works

FOUR_BUS = site_of(example("four-bus"))


def estimated(site, readings, settings, network=None):
    return estimate(network or site.network, readings, settings, site.estimation)


def without_loads(readings):
    return {signal: value for signal, value in readings.items() if not signal.startswith("load")}


def with_loads(scales):
    document = example("four-bus")
    for load, scale in zip(document["load"], scales, strict=True):
        load["p_kw"], load["q_kvar"] = load["p_kw"] * scale, load["q_kvar"] * scale
    return site_of(document)


@pytest.mark.parametrize("seed", range(12))
def test_exact_readings_give_the_loads_exactly_off_nominal_voltage_and_frequency(seed):
    real = site_of(random_site(seed, ("reduced", "full")[seed % 2]))
    plant = DynamicPlant(real, Conditions())
    found = estimated(real, plant.truth(), plant.settings, real.network.with_loads(real.network.loads.s * 0.5))
    assert found.network.loads.s == pytest.approx(real.network.loads.s, abs=1e-6)
    assert not found.ignored


@pytest.mark.parametrize("seed", range(20))
def test_with_no_load_metered_the_dispatch_costs_within_one_percent_of_the_optimum(seed):
    random = np.random.default_rng(seed)
    real = with_loads(random.uniform(0.7, 1.3, 4))
    plant = DynamicPlant(real, Conditions())
    # 0.5% on every power and voltage, which is five times what the plant's own voltmeters have.
    noisy = {
        k: x * (1 + (0.005 * random.standard_normal() if k.endswith(("kw", "kvar", "pu")) else 0))
        for k, x in plant.truth().items()
    }
    believed = estimated(FOUR_BUS, without_loads(noisy), plant.settings).network

    def cost(network):
        return settle(real.network, from_settings(real.network, Proposer(real).propose(network))).cost_per_h

    assert cost(believed) == pytest.approx(cost(real.network), rel=0.01)


def test_unmetered_loads_are_found_where_they_are():
    real = with_loads([0.6, 1.0, 1.5, 1.0])
    plant, errors = DynamicPlant(real, Conditions()), real.estimation.model_copy(update={"voltage_error": 1e-4})
    found = estimate(FOUR_BUS.network, without_loads(plant.truth()), plant.settings, errors)
    assert found.network.loads.s == pytest.approx(real.network.loads.s, abs=0.005)


@pytest.mark.parametrize("scale", [0.1, 3])
def test_loads_that_are_all_far_from_their_ratings_are_no_bad_data(scale):
    plant = DynamicPlant(real := with_loads([scale] * 4), Conditions())
    found = estimated(FOUR_BUS, without_loads(plant.truth()), plant.settings)
    assert not found.ignored
    assert found.network.loads.s.sum() == pytest.approx(real.network.loads.s.sum(), rel=0.02)


@pytest.mark.parametrize(
    ("signal", "factor"),
    [
        ("load3.p_kw", 2),
        ("load1.p_kw", -1),
        ("load2.q_kvar", 0.001),
        ("dg2.p_kw", 2),
        ("dg4.v_pu", 1.08),
        ("load1.v_pu", 480),
        ("dg1.p_kw", 1000),
    ],
)
def test_one_bad_reading_is_named_and_does_no_harm(signal, factor):
    plant = DynamicPlant(FOUR_BUS, Conditions(noise=0.003))
    readings = plant.readings()
    found = estimated(FOUR_BUS, readings | {signal: readings[signal] * factor}, plant.settings)
    assert list(found.ignored) == [signal]
    assert found.network.loads.s == pytest.approx(FOUR_BUS.network.loads.s, abs=0.01)


def test_noise_alone_is_never_called_bad_data():
    plant = DynamicPlant(FOUR_BUS, Conditions(noise=0.005))
    assert not any(estimated(FOUR_BUS, plant.readings(), plant.settings).ignored for _ in range(200))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({f"load{k}.{q}": 0.023 for k in (1, 2, 3, 4) for q in ("p_kw", "q_kvar")}, "does not explain"),
        ({f"dg{k}.frequency_hz": 50 for k in (1, 2, 3, 4)}, "reads 50 Hz on a 60 Hz site"),
        ({"dg2.p_set_kw": 90}, '"dg2" does not act as its settings say'),
    ],
)
def test_readings_that_the_model_cannot_explain_give_no_estimate(change, message):
    plant = DynamicPlant(FOUR_BUS, Conditions())
    with pytest.raises(EstimationError, match=message):
        estimated(FOUR_BUS, plant.truth() | change, plant.settings | change)


def test_the_grids_voltage_is_taken_as_measured():
    document = random_site(2, "network", connected=True)
    believed = site_of(document)
    document["connection"][0]["v_pu"] = 1.03
    plant = DynamicPlant(site_of(document), Conditions())
    assert estimated(believed, plant.truth(), plant.settings).network.units[-1].v_set == pytest.approx(1.03, abs=0.001)


def test_states_give_the_outage():
    outage = outage_of(FOUR_BUS.network, {"dg1.running": 1, "dg2.running": 0, "l23.closed": 0, "l12.closed": 1})
    assert (outage.units, outage.lines) == ({"dg2"}, {"l23"})


def clouded(sun, told, known=None, unread=False, **wrong):
    site = site_of(sunny_works())
    plant = DynamicPlant(site, Conditions())
    plant.command({"pv.p_set_kw": min(told, sun), "chp.p_set_kw": 10})
    for _ in range(10):
        plant.step()
    settings = plant.settings | {"pv.p_set_kw": told}
    readings = {name: value for name, value in plant.readings().items() if not (unread and name.startswith("pv."))}
    found = estimate(site.network, readings | wrong, settings, site.estimation, known)
    return {name: 100 * p for name, p in found.network.weather.available}, list(found.ignored)


def test_a_unit_that_gives_less_than_its_setpoint_is_believed():
    assert clouded(sun=12, told=30) == ({"pv": pytest.approx(12, abs=0.1)}, [])


def test_available_power_is_what_was_seen_until_the_unit_shows_its_rating():
    assert clouded(sun=30, told=30) == ({}, [])
    assert clouded(sun=30, told=5, known={"pv": 0.12}) == ({"pv": 12}, [])
    assert clouded(sun=30, told=15, known={"pv": 0.12}) == ({"pv": pytest.approx(15, abs=0.1)}, [])
    assert clouded(sun=30, told=30, known={"pv": 0.28}) == ({}, [])


def test_a_cloud_over_a_unit_with_no_reading_is_found_from_the_others():
    assert clouded(sun=12, told=30, unread=True) == ({"pv": pytest.approx(12, abs=0.3)}, [])
    assert clouded(sun=30, told=30, unread=True) == ({}, [])


def test_a_meter_that_reads_low_is_not_taken_for_a_cloud():
    assert clouded(sun=30, told=30, **{"pv.p_kw": 12.0}) == ({}, ["pv.p_kw"])
