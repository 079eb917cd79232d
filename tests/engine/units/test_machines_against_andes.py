"""The nine-bus modes against ANDES, run live. Both programs read the same network and the same dyr file."""

import math

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from gridkeel.dynamics.linear import linearise
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import default_setpoints
from tests.machine_sites import CASES, nine_bus, sauer_and_pai
from tests.sites import site_of

FAST = 1e-5  # a subtransient time constant that leaves ANDES's GENROU with the two-axis model's modes


@pytest.fixture(scope="module")
def andes_modes(andes_options):
    import andes

    def modes(dyr, source_reactance=None):
        system = andes.load(str(CASES / "case9.m"), setup=False, **andes_options)
        for model in system.PV, system.Slack:
            model.subidx.v[:], model.ra.v[:] = [1] * model.n, [0.0] * model.n
            model.xs.v[:] = [source_reactance or 1.0] * model.n
        andes.io.psse.read_add(system, str(dyr))
        system.PQ.config.update(p2p=1, q2q=1, p2z=0, q2z=0)
        system.setup()
        assert system.PFlow.run()
        assert system.EIG.run()
        return np.asarray(system.EIG.mu)

    return modes


def modes_of(document):
    network = site_of(document).network
    point = settle(network, default_setpoints(network))
    return np.linalg.eigvals(linearise(point, "reduced").matrix)


def with_dyr(path, *generators):
    grid = {"file": str(CASES / "case9.m"), "frequency_hz": 60, "dyr": str(path)}
    return {"format": 1, "name": "nine", "grid": grid, "generator": list(generators)}


def assert_same(ours, theirs, zeros):
    """One for one, once the modes that only ANDES keeps are set aside."""
    assert (np.abs(theirs) < 1e-3).sum() == zeros
    theirs = theirs[(np.abs(theirs) >= 1e-3) & (np.abs(theirs) < 0.01 / FAST)]
    assert len(ours) == len(theirs)
    gaps = np.abs(ours[:, None] - theirs)
    assert gaps[linear_sum_assignment(gaps)].max() < 0.01


def genrou(bus, td1, tq1, inertia, damping, xd, xq, xd1, xq1):
    return f"{bus} 'GENROU' 1 {td1} {FAST} {tq1} {FAST} {inertia} {damping} {xd} {xq} {xd1} {xq1} 0.05 0.02 0 0 /\n"


def test_sauer_and_pais_system(shared, tmp_path, andes_modes):
    book, document = sauer_and_pai(shared)["parameters"], nine_bus(shared)
    network = site_of(document).network
    point, records = settle(network, default_setpoints(network)), []
    for k in range(3):
        own = {name: values[k] for name, values in book.items()}
        records.append(genrou(k + 1, *(own[name] for name in ("Td", "Tq", "H", "D", "xd", "xq", "xd1", "xq1"))))
        # ANDES's saturation is a parabola. Two close points make it touch the book's exponential where it works.
        v, current = point.vm[k], np.conj(point.s[k] / point.vm[k])
        behind = v + 1j * own["xq"] * current
        field = abs(behind) - (own["xd"] - own["xq"]) * (current * abs(behind) / behind).imag
        points = [f"{e} {own['Ax'] * math.exp(own['Bx'] * e)}" for e in (field - 0.01, field + 0.01)]
        loop = "{KA} {TA} 99 -99 {KE} {TE} {KF} {TF}".format(**own)
        records.append(f"{k + 1} 'IEEET1' 1 0 {loop} 0 {' '.join(points)} /\n")
    (dyr := tmp_path / "book.dyr").write_text("".join(records))
    theirs = andes_modes(dyr)
    assert_same(modes_of(document), theirs, zeros=2)
    assert_same(modes_of(with_dyr(dyr)), theirs, zeros=2)


def test_governors_and_a_classical_machine(tmp_path, andes_modes):
    (dyr := tmp_path / "mixed.dyr").write_text(
        "1 'GENCLS' 1 20 3 /\n"
        "1 'TGOV1' 1 0.04 0.4 9 0 1.5 6 0 /\n"
        + genrou(2, 6.5, 0.5, 7, 1, 0.9, 0.85, 0.13, 0.2)
        + "2 'IEEET1' 1 0.03 30 0.1 9 -9 0.9 0.4 0.05 0.6 0 1.5 0.05 3 0.3 /\n"
        "2 'TGOV1' 1 0.05 0.3 9 0 0.5 2 0.7 /\n"
        + genrou(3, 5.5, 0.7, 3.5, 0, 1.2, 1.1, 0.19, 0.26)
        + "3 'IEEET1' 1 0.02 25 0.15 9 -9 1 0.3 0.06 0.4 0 1.2 0.02 2.5 0.2 /\n"
    )
    ours = modes_of(with_dyr(dyr, {"name": "gen1", "rotor": {"xd1_pu": 0.07}}))
    assert_same(ours, andes_modes(dyr, source_reactance=0.07), zeros=1)
