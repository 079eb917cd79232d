"""The four-inverter microgrid against values from a separate finite-difference implementation."""

import pytest

import gridkeel
from gridkeel.examples import bundled
from tests.sites import on_model, site_of

CHEAPEST = {"four-bus": 2.40155, "four-bus-tight": 2.66979, "four-bus-steep": 2.40155}
RIGHTMOST = {
    "four-bus": {"reduced": -13.308 + 46.93j, "network": -10.571 + 48.05j, "full": -6.840 + 48.95j},
    "four-bus-tight": {"reduced": -12.853 + 66.80j, "network": -7.162 + 68.28j, "full": 0.716 + 72.81j},
    "four-bus-steep": {"reduced": -12.837 + 82.97j, "network": -3.738 + 84.38j, "full": 8.910 + 87.43j},
}


@pytest.mark.parametrize("name", CHEAPEST)
@pytest.mark.parametrize(("model", "order"), [("reduced", 11), ("network", 25), ("full", 57)])
def test_cost_and_rightmost_eigenvalue_of_the_plain_opf(name, model, order):
    result = gridkeel.Dispatcher(site_of(on_model(name, model)), method="opf").solve()
    check, expected = result.checks[0], RIGHTMOST[name][model]
    assert result.cost_per_h == pytest.approx(CHEAPEST[name], rel=5e-4)
    assert abs(complex(check.mode.real_per_s, check.mode.imag_rad_s) - expected) < 0.01
    assert result.status == ("accepted" if expected.real < 0 else "rejected")
    assert (check.name, check.model) == ("small-signal", model)
    assert check.certificate.order == order if check.passed else check.certificate is None


def test_four_bus_outputs_and_terminal_setpoints():
    result = gridkeel.Dispatcher(gridkeel.load_site("four-bus")).solve()
    assert [unit.p_kw for unit in result.units.values()] == pytest.approx([36.29, 18.55, 0, 29.81], abs=0.006)
    setpoint = result.units["dg1"].setpoint
    assert (setpoint.p_kw, setpoint.q_kvar) == pytest.approx((36.495, 11.779), abs=0.002)
    assert setpoint.v_pu == pytest.approx(0.97150, abs=1e-5)
    assert result.frequency_hz == pytest.approx(60, abs=1e-8)


@pytest.mark.parametrize(("name", "cost", "rate"), [("four-bus-tight", 2.67161, 0.5), ("four-bus-steep", 2.40155, 3)])
def test_a_binding_margin_is_met_and_no_more(name, cost, rate):
    result = gridkeel.Dispatcher(gridkeel.load_site(name)).solve()
    assert result.status == "accepted"
    assert result.cost_per_h == pytest.approx(cost, rel=5e-5)
    assert rate < result.checks[0].value < rate * 1.001


def test_droop_alone():
    # The reference holds reactances at nominal frequency, as the reduced model does.
    flow = gridkeel.power_flow(site_of(on_model("four-bus", "reduced")))
    assert flow.cost_per_h == pytest.approx(3.12626, abs=1e-5)
    assert 60 - flow.frequency_hz == pytest.approx(0.3635, abs=1e-4)


@pytest.mark.parametrize("name", CHEAPEST)
def test_the_examples_are_the_shared_sites(shared, name):
    assert bundled()[name].read_bytes() == (shared / "sites" / f"{name}.toml").read_bytes()
