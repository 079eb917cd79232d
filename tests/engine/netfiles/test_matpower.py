"""Tiny cases, each with one oddity."""

import math

import numpy as np
import pytest

import gridkeel
from gridkeel.netfiles import read_network
from gridkeel.network.model import Control
from tests.engine.netfiles.cases import accepted, assert_same_flow, pypower_cost, refusal, tiny, written

THREE_COSTS = [[2, 0, 0, 3, 0.02, 10, 5], [2, 0, 0, 3, 0.03, 20, 0], [2, 0, 0, 3, 0.05, 8, 0]]
ODDITIES = {
    "base_kv_zero": {f"bus{k}": {"kv": 0} for k in (1, 2, 3)},
    "gaps_in_bus_numbers": {"bus3": {"number": 907}, "branch2": {"end": 907}, "branch3": {"end": 907}},
    "two_generators_on_a_bus": {"gen3": {"pg": 10, "vg": 1.03}, "gencost": THREE_COSTS},
    "generator_on_a_pq_bus": {"gen3": {"bus": 3, "pg": 10, "qg": 4}, "gencost": THREE_COSTS},
    "generator_out_of_service": {"gen2": {"status": 0}, "gen3": {"bus": 3, "status": 1}, "gencost": THREE_COSTS},
    "branch_out_of_service": {"branch1": {"status": 0}},
    "isolated_bus": {"bus4": {"number": 4, "type": 4}, "branch4": {"end": 4}},
    "rating_of_zero": {"branch2": {"rate": 0}},
    "binding_rating": {"branch2": {"rate": 60}},
    "phase_shifter": {"branch1": {"shift": -4, "tap": 0.98}},
    "tap_on_the_low_voltage_side": {"bus3": {"kv": 20}, "branch3": {"start": 3, "end": 2, "tap": 1.04}},
    "parallel_branches": {"branch4": {"x": 0.2}},
    "series_capacitor": {"branch1": {"x": -0.03}},
    "shunts": {"bus3": {"gs": 3, "bs": 15}},
    "negative_load": {"bus2": {"pd": -20}},
    "reference_angle": {"bus1": {"va": 10}},
}


@pytest.mark.parametrize("name", ODDITIES)
def test_flow_and_cost_match_pypower(name, tmp_path):
    case = tiny(**ODDITIES[name])
    path = written(tmp_path, case)
    assert_same_flow(path, case)
    assert accepted(path).cost_per_h == pytest.approx(pypower_cost(case), rel=1e-4)


def test_names_do_not_shift_when_rows_are_out_of_service(tmp_path):
    case = tiny(gen2={"status": 0}, gen3={"status": 1}, branch3={"status": 0}, branch4={"status": 1}, gencost=[[]])
    network = read_network(written(tmp_path, case))
    assert [(unit.name, unit.control) for unit in network.units] == [("gen1", Control.SLACK), ("gen3", Control.VOLTAGE)]
    assert network.branches.names == ("1-2", "1-3", "2-3#2")
    assert network.loads.names == ("load2", "load3")


def test_reference_bus_without_a_generator(tmp_path):
    case = tiny(gen1={"status": 0})
    assert_same_flow(written(tmp_path, case), case)


def test_two_islands(tmp_path):
    case = tiny(bus2={"type": 3}, branch1={"status": 0}, branch3={"status": 0})
    assert accepted(written(tmp_path, case)).units["gen2"].p_kw == pytest.approx(20_000)


def test_island_without_a_reference(tmp_path):
    with pytest.raises(gridkeel.SiteError, match='bus "3" has no path'):
        gridkeel.load_site(written(tmp_path, tiny(branch2={"status": 0}, branch3={"status": 0})))


def test_angle_limit(tmp_path):
    buses = accepted(written(tmp_path, tiny(branch2={"angmax": 2.5}))).buses
    assert buses["1"].angle_deg - buses["3"].angle_deg == pytest.approx(2.5, abs=1e-3)


def test_angle_limits_of_zero_mean_none_only_as_a_pair(tmp_path):
    case = tiny(branch1={"angmin": 0, "angmax": 0}, branch2={"angmin": 0, "angmax": 30})
    branches = read_network(written(tmp_path, case)).branches
    assert branches.angle_min.tolist() == [-math.inf, 0, -math.inf]
    assert branches.angle_max.tolist() == [math.inf, math.radians(30), math.inf]


def test_piecewise_linear_cost(tmp_path):
    costs = [[1, 0, 0, 3, 0, 0, 50, 500, 200, 5000], [2, 0, 0, 2, 20, 0, 0, 0, 0, 0]]
    result = accepted(written(tmp_path, tiny(gencost=costs)))
    assert result.units["gen1"].p_kw == pytest.approx(50_000, abs=1)
    assert result.cost_per_h == pytest.approx(500 + 0.02 * result.units["gen2"].p_kw, rel=1e-5)


def test_no_costs(tmp_path):
    case = tiny()
    del case["gencost"]
    assert accepted(written(tmp_path, case)).cost_per_h == 0


@pytest.mark.parametrize(
    "changes",
    [
        {"gencost": [*THREE_COSTS[:2], *2 * [[2, 0, 0, 3, 0, 0, 0]]]},
        {"gencost": [[2, 0, 0, 4, 0, *row[4:]] for row in THREE_COSTS[:2]]},
        {"dcline": [[1, 3, 0, 10, 9]]},
        {"gen2": {"pc2": 150, "qc1min": -60, "qc1max": 60, "qc2min": -60, "qc2max": 60}},
        {"areas": [[1, 1]]},
    ],
    ids=["zero_reactive_costs", "zero_cubic_term", "dc_line_out_of_service", "curve_that_is_the_box", "areas"],
)
def test_what_has_no_effect_is_accepted(changes, tmp_path):
    plain = read_network(written(tmp_path, tiny())).structure
    assert read_network(written(tmp_path, tiny(**changes))).structure == plain


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gencost": 2 * [[2, 0, 0, 4, 1, 0, 0, 0]]}, "gen1: its cost is cubic"),
        ({"gencost": 2 * [[2, 0, 0, 3, -1, 0, 0]]}, "gen2: its cost is not convex"),
        ({"gencost": 2 * [[1, 0, 0, 3, 0, 0, 1, 9, 2, 10]]}, "gen1: its piecewise-linear cost is not convex"),
        ({"gencost": 2 * [[1, 0, 0, 2, 1, 0, 1, 9]]}, "in order of rising power"),
        ({"gencost": 2 * [[2, 0, 0, 3, 1, 0]]}, "does not hold 3 terms"),
        ({"gencost": THREE_COSTS}, "3 rows for 2 generators"),
        ({"dcline": [[1, 3, 1, 10, 9]]}, "DC line 1-3"),
        ({"gen2": {"pc2": 150, "qc1max": 60, "qc2max": 10}}, "gen2: a capability curve"),
        ({"gen2": {"pmin": -10, "pmax": 0, "qmax": 0}}, "gen2: a dispatchable load"),
        ({"gen2": {"pmin": 160}}, "gen2: its lowest active power is above"),
        ({"gen2": {"bus": 8}}, "line 11: generator gen2: bus 8 does not exist"),
        ({"bus3": {"number": 2}}, "line 7: bus 2: an earlier bus"),
        ({"bus3": {"pd": math.nan}}, "bus 3: its load is not a finite number"),
        ({"branch1": {"r": 0, "x": 0}}, "branch 1-2: it has no impedance"),
        ({"branch1": {"end": 1}}, "branch 1-1: it joins a bus to itself"),
        ({"A": np.eye(2)}, 'field "A"'),
        ({"gencosts": THREE_COSTS}, 'did you mean "gencost"'),
    ],
)
def test_refused_by_name(changes, message, tmp_path):
    assert message in refusal(written(tmp_path, tiny(**changes)))


def test_every_problem_is_listed(tmp_path):
    case = tiny(bus2={"vmin": 2}, gen1={"qmin": 99}, branch3={"end": 7})
    assert len(refusal(written(tmp_path, case)).splitlines()) == 3
