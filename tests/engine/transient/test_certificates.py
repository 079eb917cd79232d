"""Certified states, followed in the structure-preserving model, which shares no code with the certificate's."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import brentq

from gridkeel.dynamics.model import model
from gridkeel.margins.transient import transient_in
from gridkeel.powerflow.equations import steady
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.operating_point import load_parameters
from gridkeel.powerflow.setpoints import default_setpoints
from gridkeel.sitefile.loading import build_site
from gridkeel.transient.certificate import Evaluation
from gridkeel.transient.lyapunov_sdp import design
from gridkeel.transient.swing import Swing
from tests.sites import site_of

W = 2 * np.pi * 50


def random_grid(seed, lossy):
    """A ring of classical machines and droop inverters, perhaps with a grid connection."""
    random = np.random.default_rng(seed)
    size = int(random.integers(3, 5))
    buses, load = [f"b{k}" for k in range(size)], 600 * lossy
    output = random.uniform(-500, 500, size)
    output += load - output.mean()
    document = {
        "format": 1,
        "name": "ring",
        "grid": {"frequency_hz": 50, "base_kva": 1000},
        "stability": {"model": "reduced"},
        "bus": [{"name": name, "kv": 10} for name in buses],
        "line": [
            {
                "name": f"l{k}",
                "from": buses[k - 1],
                "to": buses[k],
                "x_pu": x,
                "r_pu": lossy * x * random.uniform(0, 0.5),
            }
            for k, x in enumerate(random.uniform(0.2, 0.7, size))
        ],
        "load": [{"name": f"load{b}", "bus": b, "model": "impedance", "p_kw": load, "q_kvar": 50} for b in buses],
        "fault": [
            {"name": "short", "bus": "b1", "clearing_s": 0.08},
            {"name": "open", "line": "l1", "clearing_s": 0.2},
        ],
        "machine": [],
        "inverter": [],
    }
    for k, bus in enumerate(buses):
        unit = {"name": f"u{k}", "bus": bus, "setpoint": {"p_kw": output[k], "q_kvar": 100, "v_pu": 1.02}}
        if k == 0 and random.random() < 0.3:
            document["connection"] = [{"name": "grid", "bus": bus, "import_per_kwh": 0.1}]
        elif random.random() < 0.6:
            inertia = random.uniform(1, 6)
            rotor = {"base_kva": 1000, "inertia_s": inertia, "damping_pu": inertia * random.uniform(3, 12)}
            document["machine"].append(unit | {"rotor": rotor | {"xd1_pu": random.uniform(0.1, 0.3)}})
        else:
            unit |= {"control": "grid-forming", "p_max_kw": 2000, "q_min_kvar": -900, "q_max_kvar": 900}
            unit |= {"coupling": {"r_pu": 0.03 * lossy, "x_pu": 0.15}, "power_filter_rad_s": random.uniform(10, 40)}
            document["inverter"].append(unit | {"droop": {"p_pu": random.uniform(0.01, 0.05), "q_pu": 0}})
    return site_of(document)


def follower(point):
    """From a rotor motion to the motions of the next 12 s."""
    network, equations = point.network, steady(point.network)
    system, moving = model(network, "reduced"), [unit for unit in network.units if unit.dynamics]
    x0, z0, inputs = ca.Function("rest", [equations.x, equations.loads], system.at_rest)(
        point.x, load_parameters(network)
    )
    change = np.zeros((len(system.names), 2 * len(moving)))  # of the states, for a unit of each motion
    for k, unit in enumerate(moving):
        if f"{unit.name}.angle" in system.names:
            change[system.names.index(f"{unit.name}.angle"), k] = 1
        speed = system.names.index(f"{unit.name}.{'speed' if unit.machine else 'p'}")
        change[speed, len(moving) + k] = 1 / W if unit.machine else -1 / (W * unit.m)
    dae = {"x": system.states, "z": system.unknowns, "p": system.inputs, "ode": system.rates, "alg": system.balance}
    options = {"reltol": 1e-8, "abstol": 1e-10, "max_num_steps": 100_000}
    integrate = ca.integrator("swing", "idas", dae, 0, np.linspace(0, 12, 300), options)

    def follow(motion):
        path = integrate(x0=x0 + change @ motion, z0=z0, p=inputs)["xf"].full() - x0.full()
        return (np.linalg.pinv(change) @ path).T[:, None, :]

    return follow


@pytest.mark.long
@pytest.mark.parametrize("lossy", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_no_certified_state_diverges(seed, lossy):
    site, random = random_grid(seed, lossy), np.random.default_rng(seed)
    point, margin = settle(site.network, default_setpoints(site.network)), transient_in(site.margins)
    swing, follow = Swing(point), follower(point)
    assert (np.abs(swing.strengths.reshape(2, -1)[1]).max() > 0.01) == lossy
    margin.certificates.add(candidate := design(swing, margin.faults, 0.02))
    evaluation = Evaluation(swing, candidate)
    level, count = evaluation.levels().min(), swing.sources.moving
    assert (evaluation.sound, evaluation.terms.sector_slack().min() > 0) == (True, True)
    slipped = 0
    for _ in range(8):
        way = random.standard_normal(2 * count) * np.repeat(random.choice([0.01, 1], 2) * [1, 10], count)
        way[0] *= not site.network.islanded
        edge = way * brentq(lambda t, way=way: evaluation.value(t * way[None])[0] - level, 0, 1e4)
        values = evaluation.value(follow(edge))[:, 0] / level
        assert values[0] == pytest.approx(1)
        assert np.diff(values).max() < 1e-6
        assert values[-1] < 1e-3
        slipped += np.abs(follow(8 * edge)[-1, 0, :count]).max() > np.pi if not slipped else 0
    assert slipped  # so this test can tell
    for fault in margin.assess(point).faults:
        assert 0 < (fault.certified_clearing_s or 1) <= (fault.simulated_clearing_s or 1)


@pytest.mark.parametrize(
    ("damping", "simulated", "certified"), [(0.2, 0.235, 0.018), (1, 0.257, 0.083), (5, 0.395, 0.236)]
)
def test_clearing_times_on_the_nine_bus_system(shared, damping, simulated, certified):
    """The reference values come from a separate program, whose stored case differs a little in its voltages."""
    data = [(23.64, 0.0608), (6.4, 0.1198), (3.01, 0.1813)]
    rotors = [{"inertia_s": h, "xd1_pu": x, "damping_pu": 2 * h * damping} for h, x in data]
    document = {
        "format": 1,
        "name": "case9",
        "grid": {"file": "case9.m", "frequency_hz": 60, "load_model": "impedance"},
        "generator": [{"name": f"gen{k}", "control": "machine", "rotor": r} for k, r in enumerate(rotors, start=1)],
        "fault": [{"name": "bolted", "bus": "8", "clearing_s": 0.15}],
    }
    site = build_site(shared / "sites" / "site.toml", document)
    point, margin = settle(site.network, default_setpoints(site.network)), transient_in(site.margins)
    margin.certificates.add(design(Swing(point), margin.faults, 0.02))
    (fault,) = margin.assess(point).faults
    assert fault.simulated_clearing_s == pytest.approx(simulated, abs=0.006)
    assert certified <= fault.certified_clearing_s < fault.simulated_clearing_s
