"""The reserve, held against the nonlinear plant and its protection."""

from pathlib import Path

import numpy as np
import pytest

import gridkeel
from gridkeel.gate.emergency_limits import with_unreachable
from gridkeel.gate.verify import verify
from gridkeel.margins.reserve import after
from gridkeel.network.topology import Outage
from gridkeel.opf.proposer import Proposer
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import default_setpoints, from_settings
from gridkeel_hil.events.active import ActiveDisturbances
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from tests.sites import case, example, random_site, site_of


def evening_village(version, **keys):
    """With no forecast and no PV. Its battery is free to use, so the cheapest dispatch runs it flat out."""
    document = case("village", format=version, **keys)
    del document["forecast"], document["pv"], document["inverter"][0]["battery"]
    return document


def after_losing(site, settings, unit):
    """The plant 4 s after the loss, and each unit's highest current over its rating."""
    plant, ratings = DynamicPlant(site, Conditions(0, 0)), [unit.rating for unit in site.network.units]
    nodes, highest = [unit.node for unit in site.network.units], np.zeros(len(ratings))
    plant.command(settings)
    for step in range(500):
        if step == 300:
            plant.run_under(ActiveDisturbances(outage=Outage(frozenset([unit]))))
        plant.step()
        sample = plant.simulation.sample
        highest = np.maximum(highest, (step > 303) * np.abs(sample.unit_power) / sample.vm[nodes] / ratings)
    return plant, highest


@pytest.mark.parametrize(("version", "tripped"), [(1, True), (2, False)])
def test_format_2_rides_through_the_loss_that_format_1_warns_of(version, tripped):
    site = site_of(evening_village(version))
    result, settings = gridkeel.Dispatcher(site).solve(), Proposer(site).propose(site.network)
    assert result.status == "accepted"
    assert bool(after_losing(site, settings, "g1")[0].tripped) == tripped
    assert ["black out" in warning and "loss of g1" in warning for warning in result.warnings] == [True] * tripped


def test_the_reserve_is_named_with_its_cost():
    plain, kept = (gridkeel.Dispatcher(site_of(evening_village(version))).solve() for version in (1, 2))
    assert kept.explanation.binding_margins == ["reserve"]
    assert kept.explanation.margin_cost_per_h == pytest.approx(kept.cost_per_h - plain.cost_per_h, rel=1e-3)
    assert kept.cost_per_h > plain.cost_per_h + 1


@pytest.mark.parametrize("unit", ["g1", "g2", "g3"])
def test_the_batterys_peak_is_the_plants_within_5_percent(unit):
    site = site_of(evening_village(2))
    settings = {"bess.p_set_kw": 60.0, "g1.p_set_kw": 170.0, "g2.p_set_kw": 95.0, "g3.p_set_kw": 62.0}
    point, losses = settle(site.network, from_settings(site.network, settings)), site.reserve._losses(site.network)
    current = after(site.network, losses, point.x)[0][losses.names.index(f"the loss of {unit}"), -1]
    plant, highest = after_losing(site, settings, unit)
    assert (plant.tripped, current / site.network.units[-1].rating) == (None, pytest.approx(highest[-1], rel=0.05))


def test_changing_the_format_line_is_the_same_as_naming_the_rule():
    named = gridkeel.Dispatcher(site_of(evening_village(1, reserve={"rule": "largest-loss"}))).solve()
    assert named.cost_per_h == gridkeel.Dispatcher(site_of(evening_village(2))).solve().cost_per_h


def test_a_site_that_wants_no_reserve_has_format_1s_cost_and_no_warning():
    off = gridkeel.Dispatcher(site_of(evening_village(2, reserve={"rule": "none"}))).solve()
    assert (off.cost_per_h, off.warnings) == (gridkeel.Dispatcher(site_of(evening_village(1))).solve().cost_per_h, [])


def test_a_reserve_that_cannot_be_held_is_kept_as_far_as_possible_with_a_warning():
    site = site_of(evening_village(2))
    network = site.network.with_loads(site.network.loads.s * 1.2)
    kept, plain = (Proposer(own).decide(network) for own in (site, site_of(evening_village(1))))
    on_droop = site.reserve.assess(settle(network, default_setpoints(network))).spare
    assert site.reserve.assess(plain.point).spare < on_droop <= site.reserve.assess(kept.point).spare < 0
    (warning,) = gridkeel.Dispatcher(site).solve(load_scale=1.2).warnings
    assert warning.startswith("The reserve is not held: after the loss of g1")


def test_a_required_reserve_that_cannot_be_held_is_infeasible():
    dispatcher = gridkeel.Dispatcher(site_of(evening_village(2, reserve={"required": True})))
    held, short = dispatcher.solve(), dispatcher.solve(load_scale=1.2)
    assert (held.status, "reserve" in {check.name for check in held.checks}) == ("accepted", True)
    assert (short.status, [state.check for state in short.nearest.exceeded]) == ("infeasible", ["reserve"])


def test_nothing_is_spent_on_a_loss_that_no_dispatch_rides_through():
    plain, kept = (gridkeel.Dispatcher(site_of(case("min-island", format=version))).solve() for version in (1, 2))
    assert kept.cost_per_h == pytest.approx(plain.cost_per_h, rel=1e-5)
    assert "the loss of diesel" in kept.warnings[0]


def test_a_site_on_the_grid_keeps_a_reserve_for_losing_it():
    connection = [{"name": "utility", "bus": "plant", "import_per_kwh": 0.1}]
    for version, tripped in (1, True), (2, False):
        document = evening_village(version, connection=connection)
        document["load"][0]["p_kw"] = 420
        site = site_of(document)
        assert bool(after_losing(site, Proposer(site).propose(site.network), "utility")[0].tripped) == tripped


def test_pv_is_not_expected_back_at_night():
    def losses(start):
        site = site_of(case("village", format=2, horizon={"steps": 1, "start": start}))
        site = site_of(site.document | {"reserve": {"required": True}})
        checks = gridkeel.Dispatcher(site).solve().checks
        return {own.event for check in checks if check.name == "reserve" for own in check.cases}

    assert losses("08:00") - losses("22:00") == {"the PV returning in full"}


@pytest.mark.parametrize("seed", range(8))
def test_a_reserve_never_takes_a_dispatch_away_and_passes_the_gate(seed):
    plain, kept = (site_of(random_site(seed, "reduced") | {"format": version}) for version in (1, 2))
    before, after = (gridkeel.Dispatcher(site).solve() for site in (plain, kept))
    assert after.status == before.status
    if before.status == "accepted":
        assert after.cost_per_h >= before.cost_per_h - 1e-4
        assert verify(plain.network, plain.margins, Proposer(kept).propose(kept.network)).result.status == "accepted"


def test_the_papers_microgrid_has_reserve_to_spare():
    for version in 1, 2:
        result = gridkeel.Dispatcher(site_of(example("four-bus") | {"format": version})).solve()
        assert (result.cost_per_h, result.warnings) == (pytest.approx(2.40155, abs=1e-5), [])


def test_the_fixture_of_format_2_opens_with_every_key():
    site = gridkeel.load_site(Path(__file__).parents[1] / "fixtures" / "site-2.toml")
    result = gridkeel.Dispatcher(site).solve()
    assert (result.status, site.reserve.load_step, site.reserve.frequency_tolerance) == ("accepted", 0.2, 0.03)
    assert (site.writes.nearest, site.service.emergency_alarm_s) == (False, 45)


def test_a_genset_is_not_left_to_take_the_grids_reactive_power_in_one_step():
    """Lowering the voltage saves a little of the load, and draws so much from the grid that losing it is fatal."""
    for version, tripped in (1, True), (2, False):
        site = site_of(case("absorbing-genset", format=version))
        assert bool(after_losing(site, Proposer(site).propose(site.network), "grid")[0].tripped) == tripped


def test_a_unit_out_of_reach_has_no_more_rating_for_the_reserve():
    site = site_of(evening_village(2))
    networks = site.network, with_unreachable(site.network, frozenset(["bess"]), site.emergency)
    within, beyond = (site.reserve.assess(settle(own, default_setpoints(own))).cases for own in networks)
    assert [own.spare for own in beyond] == pytest.approx([own.spare for own in within])
