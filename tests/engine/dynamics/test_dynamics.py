"""Seeded properties of the three models, on sites with every kind of element."""

import casadi as ca
import numpy as np
import pytest

from gridkeel.dynamics.linear import linearise
from gridkeel.dynamics.model import model
from gridkeel.dynamics.simulation import Simulation
from gridkeel.powerflow.equations import steady
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.operating_point import OperatingPoint, load_parameters
from gridkeel.powerflow.setpoints import P, default_setpoints
from tests.sites import example, on_model, random_site, site_of

DETAILS = ("reduced", "network", "full")
every_case = pytest.mark.parametrize(("seed", "detail"), [(seed, DETAILS[seed % 3]) for seed in range(30)])


def at_rest(document):
    network = site_of(document).network
    return settle(network, default_setpoints(network))


def vector_field(point, detail, newton_steps=1):
    """The states at rest, and their derivative with the voltages solved by plain Newton steps."""
    system, equations = model(point.network, detail), steady(point.network)
    rest = ca.Function("rest", [equations.x, equations.loads], list(system.at_rest))
    states, unknowns, inputs = rest(point.x, load_parameters(point.network))
    outputs = [system.rates, system.balance, ca.jacobian(system.balance, system.unknowns)]
    evaluate = ca.Function("f", [system.states, system.unknowns, system.inputs], outputs)

    def rates(x):
        solved = unknowns
        for _ in range(newton_steps):
            _, balance, slope = evaluate(x, solved, inputs)
            solved = solved - np.linalg.solve(slope.full(), balance.full())
        return evaluate(x, solved, inputs)[0].full().ravel()

    return states.full().ravel(), rates


def assert_equilibrium_and_derivative(point, detail, newton_steps=1):
    states, rates = vector_field(point, detail, newton_steps)
    matrix = linearise(point, detail).matrix
    size = np.abs(matrix).sum(axis=1)
    assert np.abs(rates(states) / size).max() < 1e-8
    steps = 1e-6 * np.eye(len(states))
    differences = np.array([rates(states + step) - rates(states - step) for step in steps]).T / 2e-6
    assert np.abs((matrix - differences) / size[:, None]).max() < 1e-7


@every_case
def test_the_power_flow_is_an_equilibrium_and_the_state_matrix_its_derivative(seed, detail):
    assert_equilibrium_and_derivative(at_rest(random_site(seed, detail)), detail)


@every_case
def test_eigenvalue_sensitivities_match_finite_differences(seed, detail):
    point = at_rest(random_site(seed, detail))
    linear = linearise(point, detail)
    modes = linear.rightmost(1)
    direction = np.random.default_rng(seed).standard_normal(len(point.x)) * np.maximum(np.abs(point.x), 0.01)

    def rightmost(length):
        moved = OperatingPoint(point.network, point.x + length * direction)
        values = np.linalg.eigvals(linearise(moved, detail).matrix)
        return values[np.argmin(np.abs(values - modes.values[0]))].real

    expected = (rightmost(1e-6) - rightmost(-1e-6)) / 2e-6
    assert linear.sensitivities(modes)[0] @ direction == pytest.approx(expected, rel=1e-3, abs=1e-2)


@pytest.mark.long
@every_case
def test_the_simulation_settles_where_the_power_flow_says(seed, detail):
    point = at_rest(random_site(seed, detail))
    network, setpoints = point.network, default_setpoints(point.network)
    simulation = Simulation(network, setpoints, detail)
    simulation.setpoints[P] += 0.02
    simulation.load_level[:] = 1.1
    expected = settle(network.with_loads(1.1 * network.loads.s), simulation.setpoints)
    assert linearise(expected, detail).rightmost(1).values[0].real < -1
    for _ in range(60):
        sample = simulation.step(0.5)
    assert sample.unit_power == pytest.approx(expected.s, abs=1e-5)
    assert sample.vm == pytest.approx(expected.vm, abs=1e-6)
    assert sample.unit_w == pytest.approx(expected.w, abs=1e-7)


def test_one_inverter_on_a_stiff_grid_has_the_textbook_modes():
    # With no load or resistance, s² + w_c s + w_c m V²/X = 0, and the q loop decays at w_c (1 + n V/X).
    document = on_model("four-bus", "reduced") | {"line": [], "load": []}
    document["bus"], document["inverter"] = document["bus"][:1], document["inverter"][:1]
    document["inverter"][0]["coupling"] = {"r_ohm": 0, "x_ohm": 0.5}
    document["connection"] = [{"name": "grid", "bus": "b1", "import_per_kwh": 0.1}]
    w_c, m, n = 31.41, 2 * np.pi * 0.016552e-3, 0.23e-3
    expected = [*np.roots([1, w_c, w_c * m * 480**2 / 0.5]), -w_c * (1 + n * 480 / 0.5)]
    found = np.linalg.eigvals(linearise(at_rest(document), "reduced").matrix)
    assert np.sort_complex(found) == pytest.approx(np.sort_complex(expected))


@pytest.mark.parametrize(
    ("table", "key", "nearly"), [("line", "l_mh", 1e-3), ("load", "q_kvar", 0.03), ("load", "q_kvar", -0.03)]
)
def test_a_zero_time_constant_is_the_limit_of_a_small_one(table, key, nearly):
    def rightmost(value):
        document = example("four-bus")
        document[table][1][key] = value
        return linearise(at_rest(document), "full").rightmost(4).values

    assert rightmost(0) == pytest.approx(rightmost(nearly), abs=0.05)
