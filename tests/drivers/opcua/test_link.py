"""The OPC UA link and the plant's server, on loopback."""

import asyncio
import functools
import json
import logging
import math
import os
import pickle
import socket
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest
from asyncua import Client, Server, ua
from asyncua.common.callback import CallbackType
from asyncua.crypto import cert_gen
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from gridkeel_drivers.errors import DriverError, LinkError
from gridkeel_drivers.fleet import Fleet, Quality
from gridkeel_drivers.opcua.config import DEFAULT_NAMESPACE, OpcUaDevice
from gridkeel_drivers.opcua.typhoon import export
from gridkeel_drivers.signals import Element, Role, is_setting, owners, quantity_of
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.opcua.server import OpcUaServer

DG, PV = Element("dg1", Role.FORMING, 400.0), Element("pv", Role.FOLLOWING, 400.0)
ELEMENTS = [DG, PV, Element("hall", Role.LOAD, 400.0), Element("tie", Role.BREAKER, 1.0)]
SHOWN = {s: 1.0 if quantity_of(s) in ("running", "closed") else n / 10 for n, s in enumerate(owners(ELEMENTS), 1)}
OLD = {signal: value for signal, value in SHOWN.items() if is_setting(signal)}
NEW = {signal: value + 1 for signal, value in OLD.items()}
NEW_DG = {signal: value for signal, value in NEW.items() if signal.startswith("dg1.")}
TABLES = [{"name": "a", "elements": ["dg1"]}, {"name": "b", "elements": ["pv", "hall", "tie"]}]
PASSWORD = "c0rrect-h0rse"
PEER = Path(__file__).parents[2] / "peers" / "node-opcua"


def run(test):
    return functools.wraps(test)(lambda *args, **kwargs: asyncio.run(test(*args, **kwargs)))


def devices(port, tables=TABLES, **fields):
    return [OpcUaDevice.model_validate({"port": port, "timeout_s": 5.0} | table | fields) for table in tables]


@asynccontextmanager
async def plant(tables=TABLES, **fields):
    state = SimpleNamespace(applied=[], beats=[], refusing=False)

    def on_settings(settings):
        if state.refusing:
            raise ValueError("not now")
        state.applied.append(settings)

    state.server = OpcUaServer(devices(0, tables, **fields), ELEMENTS, PlantSide(on_settings, state.beats.append))
    state.server.publish(SHOWN)
    (state.port,) = await state.server.start()
    state.url = f"opc.tcp://127.0.0.1:{state.port}"
    try:
        yield state
    finally:
        await state.server.stop()


@asynccontextmanager
async def fleet_of(port, tables=TABLES, elements=ELEMENTS, **fields):
    fleet = Fleet(devices(port, tables, **fields), elements)
    await fleet.start()
    try:
        yield fleet
    finally:
        await fleet.close()


@asynccontextmanager
async def relay(target):
    """Passes bytes on, keeps a copy, and can swallow them or garble the replies."""
    state = SimpleNamespace(target=target, silent=False, garbling=False, seen=b"", clients=[])

    async def pump(reader, writer, replies):
        with suppress(OSError):
            while data := await reader.read(65536):
                state.seen += data
                if not state.silent:
                    writer.write(data[:24] + b"\xff" * len(data[24:]) if replies and state.garbling else data)
        writer.close()

    async def serve(reader, writer):
        state.clients.append(writer)
        with suppress(asyncio.CancelledError):
            from_server, to_server = await asyncio.open_connection("127.0.0.1", state.target)
            await asyncio.gather(pump(reader, to_server, False), pump(from_server, writer, True))

    listener = await asyncio.start_server(serve, "127.0.0.1", 0)
    state.port = listener.sockets[0].getsockname()[1]
    try:
        yield state
    finally:
        listener.close()


def values(snapshot):
    return {signal: reading.value for signal, reading in snapshot.readings.items()}


async def recovered(fleet):
    for _ in range(20):
        if not (snapshot := await fleet.read()).faults:
            break
    return snapshot


async def put(client, node, value, kind="UInt16"):
    target = client.get_node(ua.NodeId(node, await client.get_namespace_index(DEFAULT_NAMESPACE)))
    written = ua.DataValue(ua.Variant(value, ua.VariantType[kind]))
    return (await client.write_values([target], [written], raise_on_partial_error=False))[0].name


@run
async def test_reading_writing_and_heartbeats_over_one_session():
    async with plant() as served, relay(served.port) as wire, fleet_of(wire.port) as fleet:
        snapshot = await fleet.read()
        assert (values(snapshot), snapshot.faults) == (SHOWN, {})
        inspection = (await fleet.inspect())["a"]
        assert (inspection.points[0].raw, inspection.findings) == ("Double 0.1, Good", [])

        await fleet.links["a"].prepare(NEW_DG)
        assert (served.applied, values(await fleet.read())) == ([], SHOWN)
        assert (await fleet.write(NEW, waves=[["a"], ["b"]], before=OLD)).confirmed
        assert served.applied == [NEW_DG, {signal: NEW[signal] for signal in NEW.keys() - NEW_DG.keys()}]
        assert (await fleet.heartbeat(["b"]), served.beats, len(served.applied)) == ({}, ["b"], 2)

        # As after a watchdog has run out and a sensor has failed.
        served.server.publish({"dg1.p_set_kw": 0.0, "hall.p_kw": math.nan})
        snapshot = await fleet.read()
        assert snapshot.readings["dg1.p_set_kw"].value == 0
        assert snapshot.readings["hall.p_kw"].quality is Quality.INVALID
        assert "BadSensorFailure" in snapshot.faults["b"]
        assert len(wire.clients) == 1


@run
async def test_the_plant_refuses_what_a_device_should():
    async with plant() as served, fleet_of(served.port, timeout_s=1.0) as fleet, Client(served.url) as client:
        await recovered(fleet)
        link = fleet.links["a"]
        await link.prepare(NEW_DG)
        late = await client.get_node("ns=2;s=a.guard").read_value()
        await link.prepare(NEW_DG)
        assert await put(client, "a.commit", late) == "BadInvalidState"
        assert await put(client, "dg1.p_set_kw", 1.0, "Double") == "BadNotWritable"
        assert await put(client, "dg1.p_set_kw.staged", 1.0, "Float") == "BadTypeMismatch"
        assert await put(client, "dg1.p_set_kw.staged", math.nan, "Double") == "BadOutOfRange"
        assert await put(client, "nothing", 1) == "BadNodeIdUnknown"
        assert served.applied == []
        await link.activate(NEW_DG)
        for repeated in (late % 32767 + 1, 0):
            assert await put(client, "a.commit", repeated) == "BadInvalidState"
        assert served.applied == [NEW_DG]

        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await client.nodes.objects.add_folder(2, "mine")
        with pytest.raises(ua.uaerrors.BadIdentityTokenRejected):
            await Client(served.url.replace("//", "//admin:any@")).connect()

        seen = asyncio.Queue()
        handler = SimpleNamespace(datachange_notification=lambda node, value, data: seen.put_nowait(value))
        await (await client.create_subscription(20, handler)).subscribe_data_change(client.get_node("ns=2;s=dg1.p_kw"))
        assert await seen.get() == SHOWN["dg1.p_kw"]
        served.server.publish({"dg1.p_kw": 7.0})
        assert await seen.get() == 7

        served.refusing = True
        report = await fleet.write({signal: OLD[signal] for signal in NEW_DG})
        assert report.unknown == ("a",)
        assert "BadOutOfRange; then not in force" in report.problems["a"]


@run
async def test_silence_garbage_and_a_restart_with_other_namespaces_and_types():
    floats = [{"signal": s, "node": f"s={s}.staged", "readback": f"s={s}", "type": "Float"} for s in NEW_DG] + [
        {"signal": s, "node": f"s={s}"} for s in owners([DG]) if s not in NEW_DG
    ]
    controls = {"commit": {"node": "s=a.commit", "guard": "s=a.guard"}, "heartbeat": {"node": "s=a.heartbeat"}}
    rebuilt = [TABLES[1] | {"namespace": "urn:first"}, {"name": "a", "points": floats} | controls]
    async with (
        plant() as served,
        plant(rebuilt) as restarted,
        relay(served.port) as wire,
        fleet_of(wire.port, TABLES[:1], [DG], timeout_s=0.4) as fleet,
    ):
        for trouble in ("silent", "garbling"):
            assert not (await recovered(fleet)).faults
            setattr(wire, trouble, True)
            assert {reading.quality for reading in (await fleet.read()).readings.values()} == {Quality.UNREACHABLE}
            assert "a" in await fleet.heartbeat(["a"])
            assert not (await fleet.write(NEW_DG)).touched
            setattr(wire, trouble, False)

        await recovered(fleet)
        await fleet.links["a"].prepare(NEW_DG)
        wire.target = restarted.port
        await served.server.stop()
        assert not (await recovered(fleet)).faults
        with pytest.raises(LinkError, match="session was lost"):
            await fleet.links["a"].activate(NEW_DG)
        assert served.applied == restarted.applied == []

        rounded = pickle.loads(pickle.dumps(fleet.rounding)).as_stored(NEW_DG)
        assert rounded != NEW_DG
        assert (await fleet.write(rounded)).confirmed
        assert restarted.applied == [rounded]


@run
async def test_a_closed_port_a_taken_port_and_unstaged_settings():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        async with fleet_of(held.getsockname()[1]) as fleet:
            assert "cannot connect: connection refused" in (await fleet.read()).faults["a"]
    async with plant(allow_partial_writes=True) as served, fleet_of(served.port, allow_partial_writes=True) as fleet:
        assert (await fleet.write(NEW, waves=[["a"], ["b"]])).confirmed
        assert served.applied[0] == NEW_DG
        with pytest.raises(OSError, match="the port is in use"):
            await OpcUaServer(devices(served.port), ELEMENTS, PlantSide(print)).start()


@run
async def test_a_stock_asyncua_server_in_a_vendors_style():
    """Its clock is a year slow, it stores floats and scaled integers, and it shares no code with the plant."""
    server, then = Server(), datetime.now(UTC) - timedelta(days=365)
    await server.init()
    server.disable_clock()
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    space = await server.register_namespace("urn:vendor")
    await server.write_attribute_value(ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime), ua.DataValue(then))
    kinds = {1: "Int32", "V": "Float", "On": "Boolean", "P": "Float", "Q": "Int16", "Pa": "Float", "Qa": "Int16"}
    nodes = {}

    async def show(name, value, age_s=0.0, status="Good"):
        time = None if age_s is None else then - timedelta(seconds=age_s)
        code = ua.StatusCode(getattr(ua.StatusCodes, status))
        shown = ua.DataValue(ua.Variant(value, ua.VariantType[kinds[name]]), StatusCode=code, SourceTimestamp=time)
        await server.write_attribute_value(nodes[name].nodeid, shown)

    for name, kind in (kinds | {"Go": "Int32"}).items():
        nodes[name] = await server.nodes.objects.add_variable(
            ua.NodeId(name, space), str(name), 0, ua.VariantType[kind]
        )
        await nodes[name].set_writable(name in ("P", "Q", "Go"))
    written = []
    server.subscribe_server_callback(CallbackType.PreWrite, lambda e, _: e.is_external and written.append(e))
    await show(1, -8000, 1.5)
    await show("V", 404.0)
    await show("On", True, 9e4)
    points = [
        {"signal": "pv.p_kw", "node": "i=1", "unit": "W", "scale": -1.0},
        {"signal": "pv.v_pu", "node": "s=V", "unit": "V"},
        {"signal": "pv.running", "node": "s=On"},
        {"signal": "pv.p_set_kw", "node": "s=P"},
        {"signal": "pv.q_set_kvar", "node": "s=Q", "unit": "var", "scale": 10.0},
    ]
    table = {"name": "v", "namespace": "urn:vendor", "points": points, "max_age_s": 2.0, "allow_partial_writes": True}
    wanted = {"pv.p_set_kw": 0.1, "pv.q_set_kvar": 1.234}
    async with server:
        port = server.bserver.port
        async with fleet_of(port, [table], [PV]) as fleet:
            # Nothing was read yet, so these were not rounded as the nodes will.
            assert "round otherwise" in (await fleet.write(wanted)).problems["v"]
            assert written == []
            snapshot = await fleet.read()
            assert snapshot.faults == {}
            assert [values(snapshot)[f"pv.{q}"] for q in ("p_kw", "v_pu", "running")] == pytest.approx([8, 1.01, 1])
            assert snapshot.readings["pv.v_pu"].time - snapshot.readings["pv.p_kw"].time == pytest.approx(1.5)
            stored = fleet.rounding.as_stored(wanted)
            assert (await fleet.write(stored)).confirmed
            assert (await nodes["P"].read_value(), await nodes["Q"].read_value()) == (0.10000000149011612, 123)
            sent = [item.Value for item in written.pop().request_params.NodesToWrite]
            assert [(value.SourceTimestamp, value.ServerTimestamp) for value in sent] == [(None, None)] * 2

            for age_s, status, quality, words in [
                (0, "UncertainLastUsableValue", Quality.INVALID, "UncertainLastUsableValue"),
                (0, "BadNoCommunication", Quality.INVALID, "BadNoCommunication"),
                (3, "Good", Quality.STALE, "3 s old"),
                (-60, "Good", Quality.STALE, "in the future"),
                (None, "Good", Quality.STALE, "no source time"),
            ]:
                await show("V", 404.0, age_s, status)
                snapshot = await fleet.read()
                assert (snapshot.readings["pv.v_pu"].quality, values(snapshot)["pv.p_kw"]) == (quality, 8)
                assert words in snapshot.faults["v"]

            await nodes["Q"].set_writable(False)
            assert "read-only" in (await fleet.write(stored)).problems["v"]
            assert written == []
            await nodes["Q"].set_writable(True)

        staged = [*points[:1], points[3] | {"readback": "s=Pa"}, points[4] | {"readback": "s=Qa"}]
        table |= {"points": staged, "allow_partial_writes": False, "commit": {"node": "s=Go"}, "timeout_s": 0.5}
        async with fleet_of(port, [table], [PV]) as fleet:
            await recovered(fleet)
            assert "not in force" in (await fleet.write(stored)).problems["v"]  # nothing here acts on a commit
            commit = await nodes["Go"].read_value()
            server.set_attribute_value_setter(nodes["Q"].nodeid, lambda *_: None)
            report = await fleet.write(stored | {"pv.q_set_kvar": 0.0})
            assert "staging was acknowledged, but" in report.problems["v"]
            assert (report.touched, await nodes["Go"].read_value()) == (False, commit)

        for mistake, words in [
            ({"namespace": "urn:x"}, '"urn:vendor")'),
            ({"commit": {"node": "i=9"}}, "NodeIdUnknown"),
        ]:
            async with fleet_of(port, [table | mistake], [PV], timeout_s=5.0) as fleet:
                assert words in (await fleet.inspect())["v"].findings[0]


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("plant", "service", "other"):
        key, uri = cert_gen.generate_private_key(), x509.UniformResourceIdentifier(f"urn:test:{name}")
        made = cert_gen.generate_self_signed_app_certificate(key, name, {}, [uri], [x509.OID_SERVER_AUTH])
        (folder / f"{name}.der").write_bytes(made.public_bytes(serialization.Encoding.DER))
        (folder / f"{name}.key").write_bytes(cert_gen.dump_private_key_as_pem(key))
    (folder / "password").write_bytes(b"\xef\xbb\xbf" + PASSWORD.encode() + b"\r\n")  # as Notepad saves it
    (folder / "wrong").write_text(f"not-{PASSWORD}")
    return folder


def secured(keys, login=None, policy="Basic256Sha256", **files):
    files = {"server_certificate": "plant.der", "certificate": "service.der", "key": "service.key"} | files
    security = {name: keys / file for name, file in (files | {"plant_key": "plant.key"}).items()}
    return {
        "security": security | {"policy": policy},
        "login": {"user": "operator"} | (login or {"password_file": keys / "password"}),
    }


@run
async def test_security_admits_only_the_right_peers_and_shows_no_secret(keys, monkeypatch, caplog):
    monkeypatch.setenv("BENCH_PASSWORD", PASSWORD)
    caplog.set_level(logging.DEBUG, "asyncua")
    right, said = secured(keys, {"password_env": "BENCH_PASSWORD"}), []
    plain = {"user": "operator", "password_env": "BENCH_PASSWORD", "allow_unencrypted": True}
    async with plant(**secured(keys)) as served, relay(served.port) as wire:
        async with fleet_of(wire.port, **right) as fleet:
            assert values(await recovered(fleet)) == SHOWN
            assert (await fleet.write(NEW)).confirmed
            said += [await fleet.inspect(), vars(fleet), export(devices(1, **right), ELEMENTS)]
        assert b"dg1.p_kw" not in wire.seen
        assert PASSWORD.encode() not in wire.seen

        for fields, words in [
            (secured(keys, {"password_file": keys / "wrong"}), "refused the login"),
            (secured(keys, certificate="other.der", key="other.key"), "refused the login"),
            (secured(keys, server_certificate="other.der") | {"timeout_s": 0.5}, "server_certificate is the server's"),
            ({"login": plain}, "needs security"),
        ]:
            async with fleet_of(wire.port, **fields) as fleet:
                snapshot = await fleet.read()
                assert words in snapshot.faults["a"]
                assert set(values(snapshot).values()) == {None}
                if "login" in words:
                    attempts = len(wire.clients)
                    assert (await fleet.read()).faults == snapshot.faults
                    assert len(wire.clients) == attempts
                said += [snapshot, [(d, d.model_dump(), d.model_dump_json()) for d in devices(1, **fields)]]

        # A client that ignores the endpoints on offer, and logs in over the channel meant for discovery.
        client = Client(served.url)
        await client.connect_sessionless()
        await client.uaclient.create_session(ua.CreateSessionParameters())
        with pytest.raises(ua.uaerrors.BadUserAccessDenied):
            await client.activate_session("operator", PASSWORD)
        client.disconnect_socket()
    assert "ReadRequest" in caplog.text
    assert PASSWORD not in caplog.text + repr(said)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"login": {"password_env": "GRIDKEEL_NOT_SET"}}, "password_env: the environment variable"),
        ({"server_certificate": "absent.der"}, "server_certificate: cannot read"),
        ({"certificate": "password"}, "is not a certificate"),
        ({"key": "password"}, "key: cannot open"),
        ({"key": "other.key"}, "the key to another certificate"),
    ],
)
@run
async def test_unusable_credentials_stop_the_start(keys, fields, message):
    with pytest.raises(DriverError, match=message) as caught:
        await Fleet(devices(1, **secured(keys, **fields)), ELEMENTS).start()
    assert PASSWORD not in str(caught.value)


@run
async def test_node_opcua_reads_and_writes_the_plant(program, tmp_path):
    node = program("node")
    if not (PEER / "node_modules").is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop("run `npm install --no-package-lock` in tests/peers/node-opcua")
    steps = [
        ({"browse": "ObjectsFolder"}, None),
        ({"read": "s=dg1.p_kw"}, ["Good", "Double", SHOWN["dg1.p_kw"]]),
        ({"read": "s=tie.closed"}, ["Good", "Boolean", True]),
        ({"write": "s=a.guard", "type": "UInt16", "value": 7}, "Good"),
        ({"write": "s=dg1.p_set_kw.staged", "type": "Double", "value": 25.5}, "Good"),
        ({"read": "s=dg1.p_set_kw"}, ["Good", "Double", OLD["dg1.p_set_kw"]]),
        ({"write": "s=a.commit", "type": "UInt16", "value": 7}, "Good"),
        ({"read": "s=dg1.p_set_kw"}, ["Good", "Double", 25.5]),
        ({"write": "s=dg1.p_kw", "type": "Double", "value": 0}, "BadNotWritable"),
    ]
    async with plant() as served:
        pipe = asyncio.subprocess.PIPE
        arguments = (PEER / "client.mjs", served.url, DEFAULT_NAMESPACE, tmp_path)
        process = await asyncio.create_subprocess_exec(node, *arguments, stdin=pipe, stdout=pipe, stderr=pipe)
        out, err = await process.communicate(json.dumps([step for step, _ in steps]).encode())
    assert process.returncode == 0, (out + err).decode()
    browsed, *results = json.loads((tmp_path / "results.json").read_text())
    assert set(browsed) >= {"Server", "a", "b"}
    assert results == [expected for _, expected in steps[1:]]
    assert served.applied == [{signal: OLD[signal] for signal in NEW_DG} | {"dg1.p_set_kw": 25.5}]
