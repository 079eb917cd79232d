"""The power flow with curves against OpenDSS, whose own inverter controls follow the same curves.

Its feeder, loads and sunshine come from the site file's tables, and pass through none of the engine.
"""

from functools import cache
from pathlib import Path

import numpy as np
import opendssdirect
import pytest

from gridkeel import Dispatcher
from gridkeel.forecast.start import first_start
from gridkeel.voltvar.curves import curve_units
from gridkeel.voltvar.flow import flow
from gridkeel.voltvar.window import window
from tests.sites import example, site_of

TARGET_PU = 0.002
SAME_MODEL_PU = 1e-5  # the two solve the same equations, so only OpenDSS's control tolerance should be left
CONSTANT_POWER = "model=1 vminpu=0.5 vmaxpu=1.5"  # outside this range OpenDSS turns an element into an impedance
FEEDERS = pytest.mark.parametrize("name", ["pv33", "pv85"])


@pytest.fixture
def dss(tmp_path, monkeypatch):
    """An engine of its own, which must leave the working directory where it is, and empty."""
    monkeypatch.chdir(tmp_path)
    opendssdirect.Basic.AllowChangeDir(False)
    engine = opendssdirect.NewContext()
    engine.Basic.DataPath(str(tmp_path))  # so that anything it wrote would be seen
    yield engine
    assert Path.cwd().samefile(tmp_path)
    assert list(tmp_path.iterdir()) == []


def feeder(document):
    kv, (grid,) = document["bus"][0]["kv"], document["connection"]
    yield "clear"
    yield f"set DefaultBaseFrequency={document['grid']['frequency_hz']}"
    yield f"new circuit.feeder bus1={grid['bus']} basekv={kv} pu=1 r1=0 x1=1e-7 r0=0 x0=1e-7"
    for line in document["line"]:
        r, x = line["r_ohm"], line["x_ohm"]
        yield f"new line.{line['name']} bus1={line['from']} bus2={line['to']} r1={r} x1={x} r0={r} x0={x} c1=0 c0=0"
    for load in document["load"]:
        power = f"kw={load['p_kw']} kvar={load['q_kvar']}"
        yield f"new load.{load['name']} bus1={load['bus']} kv={kv} {power} {CONSTANT_POWER}"
    for pv in document["pv"]:
        rating = f"pmpp={pv['p_kw']} kva={(kva := pv.get('s_kva', pv['p_kw']))} kvarmax={kva} kvarmaxabs={kva}"
        behaviour = f"pf=1 %cutin=0 %cutout=0 wattpriority=no pfpriority=no {CONSTANT_POWER}"
        yield f"new pvsystem.{pv['name']} bus1={pv['bus']} kv={kv} {rating} {behaviour}"
    yield f"set voltagebases=[{kv}]"
    yield "calcvoltagebases"
    yield "set tolerance=1e-10 maxiterations=200 maxcontroliter=1000"


def xy_curve(name, corners, base):
    """OpenDSS carries a curve's end segments on, and takes no corner twice."""
    xs, ys = zip((0.5, corners[0][1]), *dict.fromkeys(corners), (1.6, corners[-1][1]), strict=True)
    return f"new xycurve.{name} npts={len(xs)} xarray={list(xs)} yarray={[y / base for y in ys]}"


def controls(document, corners):
    """VARMAX makes kvarmax, here the rated kVA, the base of volt-var; PMPPPU makes rated kW that of volt-watt."""
    for pv in document["pv"]:
        if (name := pv["name"]) in corners:
            yield xy_curve(f"var_{name}", corners[name][0], pv["s_kva"])
            yield xy_curve(f"watt_{name}", corners[name][1], pv["p_kw"])
            yield (
                f"new invcontrol.{name} derlist=[pvsystem.{name}] combimode=VV_VW voltage_curvex_ref=rated"
                f" vvc_curve1=var_{name} refreactivepower=VARMAX voltwatt_curve=watt_{name} voltwattyaxis=PMPPPU"
                " deltaq_factor=0.2 deltap_factor=0.2 eventlog=no"
                " voltagechangetolerance=1e-7 varchangetolerance=1e-6 activepchangetolerance=1e-6"
            )


def solve(dss):
    """With an inverter on a corner of its curve, OpenDSS's controls never say that they are done.

    The voltages must then be seen to stand still over more of their iterations.
    """
    try:
        dss.Solution.Solve()
    except opendssdirect.DSSException as error:
        if "Max Control Iterations" not in str(error):
            raise
        seen = []
        for _ in range(50):
            dss.Solution.SampleDoControlActions()
            dss.Solution.SolveNoControl()
            seen.append(dss.Circuit.AllBusMagPu())
        assert np.ptp(seen, axis=0).max() < SAME_MODEL_PU
    assert dss.Solution.Converged()


def theirs(dss, document, corners):
    """Voltages, with a row for each step and a column for each bus."""
    daily, rows = document["forecast"]["daily"], []
    hours, minutes = map(int, document["design"]["start"].split(":"))
    first = (60 * hours + minutes) // 15
    assert len(daily["load"]) == 96
    dss.Commands([*feeder(document), *controls(document, corners)])
    for k in range(first, first + document["design"]["steps"]):
        dss.Command(f"set loadmult={daily['load'][k]}")
        dss.Command(f"batchedit pvsystem..* irradiance={daily['pv'][k]}")
        solve(dss)
        found = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        rows.append([found[f"{bus['name']}.1"] for bus in document["bus"]])
    return np.array(rows)


@cache
def ours(name, method):
    """The corners that users are shown, in kvar and kW, and the voltages under them."""
    site = site_of(example(name))
    network, study, result = site.network, site.study, Dispatcher(site, method=method).solve()
    shown = {unit: result.units[unit.name].curves for unit in curve_units(network)}

    def column(unit, own):
        (vv_v, kvar), (vw_v, kw) = np.transpose(own.volt_var), np.transpose(own.volt_watt)
        q, p = kvar / network.base_kva / unit.s_max, kw / network.base_kva / unit.p_max
        return [*vv_v, *q, own.volt_var_response_s, *vw_v, *p, own.volt_watt_response_s]

    curves = np.transpose([column(unit, own) for unit, own in shown.items()])
    cases = window(network, study, study.forecast, first_start(study.rules, study.forecast), study.rules.steps).cases
    voltages = np.array([flow(network).settle(network, case, curves).vm for case in cases])
    assert voltages.max(axis=1) == pytest.approx([step.v_max_pu for step in result.design.steps], abs=1e-7)
    return {unit.name: (own.volt_var, own.volt_watt) for unit, own in shown.items()}, voltages


def largest_difference(label, one, other):
    assert one.shape == other.shape
    largest = np.abs(one - other).max()
    print(f"\n{label}: {largest:.2g} pu at most, over {one.shape[0]} steps and {one.shape[1]} buses")
    return largest


@FEEDERS
def test_designed_curves(dss, name):
    corners, voltages = ours(name, "nlp")
    reference = theirs(dss, example(name), corners)
    assert largest_difference(f"{name}, designed curves", voltages, reference) < SAME_MODEL_PU < TARGET_PU
    assert reference.max() <= 1.0501


@FEEDERS
def test_the_default_curves_of_ieee_1547(dss, name):
    def category_b(pv):
        kvar, kw = 0.44 * pv["s_kva"], pv["p_kw"]
        return [(0.92, kvar), (0.98, 0), (1.02, 0), (1.08, -kvar)], [(1.06, kw), (1.10, 0.2 * kw)]

    document = example(name)
    reference = theirs(dss, document, {pv["name"]: category_b(pv) for pv in document["pv"] if "control" not in pv})
    assert largest_difference(f"{name}, IEEE 1547", ours(name, "ieee1547")[1], reference) < SAME_MODEL_PU < TARGET_PU
    assert reference.max() > 1.06  # over the limit, as the gate says, and far enough for volt-watt to act


@FEEDERS
@pytest.mark.parametrize("method", ["nlp", "ieee1547"])
def test_the_comparison_fails_without_controls(dss, name, method):
    reference = theirs(dss, example(name), {})
    assert largest_difference(f"{name}, {method} against none", ours(name, method)[1], reference) > 10 * TARGET_PU


@FEEDERS
def test_the_comparison_fails_without_volt_watt(dss, name):
    corners, voltages = ours(name, "nlp")
    no_ceiling = {unit: (volt_var, volt_watt[:1]) for unit, (volt_var, volt_watt) in corners.items()}
    reference = theirs(dss, example(name), no_ceiling)
    assert largest_difference(f"{name}, against volt-var alone", voltages, reference) > TARGET_PU
