"""Two converters and a load behind a grid connection, in gridkeel and in ANDES.

ANDES's converters reach their voltage through PI loops on a network with no line dynamics. With those loops made very
fast they are the ideal sources of our reduced model. Each coupling is a line to a bus of its own there.
"""

import numpy as np
from scipy.optimize import linear_sum_assignment

from gridkeel.dynamics.simulation import Simulation
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import default_setpoints
from tests.sites import site_of

FEEDER, COUPLINGS, LOAD = 0.02 + 0.15j, (0.01 + 0.1j, 0.02 + 0.16j), 0.8 + 0.3j
LOAD_STEP, SAMPLE_S = 1.5, 0.01


def beside_the_grid(*inverters):
    """The network on a base of 100 kVA, and its equilibrium."""
    limits = {"p_max_kw": 100, "q_min_kvar": -80, "q_max_kvar": 80}
    common = {"bus": "town", "control": "grid-forming", **limits}
    document = {
        "format": 1,
        "name": "pair",
        "grid": {"frequency_hz": 60, "base_kva": 100},
        "bus": [{"name": name, "kv": 0.4} for name in ("grid", "town")],
        "line": [{"name": "feeder", "from": "grid", "to": "town", "r_pu": FEEDER.real, "x_pu": FEEDER.imag}],
        "load": [{"name": "load", "bus": "town", "model": "impedance", "p_kw": 80, "q_kvar": 30}],
        "inverter": [
            {"name": f"unit{k}", "coupling": {"r_pu": z.real, "x_pu": z.imag}, **common, **own}
            for k, (z, own) in enumerate(zip(COUPLINGS, inverters, strict=True))
        ],
        "connection": [{"name": "grid", "bus": "grid", "import_per_kwh": 0.1}],
        "stability": {"model": "reduced"},
    }
    network = site_of(document).network
    return settle(network, default_setpoints(network))


def in_andes(options, point, model, parameters):
    """The same network, ready to simulate. Its own power flow starts from each terminal's active power and voltage."""
    import andes

    system = andes.System(**options)
    for bus in range(4):
        system.add("Bus", {"idx": bus})
    system.add("Slack", {"idx": "grid", "bus": 0, "v0": 1.0})
    system.add("Line", {"bus1": 0, "bus2": 1, "r": FEEDER.real, "x": FEEDER.imag})
    system.add("PQ", {"bus": 1, "p0": LOAD.real * point.vm[1] ** 2, "q0": LOAD.imag * point.vm[1] ** 2})
    for k, (z, own) in enumerate(zip(COUPLINGS, parameters, strict=True)):
        current = np.conj(point.s[k] / point.vm[1])
        terminal = point.vm[1] + z * current
        system.add("Line", {"bus1": 2 + k, "bus2": 1, "r": z.real, "x": z.imag})
        system.add("PV", {"idx": k, "bus": 2 + k, "p0": (terminal * current.conjugate()).real, "v0": abs(terminal)})
        system.add(model, {"bus": 2 + k, "gen": k, **own})
    system.setup()
    system.PFlow.config.tol = 1e-10
    assert system.PFlow.run()
    system.TDS.config.no_tqdm, system.TDS.config.tol, system.TDS.config.criteria = 1, 1e-8, 0
    system.TDS.init()
    return system


def slow_modes(system):
    """Without those of its fast loops, and the zeros of the integrators that are switched off."""
    assert system.EIG.run()
    modes = np.asarray(system.EIG.mu)
    return modes[(np.abs(modes) > 1e-3) & (np.abs(modes) < 2e3)]


def largest_gap(ours, theirs):
    """Between two sets of modes, paired one for one, in 1/s."""
    assert len(ours) == len(theirs)
    gaps = np.abs(ours[:, None] - theirs)
    return gaps[linear_sum_assignment(gaps)].max()


def after_load_step(point, system, model, seconds):
    """Each converter's angle and then the town's voltage, every SAMPLE_S: gridkeel's, and ANDES's."""
    ours = Simulation(point.network, default_setpoints(point.network), "reduced")
    ours.load_level[:] = LOAD_STEP
    samples = [ours.step(SAMPLE_S) for _ in range(round(seconds / SAMPLE_S))]
    system.PQ.Req.v *= LOAD_STEP
    system.PQ.Xeq.v *= LOAD_STEP
    # Backward Euler takes the jump, after which the trapezoidal rule has nothing to ring on.
    for method, step_s, until_s in ("backeuler", 1e-5, 2e-4), ("trapezoid", 5e-4, seconds):
        system.TDS.set_method(method)
        system.TDS.config.tstep, system.TDS.config.tf = step_s, until_s
        assert system.TDS.run(no_summary=True)
    path, times = system.dae.ts, SAMPLE_S * np.arange(1, len(samples) + 1)
    columns = [*path.x[:, system.models[model].delta.a].T, path.y[:, system.Bus.v.a[1]]]
    theirs = np.column_stack([np.interp(times, path.t, column) for column in columns])
    return np.array([[*sample.unit_angle[:2], sample.vm[1]] for sample in samples]), theirs
