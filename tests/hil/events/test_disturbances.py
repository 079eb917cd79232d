"""Disturbances: their physics on each plant, their effect on real links, and the way to the demo's plant."""

import asyncio
import json
import subprocess
import sys
from contextlib import ExitStack, asynccontextmanager
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import psutil
import pytest

from gridkeel.errors import GridkeelError
from gridkeel_drivers.clock import Calendar
from gridkeel_drivers.fleet import Fleet
from gridkeel_drivers.wiring import load_wiring
from gridkeel_hil.events.disturbances import from_json
from gridkeel_hil.events.targets import Targets
from gridkeel_hil.plant.dynamic import STEP_S, DynamicPlant
from gridkeel_hil.plant.factory import plant_for
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.realtime import Simulator
from gridkeel_service.demo import simulated_plant
from tests.service.scada.test_device_io_links import by_elements, modbus, null_modem, site, sunspec
from tests.sites import example, written

STILL = Conditions(noise=0, load_variation=0)
NOON = datetime(2027, 6, 21, 12, tzinfo=UTC)
bundled = cache(load_wiring)


def d(kind, name=None, **fields):
    return from_json(json.dumps({"kind": kind, **({"name": name} if name else {}), **fields}))


class Run:
    """A rig that listens on nothing, and whose time moves only when told."""

    def __init__(self, wiring, wait=False):
        self.time = NOON
        self.plant = plant_for(wiring.site, STILL, lambda: self.time)
        self.rig = Simulator(wiring, self.plant, wait)

    def after(self, seconds, *disturbances):
        for disturbance in disturbances:
            self.rig.disturb(disturbance)
        if isinstance(self.plant, DynamicPlant):
            for _ in range(round(seconds / STEP_S)):
                self.plant.step()
        else:
            self.time += timedelta(seconds=seconds)
            while self.time - self.plant.time >= timedelta(seconds=2) and not self.plant.tripped:
                self.plant.step()
        return self.plant.truth()


def total(truth, name):
    return sum(kw for signal, kw in truth.items() if signal.startswith(f"{name}.") and signal.endswith(".p_kw"))


@pytest.mark.parametrize(
    ("name", "load", "other", "unit", "seconds"),
    [
        ("four-bus", "load3", "load1", "dg2", 2),
        ("hybrid-island", "homes", "cold-store", "roofs", 2),
        ("pv33", "load24", "load2", "pv18", 60),
        ("pv33", "load24", "load2", "fixed7", 10),
        ("feeder13-day", "671", "634a", "pv680", 10),
        ("feeder13-day", "671", "634a", "dg633", 10),
    ],
)
def test_loads_step_and_units_trip_against_an_undisturbed_twin(name, load, other, unit, seconds):
    run, twin = Run(bundled(name)), Run(bundled(name))
    for plant in (run.plant, twin.plant) if unit == "dg633" else ():
        plant.command({f"dg633.{phase}.p_set_kw": 50 for phase in (1, 2, 3)})

    def ratios(*disturbances):
        found, usual = run.after(seconds, *disturbances), twin.after(seconds)
        assert not run.plant.tripped
        return [total(found, element) / total(usual, element) for element in (load, other, unit)]

    # Loads answer to the voltage, which moves a little with them.
    assert ratios(d("load", load, scale=0.5), d("load", load, scale=0.8))[:2] == pytest.approx([0.8, 1], abs=0.03)
    assert ratios(d("load", scale=0.9))[:2] == pytest.approx([0.9, 0.9], abs=0.03)
    assert ratios(d("trip", unit))[2] == 0
    assert not any(on for s, on in run.plant.truth().items() if s.startswith(f"{unit}.") and s.endswith("running"))
    assert ratios(d("start", unit))[2] > 0.5
    assert ratios(d("trip", unit), d("restore")) == pytest.approx([1, 1, 1], abs=0.03)


@pytest.mark.parametrize(
    ("name", "pv", "load", "seconds"),
    [("pv33", "pv18", "load2", 60), ("pv33", "fixed7", "load2", 10), ("feeder13-day", "pv680", "634a", 10)],
)
def test_the_sun_scales_what_the_forecast_gives(name, pv, load, seconds):
    run, twin = Run(bundled(name)), Run(bundled(name))

    def ratios(*disturbances):
        found, usual = run.after(seconds, *disturbances), twin.after(seconds)
        return [total(found, element) / total(usual, element) for element in (pv, load)]

    half = ratios(d("sun", pv, scale=0.5))[0]
    assert 0.49 < half < (0.7 if pv == "pv18" else 0.51)  # in full sun, its volt-watt curve holds pv18 back
    assert ratios(d("sun", pv, scale=0.2)) == pytest.approx([0.4 * half, 1], abs=0.01)
    assert ratios(d("sun", scale=0)) == pytest.approx([0, 1], abs=0.03)
    assert ratios(d("restore")) == pytest.approx([1, 1], abs=0.03)


def test_a_cloud_over_fixed_pv_on_the_dynamic_plant():
    run = Run(load_wiring(Path(__file__).parents[2] / "cases/loop/min-cloud.toml"))
    assert run.after(1, d("sun", scale=0.5), d("sun", scale=0.7))["pv.p_kw"] == pytest.approx(-140, abs=1)
    assert run.after(1, d("load", scale=0.9))["pv.p_kw"] == pytest.approx(-140, abs=1)
    assert run.after(1, d("restore"))["pv.p_kw"] == pytest.approx(-200, abs=1)


@pytest.mark.parametrize(("name", "pv"), [("four-bus", "array"), ("feeder13-day", "dg633")])
def test_dispatchable_pv_gives_the_lesser_of_its_setpoint_and_the_sun(tmp_path, name, pv):
    array = {"name": pv, "bus": "b2", "control": "grid-following", "p_max_kw": 10, "q_min_kvar": 0, "q_max_kvar": 0}
    document = example(name)
    document["inverter"] += [array] if name == "four-bus" else []
    wiring = load_wiring(written(tmp_path, document))
    run, network = Run(wiring), wiring.site.network
    ratings = {u.name: u.p_max * network.base_kva for u in network.units if u.name.startswith(pv)}
    told, rated = {f"{unit}.p_set_kw": 0.5 * kw for unit, kw in ratings.items()}, sum(ratings.values())
    run.plant.command(told)
    for disturbance, part in (d("sun", pv, scale=0.8), 0.5), (d("sun", scale=0.3), 0.3), (d("restore"), 0.5):
        assert total(run.after(2, disturbance), pv) == pytest.approx(part * rated, rel=0.01)
        assert run.plant.readings().items() >= told.items()


def test_one_phase_alone_and_all_loads_but_no_pv():
    run = Run(bundled("feeder13-day"))
    before, after = run.after(0), run.after(0, d("load", scale=0.5), d("load", "671.12", scale=0))
    assert after["671.12.p_kw"] == 0
    assert after["671.23.p_kw"] == pytest.approx(before["671.23.p_kw"] / 2, rel=1e-5)
    assert total(after, "pv680") == pytest.approx(total(before, "pv680"), rel=1e-5)


@pytest.mark.parametrize(("name", "load"), [("four-bus", "load3"), ("pv33", "load24"), ("feeder13-day", "671")])
def test_restore_ends_a_blackout(name, load):
    run = Run(bundled(name), wait=True)
    before, booted = run.after(0), dict(run.plant.settings)
    run.plant.command({signal: 1.001 * value for signal, value in booted.items()})
    run.after(4, d("load", scale=100))
    assert (bool(run.plant.tripped), run.rig.waiting) == (True, False)
    with pytest.raises(GridkeelError, match=r"blacked out .*: restore it first"):
        run.rig.disturb(d("load", scale=1))
    after = run.after(2, d("restore"), d("restore"))
    assert (run.plant.tripped, run.rig.waiting, run.plant.settings) == (None, True, booted)
    assert total(after, load) == pytest.approx(total(before, load), rel=0.01)
    assert total(run.after(2, d("load", load, scale=0.5)), load) == pytest.approx(total(before, load) / 2, rel=0.05)


def test_a_site_islands_splits_and_joins_again(tmp_path):
    document = example("four-bus")
    document["bus"].append(document["bus"][0] | {"name": "pcc"})
    document["line"].append({"name": "feeder", "from": "pcc", "to": "b3", "r_ohm": 0.2, "l_mh": 1.5})
    document["connection"] = [{"name": "utility", "bus": "pcc", "import_per_kwh": 0.1}]
    run = Run(load_wiring(written(tmp_path, document)))
    alone = run.after(1, d("trip", "utility"))
    assert (alone["utility.closed"], alone["utility.p_kw"], alone["dg1.frequency_hz"] < 59.9) == (0, 0, True)
    apart = run.after(1, d("open", "l23"), d("load", "load1", scale=0.5))  # else the halves are alike
    assert abs(apart["dg1.frequency_hz"] - apart["dg4.frequency_hz"]) > 0.01
    run.after(1, d("close", "l23"))
    joined = run.after(2, d("start", "utility"))
    assert (joined["dg1.frequency_hz"], joined["dg4.frequency_hz"]) == pytest.approx((60, 60), abs=1e-3)


def test_a_fault_clears_by_itself_but_leaves_open_a_line_that_was_opened_meanwhile():
    run, fault = Run(bundled("three-machine")), d("fault", "line 1-2 recloses")
    run.after(STEP_S, fault, d("trip", "gen3"), d("start", "gen3"))
    assert run.plant.simulation.outage.lines == {"1-2"}
    run.after(1)
    assert (run.plant.tripped, run.plant.simulation.outage.lines) == (None, set())
    run.after(1, fault, d("open", "1-2"))
    assert run.plant.simulation.outage.lines == {"1-2"}


def test_restore_ends_a_short_circuit():
    run = Run(bundled("hybrid-island"))
    before, during = run.after(0), run.after(STEP_S, d("fault", "tree on the hill"))
    after = run.after(2 * STEP_S, d("restore"))
    assert during["battery.p_kw"] - before["battery.p_kw"] > 3 * abs(after["battery.p_kw"] - before["battery.p_kw"])


@pytest.mark.parametrize(
    ("name", "disturbance", "message"),
    [
        ("four-bus", d("trip", "dg22"), 'trip: unit "dg22" does not exist (did you mean "dg2"?)'),
        ("four-bus", d("open", "north"), '(the plant offers "l12", "l23", "l34")'),
        ("four-bus", d("fault", "tree"), "(the plant offers none)"),
        ("four-bus", d("sensor", "dg1.p_set_kw", mode="nan"), '(did you mean "dg1.p_kw"?)'),
        ("four-bus", d("sun", scale=0.5), "sun: this site has no PV"),
        ("feeder13-day", d("sun", "bat", scale=0.5), 'PV "bat" does not exist (the plant offers "dg633", "pv680")'),
        ("pv33", d("trip", "grid"), "in steady state, so it cannot island"),
        ("feeder13-day", d("trip", "grid.2"), "in steady state, so it cannot island"),
        ("feeder13-day", d("open", "632-670"), "in steady state"),
    ],
)
def test_what_cannot_be_done_is_refused_without_a_plant(name, disturbance, message):
    with pytest.raises(GridkeelError) as refusal:
        Targets(bundled(name)).check(disturbance)
    assert message in str(refusal.value)


def test_an_unbalanced_site_offers_whole_names():
    targets = Targets(bundled("feeder13-day"))
    assert (targets.offered.units, targets.offered.lines) == (["bat", "dg633", "pv680"], [])
    assert targets.check(d("cut", "bat")) == ["bat.1", "bat.2", "bat.3"]
    assert targets.check(d("sensor", "bat.v_pu", mode="nan")) == ["bat.1.v_pu", "bat.2.v_pu", "bat.3.v_pu"]


@pytest.mark.parametrize(
    "text",
    [
        "",
        '{"kind": "boom"}',
        '{"kind": "trip"}',
        '{"kind": "sun"}',
        '{"kind": "sun", "scale": -0.1}',
        '{"kind": "restore", "name": "dg1"}',
        *(f'{{"kind": "load", "scale": {scale}}}' for scale in ('"2"', "true", "NaN", -1, 101)),
        '{"kind": "sensor", "name": "dg1.p_kw", "mode": "offset"}',
        '{"kind": "sensor", "name": "dg1.p_kw", "mode": "nan", "offset": 1}',
    ],
)
def test_malformed_disturbances(text):
    with pytest.raises(GridkeelError, match="not a disturbance"):
        from_json(text)


@asynccontextmanager
async def linked(folder, protocol):
    """The service's drivers against a rig with two devices of one protocol, for pv1 and for pv2."""
    with ExitStack() as stack:
        where = {}
        if protocol == "modbus-rtu":
            ours, where["serial"] = stack.enter_context(null_modem())
            devices = modbus(["pv1", "pv2"], protocol=protocol, serial_port=ours, parity="none")
        else:
            others = by_elements(protocol, ["pv1"], ["pv2"])
            devices = {"modbus-tcp": modbus(["pv1", "pv2"]), "sunspec": sunspec("pv1", "pv2")}.get(protocol, others)
        quick = {"timeout_s": 0.2} | ({"max_age_s": 0.3} if protocol.startswith("polled") else {})
        devices = [device | quick for device in devices] + modbus(["dg1", "dg2", "dg3", "dg4"])
        wiring = load_wiring(written(folder, site() | {"device": devices}))
        ends = (wiring if where else wiring.on_loopback(0)).devices[:2]
        rig = Simulator(replace(wiring, devices=ends), DynamicPlant(wiring.site, STILL), **where)
        fleet = Fleet(ends, [element for element in wiring.elements if element.name in ("pv1", "pv2")])
        await fleet.start()
        await rig.start()
        try:
            yield rig, fleet, [device.name for device in ends]
        finally:
            await fleet.close()
            await rig.stop()


async def until(fleet, wanted):
    async with asyncio.timeout(20):
        while True:
            if wanted(snapshot := await fleet.read()):
                return snapshot
            await asyncio.sleep(0.02)


@pytest.mark.parametrize("protocol", ["modbus-tcp", "modbus-rtu", "sunspec", "opcua", "polled-udp", "polled-modbus"])
def test_links_are_cut_and_sensors_lie(tmp_path, protocol):
    async def main():
        async with linked(tmp_path, protocol) as (rig, fleet, (first, second)):

            async def lost(*names):
                return await until(fleet, lambda seen: {first, second} & set(seen.faults) == set(names))

            volts = (await lost()).readings["pv1.v_pu"].value
            rig.disturb(d("cut", first))
            await lost(first)
            assert first in await fleet.heartbeat([first])
            rig.disturb(d("cut", second))
            faults = (await lost(first, second)).faults  # with nothing left to serve, it does not even refuse
            assert not any(word in fault for fault in faults.values() for word in ("exception", "BadNoCommunication"))
            rig.disturb(d("mend", first))
            await lost(second)
            rig.disturb(d("mend", second))

            rig.disturb(d("sensor", "pv1.v_pu", mode="offset", offset=0.05))
            rig.disturb(d("sensor", "pv1.frequency_hz", mode="frozen"))
            rig.disturb(d("sensor", "pv1.q_kvar", mode="nan"))
            hz = rig.plant.truth()["pv1.frequency_hz"]
            rig.publish(rig.plant.readings() | {"pv1.frequency_hz": 61.0, "pv1.p_kw": 7.0})
            seen = (await until(fleet, lambda seen: seen.readings["pv1.p_kw"].value == 7)).readings
            assert seen["pv1.v_pu"].value == pytest.approx(volts + 0.05, abs=1e-3)
            assert seen["pv1.frequency_hz"].value == pytest.approx(hz, abs=0.01)
            assert seen["pv1.q_kvar"].value is None

            rig.disturb(d("sensor", "pv1.q_kvar", mode="healthy"))
            await until(fleet, lambda seen: seen.readings["pv1.q_kvar"].value is not None)
            rig.disturb(d("cut", first))
            rig.disturb(d("restore"))
            await until(fleet, lambda seen: seen.readings["pv1.v_pu"].value == volts)
            await lost()

    asyncio.run(main())


def test_the_demos_plant_answers_each_disturbance():
    async def main():
        wiring, others = bundled("four-bus"), psutil.Process().children()
        async with simulated_plant(wiring, 1.0, Calendar(), "no boxes poll it", True) as plant:
            assert plant.offered.units == ["dg1", "dg2", "dg3", "dg4"]
            fleet = Fleet(wiring.on_loopback(plant.port).devices, wiring.elements)
            given_up = asyncio.create_task(plant.disturb(d("trip", "nobody")))
            await asyncio.sleep(0)
            given_up.cancel()
            asked = [d("cut", "dg1"), d("cut", "dg9"), d("trip", "dg2")]
            cut, wrong, trip = await asyncio.gather(*map(plant.disturb, asked), return_exceptions=True)
            assert (cut, trip, 'device "dg9" does not exist' in str(wrong)) == (None, None, True)
            await until(fleet, lambda seen: set(seen.faults) == {"dg1"} and seen.readings["dg2.running"].value == 0)

            for _ in range(2):
                await plant.disturb(d("load", scale=100))
                await until(fleet, lambda _: plant.tripped)
                await plant.disturb(d("restore"))
                assert plant.tripped is None
                await until(fleet, lambda seen: not seen.faults and seen.readings["dg2.running"].value == 1)
            await fleet.close()

            (child,) = set(psutil.Process().children()) - set(others)
            child.kill()
            for _ in range(2):
                with pytest.raises(GridkeelError, match="has stopped"):
                    await plant.disturb(d("restore"))

    asyncio.run(main())


def test_the_plant_survives_bad_lines_and_total_darkness_and_ends_with_its_parent():
    command = [sys.executable, "-m", "gridkeel_service", "plant", "four-bus", "--port", "0", "--json", "--with-parent"]
    lines = [b"", b"\xff{", b"x" * 10_000, *(d("trip", f"dg{k}").model_dump_json().encode() for k in (1, 2, 3, 4))]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(b"\n".join([*lines, b""]))
        process.stdin.flush()
        events = map(json.loads, process.stdout)
        errors = [next(event for event in events if event["event"] == "answer")["error"] for _ in lines]
        assert [error and error[:17] for error in errors] == [
            *["not a disturbance"] * 2,
            "a disturbance has",
            *[None] * 4,
        ]
        assert next(event for event in events if event["event"] == "state")["frequency_hz"] == 0
        process.stdin.close()
        assert process.wait(30) == 0
