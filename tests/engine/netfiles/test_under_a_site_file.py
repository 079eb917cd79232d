"""Site files that build on a network file."""

import re
from pathlib import Path

import pytest

import gridkeel
from tests.engine.netfiles.cases import accepted, pypower_cost, tiny, written
from tests.engine.netfiles.nets import feeder, saved

PV = """
[[inverter]]
name = "pv"
bus = "{bus}"
control = "grid-following"
p_max_kw = 2000
q_min_kvar = 0
q_max_kvar = 0
"""


def site_on(network, text):
    path = network.with_name("site.toml")
    path.write_text(f'format = 1\nname = "site"\n[grid]\nfile = "{network.name}"\n{text}')
    return path


def test_case9_inverters(shared):
    result = accepted(shared / "sites" / "case9-inverters.toml")
    assert result.cost_per_h == pytest.approx(4247, rel=1e-3)
    assert next(check for check in result.checks if check.name == "small-signal").value >= 0.329


def test_overrides_are_the_same_as_editing_the_case(tmp_path):
    text = """v_max_pu = 1.04
        [generators]
        p_max_kw = 70_000
        [[generator]]
        name = "gen2"
        p_max_kw = 90_000
        cost = { per_kwh = 0.025 }
    """
    costs = [[2, 0, 0, 3, 0.02, 10, 5], [2, 0, 0, 3, 0, 25, 0]]
    edited = tiny(gen1={"pmax": 70}, gen2={"pmax": 90}, gencost=costs, **{f"bus{k}": {"vmax": 1.04} for k in (1, 2, 3)})
    result = accepted(site_on(written(tmp_path, tiny()), text))
    assert result.cost_per_h == pytest.approx(pypower_cost(edited), rel=1e-4)


def test_an_inverter_added_to_a_matpower_case(tmp_path):
    result = accepted(site_on(written(tmp_path, tiny(gen2={"status": 0})), PV.format(bus="3")))
    pv, costs = {"bus": 3, "pmax": 2, "qmin": 0, "qmax": 0}, [[2, 0, 0, 3, 0.02, 10, 5], [2, 0, 0, 3, 0, 0, 0]]
    same = tiny(gen2=pv, gencost=costs, bus1={"vmin": 1.02, "vmax": 1.02})
    assert result.cost_per_h == pytest.approx(pypower_cost(same), rel=1e-4)


def test_an_inverter_added_to_a_pandapower_network(tmp_path):
    text = '[[generator]]\nname = "sgen1"\ncontrol = "grid-following"\n' + PV.format(bus="far")
    assert accepted(site_on(saved(tmp_path, feeder()), text)).units["pv"].p_kw == pytest.approx(2000, abs=0.1)


def test_the_manuals_example(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "network-files.md").read_text(encoding="utf-8")
    written(tmp_path, tiny()).rename(tmp_path / "feeder.m")
    (tmp_path / "site.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.DOTALL)[1])
    assert set(accepted(tmp_path / "site.toml").units) == {"gen1", "gen2", "pv"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[[generator]]\nname = "gen7"', "gen7"),
        (PV.format(bus="9"), 'bus "9" does not exist'),
        (PV.format(bus="3"), 'generator "gen2" has no dynamic data'),
        ('[[line]]\nname = "new"\nfrom = "1"\nto = "3"\nr_ohm = 1\nx_ohm = 1', "use the keys that end in _pu"),
    ],
)
def test_refused(text, message, tmp_path):
    with pytest.raises(gridkeel.SiteError, match=message):
        gridkeel.load_site(site_on(written(tmp_path, tiny(bus1={"kv": 0}, bus3={"kv": 0})), text))
