"""The transient margin in a dispatch. Reference values are from separate runs of Li and Turitsyn's scenario."""

import copy
from dataclasses import replace

import numpy as np
import pytest

from gridkeel import Dispatcher, SiteError
from gridkeel.gate.verify import Verified, verify
from gridkeel.margins.transient import CertificateCache, transient_in, untimed
from gridkeel.network.topology import Outage, islands
from gridkeel.opf.method import OpfSpec
from gridkeel.opf.nlp.method import Nlp
from gridkeel.opf.proposer import Proposer
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.setpoints import setpoints_at, to_settings
from gridkeel.transient import lyapunov_sdp as design
from gridkeel.transient.swing import Swing
from gridkeel_hil.plant.dynamic import STEP_S, DynamicPlant
from tests.running import STILL, run
from tests.sites import changed, example, site_of, unchecked


def transient(result):
    return next(check for check in result.checks if check.name == "transient")


def cheapest(site, *margins):
    return Nlp().propose(site.network, OpfSpec.at_limits(site.network, margins))


@pytest.fixture(scope="module")
def three():
    site = site_of(example("three-machine"))
    return site, Proposer(site).decide(site.network)


def after_the_fault(site, settings, fault=0):
    plant = DynamicPlant(site, STILL)
    plant.command(settings)
    for seconds, strike in (12, True), (8, False):
        for _ in range(round(seconds / STEP_S / 2)):
            plant.step(2 * STEP_S)
        if strike:
            assert not plant.tripped
            before = plant.simulation.sample.unit_power
            plant.strike(transient_in(site.margins).faults[fault])
    return plant.tripped, np.abs(plant.simulation.sample.unit_power - before).max()


def highest_current(site, settings):
    """Of the battery, in the plant, as the line recloses. It is averaged over a cycle, which takes out the offset."""
    plant, currents = DynamicPlant(site, STILL), []
    plant.command(settings)
    plant.step(6)
    plant.strike(transient_in(site.margins).faults[1])
    for _ in range(150):
        plant.step(0.002)
        sample, battery = plant.simulation.sample, site.network.units[1]
        currents.append((sample.unit_power[1] / sample.v[battery.node]).conjugate() / battery.rating)
    return np.abs(np.convolve(currents, np.ones(10) / 10, "valid")).max()


def test_the_plain_opf_is_the_papers_and_loses_synchronism(three):
    site = three[0]
    result = Dispatcher(site, method="opf").solve()
    assert [unit.p_kw / 1e3 for unit in result.units.values()] == pytest.approx([66.91, 16.73, 40.14], abs=0.006)
    assert (result.status, result.cost_per_h) == ("rejected", pytest.approx(2500.45, abs=0.01))
    (fault,) = transient(result).faults
    assert (fault.certified, fault.survives) == (False, False)
    assert fault.simulated_clearing_s == pytest.approx(0.433, abs=0.003)
    assert 0.145 < fault.certified_clearing_s < fault.simulated_clearing_s
    assert after_the_fault(site, unchecked(site, "opf"))[0] == "gen2 lost synchronism"


def test_the_constrained_dispatch_is_certified_and_survives_in_the_plant(three):
    site, verdict = three
    check = transient(verdict.result)
    assert 2500.45 < verdict.result.cost_per_h <= 2520
    assert (check.faults[0].certified, check.faults[0].survives, len(check.assumptions)) == (True, True, 3)
    assert check.limit == 0.5 <= check.value < 0.505  # it binds
    assert after_the_fault(site, verdict.settings) == (None, pytest.approx(0, abs=1e-4))


def test_survival_alone_costs_less_and_is_not_called_certified(three):
    result = Dispatcher(site_of(changed("three-machine", transient={"require": "simulation"}))).solve()
    (fault,) = transient(result).faults
    assert (result.status, fault.survives, fault.certified) == ("accepted", True, False)
    assert 0 < fault.certified_clearing_s < 0.5 < fault.simulated_clearing_s
    assert 2500.45 < result.cost_per_h < three[1].result.cost_per_h


def test_the_papers_quadratic_function_with_its_three_kinds_of_facet():
    site = site_of(example("three-machine"))
    margin, swing = transient_in(site.margins), Swing(cheapest(site))
    found = design.solve(swing, design.right_angles(swing, 0.001), [swing.cleared(margin.faults[0])], energy=False)
    margin.certificates.add(found)
    points = {facets: cheapest(site, replace(margin, facets=facets)) for facets in ("hull", "exact", "inner")}
    costs = [point.cost_per_h for point in points.values()]
    assert found.kind == "lure"
    assert 2500.45 < costs[0] < costs[1] < costs[2]
    assert costs[1] <= 2520
    assert [margin.assess(point).passed for point in points.values()] == [False, True, True]


def test_the_gate_believes_no_candidate(three):
    site, verdict = three
    margin = transient_in(site.margins)
    good = margin.certificates.of(site.network)

    def passes(forge):
        certificates = CertificateCache()
        certificates.put(map(forge, good))
        return isinstance(
            verify(site.network, [replace(margin, certificates=certificates)], verdict.settings), Verified
        )

    assert passes(copy.deepcopy)
    assert not passes(lambda c: replace(c, p=np.eye(len(c.p)) * 1e-3))
    assert not passes(lambda c: replace(c, p=c.p * np.nan))
    assert not passes(lambda c: replace(c, multipliers=-c.multipliers))
    assert not passes(lambda c: replace(c, region=replace(c.region, low=c.region.low - 1, high=c.region.high + 1)))
    assert not passes(lambda c: replace(c, topology="another"))


def test_a_certificate_does_not_outlive_the_damping_that_it_was_for(three):
    document = example("three-machine")
    for machine in document["machine"]:
        machine["rotor"]["damping_pu"] = 1.0
    margin = transient_in(three[0].margins)
    assert not transient(verify(site_of(document).network, [margin], three[1].settings).result).faults[0].certified


@pytest.mark.parametrize("damping", [0.0, 1.0])
def test_a_missing_certificate_is_put_down_to_damping_only_where_a_machine_has_none(three, damping):
    document = example("three-machine")
    document["machine"][1]["rotor"]["damping_pu"] = damping
    site = site_of(document)
    reason = verify(site.network, site.margins, three[1].settings).result.reason
    assert "no Lyapunov function" in reason
    assert (f"damping_pu for one, and {document['machine'][1]['name']} has none" in reason) == (damping == 0)


@pytest.mark.long
def test_another_topology_gets_functions_of_its_own():
    document = example("three-machine")
    document["line"].append(document["line"][0] | {"name": "spare"})
    site = site_of(document)
    (island,) = islands(site.network, Outage(lines=frozenset(["spare"])))
    assert isinstance(Proposer(site).decide(site.network), Verified)
    assert transient(Proposer(site, certifies=False).decide(island.network)).faults[0].certificate is None
    assert isinstance(Proposer(site).decide(island.network), Verified)
    assert isinstance(Proposer(site, certifies=False).decide(island.network), Verified)


@pytest.mark.parametrize("certified", [True, False])
def test_cuts_have_the_gradients_of_their_values(three, certified):
    site = three[0]
    margin = replace(transient_in(site.margins), certified=certified, stretches=(("line 1-2 recloses", 1.0),))
    point, move = cheapest(site), 1e-6 * np.random.default_rng(0).standard_normal(len(cheapest(site).x))
    (here,), (ahead,), (behind,) = (
        margin.constrain(OperatingPoint(site.network, point.x + k * move)) for k in (0, 1, -1)
    )
    assert np.abs(here.gradients @ move).max() > 1e-7
    assert (ahead.values - behind.values)[:2] / 2 == pytest.approx((here.gradients @ move)[:2], rel=5e-3)


@pytest.mark.long
def test_a_fault_that_nothing_can_ride_through_is_named():
    document = example("three-machine")
    document["fault"] = [{"name": "stuck breaker", "bus": "2", "clearing_s": 3}]
    for machine in document["machine"]:
        machine["p_max_kw"] = 45_000
    result = Dispatcher(site_of(document)).solve()
    assert (result.status, '"stuck breaker"' in result.reason) == ("infeasible", True)


@pytest.mark.long
def test_one_dispatch_holds_all_three_margins_and_the_plant_agrees():
    document = example("hybrid-island")
    del document["forecast"], document["horizon"], document["pv"], document["inverter"][0]["battery"]
    document["inverter"][0] |= {"p_min_kw": -10, "p_max_kw": 10}
    for load in document["load"]:
        load |= {"p_kw": 0.7 * load["p_kw"], "q_kvar": 0.7 * load["q_kvar"]}
    site = site_of(document)
    verdict = Proposer(site).decide(site.network)
    checks = {check.name: check for check in verdict.result.checks}
    assert (checks["small-signal"].model, checks["small-signal-reduced"].model) == ("network", "reduced")
    assert checks["voltage-stability"].value >= checks["voltage-stability"].limit == 4.15
    assert all(f.certified and f.survives and f.inverter_current_pu <= 2 for f in checks["transient"].faults)
    for fault in (0, 1):
        assert after_the_fault(site, verdict.settings, fault) == (None, pytest.approx(0, abs=2e-3))
    plain = to_settings(site.network, setpoints_at(cheapest(site)))
    assert "times its rated current" in verify(site.network, site.margins, plain).result.reason
    assert highest_current(site, verdict.settings) < 2 < highest_current(site, plain)


def stretched(site, by):
    """A proposer that has come to plan for a fault this much longer."""
    margin = transient_in(untimed(site.margins))
    margin = replace(margin, stretches=((margin.faults[0].name, by),))
    return Proposer(replace(site, margins=(margin,)), certifies=False)


def test_an_old_allowance_stops_no_dispatch(three):
    assert isinstance(stretched(three[0], 20).decide(three[0].network), Verified)


def test_an_old_allowance_is_not_paid_for_for_ever(three, monkeypatch):
    monkeypatch.setattr("gridkeel.opf.proposer.STRETCH_LASTS", 2)
    proposer, least = stretched(three[0], 1.5), three[1].result.cost_per_h
    with_it, later = (proposer.decide(three[0].network).result.cost_per_h for _ in range(2))
    assert (with_it > least + 1, later) == (True, pytest.approx(least, abs=0.3))


def test_with_no_governor_the_setpoints_must_meet_the_load():
    site = site_of(example("wscc9"))
    settings = unchecked(site, "nlp")
    assert isinstance(verify(site.network, (), settings), Verified)
    short = settings | {"gen1.p_set_kw": settings["gen1.p_set_kw"] - 1000}
    assert "nothing holds the frequency" in verify(site.network, (), short).result.reason


def against_the_grid(r_pu, bus="site"):
    rotor = {"base_kva": 500, "inertia_s": 1.5, "damping_pu": 10, "xd1_pu": 0.2, "r_pu": r_pu}
    return {
        "format": 1,
        "name": "tied",
        "grid": {"frequency_hz": 50, "base_kva": 500},
        "bus": [{"name": "site", "kv": 0.4}, {"name": "mains", "kv": 0.4}],
        "line": [{"name": "tie", "from": "site", "to": "mains", "r_pu": 0.005, "x_pu": 0.1}],
        "load": [{"name": "works", "bus": "site", "p_kw": 100, "model": "impedance"}],
        "machine": [{"name": "genset", "bus": "site", "p_max_kw": 400, "rotor": rotor}],
        "connection": [{"name": "grid", "bus": "mains", "import_per_kwh": 0.3}],
        "fault": [{"name": "short", "bus": bus, "clearing_s": 0.1}],
    }


@pytest.mark.parametrize("r_pu", [0, 0.015, 0.03])
def test_the_stators_loss_does_not_flatter_the_certificate(r_pu):
    (fault,) = transient(Dispatcher(site_of(against_the_grid(r_pu))).solve()).faults
    assert 0.1 < fault.certified_clearing_s < fault.simulated_clearing_s < 0.4
    assert fault.frequency_swing_hz == pytest.approx(50 * 0.08 * (1 - np.exp(-0.1 * 10 / 3)), rel=0.25)


def test_a_fault_that_an_ideal_source_would_hide_is_refused():
    with pytest.raises(SiteError, match="behind a line with the grid's impedance"):
        site_of(against_the_grid(0, "mains"))


def test_one_source_has_nothing_to_fall_out_of_step_with():
    document = example("hybrid-island")
    del document["forecast"], document["horizon"], document["pv"], document["inverter"], document["load"][0]
    document["stability"], document["fault"] = {}, document["fault"]
    faults = transient(Dispatcher(site_of(document)).solve()).faults
    assert [(fault.certified, fault.certificate, fault.survives) for fault in faults] == [(True, None, True)] * 2
    assert sorted(fault.lost_load_kw for fault in faults) == [0, 650]


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ({"line": "1-4"}, 'fault "f": line "1-4" does not exist'),
        ({"bus": "7"}, 'fault "f": bus "7" does not exist'),
        ({"bus": "1", "line": "1-2"}, "give one of line, bus"),
        ({"line": "1-2", "r_ohm": 1}, "has no fault resistance"),
        ({"bus": "1", "clearing_s": 80}, "clearing_s: must be at most 5"),
    ],
)
def test_a_wrong_fault_is_refused(fault, said):
    with pytest.raises(SiteError, match=said):
        site_of(example("three-machine") | {"fault": [{"name": "f", "clearing_s": 0.1} | fault]})


def test_sites_beyond_the_certificates_are_told_the_way_out():
    fault = [{"name": "f", "bus": "b1", "clearing_s": 0.1}]
    with pytest.raises(SiteError, match=r'remove its droop_range, or set transient\.require = "simulation"'):
        site_of(example("four-bus-steep") | {"fault": fault})
    document = example("three-machine")
    document["machine"] = [document["machine"][0] | {"name": f"gen{k}"} for k in range(11)]
    with pytest.raises(SiteError, match="up to 10 sources, and there are 11"):
        site_of(document)


def test_the_command_shows_both_clearing_times_and_the_assumptions():
    done = run("solve", "three-machine", "--method", "opf")
    (row,) = (line.split() for line in done.stdout.splitlines() if line.startswith("line 1-2 recloses"))
    assert (done.returncode, row[3:5], row[6:8]) == (1, ["0.500", "no"], ["no", "0.432"])
    assert "no current limit" in done.stdout
