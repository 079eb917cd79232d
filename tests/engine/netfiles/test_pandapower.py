"""pandapower networks, against pandapower's own power flow and OPF."""

import json
import sys
from pathlib import Path

import pandapower as pp
import pandapower.networks
import pytest

import gridkeel
from gridkeel.netfiles import read_network
from gridkeel.network.model import Control
from tests.engine.netfiles.cases import accepted, contents, refusal
from tests.engine.netfiles.nets import CABLE, feeder, saved

pytestmark = pytest.mark.filterwarnings("ignore:::pandapower")
FREE = {"controllable": True, "min_p_mw": 0, "max_p_mw": 3, "min_q_mvar": -1, "max_q_mvar": 1}


def edit(table, row=0, **cells):
    def change(net):
        for column, value in cells.items():
            net[table].loc[row, column] = value

    return change


def three_windings(net, open_at=None):
    low = pp.create_bus(net, 10, name="low")
    net.trafo["in_service"] = False
    pp.create_transformer3w(net, 0, 1, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    if open_at:
        pp.create_switch(net, low, 0, "t3", closed=False)
    else:
        pp.create_load(net, low, 5, 1)


def coupler(net, z_ohm=0):
    bus = pp.create_bus(net, 20, name="spur")
    pp.create_switch(net, 3, bus, "b", z_ohm=z_ohm)
    pp.create_load(net, bus, 1, 0.5)


def pieces(net, points=((0, 2, 20), (2, 8, 90))):
    net.poly_cost = net.poly_cost.iloc[:1]
    pp.create_pwl_cost(net, 0, "sgen", [list(stretch) for stretch in points])


def slack_generator(net):
    net.ext_grid["in_service"] = False
    pp.create_gen(net, 0, 0, vm_pu=1.01, slack=True)


FLOWS = {
    "tap_on_the_high_side": edit("trafo", tap_pos=3),
    "tap_on_the_low_side": edit("trafo", tap_pos=3, tap_side="lv"),
    "tap_that_shifts_phase": edit("trafo", tap_pos=-2, tap_step_degree=30),
    "iron_losses_and_parallels": edit("trafo", pfe_kw=200, i0_percent=2, parallel=2),
    "leaky_double_line": edit("line", g_us_per_km=40, parallel=2),
    "line_out_of_service": edit("line", in_service=False),
    "bus_out_of_service": edit("bus", 2, in_service=False),
    "scaling": lambda net: (edit("load", scaling=0.5)(net), edit("sgen", scaling=2)(net)),
    "impedance_load": edit("load", const_z_p_percent=40, const_z_q_percent=100),
    "reference_angle": edit("ext_grid", va_degree=20),
    "three_windings": three_windings,
    "three_windings_one_open": lambda net: three_windings(net, "low"),
    "open_line_switch": lambda net: pp.create_switch(net, 3, 2, "l", closed=False),
    "closed_bus_switch": coupler,
    "bus_switch_with_impedance": lambda net: coupler(net, 0.5),
    "line_bypassed_by_a_switch": lambda net: pp.create_switch(net, 2, 3, "b"),
    "shunt": lambda net: pp.create_shunt(net, 2, -1, 0.01, vn_kv=21, step=2, max_step=3),
    "impedance": lambda net: pp.create_impedance(net, 1, 3, 0.01, 0.05, 5, gf_pu=0.01, bt_pu=0.03),
    "ward": lambda net: pp.create_ward(net, 2, 1, 0.3, 0.5, -0.2),
    "extended_ward": lambda net: pp.create_xward(net, 2, 1, 0.3, 0.5, -0.2, 0.5, 4, 1.01),
    "motor": lambda net: pp.create_motor(net, 2, 1, 0.85, efficiency_percent=90, loading_percent=70),
    "storage": lambda net: pp.create_storage(net, 2, 1, 5, q_mvar=0.1),
    "generator": lambda net: pp.create_gen(net, 2, 2, vm_pu=1.01, scaling=0.5),
    "slack_generator": slack_generator,
    "pi_model": lambda net: pp.set_user_pf_options(net, trafo_model="pi"),
}
DISPATCHES = {
    "quadratic_cost": edit("poly_cost", 1, cp1_eur_per_mw=30, cp2_eur_per_mw2=3, cp0_eur=7),
    "piecewise_cost": pieces,
    "line_loading": edit("line", 2, max_loading_percent=20),
    "transformer_loading": edit("trafo", max_loading_percent=25),
    "controllable_grid": edit("ext_grid", controllable=True),
    "fixed_sgen": lambda net: pp.create_sgen(net, 2, 2, 0.5, controllable=False),
    "fixed_generator": lambda net: pp.create_gen(net, 2, 2, vm_pu=1.01, **FREE | {"controllable": False}),
    "controllable_load": lambda net: pp.create_poly_cost(net, pp.create_load(net, 2, 1, **FREE), "load", -55),
}


def assert_same_flow(net, path):
    ours = gridkeel.power_flow(gridkeel.load_site(path))
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    named = [str(name) for name in net.bus.name] if net.bus.name.is_unique else [str(k) for k in net.bus.index]
    theirs = dict(zip(named, zip(net.res_bus.vm_pu, net.res_bus.va_degree, strict=True), strict=True))
    found = {name: (bus.v_pu, bus.angle_deg) for name, bus in ours.buses.items()}
    for name, (v, angle) in theirs.items():
        # A bus that was merged has the voltage of the one that stands for it.
        candidates = [found[name]] if name in found else found.values()
        if v > 0:
            assert any(abs(v - a) < 1e-7 and abs((angle - b + 180) % 360 - 180) < 1e-5 for a, b in candidates), name


@pytest.mark.parametrize("name", FLOWS)
def test_power_flow(name, tmp_path):
    FLOWS[name](net := feeder())
    assert_same_flow(net, saved(tmp_path, net))


def test_their_example_with_every_element(tmp_path):
    net = pandapower.networks.example_multivoltage()
    assert_same_flow(net, saved(tmp_path, net))


def test_a_file_that_they_ship():
    path = Path(pandapower.networks.__file__).parent / "mv_oberrhein.json"
    assert_same_flow(pp.from_json(str(path)), path)


@pytest.mark.parametrize("name", DISPATCHES)
def test_opf(name, tmp_path):
    DISPATCHES[name](net := feeder())
    net.trafo["shift_degree"] = 0.0  # their OPF does not converge across 150 degrees
    ours = accepted(saved(tmp_path, net))
    pp.runopp(net, numba=False)
    assert ours.cost_per_h == pytest.approx(net.res_cost, rel=1e-4)


def test_names_and_controls(tmp_path):
    coupler(net := feeder())
    pp.create_line(net, 1, 2, 1, CABLE)
    pp.create_bus(net, 20, name="spare")
    network = read_network(saved(tmp_path, net))
    assert network.nodes.names == ("hv", "mv", "mid", "far")
    assert network.branches.names == ("mv-mid", "mid-far", "mv-far", "mv-mid#2", "hv-mv")
    assert network.loads.names == ("loadmid", "loadfar", "loadspur")
    assert {u.name: u.control for u in network.units} == {"ext_grid1": Control.STIFF, "sgen1": Control.FOLLOWING}
    assert network.frequency_hz == 50


@pytest.mark.parametrize("name", ["mv", None, "two\nlines", "x" * 65])
def test_unusable_bus_names_give_way_to_the_index(name, tmp_path):
    edit("bus", name=name)(net := feeder())
    assert read_network(saved(tmp_path, net)).nodes.names == ("0", "1", "2", "3")


def test_long_names_stay_distinct(tmp_path):
    net = feeder()
    net.bus["name"] = ["x" * 63 + letter for letter in "abcd"]
    network = read_network(saved(tmp_path, net))
    for names in (network.branches.names, network.loads.names):
        assert len(set(names)) == len(names)
        assert max(map(len, names)) == 64


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_dcline(net, 1, 3, 1, 1, 0, 1, 1), "dcline 0: this kind"),
        (lambda net: pp.create_svc(net, 2, 1, -10, 1, 90, name="var"), 'svc 0 ("var"): this kind'),
        (lambda net: pp.create_asymmetric_load(net, 2, 0.1), "asymmetric_load 0: this kind"),
        (lambda net: pp.control.ContinuousTapControl(net, 0, 1.0), "controller 0: this kind"),
        (lambda net: pp.create_impedance(net, 1, 3, 0.01, 0.05, 5, xtf_pu=0.06), "impedance 0: an impedance that"),
        (lambda net: pieces(net, ((0, 2, 90), (2, 8, 20))), "sgen 0, pwl_cost 0: its piecewise-linear cost is not"),
        (lambda net: pp.set_user_pf_options(net, distributed_slack=True), "distributed_slack"),
        (edit("load", const_i_p_percent=10), "load 0: a constant-current share"),
        (edit("poly_cost", cq1_eur_per_mvar=1), "poly_cost 0: a cost on reactive power"),
        (edit("sgen", reactive_capability_curve=True), "sgen 0: a capability curve"),
        (edit("line", 1, to_bus=9), "line 1: bus 9 does not exist"),
        (edit("line", length_km=float("nan")), "line 0: length_km must be a number"),
        (edit("trafo", vkr_percent=50), "trafo 0: vkr_percent is above vk_percent"),
    ],
)
def test_refused_by_name(change, message, tmp_path):
    change(net := feeder())
    assert message in refusal(saved(tmp_path, net))


def test_modules_that_a_file_names_are_not_imported(tmp_path, monkeypatch):
    (tmp_path / "named_in_a_network_file.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    path = saved(tmp_path, feeder())
    plain, document = contents(path), json.loads(path.read_text())
    document["_object"]["extra"] = {"_module": "named_in_a_network_file", "_class": "Thing", "_object": "{}"}
    path.write_text(json.dumps(document))
    assert contents(path) == plain
    assert "named_in_a_network_file" not in sys.modules


def test_without_the_extra(tmp_path, monkeypatch):
    path = saved(tmp_path, feeder())
    monkeypatch.setitem(sys.modules, "pandapower", None)
    assert "gridkeel[pandapower]" in refusal(path)
