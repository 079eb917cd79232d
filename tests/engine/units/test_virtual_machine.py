"""The virtual synchronous machine against ANDES's REGCV1, run live.

REGCV1 has the same swing equation and voltage droop, with no power filter. Its PI loops take their errors with the
opposite sign to ours, so stable gains are negative there. With the gains below they leave a voltage error of 1e-5 pu.
"""

import numpy as np
import pytest

import gridkeel
from gridkeel.dynamics.linear import linearise
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import default_setpoints
from tests.engine.units.references import after_load_step, beside_the_grid, in_andes, largest_gap, slow_modes
from tests.sites import example, site_of

FAST_LOOPS = {"Tc": 0.01, "xs": 0.1, "ra": 0} | dict.fromkeys(("Kivd", "Kivq", "KiId", "KiIq"), 0)
FAST_LOOPS |= {"Kpvd": -1e5, "Kpvq": -1e5, "KpId": -1, "KpIq": -1}


def vsm(kva, inertia_s, damping_pu, m, n, **setpoint):
    rotor = {"inertia_s": inertia_s, "damping_pu": damping_pu, "base_kva": kva}
    return {"model": "vsm", "virtual_rotor": rotor, "droop": {"p_pu": m, "q_pu": n}, "setpoint": setpoint}


@pytest.mark.long
def test_modes_and_a_load_step_agree_with_regcv1(andes_options):
    point = beside_the_grid(
        vsm(100, 4, 20, 0.05, 0.04, p_kw=50, q_kvar=10, v_pu=1.02), vsm(50, 3, 8, 0.08, 0.1, p_kw=20, v_pu=1.01)
    )
    on_100_kva = [{"M": 8, "D": 20, "kw": 1 / 0.05, "kv": 0.04}, {"M": 3, "D": 4, "kw": 1 / 0.08, "kv": 0.1}]
    system = in_andes(andes_options, point, "REGCV1", [FAST_LOOPS | own for own in on_100_kva])
    gap = largest_gap(np.linalg.eigvals(linearise(point, "reduced").matrix), slow_modes(system))
    ours, theirs = after_load_step(point, system, "REGCV1", 2.0)
    print(f"modes {gap:.1e}/s, trace {np.abs(ours - theirs).max(axis=0)}, swing {np.ptp(ours, axis=0)}")
    assert gap < 0.01
    assert np.ptp(ours[:, :2], axis=0).min() > 0.05
    assert ours == pytest.approx(theirs, abs=1e-4)


def test_with_the_inertia_of_a_droop_inverter_it_has_that_inverters_modes():
    # Droop on filtered power is a swing equation with 2H = 1 / (m wc).
    droop, virtual = example("four-bus"), example("four-bus")
    for inverter in virtual["inverter"]:
        rotor = {"inertia_s": 1 / (2 * 0.016552 * 50 / 60 * 31.41)}
        inverter |= {"model": "vsm", "s_max_kva": 50.0, "virtual_rotor": rotor}
    expected, found = (gridkeel.power_flow(site_of(own)) for own in (droop, virtual))
    assert found.frequency_hz == pytest.approx(expected.frequency_hz, abs=1e-9)
    assert largest_gap(*map(modes_at_rest, (droop, virtual))) < 1e-6


def modes_at_rest(document):
    network = site_of(document).network
    return np.linalg.eigvals(linearise(settle(network, default_setpoints(network)), "full").matrix)
