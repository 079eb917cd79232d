import numpy as np
import pytest
from scipy.optimize import brentq

import gridkeel
from benchmarks.microgrids import microgrid
from gridkeel.dynamics import lyapunov
from gridkeel.gate.verify import Verified, verify
from gridkeel.opf.proposer import Proposer
from tests.sites import changed, example, following, random_site, site_of


def solve(document, **keys):
    return gridkeel.Dispatcher(site_of(document)).solve(**keys)


def gains(result):
    return np.array([(unit.droop.hz_per_kw, unit.droop.v_per_kvar) for unit in result.units.values()])


@pytest.mark.parametrize("name", ["four-bus", "four-bus-tight", "four-bus-steep"])
def test_a_warm_solve_agrees_with_a_cold_one(name):
    site = gridkeel.load_site(name)
    dispatcher = gridkeel.Dispatcher(site)
    for scale in [1, 1.01, *np.random.default_rng(0).uniform(0.3, 1.8, 8), 0, 1]:
        warm, cold = dispatcher.solve(load_scale=scale), gridkeel.Dispatcher(site).solve(load_scale=scale)
        assert warm.status == cold.status == "accepted"
        assert warm.cost_per_h == pytest.approx(cold.cost_per_h, rel=2e-5, abs=1e-6)


def test_sites_that_differ_in_one_number_share_no_model():
    document = example("four-bus")
    before = solve(document).cost_per_h
    document["line"][1]["r_ohm"] = 0.7
    assert abs(solve(document).cost_per_h - before) > 1e-4


def test_gains_stay_put_when_the_margin_does_not_need_them():
    document = example("four-bus")
    for inverter in document["inverter"]:
        inverter["droop_range"] = {"hz_per_kw": [0.005, 0.016552], "v_per_kvar": [0.1, 1.5]}
    assert gains(solve(document)) == pytest.approx(np.array([[0.016552, 0.23]] * 4), rel=1e-9)


def test_gains_move_less_than_the_best_uniform_change():
    site, cheapest = gridkeel.load_site("four-bus-steep"), gridkeel.load_site("four-bus")
    settings = Proposer(cheapest).propose(cheapest.network)

    def spare(gain):
        uniform = {**settings, **{f"dg{k}.hz_per_kw": gain for k in (1, 2, 3, 4)}}
        return verify(site.network, site.margins, uniform).result.checks[0].value - 3

    uniform = 4 * (brentq(spare, 0.01, 0.05) / 0.05 - 1) ** 2
    assert ((gains(gridkeel.Dispatcher(site).solve()) / [0.05, 0.23] - 1) ** 2).sum() < uniform


@pytest.mark.parametrize("seed", range(24))
def test_random_sites_get_a_dispatch_that_balances_and_keeps_its_limits(seed):
    document = random_site(seed, ("reduced", "network", "full")[seed % 3])
    for bus in document["bus"]:
        bus |= {"v_min_pu": 0.95, "v_max_pu": 1.05}
    result = solve(document)
    if result.status == "infeasible":
        # The diagnosis is right if giving way by just what it names is enough.
        elements = {f"bus {bus['name']}": bus for bus in document["bus"]} | {u["name"]: u for u in document["inverter"]}
        for limit in result.violations:
            elements[limit.element][limit.key] = limit.value + 0.02 * (limit.value - limit.limit)
        result = solve(document)
    assert result.status == "accepted", result.reason
    drawn = sum(
        load["p_kw"] * (result.buses[load["bus"]].v_pu ** 2 if load["model"] == "impedance" else 1)
        for load in document["load"]
    )
    assert sum(unit.p_kw for unit in result.units.values()) == pytest.approx(drawn + result.losses_kw, abs=1e-5)
    assert all(bus["v_min_pu"] <= result.buses[bus["name"]].v_pu <= bus["v_max_pu"] for bus in document["bus"])
    assert all(0 <= result.units[unit["name"]].p_kw <= unit["p_max_kw"] for unit in document["inverter"])


@pytest.mark.parametrize(
    ("price", "pv_kw", "cost"), [(0.3, 0, 10 * 0.2), (0.1, 10, 10 * 0.1), (0.01, 30, 0.3 - 20 * 0.05)]
)
def test_import_and_export_have_their_own_prices(price, pv_kw, cost):
    result = solve(
        {
            "format": 1,
            "name": "shop",
            "grid": {"frequency_hz": 50},
            "bus": [{"name": "main", "kv": 0.4}],
            "load": [{"name": "lights", "bus": "main", "p_kw": 10}],
            "inverter": [following("pv", "main", 30, price)],
            "connection": [{"name": "grid", "bus": "main", "import_per_kwh": 0.2, "export_per_kwh": 0.05}],
        }
    )
    assert (result.units["pv"].p_kw, result.units["grid"].p_kw) == pytest.approx((pv_kw, 10 - pv_kw), abs=1e-3)
    assert result.cost_per_h == pytest.approx(cost, abs=1e-4)
    assert result.units["grid"].setpoint is None


def test_an_unreachable_margin_gives_the_best_one_and_that_one_is_reachable():
    result = solve(changed("four-bus", stability={"decay_rate_per_s": 20}))
    assert (result.status, result.units, result.cost_per_h) == ("infeasible", {}, None)
    assert "v_min_pu" in {limit.key for limit in result.blocking}
    best = result.best_decay_rate_per_s
    assert f"{best:.4g}" in result.reason
    assert best > 6.9  # the cheapest dispatch has 6.84
    assert solve(changed("four-bus", stability={"decay_rate_per_s": best - 0.002})).status == "accepted"


def test_a_shortage_is_named_with_its_size():
    document = example("four-bus-tight")
    for inverter in document["inverter"]:
        inverter["p_max_kw"] = 20
    result = solve(document)
    assert result.status == "infeasible"
    assert {limit.key for limit in result.violations} == {"p_max_kw"}
    assert sum(limit.excess for limit in result.violations) == pytest.approx(4 * 23.04 - 80, abs=0.01)
    assert "kW over p_max_kw" in result.reason
    assert result.best_decay_rate_per_s is not None


def test_a_voltage_that_cannot_be_held_is_named_with_what_blocks_it():
    document = example("four-bus-tight")
    document["bus"].append({"name": "far", "kv": 0.48})
    document["line"].append({"name": "long", "from": "b4", "to": "far", "r_ohm": 1.5, "l_mh": 1})
    document["load"].append({"name": "pump", "bus": "far", "p_kw": 20})
    result = solve(document)
    assert result.status == "infeasible"
    assert {(limit.element, limit.key) for limit in result.violations + result.blocking} >= {
        ("bus far", "v_min_pu"),
        ("bus b4", "v_max_pu"),
    }


def test_a_load_past_voltage_collapse_is_infeasible_and_has_no_power_flow():
    document = random_site(1, "network", connected=True) | {"inverter": []}
    for load in document["load"]:
        load["model"] = "power"
    assert solve(document, load_scale=500).status == "infeasible"
    with pytest.raises(gridkeel.GridkeelError, match="no steady state"):
        gridkeel.power_flow(site_of(document), load_scale=500)


def test_an_infeasible_solve_does_not_spoil_the_next():
    dispatcher = gridkeel.Dispatcher(gridkeel.load_site("four-bus-tight"))
    results = [dispatcher.solve(load_scale=scale) for scale in (1, 6, 1)]
    assert [result.status for result in results] == ["accepted", "infeasible", "accepted"]
    assert results[2].cost_per_h == pytest.approx(results[0].cost_per_h)


@pytest.mark.parametrize("name", ["four-bus", "four-bus-tight", "four-bus-steep"])
def test_proposals_survive_coarse_registers(name):
    steps = {"p_set_kw": 0.1, "q_set_kvar": 0.1, "v_set_pu": 1e-3, "hz_per_kw": 1e-4, "v_per_kvar": 1e-3}

    def as_stored(settings):
        return {key: round(value / steps[key[4:]]) * steps[key[4:]] for key, value in settings.items()}

    site, naive_failures = gridkeel.load_site(name), 0
    proposer = Proposer(site)
    for scale in np.random.default_rng(1).uniform(0.8, 1.2, 12):
        network = site.network.with_loads(site.network.loads.s * scale)
        exact = Proposer(site).propose(network)
        verdict = verify(network, site.margins, proposer.propose(network, as_stored))
        assert isinstance(verdict, Verified), verdict.result.reason
        assert verdict.result.cost_per_h < 1.01 * verify(network, site.margins, exact).result.cost_per_h
        naive_failures += not isinstance(verify(network, site.margins, as_stored(exact)), Verified)
    assert naive_failures > 0


@pytest.mark.parametrize("scale", [-1, float("nan"), float("inf")])
def test_a_senseless_load_scale_is_refused(scale):
    with pytest.raises(gridkeel.GridkeelError, match="load scale"):
        solve(example("four-bus"), load_scale=scale)


def one_bus(load, **inverter):
    document = example("four-bus") | {"line": []}
    document["bus"], document["inverter"] = document["bus"][:1], [document["inverter"][0] | inverter]
    return document | {"load": [{"name": "heater", "bus": "b1", **load}] if load else []}


@pytest.mark.parametrize(
    ("load", "limits"), [({"p_kw": 40}, {"q_min_kvar": 0}), ({"p_kw": 100, "q_kvar": 5}, {}), (None, {})]
)
def test_a_site_whose_only_dispatch_lies_on_a_limit(load, limits):
    result = solve(one_bus(load, **limits))
    assert result.status == "accepted"
    assert result.units["dg1"].p_kw == pytest.approx(load["p_kw"] if load else 0, abs=1e-4)


def test_many_steep_units_are_softened_at_no_cost():
    steep, gentle = solve(microgrid(8, "full", 3, 0.05, adjustable=True)), solve(microgrid(8, "full", 3, 0.01))
    assert steep.status == gentle.status == "accepted"
    assert steep.cost_per_h == pytest.approx(gentle.cost_per_h, rel=1e-4)
    assert gains(steep)[:, 0].min() > 0.01


def test_a_margin_too_tight_to_certify_is_widened(monkeypatch):
    check = lyapunov.check
    monkeypatch.setattr(lyapunov, "check", lambda a, m, rate: check(a, m, rate) if np.abs(m).max() < 2e3 else None)
    result = solve(example("four-bus-tight"))
    assert result.status == "accepted"
    assert result.checks[0].value > 0.5005


def test_registers_that_are_too_coarse_are_named_as_the_cause():
    site = gridkeel.load_site("four-bus")
    result = Proposer(site).propose(site.network, lambda settings: {k: round(v, 3) for k, v in settings.items()})
    assert result.status == "rejected"
    assert "registers are too coarse" in result.reason
