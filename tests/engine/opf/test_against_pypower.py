"""Power flow and OPF on meshed, grid-connected sites against PYPOWER, from the site file's own numbers."""

import math

import numpy as np
import pytest
from pypower.api import ppoption, runopf, runpf

import gridkeel
from tests.sites import following, random_site, site_of

QUIET = {"VERBOSE": 0, "OUT_ALL": 0}


def feeder(seed):
    document = random_site(seed, "network", connected=True)
    document["connection"][0].pop("export_per_kwh")
    document["inverter"] = [
        following(f"pv{k}", bus["name"], 40, setpoint={"p_kw": 5 + k, "q_kvar": k - 2})
        | {"cost": {"per_kwh": 0.02 + 0.003 * k, "per_kw2_h": 1e-4}}
        for k, bus in enumerate(document["bus"] + document["bus"][:1])
    ]
    for line in document["line"]:
        line["s_max_kva"] = 15
    return document


def as_pypower(document):
    """With kW written as MW, on a base of 100."""
    ohm, omega = 480**2 / 100e3, 2 * math.pi * document["grid"]["frequency_hz"]
    number = {bus["name"]: k + 1 for k, bus in enumerate(document["bus"])}
    bus = np.array([[k, 1, 0, 0, 0, 0, 1, 1, 0, 0.48, 1, 1.05, 0.95] for k in number.values()], dtype=float)
    for load in document["load"]:
        powers = (
            [load["p_kw"], load["q_kvar"], 0, 0] if load["model"] == "power" else [0, 0, load["p_kw"], -load["q_kvar"]]
        )
        bus[number[load["bus"]] - 1, 2:6] += powers
    (connection,) = document["connection"]
    bus[number[connection["bus"]] - 1, [1, 11, 12]] = 3, 1, 1
    gen = [[number[connection["bus"]], 0, 0, 1e3, -1e3, 1, 100, 1, 1e3, -1e3]]
    cost = [[2, 0, 0, 3, 0, connection["import_per_kwh"], 0]]
    for unit in document["inverter"]:
        told, price = unit["setpoint"], unit["cost"]
        gen.append([number[unit["bus"]], told["p_kw"], told["q_kvar"], 10, -10, 1, 100, 1, unit["p_max_kw"], 0])
        cost.append([2, 0, 0, 3, price["per_kw2_h"], price["per_kwh"], 0])
    branch = []
    for line in document["line"]:
        pi = line["r_ohm"] / ohm, omega * line["l_mh"] / 1e3 / ohm, omega * line["c_uf"] / 1e6 * ohm
        branch.append([number[line["from"]], number[line["to"]], *pi, line["s_max_kva"], 0, 0, 0, 0, 1, -360, 360])
    tables = {"bus": bus, "gen": np.pad(gen, ((0, 0), (0, 11))), "branch": branch, "gencost": cost}
    return {"version": "2", "baseMVA": 100.0, **{key: np.array(rows, dtype=float) for key, rows in tables.items()}}


@pytest.mark.parametrize("seed", range(8))
def test_power_flow(seed):
    document = feeder(seed)
    theirs, converged = runpf(as_pypower(document), ppoption(**QUIET))
    ours = gridkeel.power_flow(site_of(document))
    assert converged
    assert [bus.v_pu for bus in ours.buses.values()] == pytest.approx(theirs["bus"][:, 7], abs=1e-8)
    assert [bus.angle_deg for bus in ours.buses.values()] == pytest.approx(theirs["bus"][:, 8], abs=1e-6)
    assert ours.losses_kw == pytest.approx(theirs["branch"][:, [13, 15]].sum(), abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_opf_with_line_limits(seed):
    document = feeder(seed)
    case = as_pypower(document)
    case["gencost"][:, 4:] *= 1e4  # its stopping rule is made for costs in the thousands
    theirs = runopf(case, ppoption(**QUIET))
    ours = gridkeel.Dispatcher(site_of(document), method="opf").solve()
    assert theirs["success"]
    assert ours.cost_per_h == pytest.approx(theirs["f"] / 1e4, rel=1e-4)
    assert all(check.passed for check in ours.checks if check.name != "small-signal")
