import numpy as np
import pytest

import gridkeel
from gridkeel.forecast.start import first_start
from gridkeel.gate.verify import Verified
from gridkeel.voltvar import verify as gate
from gridkeel.voltvar.curves import from_settings, to_settings
from gridkeel.voltvar.designer import design
from gridkeel.voltvar.flow import flow
from gridkeel.voltvar.nlp import Nlp, _Search
from gridkeel.voltvar.problem import build_problem, paper_slopes
from gridkeel.voltvar.window import window
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.plant.voltvar import VoltVarPlant
from tests.sites import changed, example, site_of


def noon(**design):
    """pv33 in its four hardest steps."""
    return changed("pv33", design={"start": "11:00", "steps": 4, **design})


def problem_of(document):
    site = site_of(document)
    cases = window(
        site.network,
        site.study,
        site.study.forecast,
        first_start(site.study.rules, site.study.forecast),
        site.study.rules.steps,
    )
    return build_problem(site.network, site.study, cases)


def solve(document, method="nlp"):
    return gridkeel.Dispatcher(site_of(document), method=method).solve()


def failed(result):
    return [check.name for check in result.checks if not check.passed]


@pytest.mark.parametrize(("name", "target"), [("pv33", 3.05), ("pv85", 3.77)])
def test_the_bundled_feeders_get_a_design_within_the_target(name, target):
    result = solve(example(name))
    assert result.status == "accepted"
    assert result.objective <= target
    assert 1.0499 < result.v_max_pu <= 1.05
    assert len(result.design.steps) == 20


@pytest.mark.parametrize(("name", "objective", "v_max"), [("pv33", 1.87, 1.071), ("pv85", 1.65, 1.070)])
def test_the_default_curves_are_rejected_with_the_reference_values(name, objective, v_max):
    result = solve(example(name), "ieee1547")
    assert (result.status, failed(result)) == ("rejected", ["voltage"])
    assert (result.objective, result.v_max_pu) == (
        pytest.approx(objective, abs=0.005),
        pytest.approx(v_max, abs=0.0005),
    )


def test_the_slopes_are_the_papers_sums_over_shared_paths():
    document = example("pv33")
    parent = {line["to"]: line for line in document["line"]}

    def path(bus):
        return {bus, *path(parent[bus]["from"])} if bus in parent else set()

    def summed(bus, key):
        return sum(parent[shared][key] for other in parent for shared in path(bus) & path(other)) / 12.66**2

    expected = [[2.1 / summed(pv["bus"], key) for pv in document["pv"][:8]] for key in ("x_ohm", "r_ohm")]
    assert paper_slopes(site_of(document).network, 0) == pytest.approx(np.array(expected))


@pytest.mark.parametrize("seed", range(3))
def test_the_surrogate_has_the_gradient_of_the_exact_problem(seed):
    random, search = np.random.default_rng(seed), _Search(problem_of(noon()))
    position, direction = 1 + 0.02 * random.standard_normal(16), random.standard_normal(16)
    models = [search.linearised(position + length * direction, 3e-3) for length in (0, 1e-6, -1e-6)]
    here, up, down = (
        m.evaluate(position + length * direction, 3e-3) for m, length in zip(models, (0, 1e-6, -1e-6), strict=True)
    )
    assert here.gradient @ direction == pytest.approx((up.objective - down.objective) / 2e-6, rel=1e-3)
    slopes = models[0].room_slope @ here.outputs @ direction
    assert slopes == pytest.approx((models[1].room - models[2].room) / 2e-6, rel=1e-3, abs=1e-3)


def test_more_pv_breaks_a_nominal_design_but_not_one_made_for_that_error():
    morning = {"start": "09:00"}
    nominal, robust = problem_of(noon(**morning)), problem_of(noon(**morning, forecast_error={"pv": 0.05, "load": 0}))
    refused = gate.verify(robust, design(nominal, Nlp()).settings).result
    assert (failed(refused), "with more PV" in refused.reason) == (["voltage"], True)
    assert design(robust, Nlp()).result.v_max_pu <= 1.05


def test_a_meshed_feeder_curtails_less():
    document = noon()
    radial = solve(document)
    document["line"] += [{"name": "tie", "from": "18", "to": "33", "r_ohm": 0.5, "x_ohm": 0.5}]
    document["line"] += [{"name": "tie2", "from": "12", "to": "22", "r_ohm": 2, "x_ohm": 2}]
    meshed = solve(document)
    assert meshed.status == "accepted"
    assert meshed.design.curtailed_kwh < radial.design.curtailed_kwh


def test_a_line_rating_is_kept():
    document = noon()
    document["line"][0]["i_max_a"] = 200
    check = next(check for check in solve(document).checks if check.name == "line-flow")
    assert (check.passed, check.value) == (True, pytest.approx(200, abs=0.2))


def test_given_slopes_and_ieee_ranges_are_kept():
    document = noon(ranges="ieee1547")
    assert solve(document).status == "infeasible"  # volt-watt may not begin under 1.05
    for bus in document["bus"]:
        bus["v_max_pu"] = 1.06
    document["pv"][0] |= {"kvar_per_pu": 3388, "ranges": {"volt_var_centre_pu": [1.0, 1.01]}}
    result = solve(document)
    assert result.status == "accepted"
    for unit in list(result.units.values())[:8]:
        (v1, v2, *_), (start, end) = (np.array(curve)[:, 0] for curve in (unit.curves.volt_var, unit.curves.volt_watt))
        assert (
            0.95 - 1e-9 <= v2 <= 1.05,
            0.02 - 1e-9 <= v2 - v1 <= 0.18,
            1.05 <= start <= 1.09,
            end <= 1.1 + 1e-9,
        ) == (True,) * 4
    (v1, _), (v2, _), *_ = result.units["pv10"].curves.volt_var
    assert (v2 - v1, v2) == pytest.approx((0.1, 1.0))


@pytest.mark.parametrize(("response_s", "hunts"), [(0.1, True), (5, False)])
def test_the_gate_refuses_curves_that_hunt_in_the_plant(response_s, hunts):
    document = noon(start="07:00")
    for pv in document["pv"][:8]:
        pv |= {"volt_var_response_s": response_s, "kvar_per_pu": 8000}
    problem = problem_of(document)
    settings = to_settings(problem.network, problem.curves_at(np.array([[1.0], [1.1]])))
    assert failed(gate.verify(problem, settings).result) == ["convergence"] * hunts

    clock = [problem.window.times[-1]]
    feeder, voltages = VoltVarPlant(problem.network, problem.study, Conditions(), lambda: clock[0]), []
    feeder.command(settings)
    for _ in range(120):
        clock[0] += problem.window.step / 900
        feeder.step()
        voltages.append(feeder.point.vm.max())
    assert (np.ptp(voltages[-10:]) > 0.01) == hunts


def test_a_design_survives_coarse_registers():
    def as_stored(settings):
        return {name: round(value, 3) for name, value in settings.items()}

    verdict = design(problem_of(noon()), Nlp(), as_stored)
    assert isinstance(verdict, Verified)
    assert verdict.settings == as_stored(verdict.settings)


@pytest.mark.parametrize(
    ("change", "check"),
    [
        ({"pv10.vv_q4_pu": 0.4}, "settings"),
        ({"pv10.vw_v1_pu": float("nan")}, "settings"),
        ({"pv10.vv_v1_pu": 0.1}, "curve-range"),
    ],
)
def test_bad_curves_fail_the_right_check(change, check):
    problem = problem_of(noon())
    assert check in failed(gate.verify(problem, {**design(problem, Nlp()).settings, **change}).result)


def test_without_a_forecast_the_design_holds_for_any_load_and_sun():
    document = noon()
    del document["forecast"]
    problem = problem_of(document)
    verdict = design(problem, Nlp())
    assert verdict.result.design.steps_without_forecast == 4
    curves, network = from_settings(problem.network, verdict.settings), problem.network
    for case in problem_of(changed("pv33", design={"steps": 48})).window.cases:
        assert flow(network).settle(network, case, curves).vm.max() <= 1.05


def test_a_window_across_a_change_of_clocks_has_equal_steps():
    times = problem_of(noon(timezone="Europe/Zurich", start="2027-03-28 01:30", step_min=30)).window.times
    assert [f"{time:%H:%M}" for time in times] == ["01:30", "03:00", "03:30", "04:00"]


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"timezone": "Zurich"}, "time zone's name"),
        ({"times": ["25:00"]}, 'must be a local time, as "12:00"'),
        ({"steps": 0}, "at least 1"),
    ],
)
def test_faults_in_the_design_table_are_named(design, message):
    with pytest.raises(gridkeel.SiteError, match=message):
        site_of(noon(**design))
