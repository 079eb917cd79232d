"""The paper's convex formulations, judged by the gate and by the exact power flow."""

import re
from dataclasses import replace

import numpy as np
import pytest

import gridkeel
from gridkeel.errors import GridkeelError
from gridkeel.forecast.start import first_start
from gridkeel.gate.verify import Verified
from gridkeel.voltvar import designer
from gridkeel.voltvar.convex import iterated, method, mixed
from gridkeel.voltvar.convex.conditions import conditions
from gridkeel.voltvar.convex.feeder import Feeder
from gridkeel.voltvar.convex.model import Model
from gridkeel.voltvar.curves import from_settings, ieee1547
from gridkeel.voltvar.problem import build_problem
from gridkeel.voltvar.window import window
from tests.sites import changed, site_of


def noon(steps=2, **design):
    return changed("pv33", design={"start": "10:00", "steps": steps, "step_min": 120, **design})


def posed(document, fixed=None, alter=lambda network: network):
    site = site_of(document)
    network, study = alter(site.network), site.study
    cases = window(network, study, study.forecast, first_start(study.rules, study.forecast), study.rules.steps)
    return build_problem(network, study, cases, fixed and {name: ieee1547(network)[:, 0] for name in fixed})


def solved(document, name):
    lines = []
    return gridkeel.Dispatcher(site_of(document), method=name, progress=lines.append).solve(), lines


def figures(lines, pattern):
    return [float(found[1]) for line in lines if (found := re.search(pattern, line))]


@pytest.mark.parametrize("name", ["pv33", "pv85"])
def test_the_gate_rejects_the_plain_relaxation_for_over_voltage(name):
    result, lines = solved(changed(name), "r-opf")
    assert (result.status, result.violations[0].key) == ("rejected", "v_max_pu")
    assert result.v_max_pu > 1.06
    assert not any("missing its limits" in line for line in lines)  # the relaxation itself saw nothing wrong


def test_mar_opf_passes_and_keeps_its_best_round():
    result, lines = solved(changed("pv33"), "mar-opf")
    assert result.status == "accepted"
    assert 1.04 < result.v_max_pu < 1.05
    assert [line.split()[1] for line in lines[:4]] == ["(8.a)", "(8.b)", "(8.c)", "(8.d)"]
    assert all(line.startswith(f"round {k}") for k, line in enumerate(lines[4:], 1))
    assert result.objective == pytest.approx(min(figures(lines, r"verified at ([\d.]+)")), abs=1e-4)


def test_conditions_fail_with_the_papers_slopes_and_hold_with_gentle_ones_in_weak_sun():
    steep = conditions(Feeder(posed(noon()), "mar-opf"))
    assert (steep[0].value, steep[0].holds) == (pytest.approx(3.10, abs=0.005), False)
    document = noon(1, start="07:00")
    for pv in document["pv"][:8]:
        pv |= {"p_kw": 100, "s_kva": 110, "kw_per_pu": 300, "kvar_per_pu": 200}
    assert all(condition.holds for condition in conditions(Feeder(posed(document), "mar-opf")))


def with_every_element(network):
    """Taps at either end of a line, charging, a capacitor and impedance loads."""
    lines, nodes, count = network.branches, network.nodes, len(network.branches.z)
    turned, ratio = np.arange(count) % 3 == 2, np.ones(count, dtype=complex)
    ratio[[1, 5]] = 1.01, 0.995
    lines = replace(
        lines,
        start=np.where(turned, lines.end, lines.start),
        end=np.where(turned, lines.start, lines.end),
        ratio=ratio,
        shunt_start=np.full(count, 2e-3j),
        shunt_end=np.full(count, 1e-3j),
    )
    loads = replace(network.loads, impedance=network.loads.s.real > 0.1)
    return replace(network, branches=lines, loads=loads, nodes=replace(nodes, shunt=0.1j * (np.arange(33) == 29)))


def test_the_model_has_the_exact_voltages_where_its_cones_are_tight():
    problem = posed(noon(start="06:30", step_min=60), alter=with_every_element)
    feeder = Feeder(problem, "mar-opf")
    model = Model(feeder, iterated._first_choices(feeder), 0, augmented=True)
    model.problem.solve(solver="CLARABEL")
    exact = feeder.voltages(feeder.curves(model.position.value))
    # What is left is the curves' being linear in the squared voltage, which makes the model's q a little low.
    assert np.sqrt(model.v.value) == pytest.approx(exact, abs=1.5e-3)
    assert (model.v_hat.value >= model.v.value - 1e-7).all()


def test_the_design_does_not_depend_on_the_power_base():
    objectives = [
        solved(noon() | {"grid": {"frequency_hz": 50, "base_kva": kva}}, "mar-opf")[0].objective for kva in (100, 1e5)
    ]
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-2)


def test_forecast_errors_constrain_and_do_not_count():
    (nominal, _), (robust, lines) = (solved(noon(forecast_error={"load": e, "pv": e}), "mar-opf") for e in (0, 0.05))
    assert robust.status == "accepted"
    assert nominal.objective < robust.objective
    assert figures(lines, r"([\d.]+) in the model")[-1] == pytest.approx(robust.objective, rel=0.2)


def test_a_binding_current_limit_is_kept_and_the_w_sets_loosen_it(monkeypatch):
    document = noon(1, start="12:00")
    document["line"][0]["i_max_a"] = 130
    refined, lines = solved(document, "mar-opf")
    monkeypatch.setattr(Model, "w_sets", lambda _: np.zeros((2, 32, 1), dtype=bool))
    plain, _ = solved(document, "mar-opf")
    assert (refined.status, plain.status) == ("accepted", "accepted")
    assert any("in the W-sets" in line for line in lines)
    assert refined.objective < plain.objective
    assert 115 < next(check.value for check in refined.checks if check.name == "line-flow") <= 130


def test_an_export_limit_is_kept():
    document = noon(1, start="12:00")
    document["connection"][0]["p_min_kw"] = -2500
    result, _ = solved(document, "mar-opf")
    assert result.status == "accepted"
    assert -2500 <= result.units["grid"].p_kw < -2200


def test_held_units_keep_their_curves():
    problem = posed(noon(), fixed=["pv14", "pv30"])
    verdict = designer.design(problem, method("mar-opf", print))
    assert isinstance(verdict, Verified)
    curves = from_settings(problem.network, verdict.settings)
    assert curves[:, problem.fixed] == pytest.approx(problem.shape[:, problem.fixed])


def test_curves_that_may_not_curtail_are_infeasible():
    document = noon()
    for pv in document["pv"][:8]:
        pv["ranges"] = {"volt_watt_start_pu": [1.14, 1.15], "volt_var_centre_pu": [1.1, 1.2]}
    result, _ = solved(document, "mar-opf")
    assert result.status == "infeasible"
    assert "Method nlp is less conservative" in result.reason


@pytest.mark.parametrize("name", ["mar-opf", "mar-opf-mip", "r-opf"])
@pytest.mark.parametrize("ends", [("18", "33"), ("3", "2")])
def test_a_loop_is_refused_with_the_way_out(name, ends):
    document = noon()
    document["line"].append({"name": "tie", "from": ends[0], "to": ends[1], "r_ohm": 0.5, "x_ohm": 0.5})
    with pytest.raises(GridkeelError, match=f'method {name} needs a radial network, and line ".+" closes.*method nlp'):
        solved(document, name)


def test_scip_is_no_worse_than_its_start_and_passes_the_gate():
    lines = []
    verdict = designer.design(posed(noon(1, start="12:00")), mixed.MixedInteger(lines.append, time_limit_s=2))
    assert isinstance(verdict, Verified)
    assert lines[-2].endswith("from the iterated SOCP")
    (incumbent,), (bound,) = figures(lines, r"incumbent ([\d.]+)"), figures(lines, r"lower bound ([\d.]+)")
    assert bound <= incumbent <= 1.001 * figures(lines, r"([\d.]+) in the model")[-1]


def test_no_incumbent_is_said_plainly(monkeypatch):
    monkeypatch.setattr(mixed, "STARTS", 0)
    result = mixed.MixedInteger(print, time_limit_s=0).propose(posed(noon(1)), 0)
    assert result.status == "failed"
    assert "limit of 0 s with no incumbent" in result.reason


@pytest.mark.parametrize(
    ("code", "grace_s", "said"), [("import os; os._exit(134)", 30, "aborted"), ("while True: pass", 0.2, "overran")]
)
def test_a_solver_that_dies_or_hangs_leaves_the_caller_standing(monkeypatch, tmp_path, code, grace_s, said):
    (tmp_path / "worker.py").write_text(code)
    monkeypatch.setattr(mixed, "WORKER", tmp_path / "worker.py")
    monkeypatch.setattr(mixed, "GRACE_S", grace_s)
    result = mixed.MixedInteger(print, time_limit_s=0).propose(posed(noon(1)), 0)
    assert result.status == "failed"
    assert result.reason.startswith(f"SCIP {said}")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(mixed, "find_spec", lambda _: None)
    with pytest.raises(GridkeelError, match=r"gridkeel\[scip\]"):
        method("mar-opf-mip", print)
