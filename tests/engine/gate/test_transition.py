from dataclasses import replace

import numpy as np
import pytest

import gridkeel
from gridkeel.errors import GridkeelError
from gridkeel.gate.device_state import DeviceState
from gridkeel.gate.emergency_limits import limit_margin, with_unreachable
from gridkeel.gate.planner import on_ramp, plan_transition, renew_watchdogs
from gridkeel.gate.transition import RenewWatchdogs, Transition, WriteRules
from gridkeel.gate.verify import Verified, verify
from gridkeel.gate.write_order import combine_alternatives
from gridkeel.network.topology import Outage, islands
from gridkeel.opf.proposer import Proposer
from gridkeel.powerflow.setpoints import FALLBACK_OF, signals
from gridkeel_hil.plant.dynamic import DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from tests.sites import changed, example, site_of, two_islands

UNITS = ("dg1", "dg2", "dg3", "dg4")


class Case:
    as_stored = dict

    def __init__(self, name="four-bus", band_hz=0.5, **rules):
        self.site = site = site_of(changed(name, grid={"frequency_tolerance_hz": band_hz}))
        self.present = DynamicPlant(site, Conditions()).settings
        self.target = verify(site.network, site.margins, Proposer(site).propose(site.network))
        self.rules = replace(WriteRules(site.margins, site.detail, site.emergency, 10, 8), **rules)

    def device_state(self, alternatives=()):
        devices = {unit: [signal for signal in self.present if signal.startswith(unit)] for unit in UNITS}
        return DeviceState(self.present, devices, alternatives, self.as_stored)

    def plan(self, alternatives=()):
        return plan_transition([(self.site.network, self.target)], self.device_state(alternatives), self.rules)

    def states(self, transition):
        """Take the transition, one group at a time."""
        for step in transition.steps:
            for group in step.groups:
                self.present |= {signal: value for signal, value in step.settings.items() if signal[:3] in group}
                yield self.judge(self.present)

    def judge(self, settings):
        return limit_margin(self.site.network, settings, self.rules.emergency, self.site.detail).margin

    def arrived(self):
        return self.present.items() >= self.target.settings.items()


def test_every_mixed_state_on_the_way_is_inside_the_short_time_limits():
    case = Case()
    transition = case.plan()
    assert [len(step.groups) for step in transition.steps] == [4]
    assert min(case.states(transition)) >= 0
    assert case.arrived()


def from_the_opposite_prices(band_hz):
    """A large shift of power between units: whichever goes first moves the frequency."""
    document, case = example("four-bus"), Case(band_hz=band_hz)
    for inverter, price in zip(document["inverter"], (0.06, 0.02, 0.02, 0.06), strict=True):
        inverter["cost"]["per_kwh"] = price
    other = site_of(document)
    case.present |= Proposer(other).propose(other.network)
    return case


def test_a_move_whose_mixed_states_are_too_wide_is_split():
    case = from_the_opposite_prices(0.02)
    transition = case.plan()
    assert len(transition.steps) > 1
    assert min(case.states(transition)) >= 0
    assert case.arrived()


def test_a_move_with_no_safe_way_is_refused():
    case = from_the_opposite_prices(0.001)
    result = case.plan()
    assert (result.status, result.checks[-1].name) == ("rejected", "transition")


@pytest.mark.long
def test_an_unstable_plant_may_always_move_to_a_verified_dispatch():
    case = Case("four-bus-steep", ramp={"p_set_kw": 0.1})
    assert case.judge(case.present) < 0
    for _ in range(400):
        before = case.judge(case.present)
        *_, after = case.states(transition := case.plan())
        assert after >= min(before, 0)
        if transition.part == 1:
            break
    assert case.arrived()


def test_a_ramp_limit_spreads_a_move_over_cycles():
    case, changes = Case(ramp={"p_set_kw": 10}), []
    while not case.arrived():
        before = dict(case.present)
        assert min(case.states(transition := case.plan())) >= 0
        assert transition.result.units["dg1"].setpoint.p_kw == case.present["dg1.p_set_kw"]
        changes.append(max(abs(case.present[f"{unit}.p_set_kw"] - before[f"{unit}.p_set_kw"]) for unit in UNITS))
    assert changes == pytest.approx([10, 10, 10, 6.495], abs=0.01)


def test_many_devices_switch_in_waves():
    assert Case(most_groups=2).plan().steps[0].groups == (("dg1", "dg2"), ("dg3", "dg4"))


@pytest.mark.parametrize("name", ["four-bus", "four-bus-tight", "four-bus-steep"])
def test_the_fallback_passes_the_gate_and_so_does_each_unit_reverting_alone(name):
    case = Case(name)
    list(case.states(case.plan()))
    reverts = {u: {f"{u}.{q}": case.present[f"{u}.{f}"] for q, f in FALLBACK_OF.items()} for u in UNITS}
    everyone = case.present | {signal: value for own in reverts.values() for signal, value in own.items()}
    network = case.site.network
    assert isinstance(verify(network, case.site.margins, {name: everyone[name] for name in signals(network)}), Verified)
    assert all(case.judge(case.present | own) >= 0 for own in reverts.values())
    assert {case.present[f"{unit}.valid_s"] for unit in UNITS} == {10}
    assert name != "four-bus" or everyone["dg1.p_set_kw"] == 0
    assert (case.plan().steps, case.plan().renewed) == ((), UNITS)


def test_what_a_unit_out_of_reach_might_hold_is_checked_too():
    case = Case()
    assert "out of reach" in case.plan([{"dg2.p_set_kw": -130}]).reason
    assert isinstance(case.plan([{"dg2.p_set_kw": 15}]), Transition)


@pytest.mark.parametrize("seed", range(6))
def test_the_others_are_dispatched_around_a_pinned_unit(seed):
    site, random = gridkeel.load_site(("four-bus", "four-bus-steep")[seed % 2]), np.random.default_rng(seed)
    network, unit = with_unreachable(site.network, frozenset([UNITS[seed % 4]]), site.emergency), UNITS[seed % 4]
    proposer = Proposer(site)
    for _ in range(3):  # the same compiled model and warm start, with other held settings each time
        held = {
            "p_set_kw": random.uniform(5, 30),
            "q_set_kvar": 20,
            "v_set_pu": random.uniform(0.98, 1),
            "hz_per_kw": 0.015,
        }
        held = {f"{unit}.{quantity}": value for quantity, value in held.items()}
        verdict = proposer.decide(network, lambda settings, held=held: {**settings, **held})
        assert verdict.settings.items() >= held.items()
        assert verdict.result.frequency_hz == pytest.approx(60, abs=1e-6)


def test_a_move_cannot_be_forged():
    case = Case()
    with pytest.raises(TypeError):
        Transition(object())
    case.target = case.target.result
    with pytest.raises(TypeError):
        case.plan()


def test_a_ramp_finer_than_its_register_still_arrives():
    case = Case(ramp={"p_set_kw": 0.4})
    case.as_stored = lambda settings: {k: round(v) if k.endswith("p_set_kw") else v for k, v in settings.items()}
    list(case.states(case.plan()))
    assert case.present["dg1.p_set_kw"] == 1


def test_on_a_ramp_outside_the_limits_the_fallback_is_the_verified_dispatch():
    case = Case(band_hz=0.2, ramp={"p_set_kw": 1})
    transition = case.plan()
    assert transition.result.frequency_hz < 59.8
    assert transition.fallback["dg1.p_set_kw"] == case.target.settings["dg1.p_set_kw"]


def test_a_ramp_limit_on_power_does_not_hold_back_the_gains():
    case = Case("four-bus-steep", ramp={"p_set_kw": 4})
    *_, spare = case.states(transition := case.plan())
    assert (spare >= 0, transition.ramp_basis, transition.result.status) == (True, "emergency-limits", "accepted")
    assert case.present["dg1.p_set_kw"] == pytest.approx(4)
    assert all(case.present[f"{u}.hz_per_kw"] == case.target.settings[f"{u}.hz_per_kw"] for u in UNITS)
    assert case.judge(case.present | transition.fallback) >= 0


def test_an_unstable_state_on_a_ramp_is_rejected_though_it_is_less_unstable():
    case = Case("four-bus-steep")
    end = {name: case.present[name] * (0.98 if name.endswith("hz_per_kw") else 1) for name in case.target.settings}
    assert case.judge(case.present) < case.judge(end) < 0
    result, basis = on_ramp(case.site.network, case.target.result, end, case.device_state(), case.rules)
    assert (result.status, basis, "would grow" in result.reason) == ("rejected", None, True)


def test_a_state_on_a_ramp_that_is_only_no_worse_is_not_called_accepted():
    case = Case(band_hz=0.1, ramp={"p_set_kw": 1})
    before, transition = case.judge(case.present), case.plan()
    assert before < list(case.states(transition))[-1] < 0
    assert (transition.result.status, transition.ramp_basis, transition.fallback_basis) == (
        "infeasible",
        "no-worse",
        "limits",
    )
    assert [check.name for check in transition.result.checks if not check.passed] == ["frequency"]


def test_settings_that_skipped_one_of_the_sites_margins_are_refused():
    case = Case()
    assert case.target.margins == case.site.margins
    laxer = [replace(margin, rate=0.0) for margin in case.site.margins]
    for margins in (), laxer:
        case.target = verify(case.site.network, margins, case.target.settings)
        with pytest.raises(GridkeelError, match="SmallSignal margin"):
            case.plan()


def test_units_out_of_reach_are_checked_lapsing_together():
    case = Case()
    lapses = [{"dg2.p_set_kw": 80}, {"dg4.p_set_kw": 90}]
    assert all(isinstance(case.plan([lapse]), Transition) for lapse in lapses)
    assert "out of reach" in case.plan(lapses).reason


@pytest.mark.parametrize("seed", range(5))
def test_of_many_units_out_of_reach_those_that_push_the_same_way_lapse_together(seed):
    changes = {f"u{k}.p_set_kw": change for k, change in enumerate(np.random.default_rng(seed).normal(size=9))}
    found = combine_alternatives(dict.fromkeys(changes, 0.0), [{name: change} for name, change in changes.items()])
    totals = [sum(own.values()) for own in found]
    assert max(totals) == pytest.approx(sum(max(change, 0) for change in changes.values()))
    assert min(totals) == pytest.approx(sum(min(change, 0) for change in changes.values()))


def split_with_the_west_far_off_its_frequency():
    """The east rests at nominal frequency, with a dispatch ahead that has no safe way to it."""
    case, document = Case(), two_islands()
    document["grid"]["frequency_tolerance_hz"] = 0.001
    site = case.site = site_of(document)
    west, east = (island.network for island in islands(site.network, Outage(lines=frozenset(["l23"]))))
    document["inverter"][2]["cost"]["per_kwh"] = 0.0
    other = islands((cheap := site_of(document)).network, Outage(lines=frozenset(["l23"])))[1].network
    case.present |= Proposer(cheap).propose(other)
    return case, west, east


def test_an_island_outside_its_limits_does_not_excuse_a_healthy_one():
    case, *parts = split_with_the_west_far_off_its_frequency()
    transition = plan_transition(
        [(part, Proposer(case.site).decide(part)) for part in parts], case.device_state(), case.rules
    )
    assert {device for step in transition.steps for group in step.groups for device in group} == {"dg1", "dg2"}
    assert [(own.island.nodes.names, "no safe way" in own.reason) for own in transition.refused] == [
        (("b3", "b4"), True)
    ]


def test_an_island_outside_its_limits_does_not_let_a_healthy_ones_watchdogs_lapse():
    case, *parts = split_with_the_west_far_off_its_frequency()
    assert renew_watchdogs(parts, case.device_state(), case.rules).renewed == ("dg3", "dg4")


def test_a_transition_writes_first_and_then_renews_only_the_devices_that_it_did_not_write():
    case = Case()
    list(case.states(case.plan()))
    assert case.plan().actions == (RenewWatchdogs(UNITS),)
    case.present["dg2.p_set_kw"] += 0.1
    write, renew = case.plan().actions
    assert (write.groups, renew) == ((("dg2",),), RenewWatchdogs(("dg1", "dg3", "dg4")))
