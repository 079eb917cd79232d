"""OpenDSS models, against OpenDSS's own solution of them."""

import json
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from opendssdirect import dss

import gridkeel
from gridkeel.errors import SiteError
from gridkeel.netfiles import OpenDssOptions, read_network
from gridkeel.network.phases import Element
from gridkeel.sitefile.loading import build_site
from tests.sites import changed, following, site_of

MASTERS = {13: "IEEE13Nodeckt.dss", 34: "ieee34Mod1.dss", 37: "ieee37.dss", 123: "IEEE123Master.dss"}
CIRCUIT = """Clear
New Circuit.town basekv=12.47 pu=1.02 bus1=sub mvasc3=200 mvasc1=180
New Line.trunk bus1=sub bus2=mid r1=0.3 x1=0.6 r0=0.7 x0=1.9 length=3
New Line.tail bus1=mid bus2=far r1=0.3 x1=0.6 r0=0.7 x0=1.9 length=2
New Load.homes bus1=far.1 phases=1 kv=7.2 kw=300 kvar=100
"""
BASES = "\nSet VoltageBases=[12.47 0.48 0.208]\nCalcVoltageBases\n"
STEP_DOWN = "New Transformer.t buses=[far low] kvs=[12.47 0.48] kvas=[500 500] xhl=4 {}\n"
SHOP = "New Load.shop bus1=low kv=0.48 kw=200 kvar=80 {}\n"
ADDITIONS = {
    **{
        f"model {model} {conn} at {kv} kV": f"New Load.a bus1=far kv={kv} kw=900 kvar=400 model={model} conn={conn}"
        for model in range(1, 6)
        for conn, kv in (("wye", 12.47), ("delta", 11), ("delta", 14), ("wye", 30))
    },
    "two-phase load": "New Load.a bus1=far.2.3 phases=2 kv=12.47 kw=500",
    "wye load between phases": "New Load.a bus1=far.2.3 phases=1 kv=12.47 kw=500",
    "load multiplier": "New Load.a bus1=far kv=12.47 kw=500 status=fixed\nSet loadmult=1.7",
    "admittance loads": "Set loadmodel=admittance",
    "delta-wye": STEP_DOWN.format("conns=[delta wye]") + SHOP.format(""),
    "wye-delta": STEP_DOWN.format("conns=[wye delta]") + SHOP.format("conn=delta"),
    "magnetising and tap": STEP_DOWN.format("%imag=2 %noloadloss=0.5 taps=[1 1.025]") + SHOP.format(""),
    "centre tap": "New Transformer.t phases=1 windings=3 buses=[far.2 low.1.0 low.0.2] kvs=[7.2 0.12 0.12] "
    "kvas=[50 50 50] xhl=2 xht=2 xlt=1.4\nNew Load.a bus1=low.1.2 phases=1 kv=0.24 kw=30",
    "capacitors": "New Capacitor.a bus1=far kv=12.47 kvar=600 conn=delta\nNew Capacitor.b bus1=mid.2 phases=1 kv=7.2",
    "reactors": "New Reactor.a bus1=far kv=12.47 kvar=300\nNew Reactor.b bus1=sub bus2=far r=1 x=9",
    "open tie": "New Line.tie bus1=sub bus2=far switch=y\nOpen Line.tie 2",
    "tie open on one phase": "New Line.tie bus1=sub bus2=far\nOpen Line.tie 1 2",
    "dead spur": "New Line.spur bus1=far bus2=dead\nOpen Line.spur 1",
    "open load": "New Load.a bus1=far kv=12.47 kw=900\nOpen Load.a 1",
    "disabled": "New Isource.a bus1=far amps=10 enabled=no",
    "second source": "New Vsource.b bus1=far basekv=12.47 pu=1.01 angle=-1 mvasc3=50 mvasc1=50",
    "generator": "New Generator.g bus1=far kv=12.47 kw=600 pf=0.9",
    "pv": "New PVSystem.p bus1=far.2 phases=1 kv=7.2 pmpp=300 kva=330 irradiance=0.8 pf=-0.95",
    "storage": "New Storage.s bus1=far kv=12.47 kwrated=300 kva=300 kwhrated=900 %stored=60 state=discharging",
}


def model(folder, addition="", name="town.dss"):
    (folder / name).write_text(CIRCUIT + addition + BASES, encoding="utf-8")
    return folder / name


def master(shared, buses):
    return shared / "data" / "feeders" / f"ieee{buses}" / MASTERS[buses]


def site_on(path, grid=(), **tables):
    document = {"format": 1, "name": "feeder", "grid": {"file": path.name, **dict(grid)}, **tables}
    return build_site(path.parent / "site.toml", document)


def by_opendss(path, *then):
    """With OpenDSS reading the file itself."""
    allowed = dss.Basic.AllowChangeDir()
    dss.Basic.AllowChangeDir(False)
    engine = dss.NewContext()
    for command in (f'redirect "{path}"', "set tolerance=1e-10 maxiterations=200 maxcontroliter=50", "solve", *then):
        engine.Text.Command(command)
    dss.Basic.AllowChangeDir(allowed)
    voltages = {}
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        values = np.array(engine.Bus.PuVoltage()).view(complex)
        voltages |= {f"{bus}.{node}": v for node, v in zip(engine.Bus.Nodes(), values, strict=True) if abs(v) > 1e-6}
    return voltages


def ours(site, **options):
    buses = gridkeel.power_flow(site, **options).buses
    return {name: bus.v_pu * np.exp(1j * np.radians(bus.angle_deg)) for name, bus in buses.items()}


def furthest(found, expected):
    return max(abs(found[node] - v) for node, v in expected.items())


@pytest.mark.parametrize("buses", MASTERS)
def test_the_ieee_feeders_at_every_node(shared, buses):
    path = master(shared, buses)
    site, reference = gridkeel.load_site(path), json.loads((path.parent / "reference.json").read_text())
    found = ours(site)
    assert furthest(found, by_opendss(path)) < 1e-4
    assert furthest({node: abs(v) for node, v in found.items()}, reference["node_vmag_pu"]) < 1e-4
    lighter = by_opendss(path, "set controlmode=off loadmult=0.6", "solve")
    assert furthest(ours(site, load_scale=0.6), lighter) < 1e-4


@pytest.mark.parametrize("name", ADDITIONS)
def test_each_kind_of_element(tmp_path, name):
    path = model(tmp_path, ADDITIONS[name])
    assert furthest(ours(gridkeel.load_site(path)), by_opendss(path)) < 1e-6


def scenario(shared, buses, floor):
    source, places = {13: ("650", ["633", "675", "680"]), 123: ("150", ["48", "65", "76", "105"])}[buses]
    return site_on(
        master(shared, buses),
        {"source_bus": source, "simplify": True, "v_min_pu": 0.9, "v_max_pu": 1.1},
        stability={"singular_value_min": floor},
        connection=[{"name": "grid", "bus": source, "import_per_kwh": 0.04}],
        inverter=[following(f"dg{bus}", bus, 600, 0.06, q_min_kvar=-300, q_max_kvar=300) for bus in places],
    )


@pytest.mark.parametrize(
    ("buses", "floor", "margin", "cost"),
    [
        *((buses, 0, 0.5161, 142.05) for buses in ("bundled", 13)),
        *((buses, 0.5419, 0.5419, 146.53) for buses in ("bundled", 13)),
        (123, 0, 0.0803, 144.27),
        (123, 0.0844, 0.0844, 148.29),
    ],
)
def test_the_reference_dispatches(request, buses, floor, margin, cost):
    if buses == "bundled":
        site = site_of(changed("feeder13", stability={"singular_value_min": floor}))
    else:
        site = scenario(request.getfixturevalue("shared"), buses, floor)
    result = gridkeel.Dispatcher(site).solve()
    found = next(check.value for check in result.checks if check.name == "voltage-stability")
    assert result.status == "accepted"
    assert found >= floor
    assert found == pytest.approx(margin, rel=2e-3)
    assert result.cost_per_h == pytest.approx(cost, rel=5e-3)


def test_the_bundled_feeder_is_the_ieee_one(shared):
    found = ours(gridkeel.load_site("feeder13"))
    assert furthest(by_opendss(master(shared, 13)), found) < 1e-3


@pytest.mark.parametrize(
    ("buses", "source", "gone"), [(13, "650", {"rg60", "692"}), (34, "800", {"814r"}), (123, "150", {"610", "149"})]
)
def test_simplifying_leaves_sections_and_nearly_the_same_voltages(shared, buses, source, gone):
    site = site_on(master(shared, buses), {"source_bus": source, "simplify": True})
    phases = site.network.phases
    assert gone.isdisjoint(phases.bus)
    for element in phases.elements:
        if len({phases.bus[node] for node in element.nodes}) > 1:
            half = len(element.nodes) // 2
            rebuilt = Element.of_section("", element.nodes[:half], element.nodes[half:], element.section)
            np.testing.assert_allclose(rebuilt.y, element.y, rtol=1e-9, atol=1e-9)
    assert furthest(by_opendss(master(shared, buses)), ours(site)) < 2e-3


def test_a_regulator_folds_into_a_line_that_is_written_backwards(tmp_path):
    path = model(
        tmp_path,
        "New Transformer.r phases=1 buses=[far.2 out.2] kvs=[7.2 7.2] kvas=[5000 5000] xhl=0.001 %loadloss=0.0001\n"
        "New RegControl.r transformer=r winding=2 vreg=126 ptratio=60\n"
        "New Line.back phases=1 bus1=end.2 bus2=out.2 length=9\nNew Load.a bus1=end.2 phases=1 kv=7.2 kw=200",
    )
    found = ours(site_on(path, {"simplify": True}))
    assert "out.2" not in found
    assert abs(found["end.2"] - by_opendss(path)["end.2"]) < 1e-5


def test_a_site_prices_the_source_and_the_models_units(tmp_path):
    path = model(tmp_path, "New Generator.g bus1=far kv=12.47 kw=600 pf=0.9")
    site = site_on(
        path,
        connection=[{"name": "grid", "bus": "sub", "import_per_kwh": 0.1}],
        generators={"p_max_kw": 150, "cost": {"per_kwh": 0.02}},
        generator=[{"name": "g.3", "p_max_kw": 10}],
    )
    assert furthest(ours(site), by_opendss(path)) < 1e-6
    result = gridkeel.Dispatcher(site).solve()
    assert [result.units[f"g.{k}"].p_kw for k in (1, 2, 3)] == pytest.approx([50, 50, 10], abs=0.01)
    assert result.cost_per_h == pytest.approx(110 * 0.02 + (190 + result.losses_kw) * 0.1, abs=0.01)
    with pytest.raises(SiteError, match='inverter "g": the network file has a load or unit of that name'):
        site_on(path, inverter=[following("g", "mid")])


def test_an_idle_delta_winding_does_not_stop_a_dispatch(tmp_path):
    path = model(tmp_path, STEP_DOWN.format("conns=[delta delta]"))
    site = site_on(path, inverter=[following("dg", "far", 90, -0.01)])
    assert furthest(ours(site), by_opendss(path)) < 1e-6
    result = gridkeel.Dispatcher(site).solve()
    assert (result.status, result.units["dg.1"].p_kw) == ("accepted", pytest.approx(30, abs=0.01))


def test_a_unit_on_an_ungrounded_network_is_refused(shared):
    with pytest.raises(SiteError, match='unit "dg": its bus is ungrounded'):
        site_on(master(shared, 37), inverter=[following("dg", "741")])


def test_the_manuals_examples(shared):
    page = (Path(__file__).parents[3] / "docs" / "feeders.md").read_text(encoding="utf-8")
    documents = [tomllib.loads(block) for block in re.findall(r"```toml\n(.*?)```", page, re.DOTALL)]
    sites = [build_site(master(shared, 13).with_name("site.toml"), document) for document in documents]
    assert [gridkeel.Dispatcher(site).solve().status for site in sites] == ["accepted", "accepted"]


def test_storage_is_a_battery_and_a_rating_is_a_limit(tmp_path):
    network = read_network(model(tmp_path, ADDITIONS["storage"] + "\nLine.tail.normamps=100"))
    (battery,) = network.batteries
    assert (battery.name, battery.units) == ("s", ("s.1", "s.2", "s.3"))
    assert (battery.capacity, battery.charge, battery.lowest) == pytest.approx((0.9, 0.6, 0.2))
    ratings = {element.name: element.i_max for element in network.phases.elements}
    assert (ratings["line.trunk"], ratings["line.tail"]) == pytest.approx((np.inf, 0.72), rel=1e-3)


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("New Isource.a bus1=far amps=10", 'isource "a": this kind of element is not supported'),
        ("New Fault.f bus1=far.1 r=500", 'fault "f": this kind'),
        ("New Load.a bus1=far kv=12.47 model=6", 'load "a": model 6 is not supported'),
        ("New Load.a bus1=nowhere kv=12.47", 'load "a": bus "nowhere" has no supply'),
        (
            "New Reactor.n phases=1 bus1=far.4 r=5 x=0\nNew Load.a bus1=far.1.4 phases=1 kv=7.2",
            'node "far.4".* is a neutral',
        ),
        ("New Generator.g bus1=far kv=12.47 kw=50 conn=delta", 'generator "g": a unit between phases'),
        ("New Generator.g bus1=far kv=12.47 kw=50 model=2", 'generator "g": model 2'),
        ("New Generator.g bus1=far usermodel=mine", "line 6: usermodel loads a program library"),
        ("Set year=5", 'load "homes": OpenDSS has it draw'),
        ("New Line.x bus1=far bus2=y linecode=nosuch", "line 6: OpenDSS says: .*nosuch"),
        ("Frobnicate", 'line 6: "Frobnicate" is not an OpenDSS command'),
        ("Set colour=red", '"colour" is not an OpenDSS option'),
        ("MakePosSeq", "makeposseq is not supported"),
        ("Redirect lost.dss", 'line 6: there is no file "lost.dss"'),
        ("Redirect town.dss", "does one redirect to itself"),
    ],
)
def test_refusals(tmp_path, addition, message):
    with pytest.raises(SiteError, match=message):
        read_network(model(tmp_path, addition))


def test_refusals_of_the_whole(tmp_path, monkeypatch):
    path = model(tmp_path, ADDITIONS["delta-wye"])
    for options, message in (
        (OpenDssOptions("midd"), 'did you mean "mid"'),
        (OpenDssOptions("low"), 'nothing is fed only through bus "low"'),
        (OpenDssOptions(simplify=True), '"transformer.t" is no plain line'),
    ):
        with pytest.raises(SiteError, match=message):
            read_network(path, options)
    for text, message in (("! nothing", "defines no circuit"), (CIRCUIT, "has no base voltage")):
        path.write_text(text)
        with pytest.raises(SiteError, match=message):
            read_network(path)
    monkeypatch.setitem(sys.modules, "opendssdirect", None)
    with pytest.raises(SiteError, match=r"gridkeel\[opendss\]"):
        read_network(path)


def test_reports_and_studies_leave_no_trace(tmp_path, monkeypatch, capfd):
    plain = read_network(model(tmp_path))
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    path = model(tmp_path, "New EnergyMeter.m Line.trunk\nNew LoadShape.s npts=2 mult=[1 2] action=dblsave")
    with path.open("a") as file:
        file.write(
            f'Set DataPath="{tmp_path}" DemandInterval=yes tracecontrol=yes\nSolve mode=yearly\nsh voltages\n'
            f'Export voltages "{tmp_path / "v.csv"}"\nPlot profile\nSave circuit\nDump\nFileEdit town.dss\n'
            "DOScmd echo hello\nBusCoords lost.csv\nHelp\n"
        )
    before = dss.Basic.AllowChangeDir(), dss.Basic.NumCircuits()
    np.testing.assert_array_equal(read_network(path).loads.s, plain.loads.s)
    assert (sorted(tmp_path.rglob("*")), Path.cwd()) == ([here, path], here)
    assert (dss.Basic.AllowChangeDir(), dss.Basic.NumCircuits()) == before
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_model_from_windows(tmp_path, encoding):
    (parts := tmp_path / "My Parts").mkdir()
    (parts / "Day.csv").write_text("0.5\n1\n")
    (parts / "Loads.DSS").write_text(
        "/* Café\nNew Load.no bus1=far\n*/\nNew LoadShape.day npts=2 mult=(file=day.CSV)\n"
        "n Load.a bus1=far.2 phases=1 // 20 °C\n~kv=7.2 kw=70 daily=day ! kw=9",
        encoding=encoding,
        newline="\r\n",
    )
    loads = read_network(model(tmp_path, 'Redirect "my parts\\loads.dss"', "TOWN.DSS")).loads
    assert dict(zip(loads.names, loads.s.real, strict=True)) == pytest.approx({"homes.1": 0.3, "a.2": 0.07})


WORDS = (CIRCUIT + ADDITIONS["storage"] + "\n" + ADDITIONS["delta-wye"] + BASES).replace("=", "= ").split(" ")


@given(st.integers(0, len(WORDS) - 1), st.sampled_from(["", "0", "-1", "1e300", "nan", "x", "[", '"', "far.0", "é"]))
def test_a_damaged_model_is_read_or_refused(tmp_path_factory, position, word):
    path = tmp_path_factory.mktemp("damaged") / "town.dss"
    path.write_text(" ".join([*WORDS[:position], word, *WORDS[position + 1 :]]).replace("= ", "="), encoding="utf-8")
    try:
        network = read_network(path)
    except SiteError as error:
        problems = error.problems
    else:
        problems = None
        assert all(np.isfinite(element.y).all() for element in network.phases.elements)
        assert np.isfinite(network.loads.s).all()
    assert problems is None or all(problem.isprintable() for problem in problems)
