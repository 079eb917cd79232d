"""Scenarios on a rig outside the process, and all that is refused before one starts."""

import asyncio
import json
import signal
import socket
import subprocess
import time
import tomllib
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path

import pytest
import tomli_w
from asyncua import Server, ua
from pymodbus.client import ModbusTcpClient

from gridkeel.errors import GridkeelError
from gridkeel_drivers.wiring import load_wiring
from gridkeel_hil.events.disturbances import from_json
from gridkeel_hil.external_rig.event_writer import EventWriter
from gridkeel_hil.external_rig.loading import load_rig
from gridkeel_hil.external_rig.preflight import preflight_problems
from gridkeel_hil.external_rig.server import EventServer, rig_file_for
from gridkeel_hil.scenarios.loading import build_scenario
from gridkeel_service.bench.external_rig import run_on_rig
from tests.running import STILL, Bench, run, started
from tests.sites import example, written
from tests.test_docs import ROOT, blocks

DROP, RIG = map(tomllib.loads, blocks(ROOT / "docs/rigs.md", "toml"))
LOAD = {"event": "load", "name": "load3", "address": 100}
RACK = {
    "name": "rack",
    "port": 1502,
    "points": [
        *({"signal": f"dg{k}.p_kw", "register": "input", "address": 2 * k} for k in (1, 2, 3, 4)),
        *(
            {"signal": f"dg{k}.{quantity}", "register": "holding", "address": 6 * k + 2 * j}
            for k in (1, 2, 3, 4)
            for j, quantity in enumerate(("p_set_kw", "q_set_kvar", "v_set_pu"))
        ),
    ],
}
STAGED = RACK | {
    "commit": {"address": 40},
    "points": [
        point | {"readback": {"register": "holding", "address": 100 + point["address"]}} if k >= 4 else point
        for k, point in enumerate(RACK["points"])
    ],
}
NODES = {"name": "rack", "protocol": "opcua", "port": 1502, "elements": ["dg1", "dg2", "dg3", "dg4"]}


def saved(path, document):
    path.write_text(document if isinstance(document, str) else tomli_w.dumps(document))
    return path


def scenario_of(**keys):
    return build_scenario(Path("drop.toml"), DROP | keys)


def rig_of(folder, points, site="four-bus", keys=None, **device):
    document = {"format": 1, "device": [{"name": "sim", "points": points} | device]} | (keys or {})
    return load_rig(saved(folder / "rig.toml", document), load_wiring(site))


def event(kind, name=None, **keys):
    return from_json(json.dumps({"kind": kind} | ({"name": name} if name else {}) | keys))


@contextmanager
def plant_and_rig_file(folder):
    with started("plant", "four-bus", "--port", 0, "--event-port", 0, "--load-variation", 0) as plant:
        ports = plant.next("listening")
        flags = ("--plant-port", ports["port"], "--event-port", ports["event_port"], "--output", folder / "rig.toml")
        assert run("export", "four-bus", "rig", *flags).returncode == 0
        yield ports, folder / "rig.toml"


def shown(port, unit, address, holding=False):
    with ModbusTcpClient("127.0.0.1", port=port) as client:
        read = client.read_holding_registers if holding else client.read_input_registers
        return client.convert_from_registers(read(address, count=2, device_id=unit).registers, client.DATATYPE.FLOAT32)


@pytest.mark.long
def test_a_scenario_runs_on_a_separate_plant_and_an_interrupted_one_is_undone(tmp_path):
    fell = {"name": "false", "kind": "band", "signal": "load3.p_kw", "min": 14}
    restored = {"kind": "band", "signal": "load3.p_kw", "to_s": 0.1, "min": 18}
    document = DROP | {"controllers": ["constrained", "droop"], "expect": [fell, restored, {"kind": "no-trip"}]}
    with plant_and_rig_file(tmp_path) as (ports, rig):
        saved(rig, "settle_s = 1\n" + rig.read_text())
        done = run("bench", saved(tmp_path / "drop.toml", document), "--rig", rig, "--json")
        assert done.returncode == 1, done.stderr
        summary = json.loads(done.stdout)
        assert [verdict["passed"] for verdict in summary["verdicts"]] == [False, False, True, True, True, True]
        assert all(verdict["at_s"] >= 1 and verdict["value"] < 12 for verdict in summary["verdicts"][:2])
        (first, droop), (_, constrained) = summary["controllers"].items()
        assert (first, droop["cycles"], constrained["cycles"] > constrained["held"]) == ("droop", 0, True)
        assert "not settings" in done.stderr

        points = tomllib.loads(rig.read_text())["device"][0]["points"]
        address = next(point["address"] for point in points if point.get("name") == "load3")
        assert shown(ports["event_port"], 1, address, holding=True) == 1
        long = saved(tmp_path / "long.toml", DROP | {"duration_s": 600, "event": [DROP["event"][0] | {"at_s": 0}]})
        with started("bench", long, "--rig", rig, "--controller", "droop") as bench:
            while shown(ports["event_port"], 1, address, holding=True) == 1:
                assert bench.process.poll() is None
                time.sleep(0.05)
            status, said = bench.stop(signal.SIGINT)
        assert (status, "Traceback" in said, shown(ports["event_port"], 1, address, holding=True)) == (130, False, 1)


@pytest.mark.long
def test_a_blackout_shows_past_a_frozen_meter_and_an_opening_restore_ends_it(tmp_path):
    def bench(*events):
        document = DROP | {"controllers": ["droop"], "event": list(events), "expect": [{"kind": "no-trip"}]}
        return run("bench", saved(tmp_path / "s.toml", document), "--rig", rig, "--out", tmp_path / "out")

    with plant_and_rig_file(tmp_path) as (_, rig):
        frozen = {"at_s": 0.2, "kind": "sensor", "name": "dg1.frequency_hz", "mode": "frozen"}
        dark = bench(frozen, {"at_s": 0.4, "kind": "load", "scale": 20})
        assert (dark.returncode, "it trips" in dark.stdout) == (1, True), dark.stderr
        refused = bench()
        assert (refused.returncode, 'kind = "restore"' in refused.stderr) == (2, True)
        assert not json.loads((tmp_path / "out/summary.json").read_text())["passed"]
        assert bench({"at_s": 0, "kind": "restore"}).returncode == 0
        assert json.loads((tmp_path / "out/summary.json").read_text())["passed"]


@asynccontextmanager
async def still_plant(folder, site="four-bus"):
    """Its time moves only when told. It gives the rig that its own rig file describes."""
    wiring = load_wiring(site)
    bench = Bench(wiring, STILL)
    await bench.start()
    server = EventServer(wiring, bench.rig)
    try:
        text = rig_file_for(wiring, await server.start("127.0.0.1", 0), bench.port)
        yield bench, load_rig(saved(folder / "rig.toml", "pulse_s = 0\n" + text), wiring)
    finally:
        server.stop()
        await bench.stop()


def test_every_kind_of_event_arrives_as_itself_and_is_undone(tmp_path):
    site = written(tmp_path, example("four-bus") | tomllib.loads(blocks(ROOT / "docs/faults.md", "toml")[0]))
    pairs = [
        (event("load", scale=0.75), event("load", scale=1)),
        (event("trip", "dg4"), event("start", "dg4")),
        (event("open", "l23"), event("close", "l23")),
        (event("cut", "dg2"), event("mend", "dg2")),
        (event("sensor", "dg1.p_kw", mode="offset", offset=-2.5), event("sensor", "dg1.p_kw", mode="healthy")),
        (event("sensor", "dg1.v_pu", mode="nan"), event("sensor", "dg1.v_pu", mode="healthy")),
    ]

    async def main():
        async with still_plant(tmp_path, site) as (bench, rig):
            arrived, writer = [], EventWriter(rig)
            bench.rig.disturb = arrived.append
            fault = event("fault", rig.targets.offered.faults[0])
            sent = [*(done for done, _ in pairs), fault, fault, event("restore")]
            await writer.probe(sent)
            assert arrived == []
            for each in sent:
                await writer.apply(each)
            await writer.undo()
            await writer.close()
            assert arrived == [*sent[:-1], *(undone for _, undone in reversed(pairs)), sent[-1]]

    asyncio.run(main())


def test_a_cloud_arrives_through_its_points_and_is_undone(tmp_path):
    async def main():
        async with still_plant(tmp_path, "hybrid-island") as (bench, rig):
            arrived, writer = [], EventWriter(rig)
            bench.rig.disturb = arrived.append
            await writer.probe([cloud := event("sun", "roofs", scale=0.25)])
            await writer.apply(cloud)
            await writer.undo()
            await writer.close()
            assert arrived == [cloud, event("sun", "roofs", scale=1)]

    asyncio.run(main())


def test_a_blackout_skips_events_stays_dark_and_refuses_the_next_run(tmp_path):
    events = [{"at_s": 0, "kind": "load", "scale": 20}, DROP["event"][0] | {"at_s": 0}]
    scenario = scenario_of(duration_s=0.1, event=events, expect=[{"kind": "trip"}])

    async def main():
        async with still_plant(tmp_path) as (bench, rig):
            disturb = bench.rig.disturb
            bench.rig.disturb = lambda each: (disturb(each), bench.advance(1))
            outcome = await run_on_rig(scenario, ["droop"], rig)
            assert (outcome.summary.passed, outcome.runs["droop"].skipped) == (True, ["load at 0 s"])
            assert (bool(bench.plant.tripped), bench.received) == (True, [])
            with pytest.raises(GridkeelError, match="no unit is running"):
                await run_on_rig(scenario, ["constrained"], rig)

    asyncio.run(main())


def test_a_rig_that_does_not_answer_gets_no_event_and_no_setting(tmp_path, monkeypatch):
    monkeypatch.setattr("gridkeel_service.bench.external_rig.FIRST_ANSWER_S", 0)

    async def main():
        async with still_plant(tmp_path) as (bench, rig):
            bench.rig.disturb(event("cut", "load2"))
            bench.rig.disturb = bench.received.append
            with pytest.raises(GridkeelError, match=r'device "load2": .*no answer'):
                await run_on_rig(scenario_of(), ["constrained"], rig)
            with socket.create_server(("127.0.0.1", 0)) as silent:
                keys = {"plant_port": bench.port}
                deaf = rig_of(tmp_path, [LOAD], keys=keys, port=silent.getsockname()[1], timeout_s=0.05)
                with pytest.raises(GridkeelError, match=r'point "load load3": .*no answer within 0.05 s'):
                    await run_on_rig(scenario_of(), ["constrained"], deaf)
            assert bench.received == []

    asyncio.run(main())


def test_mbpoll_drives_the_plants_points(tmp_path, program):
    async def main():
        async with still_plant(tmp_path) as (bench, rig):
            ((mapped, _),) = rig.writes(event("trip", "dg4"))
            where = ["-m", "tcp", "-p", str(mapped.point.server.port), "-0", "-1", "-r", str(mapped.point.address)]
            for value, running in ("7", 1), ("0", 0):
                command = [program("mbpoll"), *where, "-t", "4:float", "-B", "127.0.0.1", value]
                done = await asyncio.to_thread(subprocess.run, command, capture_output=True)
                bench.advance(0.02)
                assert (bool(done.returncode), bench.plant.truth()["dg4.running"]) == (bool(running), running)

    asyncio.run(main())


def test_events_reach_the_nodes_of_a_plain_opcua_server(tmp_path):
    points = [
        {"event": "load", "name": "load3", "node": "s=percent", "scale": 0.01},
        {"event": "line", "name": "l23", "node": "s=open", "on": 0, "off": 1},
        {"event": "unit", "name": "dg1", "node": "s=locked"},
    ]

    async def main():
        server = Server()
        await server.init()
        server.set_endpoint("opc.tcp://127.0.0.1:0")
        index, nodes = await server.register_namespace("urn:lab"), []
        for name, value in ("percent", ua.Variant(100, ua.VariantType.Int16)), ("open", False), ("locked", True):
            nodes.append(await server.nodes.objects.add_variable(ua.NodeId(name, index), name, value))
            await nodes[-1].set_writable(name != "locked")
        async with server:
            keys = {"protocol": "opcua", "port": server.bserver.port, "namespace": "urn:lab", "timeout_s": 10}
            writer = EventWriter(rig_of(tmp_path, points, **keys))
            with pytest.raises(GridkeelError, match="read-only"):
                await writer.probe([event("trip", "dg1")])
            await writer.probe(sent := [event("load", "load3", scale=0.57), event("open", "l23")])
            for each in sent:
                await writer.apply(each)
            assert [await node.read_value() for node in nodes] == [57, True, True]
            await writer.undo()
            assert [await node.read_value() for node in nodes] == [100, False, True]
            await writer.close()

    asyncio.run(main())


def test_a_coarse_point_is_refused_and_one_that_cannot_be_undone_is_named(tmp_path):
    async def main():
        async with still_plant(tmp_path) as (_, rig):
            port, half = rig.file.device[0].port, event("load", "load3", scale=0.5)
            coarse = EventWriter(rig_of(tmp_path, [LOAD | {"address": 2, "type": "uint16"}], port=port))
            with pytest.raises(GridkeelError, match=r"0\.5 would be stored as 0 \(change its type or scale"):
                await coarse.probe([half])
            await coarse.close()
            writer = EventWriter(rig)
            await writer.probe([half])
            await writer.apply(half)
        with pytest.raises(GridkeelError, match=r'not undone.*point "load load3"'):
            await writer.undo()

    asyncio.run(main())


def test_the_manuals_rig_file_fits_its_scenario(tmp_path):
    scenario = scenario_of()
    rig = load_rig(saved(tmp_path / "rig.toml", RIG), scenario.wiring)
    assert preflight_problems(scenario, scenario.file.controllers, rig) == []


def test_all_that_does_not_fit_is_listed_at_once(tmp_path):
    events = [{"at_s": 1, "kind": "load", "scale": 2}, *({"at_s": at, "kind": "trip", "name": "dg2"} for at in (1, 2))]
    scenario = scenario_of(controllers=["droop", "opf", "constrained"], event=events)
    site = written(tmp_path, example("four-bus") | {"device": [RACK]})
    found = preflight_problems(scenario, scenario.file.controllers, rig_of(tmp_path, [LOAD], keys={"site": site.name}))
    expected = [
        "choose droop or constrained with --controller",
        'event = "restore"',
        'at 1 s: no point has event = "load" for "load1", "load2", "load4"',
        'at 1 s and 1 more: no point has event = "unit" for "dg2"',
        'no device carries "load3.p_kw"',
        'no device carries "frequency_hz"',
    ]
    assert [part in line for part, line in zip(expected, found, strict=True)] == [True] * 6, found


def test_opf_is_refused_before_any_connection(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        port = listener.getsockname()[1]
        rig = rig_of(tmp_path, [LOAD], keys={"plant_port": port}, port=port)
        with pytest.raises(GridkeelError, match="no stability check"):
            asyncio.run(run_on_rig(scenario_of(controllers=["opf"]), ["opf"], rig))
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):
            listener.accept()


def test_a_phase_needs_its_own_point_and_a_whole_takes_either(tmp_path):
    phases = [{"event": "unit", "name": f"bat.{k}", "address": 2 * k} for k in (1, 2, 3)]
    assert len(rig_of(tmp_path, phases, "feeder13-day").writes(event("trip", "bat"))) == 3
    with pytest.raises(GridkeelError, match=r'for "bat\.2"'):
        rig_of(tmp_path, [{"event": "unit", "name": "bat", "address": 0}], "feeder13-day").writes(
            event("trip", "bat.2")
        )
    wiring = load_wiring("feeder13-day")
    own = load_rig(saved(tmp_path / "rig.toml", rig_file_for(wiring, 5025, None)), wiring)
    assert [len(own.writes(event("trip", name))) for name in ("bat", "bat.2")] == [1, 1]


@pytest.mark.parametrize(
    ("device", "server", "place", "refused"),
    [
        (RACK, {}, {"address": 5}, '"dg1.p_set_kw"'),
        (RACK, {}, {"address": 4}, None),
        (RACK, {"host": "localhost", "unit_id": 9}, {"address": 29}, '"dg4.v_set_pu"'),
        (RACK, {"port": 1503}, {"address": 6}, None),
        (RACK | {"gateway": True}, {"unit_id": 9}, {"address": 6}, None),
        (RACK | {"gateway": True}, {"unit_id": 255}, {"address": 6}, '"dg1.p_set_kw"'),
        (STAGED, {}, {"address": 106}, '"dg1.p_set_kw"'),
        (STAGED, {}, {"address": 39}, "the commit register"),
        (RACK | {"heartbeat": {"address": 40}}, {}, {"address": 40}, "the heartbeat"),
        (NODES, {"protocol": "opcua"}, {"node": "s=dg2.hz_per_kw.staged"}, '"dg2.hz_per_kw"'),
        (NODES, {"protocol": "opcua"}, {"node": "s=dg2.hz_per_kw"}, '"dg2.hz_per_kw"'),
        (NODES, {"protocol": "opcua"}, {"node": "s=rack.commit"}, '"commit"'),
        (NODES, {"protocol": "opcua", "namespace": "urn:lab"}, {"node": "s=rack.commit"}, None),
    ],
)
def test_no_point_may_touch_a_setting(tmp_path, device, server, place, refused):
    site = written(tmp_path, example("four-bus") | {"device": [device]})
    arguments, keys = (tmp_path, [{"event": "load"} | place], site), {"port": 1502} | server
    if refused:
        with pytest.raises(GridkeelError, match=f'{refused} of device "rack", and only the gate'):
            rig_of(*arguments, **keys)
    else:
        assert len(rig_of(*arguments, **keys).writes(event("load", scale=2))) == 1


@pytest.mark.parametrize(
    ("points", "device", "message"),
    [
        ([LOAD | {"name": "laod3"}], {}, 'did you mean "load3"'),
        ([LOAD | {"adress": 1}], {}, 'did you mean "address"'),
        ([LOAD | {"on": 2}], {}, 'event "load" has no on'),
        ([{"event": "unit", "address": 1}], {}, "needs a name"),
        ([LOAD, LOAD | {"address": 200}], {}, "mapped twice"),
        ([LOAD, LOAD | {"name": "load1", "address": 101}], {}, 'overlaps "load load3"'),
        ([LOAD | {"address": 65535}], {}, "past the last register"),
        ([LOAD], {"protocol": "opcua"}, "every point needs its node"),
        ([LOAD], {"port": "502"}, 'device "sim": port: must be a whole number'),
        ([LOAD], {"namespace": "urn:lab"}, 'unknown key "namespace"'),
    ],
)
def test_a_bad_rig_file_says_where_and_what(tmp_path, points, device, message):
    with pytest.raises(GridkeelError, match=message):
        rig_of(tmp_path, points, **device)
