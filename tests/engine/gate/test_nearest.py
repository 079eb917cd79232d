"""The stable dispatch that is nearest to the limits, where none meets them all."""

import numpy as np
import pytest

import gridkeel
from gridkeel.gate.emergency_limits import with_unreachable
from gridkeel.gate.nearest import Nearest, verify_nearest
from gridkeel.gate.verify import Rejected, Verified
from gridkeel.opf.plan_step import idle_market, with_plan_step
from gridkeel.opf.proposer import Proposer
from gridkeel.powerflow.setpoints import default_setpoints, to_settings
from tests.sites import case, changed, example, following, random_site, site_of, sunny_works, unchecked


def solved(document, **keys):
    return gridkeel.Dispatcher(site_of(document)).solve(**keys)


def exceeded(result):
    return {(state.element, state.key): state.excess for state in result.nearest.exceeded}


def sagging():
    document = case("min-island")
    document["load"][1] |= {"p_kw": 54, "q_kvar": 13.5}
    return document


def test_it_stays_infeasible_and_a_new_field_lists_what_is_exceeded():
    result = solved(sagging())
    assert (result.status, result.units, result.cost_per_h) == ("infeasible", {}, None)
    # By hand, from 1.05 pu: v² - 1.05 v + (0.3 * 54 + 0.1 * 13.5) / 160 = 0, to first order in the angle.
    assert exceeded(result) == {("bus far", "v_min_pu"): pytest.approx(0.95 - 0.9324, abs=0.002)}
    assert result.nearest.frequency_hz == pytest.approx(50, abs=1e-6)
    assert result.nearest.remedies == ["shed load near bus far, or raise its supply with a tap or a capacitor"]


def test_the_spare_part_of_a_margin_gives_way_before_a_voltage_band():
    result = solved(changed("four-bus-tight", stability={"decay_rate_per_s": 2}))
    (missed,) = result.nearest.exceeded
    assert (missed.check, missed.value) == ("small-signal", pytest.approx(result.best_decay_rate_per_s, abs=0.02))


def test_no_band_is_broken_by_a_hair_for_a_margin_that_is_out_of_reach():
    result = solved(case("sunny-farm", stability={"decay_rate_per_s": 5}))
    assert {state.check for state in result.nearest.exceeded} == {"small-signal", "small-signal-reduced"}


def test_a_voltage_band_gives_way_before_a_thermal_rating():
    """Only reactive power through the line can lift the yard's voltage, and the line has no room for it."""
    document = sunny_works(inverter=[following("statcom", "yard", 0.001, q_min_kvar=-60, q_max_kvar=60)])
    del document["connection"][0]["p_max_kw"]
    document["line"][0] |= {"r_ohm": 0.22, "x_ohm": 0.1}
    assert solved(document).status == "accepted"
    document["line"][0]["s_max_kva"] = 43
    assert list(exceeded(solved(document))) == [("bus yard", "v_min_pu")]


def test_a_connections_limit_gives_way_when_every_unit_is_at_its_rating():
    result = solved(sunny_works(), load_scale=2.5)
    assert exceeded(result) == {("grid", "p_max_kw"): pytest.approx(20.1, abs=0.2)}
    assert [result.nearest.units[name].p_kw for name in ("pv", "chp")] == pytest.approx([30, 40], abs=0.1)


def test_no_units_rating_gives_way():
    result = solved(case("two-inverter"), load_scale=2.8)
    assert (result.status, result.nearest) == ("infeasible", None)


def test_stability_does_not_give_way():
    document = example("four-bus-steep")
    for inverter in document["inverter"]:
        del inverter["droop_range"]
        inverter["droop"]["hz_per_kw"] = 0.2
    assert (solved(document).status, solved(document).nearest) == ("infeasible", None)
    site = site_of(example("four-bus-tight"))
    assert isinstance(verify_nearest(site.network, site.margins, unchecked(site, "opf")), Rejected)


def under_charge(document, charge, scale=1.0):
    site = site_of(document)
    network = site.network.with_loads(site.network.loads.s * scale)
    return site, *with_plan_step(network, idle_market(network, network.market), {"bess": charge}, 10 / 3600)


def test_a_genset_goes_under_its_minimum_load_to_spare_a_full_battery():
    site, network, limits = under_charge(case("min-cloud"), 0.9)
    result = Proposer(site).nearest(network, extra=limits).result
    assert (result.units["bess"].p_kw, result.units["diesel"].p_kw) == pytest.approx((0, 30), abs=0.3)
    assert list(exceeded(result)) == [("diesel", "p_min_kw")]


def test_the_gate_lets_a_battery_pass_its_limit_only_when_no_other_unit_can_help():
    site, network, limits = under_charge(case("min-island"), 0.1)
    drains = to_settings(network, default_setpoints(network)) | {"diesel.p_set_kw": 180, "bess.p_set_kw": 40}
    refusal = verify_nearest(network, (*site.margins, *limits), drains)
    assert (type(refusal), "under soc_min_pct" in refusal.result.reason) == (Rejected, True)
    site, network, limits = under_charge(case("min-island"), 0.1, 1.9)
    result = Proposer(site).nearest(network, extra=limits).result
    assert (result.units["diesel"].p_kw, list(exceeded(result))) == (
        pytest.approx(400, abs=1),
        [("bess", "soc_min_pct")],
    )


def test_the_frequency_moves_to_load_a_genset_that_is_out_of_reach():
    """At nominal frequency the genset gives 220 kW, and the empty battery would have to give the rest."""
    site, network, limits = under_charge(case("min-island"), 0.1, 1.3)
    network, held = (
        with_unreachable(network, frozenset(["diesel"]), site.emergency),
        to_settings(network, default_setpoints(network)),
    )
    held = {name: value for name, value in held.items() if name.startswith("diesel")}
    result = Proposer(site).nearest(network, lambda settings: {**settings, **held}, limits).result
    assert (result.units["bess"].p_kw < 0.5, 49.7 < result.frequency_hz < 49.8) == (True, True)


@pytest.mark.parametrize("seed", range(10))
def test_with_impossible_voltage_bands_it_is_stable_within_ratings_and_lists_every_excess(seed):
    document = random_site(seed, "reduced") | {"format": 1 + seed % 2}
    for bus, centre in zip(document["bus"], np.resize([0.93, 1.06], len(document["bus"])).tolist(), strict=True):
        bus |= {"v_min_pu": centre - 0.005, "v_max_pu": centre + 0.005}
    site = site_of(document)
    found = Proposer(site).nearest(site.network)
    assert isinstance(found, Nearest | Verified)
    result, listed = found.result, exceeded(found.result) if found.result.nearest else {}
    assert all(check.passed for check in result.checks if check.name != "voltage")
    for bus in document["bus"]:
        v = result.buses[bus["name"]].v_pu
        excess = max(bus["v_min_pu"] - v, v - bus["v_max_pu"], 0)
        assert sum(x for (name, _), x in listed.items() if name == f"bus {bus['name']}") == pytest.approx(
            excess, abs=2e-6
        )
