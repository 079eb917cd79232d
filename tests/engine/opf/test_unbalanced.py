"""Dispatch, estimation and curve design on unbalanced networks, and the voltage-stability margin."""

import numpy as np
import pytest

from gridkeel import Dispatcher
from gridkeel.estimation import estimate
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import default_setpoints, to_settings
from tests.sites import example, site_of, small_feeder


def solved(document):
    result = Dispatcher(site_of(document)).solve()
    assert result.status == "accepted", result.reason
    return result


def check(result, name):
    (found,) = (check for check in result.checks if check.name == name)
    return found


def unbalance_pct(result, bus):
    a = np.exp(2j * np.pi / 3)
    v = [(own := result.buses[f"{bus}.{k}"]).v_pu * np.exp(1j * np.radians(own.angle_deg)) for k in "123"]
    return 100 * abs(np.dot(v, [1, a**2, a]) / np.dot(v, [1, a, a**2]))


def test_the_unbalance_limit_is_held_at_a_price():
    document = small_feeder()
    free = solved(document)
    document["grid"]["unbalance_max_pct"] = limit = 0.7 * max(unbalance_pct(free, bus) for bus in ("mid", "far", "low"))
    held = solved(document)
    assert max(unbalance_pct(held, bus) for bus in ("mid", "far", "low")) == pytest.approx(limit, rel=1e-2)
    assert check(held, "unbalance").value <= limit
    assert held.cost_per_h > free.cost_per_h


def test_a_gain_is_over_the_cheapest_dispatch():
    cheapest = check(solved(small_feeder() | {"stability": {"singular_value_min": 1e-3}}), "voltage-stability")
    raised = check(solved(small_feeder() | {"stability": {"singular_value_gain_pct": 3}}), "voltage-stability")
    assert raised.value >= raised.limit == pytest.approx(1.03 * cheapest.value, rel=1e-4)
    assert raised.loading_margin > cheapest.loading_margin


def test_two_buses_have_the_textbooks_nose_and_singular_value():
    """Behind a reactance x, a load at unity power factor can take 1 / 2x."""
    x, p = 0.25, 1.2
    document = {
        "format": 1,
        "name": "nose",
        "grid": {"frequency_hz": 50, "base_kva": 1000},
        "bus": [{"name": "a", "kv": 1}, {"name": "b", "kv": 1, "v_min_pu": 0.8}],
        "line": [{"name": "ab", "from": "a", "to": "b", "r_ohm": 0, "x_ohm": x}],
        "load": [{"name": "town", "bus": "b", "p_kw": 1000 * p, "q_kvar": 0}],
        "connection": [{"name": "grid", "bus": "a", "import_per_kwh": 0.1}],
        "stability": {"singular_value_min": 1e-3},
    }
    found = check(solved(document), "voltage-stability")
    squared = (0.5 + np.sqrt(0.25 - (x * p) ** 2)) / x
    assert found.value == pytest.approx(np.linalg.svd([[squared, -p], [-p, squared]], compute_uv=False)[-1], rel=1e-6)
    assert found.loading_margin == pytest.approx(1 / (2 * x * p) - 1, abs=0.01)
    assert list(found.weakest) == ["b"]


def test_estimation_finds_each_phases_load():
    site = site_of(small_feeder())
    network, kva = site.network, site.network.base_kva
    true = network.with_loads(network.loads.s * np.random.default_rng(1).uniform(0.6, 1.1, len(network.loads.names)))
    point = settle(true, default_setpoints(true))
    readings = {}
    for unit, s in zip(network.units, point.s, strict=True):
        own = {"p_kw": kva * s.real, "q_kvar": kva * s.imag, "v_pu": point.vm[unit.node]}
        readings |= {f"{unit.name}.{quantity}": value for quantity, value in own.items()}
    found = estimate(network, readings, to_settings(network, default_setpoints(network)), site.estimation).network
    grid, rated = network.references, settle(network, default_setpoints(network))
    assert np.abs(rated.s[grid] - point.s[grid]).min() > 0.02
    assert settle(found, default_setpoints(found)).s[grid] == pytest.approx(point.s[grid], abs=0.005)


def test_curves_hold_the_voltage_on_every_phase():
    document = small_feeder() | {"forecast": example("pv33")["forecast"], "design": {"start": "11:00", "steps": 4}}
    document["line"][0]["tap"] = [1.02, 1.0, 1.03]
    for bus in document["bus"]:
        bus["v_max_pu"] = 1.05
    del document["inverter"]
    document["pv"] = [{"name": "roof", "bus": "far", "p_kw": 4500, "s_kva": 4950}]
    assert Dispatcher(site_of(document), method="ieee1547").solve().status == "rejected"
    result = solved(document)
    assert result.v_max_pu <= 1.05
    assert result.units["roof.1"].curves != result.units["roof.2"].curves
