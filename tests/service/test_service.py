"""The real command: killed, started twice, and under systemd."""

import asyncio
import socket
import sys
import tempfile
from pathlib import Path

import pytest

from benchmarks.kills import SECTIONS, Aim, Range, judge
from benchmarks.soak import two_inverters
from gridkeel_service.system.systemd import notify_watchdog
from tests.running import run, started

unix = pytest.mark.skipif(sys.platform == "win32", reason="systemd's socket is a Unix one")


@pytest.mark.long
def test_kills_inside_a_write_leave_a_true_record_and_no_jump(tmp_path):
    shot = Range(two_inverters(tmp_path, **SECTIONS))
    asyncio.run(shot.run([Aim(1, commits=True, lost=True), Aim(1, commits=True), Aim(2, commits=True)]))
    faults, outcomes = judge(shot)
    assert faults == []
    assert shot.witness.writes == len(shot.arrivals)
    assert outcomes == {("nothing", "none"): 1, ("a part", "unconfirmed"): 1, ("all", "confirmed"): 1}

    number, writing, old, new = shot.arrivals[-1]
    shot.arrivals[-1] = number, writing, old, {name: value + 1 for name, value in new.items()}
    assert {"jumped", "step"} <= set(" ".join(judge(shot)[0]).split()), "the judge must see a stray setting"

    shot.plant.command({"dg1.p_set_kw": 500})
    assert any("beyond its leeway" in fault for fault in judge(shot)[0]), "the judge must see an unsafe state"


@pytest.fixture
def systemd():
    """A socket's path must be short, which pytest's own folders are not."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as own:
        own.bind(str(Path(folder) / "notify"))
        own.settimeout(60)
        yield own


@unix
@pytest.mark.long
def test_systemd_is_told_and_a_second_service_is_refused(tmp_path, systemd, monkeypatch):
    monkeypatch.setenv("GRIDKEEL_DATA_DIR", str(tmp_path))
    monkeypatch.delenv("GRIDKEEL_DATABASE_URL", raising=False)
    with socket.socket() as no_plant:
        no_plant.bind(("127.0.0.1", 0))
        command = "serve", two_inverters(tmp_path), "--port", 0, "--plant-port", no_plant.getsockname()[1]
        supervised = {"NOTIFY_SOCKET": systemd.getsockname(), "WATCHDOG_USEC": 400_000}
        with started(*command, GRIDKEEL_DATA_DIR=tmp_path, **supervised) as first, first.client() as client:
            assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
            second = run(*command, "--mode", "automatic")
            assert (second.returncode, second.stdout) == (2, "")
            assert "another service is running" in second.stderr
            assert [entry["action"] for entry in client.get("/api/v1/audit").json()] == ["start"]


@unix
@pytest.mark.parametrize("abstract", [False, True] if sys.platform == "linux" else [False])
def test_the_watchdog_is_fed_only_while_healthy(systemd, monkeypatch, abstract):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as nameless:
        if abstract:
            nameless.bind(f"\0{systemd.getsockname()}")
        monkeypatch.setenv("NOTIFY_SOCKET", "@" * abstract + systemd.getsockname())
        monkeypatch.setenv("WATCHDOG_USEC", "1000")
        with pytest.raises(IndexError):  # the answers have run out
            asyncio.run(notify_watchdog([False, True, False, False, True].pop))
        (own := nameless if abstract else systemd).setblocking(False)
        assert [own.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        with pytest.raises(BlockingIOError):
            own.recv(99)
