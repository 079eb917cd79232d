"""Dispatch with synchronous machines: published values, certificates, limits, and what a site file must say."""

import re
import tomllib

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import gridkeel
from gridkeel.dynamics.linear import linearise
from gridkeel.dynamics.simulation import Simulation
from gridkeel.network.topology import Outage
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import P, V, default_setpoints, from_settings
from tests.engine.dynamics.test_dynamics import at_rest, vector_field
from tests.machine_sites import nine_bus, sauer_and_pai, thirty_nine_bus
from tests.sites import changed, example, following, site_of
from tests.test_docs import ROOT, blocks

MANUAL = ROOT / "docs/machines.md"
GOVERNOR = {"droop_pct": 5, "valve_s": 0.3, "lead_s": 1, "lag_s": 4}


def solved(document, method="nlp"):
    return gridkeel.Dispatcher(site_of(document), method=method).solve()


def accepted(document):
    result = solved(document)
    assert result.status == "accepted", result.reason
    return result


def check_of(result, name):
    return next(check for check in result.checks if check.name == name)


def setpoints_of(network, result):
    """From what the result tells the units."""
    keys = {"p_set_kw": "p_kw", "q_set_kvar": "q_kvar", "v_set_pu": "v_pu"}
    told = {name: unit.setpoint for name, unit in result.units.items()}
    return from_settings(network, {f"{n}.{k}": getattr(s, key) for n, s in told.items() for k, key in keys.items()})


def point_of(document, result):
    network = site_of(document).network
    return settle(network, setpoints_of(network, result))


def modes_at(point):
    return np.linalg.eigvals(linearise(point, "reduced").matrix)


def gap(some, others):
    distances = np.abs(some[:, None] - others)
    return distances[linear_sum_assignment(distances)].max()


def manuals_site():
    return tomllib.loads(blocks(MANUAL, "toml")[0])


def test_the_books_eigenvalues_without_its_two_zeros(shared):
    listed = [complex(*pair) for pair in sauer_and_pai(shared)["book_eigenvalues_re_im"] if any(pair)]
    book = np.array(listed + [value.conjugate() for value in listed if value.imag])
    ours = modes_at(at_rest(nine_bus(shared)))
    assert len(ours) == len(book) == 3 * 7 - 2
    assert gap(ours, book) < 0.01


@pytest.mark.parametrize("inverters", [0, 1])
@pytest.mark.parametrize(("held_by", "order"), [("nothing", 19), ("damping", 20), ("governors", 26), ("grid", 14)])
def test_no_zero_mode_is_left_and_no_other_is_lost(shared, held_by, order, inverters):
    document = nine_bus(shared) | {"inverter": [following("pv", "5", 4e4, setpoint={"p_kw": 3e4})] * inverters}
    for generator in document["generator"]:
        generator["rotor"]["damping_pu"] = 2 if held_by == "damping" else 0
        generator |= {"governor": GOVERNOR} if held_by == "governors" else {}
    if held_by == "grid":
        document["generator"][0] = {"name": "gen1", "control": "connection"}
    point = at_rest(document)
    ours = modes_at(point)
    assert len(ours) == order + 5 * inverters
    assert np.abs(ours).min() > 0.05
    # The simulated model keeps the common speed, which is a zero mode if nothing holds the frequency.
    states, rates = vector_field(point, "reduced")
    slopes = np.array([rates(states + step) - rates(states - step) for step in 1e-6 * np.eye(len(states))]) / 2e-6
    assert gap(np.linalg.eigvals(slopes), np.append(ours, [0] * (held_by == "nothing"))) < 1e-4


def test_wscc9_goes_from_unstable_to_its_margin():
    cheapest, result = solved(example("wscc9"), "opf"), accepted(example("wscc9"))
    assert cheapest.status == "rejected"
    assert check_of(cheapest, "small-signal").value == pytest.approx(-0.229, abs=1e-3)
    assert cheapest.cost_per_h == pytest.approx(17005.28, rel=1e-5)
    assert 0.05 <= -modes_at(point_of(example("wscc9"), result)).real.max() < 0.051
    assert result.cost_per_h == pytest.approx(17191.86, rel=0.002)
    assert [unit.p_kw / 1e3 for unit in result.units.values()] == pytest.approx([229.16, 229.25, 186.39], abs=0.2)


@pytest.mark.parametrize(("method", "grows"), [("opf", True), ("nlp", False)])
def test_a_small_swing_of_wscc9_grows_or_dies_as_the_gate_says(method, grows):
    network = gridkeel.load_site("wscc9").network
    simulation = Simulation(network, setpoints_of(network, solved(example("wscc9"), method)), "reduced")
    simulation.setpoints[V, 1] += 1e-4
    simulation.step(0.2)
    simulation.setpoints[V, 1] -= 1e-4
    swing = np.array([simulation.step(0.05).unit_power[1].real for _ in range(300)])
    assert (np.ptp(swing[250:]) > np.ptp(swing[100:150])) == grows


@pytest.mark.parametrize(
    ("system", "decay", "cheapest_cost", "rate", "cost"),
    [(nine_bus, 0.286, 5296.69, 0.35, 5342.15), (thirty_nine_bus, 0.131, 41864.18, 0.15, 41873.85)],
)
def test_reference_dispatches(shared, system, decay, cheapest_cost, rate, cost):
    cheapest, result = solved(system(shared, rate), "opf"), accepted(system(shared, rate))
    assert cheapest.status == "rejected"
    assert check_of(cheapest, "small-signal").value == pytest.approx(decay, abs=1e-3)
    assert cheapest.cost_per_h == pytest.approx(cheapest_cost, abs=0.02)
    assert rate <= check_of(result, "small-signal").value < rate + 1e-3
    assert result.cost_per_h == pytest.approx(cost, abs=0.2)


def test_a_margin_out_of_reach_is_reported(shared):
    result = solved(thirty_nine_bus(shared, 0.2))
    assert result.status == "infeasible"
    assert "decay_rate_per_s" in result.reason


def test_the_z_certificate_holds_for_the_plants_own_jacobian():
    result = accepted(example("wscc9"))
    certificate = check_of(result, "small-signal").certificate
    n, z, j = certificate.order, certificate.lyapunov_matrix, certificate.state_matrix
    assert (n, certificate.algebraic_order, len(j)) == (19, 2 * 9, 19 + 2 * 9)
    ez = np.diag(np.arange(len(j)) < n) @ z
    assert np.array_equal(ez, ez.T)
    assert np.linalg.eigvalsh(z[:n, :n])[0] > 0
    largest = np.linalg.eigvalsh(j.T @ z + z.T @ j + 2 * 0.05 * ez)[-1]
    assert largest < 0
    assert largest == pytest.approx(certificate.inequality_max_eigenvalue, rel=1e-3)
    eliminated = j[:n, :n] - j[:n, n:] @ np.linalg.solve(j[n:, n:], j[n:, :n])
    assert gap(np.linalg.eigvals(eliminated), modes_at(point_of(example("wscc9"), result))) < 1e-6


def test_a_damping_ratio_is_met_or_refused(shared):
    document = nine_bus(shared)
    document["stability"]["damping_ratio_min"] = 0.038
    cheapest, result = solved(document, "opf"), accepted(document)
    assert "damping_ratio_min is 0.038" in cheapest.reason
    modes, check = modes_at(point_of(document, result)), check_of(result, "damping-ratio")
    assert check.value == pytest.approx((-modes.real / np.abs(modes)).min())
    assert 0.038 <= check.value < 0.0381
    m, turned = check.certificate.lyapunov_matrix, check.certificate.state_matrix
    assert np.linalg.eigvalsh(m)[0] > 0 > np.linalg.eigvalsh(turned.T @ m + m @ turned)[-1]
    turn = np.exp(1j * np.arcsin(0.038))
    assert gap(np.linalg.eigvals(turned), np.append(modes * turn, modes / turn)) < 1e-6
    document["stability"]["damping_ratio_min"] = 0.3
    refused = solved(document)
    assert refused.status == "infeasible"
    assert "damping_ratio_min" in refused.reason


def test_the_excitation_limit_binds(shared):
    document = nine_bus(shared)
    document["generator"][1]["exciter"]["vr_max_pu"] = 1.6
    result = accepted(document)
    assert result.cost_per_h > accepted(nine_bus(shared)).cost_per_h + 0.1
    unit, v = result.units["gen2"], result.buses["2"].v_pu
    current = complex(unit.p_kw, -unit.q_kvar) / 1e5 / v
    behind = v + 0.8645j * current
    field = abs(behind) - (0.8958 - 0.8645) * (current * abs(behind) / behind).imag
    assert field * (1 + 0.0039 * np.exp(1.555 * field)) == pytest.approx(1.6, abs=1e-3)
    assert check_of(result, "excitation").element == "gen2"


def test_the_manuals_examples():
    exec(blocks(MANUAL, "python")[0], {})
    result = accepted(manuals_site())
    assert result.units["pv"].p_kw == pytest.approx(100, abs=0.1)
    assert check_of(result, "damping-ratio").value >= 0.05


def test_regulator_and_valve_stop_at_their_limits_in_simulation():
    document = manuals_site()
    document["connection"] = [{"name": "grid", "bus": "town", "import_per_kwh": 0.1}]
    document["machine"][0]["exciter"]["vr_max_pu"] = 3.0
    network = site_of(document).network
    simulation = Simulation(network, default_setpoints(network), "reduced")
    simulation.setpoints[[P, V], 0] += 9, 0.5
    sample = simulation.step(20)
    s, v = sample.unit_power[0] * network.base_kva / 500, sample.vm[0]
    behind = v + complex(0.015, 1.2) * s.conjugate() / v
    assert s.real == pytest.approx(0.9, abs=1e-4)
    assert abs(behind) - (2.2 - 1.2) * (s.conjugate() / v * abs(behind) / behind).imag == pytest.approx(3, abs=1e-3)


def test_a_contingency_moves_the_dispatch_and_the_plant_rides_through_it(shared):
    document = nine_bus(shared)
    for generator in document["generator"]:
        generator["governor"] = GOVERNOR
    free = accepted(document)
    document["contingency"] = [{"name": "gen3 trips", "trip": ["gen3"]}]
    document["contingencies"] = {"frequency_tolerance_hz": 1.0}
    assert 'after "gen3 trips"' in solved(document, "opf").reason
    result, network = accepted(document), site_of(document).network
    assert result.units["gen3"].p_kw < free.units["gen3"].p_kw - 1e4
    simulation = Simulation(network, setpoints_of(network, result), "reduced")
    simulation.switch(Outage(units=frozenset(["gen3"])))
    assert 60 * simulation.step(120).unit_w[:2] == pytest.approx(59, abs=2e-3)


def test_contingencies_need_something_to_hold_the_frequency(shared):
    with pytest.raises(gridkeel.SiteError, match="nothing holds the frequency after a contingency"):
        site_of(nine_bus(shared) | {"contingency": [{"name": "gen3 trips", "trip": ["gen3"]}]})


def test_an_island_that_is_left_without_frequency_control_is_refused():
    document = manuals_site() | {"stability": {}, "contingency": [{"name": "islanding", "trip": ["grid"]}]}
    document["connection"] = [{"name": "grid", "bus": "town", "import_per_kwh": 0.1}]
    accepted(document)
    del document["machine"][0]["governor"], document["machine"][0]["rotor"]["damping_pu"]
    assert 'after "islanding", the power flow finds no steady state' in solved(document).reason


INCOMPLETE = {
    "rotor.inertia_s is missing": lambda m: m["rotor"].pop("inertia_s"),
    "rotor.xd1_pu is missing": lambda m: m.pop("rotor"),
    "rotor.base_kva is missing": lambda m: m["rotor"].pop("base_kva"),
    "give all of xd_pu, xq_pu, td1_s, or none": lambda m: m["rotor"].pop("xq_pu"),
    "give all of xq1_pu, tq1_s, or none": lambda m: m["rotor"].pop("tq1_s"),
    "an exciter needs the two-axis model": lambda m: m.update(rotor={"base_kva": 1e5, "inertia_s": 5, "xd1_pu": 0.2}),
    "xd1_pu (2) is above xd_pu": lambda m: m["rotor"].update(xd1_pu=2),
    "exciter.ka is missing": lambda m: m.update(exciter={}),
    "vr_min_pu (2) is above vr_max_pu (1)": lambda m: m["exciter"].update(vr_min_pu=2, vr_max_pu=1),
    'did you mean "te_s"': lambda m: m["exciter"].update(te=0.3),
    "governor.valve_s is missing": lambda m: m.update(governor={"droop_pct": 5}),
    "lead_s needs a lag_s": lambda m: m.update(governor=GOVERNOR | {"lag_s": 0}),
    "none of it within p_min_kw and p_max_kw": lambda m: m.update(governor=GOVERNOR | {"valve_max_pu": 0.05}),
    "a machine has no pll_hz": lambda m: m.update(pll_hz=10),
}


@pytest.mark.parametrize("message", INCOMPLETE)
def test_a_machine_that_is_not_fully_described(message):
    document = example("wscc9")
    INCOMPLETE[message](document["machine"][1])
    with pytest.raises(gridkeel.SiteError, match=f'machine "gen2".*{re.escape(message)}'):
        site_of(document)


def test_line_dynamics_need_something_to_hold_the_frequency():
    with pytest.raises(gridkeel.SiteError, match="nothing holds the frequency: give a machine a governor"):
        site_of(changed("wscc9", stability={"model": "network"}))
