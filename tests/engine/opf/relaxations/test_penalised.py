import re
from dataclasses import replace

import numpy as np
import pytest

import gridkeel
from benchmarks.table1 import CASES, KINDS, inverter_site
from gridkeel.opf.method import OpfSpec
from gridkeel.opf.relaxations import RelaxationError, penalised
from gridkeel.opf.relaxations.penalised import MAX_INVERTERS, MAX_NODES, Penalised
from gridkeel.powerflow.limits import limits
from tests.engine.opf.relaxations.test_bound import matpower, rewired
from tests.sites import changed, example, random_site, site_of


def solved(site, method, **keys):
    return gridkeel.Dispatcher(site, method=method).solve(**keys)


def decay(result):
    return next(check.value for check in result.checks if check.name == "small-signal")


@pytest.mark.parametrize("name", ["case9", "case14"])
@pytest.mark.long
def test_the_three_methods_agree_where_the_margin_binds(name):
    results = [solved(inverter_site(name), method) for method in ("nlp", *KINDS)]
    assert [result.status for result in results] == ["accepted"] * 3
    costs = [result.cost_per_h for result in results]
    assert max(costs) <= 1.01 * min(costs)
    assert all(CASES[name].margin < decay(result) < 1.01 * CASES[name].margin for result in results)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("name", "cost"), [("four-bus", 2.40155), ("four-bus-tight", 2.67161)])
def test_four_bus_on_the_full_model(name, cost, kind):
    lines = []
    result = gridkeel.Dispatcher(gridkeel.load_site(name), method=kind, progress=lines.append).solve()
    assert (result.status, result.cost_per_h) == ("accepted", pytest.approx(cost, rel=1e-4))
    assert [line.partition(":")[0] for line in lines] == [f"round {k + 1}" for k in range(len(lines))]
    assert re.fullmatch(r"round \d+: cost [\d.]+, gap \S+, decay [\d.]+/s", lines[-1])


@pytest.mark.long
def test_gains_move_where_no_setpoint_would_do():
    result = solved(gridkeel.load_site("four-bus-steep"), "parabolic")
    assert (result.status, result.cost_per_h) == ("accepted", pytest.approx(2.40155, rel=1e-4))
    assert decay(result) > 3


@pytest.mark.parametrize("kind", KINDS)
def test_with_no_margin_it_is_the_optimal_power_flow(kind):
    network = matpower("case9")
    point = Penalised(kind, print).propose(network, OpfSpec.at_limits(network, ()))
    assert point.cost_per_h == pytest.approx(5296.69, rel=1e-4)  # MATPOWER's own optimum


@pytest.mark.parametrize("kind", KINDS)
def test_a_grid_connected_site(kind):
    site = site_of(random_site(2, "reduced", connected=True))
    result = solved(site, kind)
    assert (result.status, result.cost_per_h) == ("accepted", pytest.approx(solved(site, "nlp").cost_per_h, rel=1e-3))


def test_a_contingency_is_kept_by_cuts():
    events = {"contingency": [{"name": "lose dg2", "trip": ["dg2"]}], "contingencies": {"frequency_tolerance_hz": 1}}
    site = site_of(example("four-bus") | events)
    result, reference = solved(site, "sdp"), solved(site, "nlp")
    assert reference.cost_per_h > 2.41
    assert (result.status, result.cost_per_h) == ("accepted", pytest.approx(reference.cost_per_h, rel=0.01))


def test_back_offs_are_honoured():
    site = gridkeel.load_site("four-bus")
    table, spec = limits(site.network), OpfSpec.at_limits(site.network, site.margins)
    spec.limit_backoff[:] = 0.005
    point = Penalised("sdp", print).propose(site.network, spec)
    assert table.room(table.values(point)).min() == pytest.approx(0.005, abs=5e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_too_much_load_is_infeasible(kind):
    result = solved(gridkeel.load_site("four-bus"), kind, load_scale=20)
    assert result.status == "infeasible"
    assert "relaxation has no solution" in result.reason


@pytest.mark.long
def test_a_margin_out_of_reach_is_named():
    result = solved(site_of(changed("four-bus", stability={"decay_rate_per_s": 100, "model": "reduced"})), "parabolic")
    assert result.status == "infeasible"
    assert "decay_rate_per_s is 100" in result.reason


def test_running_out_of_rounds_is_a_failure(monkeypatch):
    monkeypatch.setattr(penalised, "MAX_ROUNDS", 2)
    result = solved(gridkeel.load_site("four-bus-steep"), "sdp")
    assert result.status == "failed"
    assert "After 2 rounds" in result.reason


@pytest.mark.long
def test_a_dense_mesh_with_very_short_lines_is_for_the_parabolic_method():
    site = inverter_site("case89pegase")
    with pytest.raises(RelaxationError, match="use method parabolic"):
        Penalised("sdp", pytest.fail).propose(site.network, OpfSpec.at_limits(site.network, site.margins))
    result = solved(site, "parabolic")
    assert (result.status, result.cost_per_h) == ("accepted", pytest.approx(5313.13, rel=1e-3))


def test_large_sites_are_refused_before_any_round():
    long = rewired(MAX_NODES + 1, [(k, k + 1) for k in range(MAX_NODES)])
    small = gridkeel.load_site("four-bus").network
    crowded = replace(small, units=small.units[:1] * (MAX_INVERTERS + 1))
    for network, reason in (long, f"up to {MAX_NODES} buses"), (crowded, f"up to {MAX_INVERTERS} inverters"):
        with pytest.raises(RelaxationError, match=reason):
            Penalised("sdp", pytest.fail).propose(network, OpfSpec((), np.zeros(0)))
