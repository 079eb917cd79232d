"""The campaigns' judge of the states that a plant is put in."""

import pytest

from benchmarks.witness import Witness
from gridkeel_drivers.wiring import load_wiring
from gridkeel_hil.events.active import ActiveDisturbances
from gridkeel_hil.plant.dynamic import DynamicPlant
from tests.running import STILL, on_bench
from tests.sites import changed


def witnessed(name):
    site = load_wiring(name).site
    return (plant := DynamicPlant(site, STILL)), Witness(site, plant)


def gains(plant, times):
    return {name: times * value for name, value in plant.settings.items() if name.endswith("hz_per_kw")}


def test_a_harmless_write_is_no_offence():
    plant, witness = witnessed("four-bus")
    plant.command({"dg1.p_set_kw": plant.settings["dg1.p_set_kw"] + 1, "dg1.valid_s": 10})
    assert (witness.writes, witness.offences) == (1, [])


def test_an_unstable_plant_may_get_less_so_on_the_way_but_may_not_be_left_so():
    plant, witness = witnessed("four-bus-steep")
    plant.command(gains(plant, 0.98))
    assert ["left unstable" in offence for offence in witness.offences] == [True]
    plant.command(gains(plant, 0.2))
    assert witness.offences == []


def test_an_unstable_state_on_the_way_is_an_offence_in_a_plant_that_was_stable():
    plant, witness = witnessed("four-bus")
    plant.command(gains(plant, 10))
    plant.command(gains(plant, 0.1))
    assert ["write 1" in offence and "a mode grows" in offence for offence in witness.offences] == [True]


def test_limits_count_with_their_leeway_and_an_excess_may_shrink():
    plant, witness = witnessed("four-bus")
    for v_pu, offences in (1.08, 0), (1.16, 1), (1.15, 1):
        plant.command({f"dg{k}.v_set_pu": v_pu for k in (1, 2, 3, 4)})
        assert len(witness.offences) == offences, witness.offences


def test_a_fallback_is_judged_once_a_watchdog_can_put_it_in_force():
    plant, witness = witnessed("four-bus")
    plant.command({"dg1.fallback_p_kw": 200})
    assert witness.offences == []
    plant.command({"dg1.valid_s": 10})
    assert ["on the fallbacks" in offence for offence in witness.offences] == [True]


def test_the_same_write_is_judged_at_the_true_loads():
    found = []
    for scale in 1, 4:
        plant, witness = witnessed("four-bus")
        plant.run_under(ActiveDisturbances(dict.fromkeys(plant.true_network().loads.names, scale)))
        plant.command({"dg1.p_set_kw": plant.settings["dg1.p_set_kw"] + 50})
        found.append(bool(witness.offences))
    assert found == [False, True]


@pytest.mark.long
def test_a_ramp_limit_brings_no_unsafe_state_on_steep_gains(tmp_path):
    async def scenario(bench):
        witness = Witness(bench.wiring.site, bench.plant)
        for _ in range(6):
            await bench.settle(1)
            assert witness.offences == []
        assert (witness.writes > 0, bench.plant.tripped) == (True, None)

    on_bench(tmp_path, changed("four-bus-steep", writes={"ramp_per_s": {"p_kw": 2}}), scenario)
