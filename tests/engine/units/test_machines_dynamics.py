"""Seeded properties of the three models, on sites that mix machines of every kind with inverters."""

import numpy as np
import pytest

from gridkeel.dynamics.linear import damping_ratios, linearise
from gridkeel.dynamics.simulation import Simulation
from gridkeel.margins.damping import Damping
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.setpoints import P, Q, V, default_setpoints, setpoints_at
from tests.engine.dynamics.test_dynamics import DETAILS, assert_equilibrium_and_derivative, at_rest
from tests.sites import random_site, site_of

KINDS = ("classical", "salient", "two-axis")
CASES = [(seed, DETAILS[seed % 3]) for seed in range(18)]
every_case = pytest.mark.parametrize(("seed", "detail"), CASES)


def random_machine(random, name, bus, kind):
    uniform = random.uniform
    rotor = {"base_kva": uniform(40, 80), "inertia_s": uniform(0.8, 2), "damping_pu": uniform(10, 20)}
    rotor |= {"r_pu": uniform(0.02, 0.04), "xd1_pu": uniform(0.15, 0.25)}
    setpoint = {"p_kw": uniform(5, 20), "q_kvar": uniform(2, 8), "v_pu": uniform(1, 1.02)}
    machine = {"name": name, "bus": bus, "rotor": rotor, "setpoint": setpoint}
    if kind != "classical":
        rotor |= {"xd_pu": uniform(1, 1.4), "xq_pu": uniform(0.6, 0.9), "td1_s": uniform(1, 2)}
    if kind == "two-axis":
        rotor |= {"xq1_pu": uniform(0.25, 0.4), "tq1_s": uniform(0.2, 0.5)}
    if kind != "classical" and random.random() < 0.6:
        saturation = [
            {},
            {"saturation_a": 0.004, "saturation_b": 1.5},
            {"saturation": "quadratic", "saturation_a": 0.8, "saturation_b": 0.1},
        ]
        machine["exciter"] = saturation[random.integers(3)] | {
            "ka": uniform(10, 20),
            "ta_s": 0.02,
            "te_s": uniform(0.05, 0.1),
            "kf": float(random.choice([0, 0.02])),
            "tf_s": 0.4,
            "tr_s": float(random.choice([0, 0.01])),
            "droop_pct": float(random.choice([0, 4])),
            "vr_min_pu": -8,
            "vr_max_pu": 8,
        }
    if random.random() < 0.6:
        turbine = [{}, {"lag_s": 0.2}, {"lead_s": 0.2, "lag_s": 0.5}][random.integers(3)]
        machine["governor"] = {"droop_pct": uniform(4, 6), "valve_s": 0.1, "valve_max_pu": 1.1, **turbine}
    return machine


def mixed_site(seed, detail):
    document, random = random_site(seed, detail), np.random.default_rng(1000 + seed)
    buses = [bus["name"] for bus in document["bus"]]
    document["machine"] = [
        random_machine(random, f"set{k}", str(random.choice(buses)), KINDS[(seed // 3 + k) % 3])
        for k in range(random.integers(1, 4))
    ]
    return document


def test_the_cases_have_every_kind_of_machine_on_and_off_nominal_frequency():
    documents = [mixed_site(*case) for case in CASES]
    machines = [machine for document in documents for machine in document["machine"]]
    kinds = {(len(machine["rotor"]), "exciter" in machine, "governor" in machine) for machine in machines}
    assert len(kinds) == 2 + 4 + 4
    off_nominal = {d["stability"]["model"] for d in documents if abs(at_rest(d).w - 1) > 5e-4}
    assert off_nominal == {d["stability"]["model"] for d in documents if "connection" in d} == set(DETAILS)


@every_case
def test_the_power_flow_is_an_equilibrium_and_the_state_matrix_its_derivative(seed, detail):
    assert_equilibrium_and_derivative(at_rest(mixed_site(seed, detail)), detail)


@every_case
def test_the_setpoints_that_hold_a_point_give_it_back_and_act_like_the_original(seed, detail):
    point = at_rest(mixed_site(seed, detail))
    network, held = point.network, setpoints_at(point)
    assert settle(network, held).x == pytest.approx(point.x, abs=1e-8)
    loaded = network.with_loads(1.2 * network.loads.s)
    assert settle(loaded, held).x == pytest.approx(settle(loaded, default_setpoints(network)).x, abs=1e-8)


@every_case
def test_sensitivities_and_damping_cuts_match_finite_differences(seed, detail):
    point = at_rest(mixed_site(seed, detail))
    linear = linearise(point, detail)
    direction = np.random.default_rng(seed).standard_normal(len(point.x)) * np.maximum(np.abs(point.x), 0.01)
    ahead, behind = (
        np.linalg.eigvals(linearise(OperatingPoint(point.network, point.x + step * direction), detail).matrix)
        for step in (1e-6, -1e-6)
    )

    def slopes(measure, values):
        near = [moved[np.abs(moved[:, None] - values).argmin(axis=0)] for moved in (ahead, behind)]
        return (measure(near[0]) - measure(near[1])) / 2e-6

    modes = linear.rightmost(2)
    assert linear.sensitivities(modes) @ direction == pytest.approx(slopes(np.real, modes.values), rel=1e-3, abs=1e-3)
    (cuts,), values = Damping(0.05, detail).constrain(point), linear.least_damped(2).values
    assert 0.05 * (cuts.values[:2] + 1) == pytest.approx(-values.real / np.abs(values))
    assert 0.05 * cuts.gradients[:2] @ direction == pytest.approx(slopes(damping_ratios, values), rel=1e-3, abs=1e-4)


@pytest.mark.parametrize(("seed", "detail"), CASES[:9])
def test_the_simulation_settles_where_the_power_flow_says(seed, detail):
    document = mixed_site(seed, detail)
    for line in document["line"]:
        line["c_uf"] = 0  # it rings at kilohertz, which takes seconds to integrate
    for load in document["load"]:
        load["q_kvar"] = abs(load["q_kvar"])
    network = site_of(document).network
    simulation = Simulation(network, default_setpoints(network), detail)
    machines = [k for k, unit in enumerate(network.units) if unit.machine]
    for row, change in (P, 0.02), (Q, 0.01), (V, 0.005):
        simulation.setpoints[row, machines] += change
    simulation.load_level[:] = 1.1
    expected = settle(network.with_loads(1.1 * network.loads.s), simulation.setpoints)
    assert linearise(expected, detail).rightmost(1).values[0].real < -0.3
    for _ in range(30):
        sample = simulation.step(1.0)
    assert sample.unit_power == pytest.approx(expected.s, abs=1e-5)
    assert sample.vm == pytest.approx(expected.vm, abs=1e-6)
    assert sample.unit_w == pytest.approx(expected.w, abs=1e-7)
