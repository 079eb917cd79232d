"""Dispatchable virtual oscillator control against its published equation, and against ANDES's REGF3, run live."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from gridkeel.dynamics.linear import linearise
from gridkeel.dynamics.simulation import Simulation
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import from_settings
from tests.engine.units.references import after_load_step, beside_the_grid, in_andes, largest_gap, slow_modes
from tests.sites import site_of

VOLTS, W0 = 400.0, 2 * np.pi * 50
HZ_PER_KW, V_PER_KVAR = np.array([0.004, 0.007]), np.array([0.3, 0.5])
OHM, HENRY = np.array([0.08, 0.12, 0.2]), np.array([1.0e-3, 1.6e-3, 0.6e-3])  # the two couplings, and the line
LOAD_KW = np.array([30.0, 55.0])
# Rows of kW, kvar and per unit. Neither set balances the load, so frequency and voltages settle away from them.
BEFORE, AFTER = np.array([[20, 35], [12, -8], [1.06, 0.98]]), np.array([[60, 10], [-5, 15], [0.97, 1.03]])


def bus_volts(currents):
    return VOLTS**2 / (1e3 * LOAD_KW) * (currents[:2] + np.array([-1, 1]) * currents[2])


def published(_, x, setpoints):
    """Two oscillators' voltages and three inductors' currents, as alpha + j beta, in volts, amperes and seconds."""
    (p, q, v_pu), v, i = setpoints, x[:2], x[2:]
    eta, alpha = 2 * np.pi * HZ_PER_KW / 1e3 * VOLTS**2, v_pu**2 / (2 * V_PER_KVAR / 1e3 * VOLTS)
    v_set, bus = VOLTS * v_pu, bus_volts(i)
    synchronising = 1j * eta * (1e3 * (p - 1j * q) / v_set**2 * v - i[:2])
    regulating = eta * alpha * (1 - np.abs(v) ** 2 / v_set**2) * v
    across = np.append(v - bus, bus[0] - bus[1])
    return np.append(1j * W0 * v + synchronising + regulating, (across - OHM * i) / HENRY)


def integrated(start, setpoints, times):
    found = solve_ivp(published, (0, times[-1]), start, "DOP853", times, args=(setpoints,), rtol=1e-9, atol=1e-8)
    return found.y.T


def island():
    def inverter(k):
        return {
            "name": f"unit{k}",
            "bus": f"b{k}",
            "control": "grid-forming",
            "model": "dvoc",
            **{"p_max_kw": 100, "q_min_kvar": -80, "q_max_kvar": 80},
            "coupling": {"r_ohm": OHM[k], "l_mh": 1e3 * HENRY[k]},
            "droop": {"hz_per_kw": HZ_PER_KW[k], "v_per_kvar": V_PER_KVAR[k]},
        }

    document = {
        "format": 1,
        "name": "oscillators",
        "grid": {"frequency_hz": 50, "base_kva": 100},
        "bus": [{"name": f"b{k}", "kv": VOLTS / 1e3} for k in range(2)],
        "line": [{"name": "tie", "from": "b0", "to": "b1", "r_ohm": OHM[2], "l_mh": 1e3 * HENRY[2]}],
        "load": [{"name": f"load{k}", "bus": f"b{k}", "model": "impedance", "p_kw": LOAD_KW[k]} for k in range(2)],
        "inverter": [inverter(k) for k in range(2)],
    }
    return site_of(document).network


def in_per_unit(network, table):
    rows = zip(("p_set_kw", "q_set_kvar", "v_set_pu"), table, strict=True)
    return from_settings(network, {f"unit{k}.{name}": row[k] for name, row in rows for k in range(2)})


@pytest.mark.long
def test_equilibrium_modes_and_a_setpoint_step_agree_with_the_published_equation():
    network = island()
    point = settle(network, in_per_unit(network, BEFORE))
    (rest,) = integrated(np.array([VOLTS, VOLTS, 0, 0, 0], dtype=complex), BEFORE, [3.0])
    w = (published(0, rest, BEFORE) / rest).imag[0]
    assert (point.w, *point.vm) == pytest.approx((w / W0, *np.abs(bus_volts(rest[2:])) / VOLTS), abs=1e-7)

    def turning_with_it(flat):
        x = flat.view(complex)
        return (published(0, x, BEFORE) - 1j * w * x).view(float)

    nudges, flat = 1e-3 * np.eye(10), rest.copy().view(float)
    modes = np.linalg.eigvals([(turning_with_it(flat + d) - turning_with_it(flat - d)) / 2e-3 for d in nudges])
    gap = largest_gap(np.linalg.eigvals(linearise(point, "network").matrix), modes[np.abs(modes) > 1e-3])

    simulation = Simulation(network, in_per_unit(network, BEFORE), "network")
    simulation.setpoints = in_per_unit(network, AFTER)
    ours = np.array([100 * simulation.step(0.002).unit_power for _ in range(250)])
    path = integrated(rest, AFTER, 0.002 * np.arange(1, 251))
    theirs = np.array([bus_volts(x[2:]) * x[2:4].conj() / 1e3 for x in path])
    print(f"modes {gap:.1e}/s, trace {np.abs(ours - theirs).max():.1e} kVA, swing {np.ptp(ours.real, axis=0)} kW")
    assert gap < 1e-3
    assert np.ptp(ours.real, axis=0).min() > 10
    assert ours == pytest.approx(theirs, abs=1e-3)


@pytest.mark.long
def test_modes_and_a_load_step_agree_with_regf3_where_the_two_are_the_same(andes_options):
    """REGF3 divides the power setpoints by the present voltage squared, and the published equation by the voltage
    setpoint squared. So they are the same only at power setpoints of zero. Its own formula for the voltage gain gives
    about 4e-8 times wdrp whatever Qdrp is, which leaves the voltage unregulated, so ours is put in its place.
    """
    m, n, v_set = np.array([0.01, 0.02]), np.array([0.04, 0.1]), np.array([1.03, 1.0])
    common = {"model": "dvoc", "power_filter_rad_s": 50}
    point = beside_the_grid(
        *(common | {"droop": {"p_pu": m[k], "q_pu": n[k]}, "setpoint": {"v_pu": v_set[k]}} for k in range(2))
    )
    loops = {"Tr": 1 / 50, "Te": 0.01, "xf": 0.1, "KPv": 1e5, "KPi": 1}
    loops |= dict.fromkeys(("KIv", "KIi", "KPplim", "KIplim", "KPqlim", "KIqlim"), 0)
    system = in_andes(andes_options, point, "REGF3", [loops | {"wdrp": own, "Tpm": 1e-4} for own in m])
    theirs = system.REGF3
    assert theirs.Kdvoc.v == pytest.approx(4e-8 * m, rel=1e-3)
    theirs.Kdvoc.v[:], theirs.vref.v[:], theirs.Vref.v[:] = m / (2 * n), v_set, v_set
    theirs.PIqlim_xi.v[:] = theirs.PIqlim_y.v[:] = 0
    system.TDS.fg_update(system.exist.pflow_tds)
    system.j_update(system.exist.pflow_tds)
    gap = largest_gap(np.linalg.eigvals(linearise(point, "reduced").matrix), slow_modes(system))
    ours, theirs = after_load_step(point, system, "REGF3", 0.5)
    print(f"modes {gap:.1e}/s, trace {np.abs(ours - theirs).max(axis=0)}, swing {np.ptp(ours, axis=0)}")
    assert gap < 0.01
    assert np.ptp(ours[:, :2], axis=0).min() > 0.04
    assert ours == pytest.approx(theirs, abs=1e-4)
