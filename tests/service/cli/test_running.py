"""The long-running commands, as real processes."""

import json
import signal
import socket
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.running import gone, run, started
from tests.sites import example, written


@pytest.mark.long
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_the_demo_restores_frequency_cuts_cost_and_stops_cleanly(number):
    with started("demo", "--port", 0, "--period", 1) as demo:
        first, later = demo.next("cycle"), demo.next("cycle", lambda cycle: cycle["id"] == 3)
        assert first["measured_frequency_hz"] < 59.7
        assert later["measured_frequency_hz"] == pytest.approx(60, abs=0.02)
        assert later["measured_cost_per_h"] < 0.85 * first["measured_cost_per_h"]
        children = demo.children()
        assert len(children) == 3  # the plant, the solver and the bound
        assert demo.stop(number) == (0, "")
        assert gone(children, timeout=0)


@pytest.mark.long
def test_a_killed_demo_leaves_no_process_either(tmp_path):
    with started("demo", "--port", 0, TMPDIR=tmp_path) as demo:
        demo.next("cycle")
        children = demo.children()
        demo.process.kill()
        assert gone(children)


@pytest.mark.long
def test_the_demo_never_reaches_a_sites_own_devices(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as real:
        settings = [
            {"signal": f"dg{k}.{quantity}", "register": "holding", "address": 6 * k + 2 * j}
            for k in (1, 2, 3, 4)
            for j, quantity in enumerate(("p_set_kw", "q_set_kvar", "v_set_pu"))
        ]
        meters = [{"signal": f"dg{k}.p_kw", "register": "input", "address": 2 * k} for k in (1, 2, 3, 4)]
        device = {"name": "rack", "port": real.getsockname()[1], "points": meters + settings}
        with started("demo", written(tmp_path, example("four-bus") | {"device": [device]}), "--port", 0) as demo:
            assert demo.next("cycle")["applied"]
        real.setblocking(False)
        with pytest.raises(BlockingIOError):
            real.accept()


@pytest.mark.long
def test_the_halves_run_apart_and_history_outlives_a_restart(tmp_path):
    with started("plant", "four-bus", "--port", 0) as plant:
        port = plant.next("listening")["port"]
        live = json.loads(run("check", "four-bus", "--live", "--plant-port", port, "--json").stdout)
        assert live["readings"]["dg1.frequency_hz"]["value"] == pytest.approx(59.63, abs=0.03)
        assert live["readings"]["dg1.v_set_pu"]["raw"].replace("0x", "") == "3F80 0000"
        serve = ("serve", "four-bus", "--port", 0, "--plant-port", port, "--period", 0.2, "--mode", "automatic")
        with started(*serve, GRIDKEEL_DATA_DIR=tmp_path) as service, service.client() as api:
            service.next("cycle")
            before = api.get("/api/v1/dispatches/1").json()
        with started(*serve, GRIDKEEL_DATA_DIR=tmp_path) as service, service.client() as api:
            assert service.next("cycle")["id"] > 1
            assert api.get("/api/v1/dispatches/1").json()["units"] == before["units"]
            assert plant.stop() == (0, "")
            service.next("cycle", lambda cycle: cycle["measured_frequency_hz"] is None)
            assert [api.get(path).status_code for path in ("/healthz", "/readyz")] == [200, 503]
            unit = api.get("/api/v1/measurements").json()["units"]["dg1"]
            assert (unit["p_kw"], unit["quality"]) == (None, "unreachable")
    assert run("check", "four-bus", "--live", "--plant-port", port).returncode == 1


def test_an_unstable_setting_from_another_client_trips_the_plant(program):
    with started("plant", "four-bus", "--port", 0, "--speed", 5) as plant:
        port = plant.next("listening")["port"]
        for unit in "1234":
            mbpoll = [program("mbpoll"), "-m", "tcp", "-p", str(port), "-a", unit, "-0", "-1"]
            subprocess.run([*mbpoll, "-t", "4:float", "-B", "-r", "6", "127.0.0.1", "0.05"], check=True)
            subprocess.run([*mbpoll, "-t", "4", "-r", "20", "127.0.0.1", "1"], check=True)
        assert plant.next("trip")["swing_kw"] > 50


@pytest.mark.parametrize("command", ["demo", "serve", "plant"])
def test_a_taken_port_is_a_clear_error(command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = run(command, "four-bus", "--port", taken.getsockname()[1])
    assert done.returncode == 2
    assert "in use" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.long
def test_the_wheel_holds_all_that_the_demo_needs(tmp_path):
    root = Path(__file__).parents[3]
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=root, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "lib")
    with started("demo", "four-bus-steep", "--port", 0, cwd=tmp_path, PYTHONPATH=tmp_path / "lib") as demo:
        assert demo.next("cycle")["applied"]
        assert any(str(tmp_path / "lib") in " ".join(child.cmdline()) for child in demo.children())
