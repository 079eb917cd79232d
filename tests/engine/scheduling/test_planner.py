"""Plans, against arithmetic and against one mixed-integer problem over the whole window."""

import cvxpy as cp
import numpy as np
import pytest

from gridkeel import Dispatcher, load_site
from gridkeel.dynamics.linear import linearise
from gridkeel.errors import GridkeelError
from gridkeel.gate.verify import Rejected, Verified, verify
from gridkeel.margins.charge import Charge
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import default_setpoints, from_settings, to_settings
from gridkeel.scheduling.energy import INSET
from tests.sites import example, following, site_of, small_feeder, stored_site, written

PRICES = [0.02, 0.02, 0.05, 0.2, 0.2, 0.05]


def planned(document):
    result = Dispatcher(site_of(document)).solve()
    assert result.status == "accepted", result.reason
    return result


def column(result, key):
    return np.array([getattr(step.batteries["bat"], key) for step in result.plan.steps])


def copper_plate(document):
    """The same site with no network, in one piece, by another formulation and another solver."""
    daily, battery = document["forecast"]["daily"], document["inverter"][0]["battery"]
    buy, steps, capacity = np.array(daily["price"]), len(daily["price"]), battery["capacity_kwh"]
    sell, hours = np.minimum(daily["export_price"], buy), 24 / steps
    (grid,) = document["connection"]
    taken, given, bought, sold = (cp.Variable(steps, nonneg=True) for _ in range(4))
    giving, energy = cp.Variable(steps, boolean=True), cp.Variable(steps + 1)
    kept = (1 - battery["self_discharge_pct_per_h"] / 100) ** hours
    flow = battery["charge_efficiency"] * taken - given / battery["discharge_efficiency"]
    rules = [
        energy[0] == capacity * battery["soc_pct"] / 100,
        energy[1:] == kept * energy[:-1] + hours * flow,
        energy[1:] >= capacity * (battery["soc_min_pct"] / 100 + INSET),
        energy[1:] <= capacity * (battery["soc_max_pct"] / 100 - INSET),
        energy[-1] >= capacity * battery["terminal_pct"] / 100,
        given <= 50 * giving,
        taken <= 50 * (1 - giving),
        bought <= grid.get("p_max_kw", 1e3),
        sold <= -grid.get("p_min_kw", -1e3),
        bought - sold == 40 * np.array(daily["load"]) + taken - given,
    ]
    cost = hours * (buy @ bought - sell @ sold + battery["wear_per_kwh"] * cp.sum(taken + given))
    return cp.Problem(cp.Minimize(cost), rules).solve(cp.SCIP), hours * np.abs(buy) @ (40 * np.array(daily["load"]))


@pytest.mark.parametrize("limits", [{}, {"p_min_kw": -5, "p_max_kw": 36}], ids=["free", "limited"])
@pytest.mark.parametrize("seed", range(6))
def test_a_plan_costs_what_one_mixed_integer_problem_finds(seed, limits):
    random = np.random.default_rng(seed)
    buy = random.uniform(-0.1, 0.3, 8)
    document = stored_site(
        buy.tolist(),
        capacity_kwh=random.uniform(200, 600),
        soc_pct=random.uniform(20, 80),
        charge_efficiency=random.uniform(0.8, 1),
        discharge_efficiency=random.uniform(0.8, 1),
        self_discharge_pct_per_h=random.uniform(0, 0.5),
        wear_per_kwh=random.uniform(0, 0.02),
    )
    document["forecast"]["daily"] |= {
        "load": random.uniform(0.2, 1, 8).tolist(),
        "export_price": (buy - random.uniform(0, 0.05, 8)).tolist(),
    }
    document["connection"][0] |= limits
    best, turnover = copper_plate(document)
    assert planned(document).plan.cost == pytest.approx(best, abs=2e-3 * turnover)


def test_it_buys_cheap_sells_dear_and_the_dispatch_is_the_first_step():
    result = planned(stored_site(PRICES))
    p = column(result, "p_kw")
    assert p[:2].sum() < -10 < 10 < p[3:5].sum()
    assert max(p[:2].max(), -p[3:5].min()) < 0.1
    assert result.units["bat"].p_kw == pytest.approx(p[0], abs=0.1)
    assert column(result, "soc_end_pct")[-1] >= 49.9


def test_a_full_battery_does_not_burn_energy_at_a_negative_price():
    result = planned(stored_site([-0.5], soc_pct=90))
    assert column(result, "p_kw") == pytest.approx([0], abs=0.1)


def test_wear_that_outweighs_the_spread_keeps_it_idle():
    assert column(planned(stored_site(PRICES, wear_per_kwh=0.2)), "p_kw") == pytest.approx(np.zeros(6), abs=0.1)


def test_the_reserve_is_not_sold():
    assert column(planned(stored_site(PRICES, reserve_pct=40)), "soc_end_pct").min() == pytest.approx(40, abs=0.2)


@pytest.mark.parametrize(("start", "price"), [(2, 0.5), (99, -0.5)])
def test_a_charge_outside_its_limits_comes_back_whatever_the_price(start, price):
    ends = column(planned(stored_site([price, *PRICES[1:]], soc_pct=start)), "soc_end_pct")
    assert 9.95 <= ends.min() <= ends.max() <= 90.05


def test_an_island_keeps_its_decay_rate_in_every_step():
    hours = np.arange(24)
    load = 0.6 + 0.4 * np.exp(-(((hours - 19) / 3) ** 2))
    document = example("four-bus-tight") | {"forecast": {"daily": {"load": load.tolist()}}}
    document["horizon"] = {"steps": 12, "start": "12:00"}
    document["inverter"][2] |= {"name": "bat", "p_min_kw": -50, "cost": {}, "battery": {"capacity_kwh": 100}}
    result = planned(document)
    (asked,) = (check for check in result.checks if check.certificate)
    assert min(step.margins[asked.name] for step in result.plan.steps) >= asked.limit > 0
    assert column(result, "p_kw")[0] < 0 < column(result, "p_kw")[7]


def test_three_phases_share_one_charge_under_a_voltage_stability_margin():
    document = small_feeder() | {"forecast": {"daily": {"load": [0.8] * 6, "price": PRICES}}}
    document |= {"horizon": {"steps": 6, "step_min": 240, "start": "00:00"}}
    document["inverter"].append(following("bat", "far", 300, p_min_kw=-300, battery={"capacity_kwh": 2000}))
    free = planned(document | {"stability": {"singular_value_min": 1e-3}})
    floor = 1.01 * free.plan.steps[0].margins["voltage-stability"]
    held = planned(document | {"stability": {"singular_value_min": floor}})
    assert min(step.margins["voltage-stability"] for step in held.plan.steps) >= floor
    assert held.plan.cost > free.plan.cost
    assert sum(held.units[f"bat.{phase}"].p_kw for phase in "123") == pytest.approx(column(held, "p_kw")[0], abs=0.5)


@pytest.mark.parametrize(
    ("charge", "p_kw", "reason"),
    [
        (0.5, 50, None),
        (0.11, 50, "under soc_min_pct"),
        (0.89, -50, "over soc_max_pct"),
        (0.02, -50, None),
        (0.02, 1, "under soc_min_pct"),
        (None, 0, None),
        (None, -1, "charge is unknown"),
    ],
)
def test_the_gate_keeps_a_battery_inside_its_charge(charge, p_kw, reason):
    network = site_of(stored_site(PRICES)).network
    settings = {**to_settings(network, default_setpoints(network)), "bat.p_set_kw": p_kw}
    verdict = verify(network, [Charge((charge,), 0.25)], settings)
    assert isinstance(verdict, Rejected if reason else Verified)
    assert (reason or "") in (verdict.result.reason or "")


def test_the_relaxations_refuse_a_horizon():
    with pytest.raises(GridkeelError, match="use method nlp"):
        Dispatcher(site_of(stored_site(PRICES)), method="sdp")


def test_a_price_holds_until_the_next_one():
    document = stored_site(PRICES)
    document["horizon"] |= {"steps": 12, "step_min": 120}
    assert [step.import_per_kwh for step in planned(document).plan.steps] == pytest.approx(np.repeat(PRICES, 2))


def test_fixed_pv_has_the_modes_of_the_same_inverter_under_dispatch():
    def modes(document, changes):
        network = site_of(document).network
        setpoints = from_settings(network, {**to_settings(network, default_setpoints(network)), **changes})
        return np.sort_complex(np.linalg.eigvals(linearise(settle(network, setpoints), "full").matrix).round(6))

    fixed, dispatched = example("four-bus"), example("four-bus")
    fixed["pv"] = [{"name": "roof", "bus": "b2", "p_kw": 20, "control": "fixed"}]
    dispatched["inverter"].append(following("roof", "b2"))
    assert modes(fixed, {}) == pytest.approx(modes(dispatched, {"roof.p_set_kw": 20}), rel=1e-5)


def test_a_battery_that_cannot_carry_the_site_is_said_to_run_empty():
    """It must give 20 kW, which takes 84 of its 160 usable kWh in each step."""
    document = stored_site(PRICES)
    document["connection"][0]["p_max_kw"] = 20
    result = Dispatcher(site_of(document)).solve()
    assert (result.status, result.units) == ("infeasible", {})
    assert result.reason.startswith("In the step from 04:00, bat runs empty")
    assert column(result, "p_kw") == pytest.approx(np.full(6, 20), abs=0.1)


def test_two_batteries_share_an_import_limit():
    document = stored_site([0.02, 0.3], capacity_kwh=2000)
    document["inverter"].append(document["inverter"][0] | {"name": "other"})
    document["connection"][0]["p_max_kw"] = 70
    cheap, dear = (sum(own.p_kw for own in step.batteries.values()) for step in planned(document).plan.steps)
    assert (cheap, dear) == pytest.approx((-30, 30 * 0.95**2), abs=0.1)


def test_a_gain_in_voltage_stability_is_over_the_dispatch_with_idle_batteries():
    def floor(prices):
        result = planned(stored_site(prices) | {"stability": {"singular_value_gain_pct": 0.01}})
        return next(check.limit for check in result.checks if check.weakest), result.units["bat"].p_kw

    (charging, p_in), (giving, p_out) = floor([0.1, 0.5]), floor([0.1, 0.01])
    assert p_in < 0 < p_out
    assert charging == pytest.approx(giving, rel=1e-6)


def test_what_would_give_a_wrong_plan_is_refused():
    with pytest.raises(GridkeelError, match="in percent: write 90"):
        site_of(stored_site(PRICES, soc_pct=0.5, soc_min_pct=0.1, soc_max_pct=0.9, terminal_pct=0.5))
    with pytest.raises(GridkeelError, match="add the list `pv`"):
        site_of(stored_site(PRICES) | {"pv": [{"name": "roof", "bus": "yard", "p_kw": 9, "control": "fixed"}]})


def test_an_opendss_model_brings_no_free_source_into_a_plan(tmp_path):
    (tmp_path / "model.dss").write_text(
        "new circuit.c basekv=4.16 bus1=a\nnew line.ab bus1=a bus2=b\nnew load.town bus1=b kv=4.16 kw=100\n"
        "new pvsystem.roof bus1=b kv=4.16 pmpp=50 kva=50\nset voltagebases=[4.16]\ncalcvoltagebases\n"
    )
    document = {"format": 1, "name": "model", "grid": {"file": "model.dss"}}
    with pytest.raises(GridkeelError, match='PVSystem "roof" does not follow a forecast'):
        load_site(written(tmp_path, document | {"horizon": {"steps": 2}}))
    with pytest.raises(GridkeelError, match="own source would stay beside it"):
        load_site(written(tmp_path, document | {"connection": [{"name": "grid", "bus": "b", "import_per_kwh": 1}]}))


def test_a_surplus_that_cannot_be_stored_is_not_blamed_on_an_empty_battery():
    document = stored_site(PRICES) | {"pv": [{"name": "roof", "bus": "yard", "p_kw": 90, "control": "fixed"}]}
    document["forecast"]["daily"]["pv"] = [0, 0, 1, 1, 1, 0]
    document["connection"][0]["p_min_kw"] = -10
    assert Dispatcher(site_of(document)).solve().reason.startswith("In the step from 16:00, bat runs full")
