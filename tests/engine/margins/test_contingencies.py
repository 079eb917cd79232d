import numpy as np
import pytest

import gridkeel
from gridkeel.dynamics.simulation import Simulation
from gridkeel.gate.verify import verify
from gridkeel.margins.contingency import Contingencies
from gridkeel.network.topology import Outage, islands
from gridkeel.opf.proposer import Proposer
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import default_setpoints, from_settings
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from tests.sites import changed, example, random_site, site_of


def listed(document, *events, **after):
    return document | {"contingency": list(events), "contingencies": after}


def contingency_check(result):
    return next(check for check in result.checks if check.name == "contingency")


def through(site, settings, event, seconds=25):
    """The plant some time after the event, with no new settings, and how much dg1 still swings."""
    plant = DynamicPlant(site, Conditions(noise=0, load_variation=0))
    plant.command(settings)
    plant.simulation = Simulation(site.network, plant.simulation.setpoints, site.detail)
    plant.suffer(event)
    powers = []
    while plant.simulation.time < seconds and not plant.tripped:
        plant.step()
        powers.append(plant.truth()["dg1.p_kw"])
    return plant, np.ptp(powers[-50:])


def test_a_dispatch_that_is_fine_now_fails_after_an_event_and_the_constrained_one_survives_it():
    document = changed("four-bus-steep", stability={"decay_rate_per_s": 0.5})
    blind = site_of(document)
    guarded = site_of(listed(document, {"name": "lose dg2", "trip": ["dg2"]}, frequency_tolerance_hz=1))
    (event,), unguarded = guarded.events, Proposer(blind).propose(blind.network)

    refused = verify(guarded.network, guarded.margins, unguarded).result
    assert [check.name for check in refused.checks if not check.passed] == ["contingency"]
    assert 'after "lose dg2"' in refused.reason
    assert "grows at" in refused.reason
    assert through(guarded, unguarded, event)[1] > 10 * through(guarded, unguarded, event, 5)[1] > 5

    plant, swing = through(guarded, Proposer(guarded).propose(guarded.network), event)
    truth = plant.truth()
    assert (plant.tripped, truth["dg2.running"], truth["dg2.p_kw"]) == (None, 0, 0)
    assert swing < 0.01
    assert 59 <= truth["dg1.frequency_hz"] < 59.99
    assert all(0.95 <= truth[f"load{k}.v_pu"] <= 1.05 for k in (1, 2, 3, 4))


@pytest.mark.parametrize(
    "event",
    [
        {"trip": ["dg1"]},  # the unit that the model's frame turns with
        {"open": ["l23"]},  # two islands, each with its own frequency
        {"load_steps": [{"load": "load3", "p_kw": -30, "q_kvar": -30}]},
        {"load_scale": 1.3, "trip": ["dg3"]},
    ],
)
def test_the_plant_ends_where_the_gate_says(event):
    site = site_of(listed(example("four-bus"), {"name": "event", **event}, frequency_tolerance_hz=1))
    settings = Proposer(site).propose(site.network)
    sample = through(site, settings, site.events[0], 3)[0].simulation.sample
    for island in islands(site.events[0].loaded(site.network), site.events[0].outage):
        expected = settle(island.network, from_settings(site.network, settings)[:, island.units])
        assert sample.unit_power[island.units] == pytest.approx(expected.s, abs=1e-5)
        assert sample.unit_w[island.units] == pytest.approx(expected.w, abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_a_switch_that_changes_nothing_leaves_a_transient_as_it_was(seed):
    site = site_of(random_site(seed, ("reduced", "network", "full")[seed % 3]))
    plain, switched = (Simulation(site.network, default_setpoints(site.network), site.detail) for _ in range(2))
    for simulation in (plain, switched):
        simulation.setpoints[0, 0] += 0.2
        simulation.step(0.03)
    switched.switch(Outage())
    assert switched.step(0.02).v == pytest.approx(plain.step(0.02).v, abs=1e-5)
    assert switched.sample.unit_power == pytest.approx(plain.sample.unit_power, abs=1e-5)


def test_all_single_outages_are_checked_and_only_binding_ones_optimised():
    site = site_of(listed(example("four-bus"), all_single_outages=True, frequency_tolerance_hz=1))
    dispatcher = gridkeel.Dispatcher(site)
    check = contingency_check(dispatcher.solve())
    assert check.passed
    assert len(check.cases) == 4 + 3
    assert check.event == check.cases[0].event
    assert 0 < len(dispatcher._proposer._spec.margins[-1].watched) < 7


def test_the_frequency_band_moves_the_gains_or_is_named():
    event = {"name": "pump", "load_steps": [{"load": "load2", "p_kw": 30}]}
    fixed = gridkeel.Dispatcher(site_of(listed(example("four-bus"), event, frequency_tolerance_hz=0.06))).solve()
    assert fixed.status == "infeasible"
    assert 'after "pump", the island would be' in fixed.reason
    free = gridkeel.Dispatcher(site_of(listed(example("four-bus-steep"), event, frequency_tolerance_hz=0.06))).solve()
    assert free.status == "accepted"
    assert sum(1 / unit.droop.hz_per_kw for unit in free.units.values()) > 0.8 * 30 / 0.06


def test_losing_the_grid_keeps_the_import_to_what_the_island_can_pick_up():
    document = example("four-bus") | {"connection": [{"name": "grid", "bus": "b1", "import_per_kwh": 0.001}]}
    free = gridkeel.Dispatcher(site_of(document)).solve()
    event = {"name": "islanding", "trip": ["grid"]}
    guarded = gridkeel.Dispatcher(site_of(listed(document, event, frequency_tolerance_hz=0.1))).solve()
    assert guarded.status == "accepted"
    assert free.units["grid"].p_kw > 60
    # Four droops of 0.016552 Hz/kW give 24 kW for 0.1 Hz; losses and voltage-dependent loads add some.
    assert guarded.units["grid"].p_kw == pytest.approx(24, abs=12)


def test_load_that_an_event_cuts_off_is_reported():
    document = example("four-bus")
    document["inverter"].pop()
    result = gridkeel.Dispatcher(site_of(listed(document, {"name": "spur", "open": ["l34"]}))).solve()
    assert contingency_check(result).lost_load_kw == pytest.approx(23.04)


def test_names_in_a_contingency_are_checked():
    with pytest.raises(gridkeel.SiteError) as caught:
        site_of(listed(example("four-bus"), {"name": "a", "trip": ["dg9"], "open": ["dg1"]}, {"name": "b"}))
    assert [problem[:42] for problem in caught.value.problems] == [
        'contingency "b": nothing happens: give tri',
        'contingency "a": unit "dg9" does not exist',
        'contingency "a": line "dg1" does not exist',
    ]


@pytest.mark.long
@pytest.mark.parametrize("seed", range(9))
def test_the_cuts_are_the_derivatives_of_what_the_gate_checks(seed):
    site = site_of(
        random_site(seed, ("reduced", "network", "full")[seed % 3]) | {"contingencies": {"all_single_outages": True}}
    )
    network, every = site.network, site.margins[-1]
    setpoints = default_setpoints(network)
    direction = np.random.default_rng(seed).standard_normal(setpoints.shape) * [[1], [1], [0.1], [0.01], [0.01]]
    direction[:, [unit.dynamics is None for unit in network.units]] = 0
    here, ahead, behind = (settle(network, setpoints + length * direction) for length in (0, 1e-6, -1e-6))
    compared = 0
    for event in every.events:
        margin = Contingencies((event,), every.margins, every.frequency_tolerance, (event,))
        if margin.assess(here).cases[0].name != "equilibrium":
            for cuts, up, down in zip(*map(margin.constrain, (here, ahead, behind)), strict=True):
                slope = cuts.gradients[0] @ (ahead.x - behind.x)
                assert slope / 2e-6 == pytest.approx((up.values[0] - down.values[0]) / 2e-6, rel=2e-3, abs=0.05)
                compared += 1
    assert compared
