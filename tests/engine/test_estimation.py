import pytest

from gridkeel.errors import EstimationError
from gridkeel.estimation import estimate
from gridkeel_hil.plant import Conditions, Plant
from tests.sites import example, random_site, site_of


@pytest.mark.parametrize("seed", range(6))
def test_metered_loads_are_recovered_off_nominal_voltage_and_frequency(seed):
    real = site_of(random_site(seed, ("reduced", "full")[seed % 2]))
    believed = real.network.with_loads(real.network.loads.s * 0.5)
    assert estimate(believed, Plant(real, Conditions()).truth()).loads.s == pytest.approx(
        real.network.loads.s, abs=1e-9
    )


def test_an_unmetered_load_keeps_the_files_value():
    network = site_of(example("four-bus")).network
    found = estimate(network, {"load2.p_kw": 10, "load2.q_kvar": 0, "load2.v_pu": 1})
    assert found.loads.s * 100 == pytest.approx([23.04 + 23.04j, 10, 23.04 + 23.04j, 23.04 + 23.04j])


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ({"load1.v_pu": 480}, "not a plausible voltage"),
        ({"load1.p_kw": -20}, "consumption is positive"),
        ({f"load{k}.p_kw": 0.023 for k in (1, 2, 3, 4)}, "units and signs"),
        ({f"dg{k}.frequency_hz": 50 for k in (1, 2, 3, 4)}, "not plausible"),
        ({"dg2.running": 0}, 'not running: "dg2"'),
        ({f"dg{k}.frequency_hz": 6000 for k in (1, 2, 3)}, "not plausible"),
    ],
)
def test_senseless_readings_are_not_used(reading, message):
    site = site_of(example("four-bus"))
    with pytest.raises(EstimationError, match=message):
        estimate(site.network, Plant(site, Conditions()).truth() | reading)
