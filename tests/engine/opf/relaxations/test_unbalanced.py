"""The branch-flow relaxation, against method nlp and against values from a separate implementation."""

from dataclasses import replace

import numpy as np
import pytest

from gridkeel import Dispatcher, GridkeelError
from gridkeel.network.phases import Element, square
from gridkeel.opf.method import OpfSpec
from gridkeel.opf.proposer import METHODS
from gridkeel.opf.relaxations import bound
from gridkeel.opf.relaxations.bound import lower_bound
from gridkeel.opf.relaxations.unbalanced import voltage_stability as rotated
from tests.engine.netfiles.test_opendss import scenario
from tests.sites import example, site_of, small_feeder


def feeder13(gain_pct):
    return site_of(example("feeder13") | {"stability": {"singular_value_gain_pct": gain_pct}})


def wye_feeder():
    document = small_feeder()
    for load in document["load"]:
        load |= {"connection": "wye", "model": "impedance" if load["name"] == "farm" else "power"}
    return document


def margin(result):
    return next(check for check in result.checks if check.name == "voltage-stability")


def both(site):
    exact, relaxed = Dispatcher(site, bound="sdp").solve(), Dispatcher(site, method="sdp").solve()
    assert (exact.status, relaxed.status) == ("accepted", "accepted")
    return exact, relaxed


@pytest.mark.long
@pytest.mark.parametrize(("gain_pct", "value", "cost"), [(0, 0.5161, 142.05), (2, 0.5264, 142.37), (5, 0.5419, 146.53)])
def test_ieee_13(gain_pct, value, cost):
    exact, relaxed = both(feeder13(gain_pct))
    assert margin(relaxed).value == pytest.approx(value, abs=2e-4)
    assert relaxed.cost_per_h == pytest.approx(cost, rel=5e-3)
    assert exact.lower_bound_per_h == pytest.approx(142.05, abs=0.005)
    assert exact.lower_bound_per_h <= exact.cost_per_h <= relaxed.cost_per_h


def test_the_penalty_rises_until_the_answer_has_rank_one():
    network, lines = feeder13(0).network, []
    site = site_of(example("feeder13") | {"stability": {"singular_value_min": 0.5419}})
    method = METHODS["sdp"](lines.append)
    method.propose(network, OpfSpec.at_limits(network, site.margins))
    # With no penalty the relaxation cheats, and the plant misses the margin.
    assert lines[1].startswith("round 2: penalty 0,")
    assert float(lines[1].split()[-1]) == pytest.approx(0.5254, abs=2e-4)
    assert 0 < method.rank_ratio <= 1e-5


def test_a_margin_out_of_reach():
    result = Dispatcher(feeder13(40), method="sdp").solve()
    assert result.status == "failed"
    assert "method nlp" in result.reason


def test_limits_out_of_reach():
    site = site_of(wye_feeder())
    result = Dispatcher(site, method="sdp", bound="sdp").solve(load_scale=10)
    assert (result.status, result.lower_bound_per_h) == ("infeasible", None)
    assert "even the sdp relaxation has no solution" in result.bound_reason


@pytest.mark.parametrize("full_order", [0, 100])
def test_both_forms_of_the_inequality(monkeypatch, full_order):
    monkeypatch.setattr(rotated, "FULL_ORDER", full_order)
    exact, relaxed = both(site_of(wye_feeder() | {"stability": {"singular_value_gain_pct": 2}}))
    assert relaxed.cost_per_h == pytest.approx(exact.cost_per_h, rel=5e-3)


def test_delta_and_voltage_dependent_loads():
    exact, relaxed = both(site_of(small_feeder() | {"stability": {"singular_value_gain_pct": 3}}))
    assert relaxed.cost_per_h == pytest.approx(exact.cost_per_h, rel=5e-3)
    assert 'load "town.12" is not one' in exact.bound_reason


def turned_round(document):
    for line in document["line"]:
        line["from"], line["to"] = line["to"], line["from"]
    document["line"][0]["tap"] = [0.95, 0.97, 0.96]


def regulator_bank(document):
    del document["line"][0]
    ends = {"from": "sub", "to": "mid", "r_ohm": 0.2, "x_ohm": 0.6}
    document["line"] += [{"name": f"reg{k}", "phases": [k], "tap": [1 + k / 50], **ends} for k in (3, 1, 2)]


def switch(document):
    document["line"][2] = {"name": "switch", "from": "mid", "to": "spur", "r_ohm": 1e-4, "x_ohm": 0}


def rated_trunk(document):
    document["line"][0]["i_max_a"] = 210


def little_unbalance(document):
    document["grid"]["unbalance_max_pct"] = 1.0


@pytest.mark.parametrize("change", [turned_round, regulator_bank, switch, rated_trunk, little_unbalance])
def test_every_form_of_link_and_limit(change):
    change(document := wye_feeder())
    exact, relaxed = both(site_of(document))
    assert exact.lower_bound_per_h <= exact.cost_per_h
    assert exact.lower_bound_per_h == pytest.approx(exact.cost_per_h, rel=1e-4)
    assert relaxed.cost_per_h == pytest.approx(exact.cost_per_h, rel=1e-4)


@pytest.mark.parametrize("iterations", [2, 5, 8])
def test_a_solve_cut_short_gives_a_weaker_bound_not_a_wrong_one(iterations):
    network = feeder13(0).network
    status, found = bound.FeederRelaxation(network, network.phases).attempt(network, {"max_iter": iterations})
    assert status != "Solved"
    assert -np.inf < found < 142.048


def test_a_loop_is_refused():
    document = wye_feeder()
    document["line"].append({"name": "tie", "from": "sub", "to": "far", "r_ohm": 1, "x_ohm": 2})
    with pytest.raises(GridkeelError, match=r"method sdp needs a radial feeder, and line .* closes a loop: use method"):
        Dispatcher(site_of(document), method="sdp").solve()


def test_an_element_that_is_no_section_is_refused():
    network = site_of(wye_feeder()).network
    *lines, last = network.phases.elements
    phases = replace(network.phases, elements=(*lines, replace(last, section=None)))
    with pytest.raises(GridkeelError, match='grounded-wye transformers, and "step-down" is neither'):
        lower_bound(replace(network, phases=phases), "sdp")


def test_a_capacitor_between_phases():
    site = site_of(wye_feeder())
    nodes = tuple(site.network.nodes.names.index(name) for name in ("far.3", "far.1"))
    bank = Element("bank", nodes, square(0.1j * np.array([[1, -1], [-1, 1]])))
    phases = replace(site.network.phases, elements=(*site.network.phases.elements, bank))
    exact, _ = both(replace(site, network=replace(site.network, phases=phases)))
    assert 0 <= exact.cost_per_h - exact.lower_bound_per_h < 1e-3


def test_contingencies_are_refused():
    document = wye_feeder() | {"contingency": [{"name": "trip", "trip": ["gen"]}]}
    with pytest.raises(GridkeelError, match="has contingencies: use method nlp"):
        Dispatcher(site_of(document), method="sdp").solve()


def test_ieee_123(shared):
    result = Dispatcher(scenario(shared, 123, 0), method="sdp", bound="sdp").solve()
    assert result.status == "accepted"
    assert result.lower_bound_per_h <= result.cost_per_h
    assert (result.lower_bound_per_h, result.cost_per_h) == pytest.approx((144.27, 144.27), abs=0.005)
