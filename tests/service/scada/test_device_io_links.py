"""The closed loop over every link, with the real commands."""

import json
import os
import pty
import select
import threading
import tty
from contextlib import contextmanager

import pytest

from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_drivers.wiring import elements_of
from gridkeel_service.api.server import listen
from tests.running import run, started
from tests.sites import changed, following, site_of, written

LOADS = [f"load{k}" for k in (1, 2, 3, 4)]


def site():
    """four-bus with two grid-following units, as SunSpec cannot command a grid-forming one."""
    document = changed("four-bus", service={"bound": "none"})
    document["inverter"] += [following("pv1", "b2", 15), following("pv2", "b3", 10)]
    return document


def modbus(names, **keys):
    tables = (d.model_dump(mode="json", exclude_defaults=True) for d in default_devices(elements_of(site_of(site()))))
    kept = [table for table in tables if table["name"] in names]
    return [
        {key: value for key, value in table.items() if not (keys and key in ("host", "port"))} | keys for table in kept
    ]


def by_elements(protocol, *groups):
    keys = {"polled-rest": {"token_env": "UNUSED"}, "opcua": {}}.get(protocol, {"allow": ["127.0.0.1"]})
    numbered = protocol in ("polled-udp", "polled-modbus")
    return [
        {
            "name": f"{protocol}{k}",
            "protocol": protocol,
            "elements": group,
            **keys,
            **({"unit_id": k} if numbered else {}),
        }
        for k, group in enumerate(groups, start=1)
    ]


def sunspec(*names):
    return [
        {"name": name, "protocol": "sunspec", "element": name, "unit_id": k} for k, name in enumerate(names, start=1)
    ]


GROUPS = (["dg1", "load1"], ["dg2", "load2", "pv1"], ["dg3", "load3", "pv2"], ["dg4", "load4"])
FORMING = ["dg1", "dg2", "dg3", "dg4"]
DEVICES = {
    **{name: by_elements(name, *GROUPS) for name in ("opcua", "polled-rest", "polled-modbus", "polled-udp")},
    "sunspec": modbus(FORMING + LOADS) + sunspec("pv1", "pv2"),
    "mixed": [
        *modbus(["dg1", "load1"]),
        *by_elements("opcua", ["dg2", "load2"]),
        *by_elements("polled-udp", ["dg3", "load3"]),
        *by_elements("polled-rest", ["dg4", "load4"]),
        *by_elements("polled-modbus", ["pv2"]),
        *sunspec("pv1"),
    ],
}


def closes_the_loop(service):
    first = service.next("cycle", lambda cycle: cycle["applied"])
    later = service.next("cycle", lambda cycle: cycle["id"] >= first["id"] + 3 and cycle["applied"])
    assert first["measured_frequency_hz"] < 59.7
    assert later["measured_frequency_hz"] == pytest.approx(60, abs=0.02)
    assert later["measured_cost_per_h"] == pytest.approx(later["cost_per_h"], rel=0.02)
    assert later["measured_cost_per_h"] < 0.6 * first["measured_cost_per_h"]
    assert later["alarms"] == []
    assert service.stop() == (0, "")


@pytest.mark.parametrize("link", DEVICES)
@pytest.mark.long
def test_the_loop_closes(tmp_path, link):
    with started("demo", written(tmp_path, site() | {"device": DEVICES[link]}), "--port", 0, "--period", 0.7) as demo:
        closes_the_loop(demo)


@contextmanager
def null_modem():
    (a, a_end), (b, b_end), done = pty.openpty(), pty.openpty(), threading.Event()
    for end in (a_end, b_end):
        tty.setraw(end)

    def relay():
        while not done.is_set():
            for source in select.select([a, b], [], [], 0.1)[0]:
                os.write(b if source == a else a, os.read(source, 4096))

    thread = threading.Thread(target=relay)
    thread.start()
    try:
        yield os.ttyname(a_end), os.ttyname(b_end)
    finally:
        done.set()
        thread.join()
        for descriptor in (a, b, a_end, b_end):
            os.close(descriptor)


@pytest.mark.long
def test_the_loop_closes_over_a_serial_line(tmp_path):
    with null_modem() as (ours, theirs):
        devices = modbus([*FORMING, *LOADS, "pv1", "pv2"], protocol="modbus-rtu", serial_port=ours, parity="none")
        path = written(tmp_path, site() | {"device": devices})
        with started("plant", path, "--serial", theirs) as plant:
            plant.next("listening")
            with started(
                "serve", path, "--port", 0, "--period", 0.7, "--mode", "automatic", GRIDKEEL_DATA_DIR=tmp_path
            ) as service:
                closes_the_loop(service)


@pytest.mark.long
def test_check_live_shows_every_link_and_the_exports_cover_them(tmp_path):
    path, secret = written(tmp_path, site() | {"device": DEVICES["mixed"]}), {"GRIDKEEL_LOOPBACK_BOX_SECRET": "x" * 32}
    with listen("127.0.0.1", 0) as probe:
        port = probe.getsockname()[1]
    with started("plant", path, "--port", 0, "--service", f"http://127.0.0.1:{port}", **secret) as plant:
        first = plant.next("listening")["port"]
        done = run("check", path, "--live", "--plant-port", first, "--port", port, "--json", env=os.environ | secret)
    live = json.loads(done.stdout)
    assert (done.returncode, live["findings"]) == (0, {})
    assert [live["readings"][f"{unit}.frequency_hz"]["value"] for unit in (*FORMING, "pv1", "pv2")] == pytest.approx(
        [59.63] * 6, abs=0.05
    )
    assert "dg1.p_set_kw" in run("export", path, "csv", "--device", "dg1").stdout
    assert "--device" in run("export", path, "csv").stderr
    assert "typedef struct" in run("export", path, "header").stdout
    typhoon = run("export", path, "typhoon").stdout
    compile(typhoon, "typhoon", "exec")
    assert "dg1.p_kw" in typhoon
    assert "dg2.p_kw" in typhoon
