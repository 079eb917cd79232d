"""What a newcomer gets: the last commit as a wheel and as a git URL, each in a new virtual environment.

Neither install is given constraints.txt. With site names as arguments, it measures their memory instead.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import venv
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from time import perf_counter, sleep

import httpx
import psutil

from benchmarks.report import heading, table

ROOT = Path(__file__).resolve().parents[1]
CONSOLE = ROOT / "service/gridkeel_service/console"
SCENARIOS = ROOT / "hil/gridkeel_hil/scenarios/examples"
MOST_CYCLES, WATCH_S = 30, 12
CLEAN = {name: value for name, value in os.environ.items() if not name.startswith(("GRIDKEEL_", "PYTHON"))}


def run(folder: Path, *command: str | Path) -> str:
    done = subprocess.run(command, cwd=folder, env=CLEAN, capture_output=True, text=True, timeout=900, check=False)
    if done.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return done.stdout


def seconds(folder: Path, *command: str | Path) -> float:
    started = perf_counter()
    run(folder, *command)
    return perf_counter() - started


@contextmanager
def demo(folder: Path, gridkeel: Path, site: str) -> Iterator[tuple[httpx.Client, psutil.Process]]:
    """From its first applied dispatch on."""
    command = [str(gridkeel), "demo", site, "--port", "0", "--json"]
    with subprocess.Popen(command, cwd=folder, env=CLEAN, stdout=subprocess.PIPE, text=True) as process:
        try:
            events = map(json.loads, process.stdout or ())
            if not (started := next((event for event in events if event["event"] == "listening"), None)):
                raise SystemExit(f"the demo of {site} did not start")
            cycles = (event for event in events if event["event"] == "cycle")
            if not any(cycle["applied"] for cycle in islice(cycles, MOST_CYCLES)):
                raise SystemExit(f"the demo of {site} applied no dispatch")
            headers = {"Authorization": f"Bearer {started['token']}"}
            with httpx.Client(base_url=started["url"], headers=headers, trust_env=False, timeout=90) as client:
                yield client, psutil.Process(process.pid)
        finally:
            process.terminate()
            process.communicate()


def installed(name: str, source: str, folder: Path) -> list[str]:
    venv.create(folder, with_pip=True)
    programs = folder / ("Scripts" if sys.platform == "win32" else "bin")
    install_s, gridkeel = seconds(folder, programs / "pip", "install", source), programs / "gridkeel"
    helps = [seconds(folder, gridkeel, "--help") for _ in range(15)]
    listed = run(folder, gridkeel, "examples")
    if missing := [path.stem for path in SCENARIOS.glob("*.toml") if path.stem not in listed]:
        raise SystemExit(f"{name}: these scenarios are missing: {missing}")
    started = perf_counter()
    with demo(folder, gridkeel, "four-bus") as (client, _):
        demo_s = perf_counter() - started
        files = [path for path in CONSOLE.rglob("*") if path.suffix in (".js", ".css", ".svg")]
        for route in ("/", "/docs", *(f"/console/{path.relative_to(CONSOLE).as_posix()}" for path in files)):
            client.get(route).raise_for_status()
    help_s = f"{statistics.median(helps):.2f} ({max(helps):.2f})"
    return [name, f"{install_s:.0f}", help_s, f"{demo_s:.1f}", str(len(files))]


def memory(site: str, folder: Path) -> list[str]:
    """Of the service and its workers, without the plant. A page that they share counts once for each."""
    with demo(folder, Path(sys.executable).with_name("gridkeel"), site) as (client, service):
        client.post("/api/v1/what-if", json={"load_scale": 1.05}).raise_for_status()  # starts the last worker
        peak = 0
        for _ in range(4 * WATCH_S):
            own = [service, *(child for child in service.children(True) if "plant" not in child.cmdline())]
            peak = max(peak, sum(process.memory_info().rss for process in own))
            sleep(0.25)
    return [site, str(len(own)), f"{peak / 2**20:.0f}"]


def main(folder: Path, sites: list[str]) -> None:
    if sites:
        heading("The service's memory")
        table(["Site", "Processes", "Resident, MiB"], (memory(site, folder) for site in sites))
        return
    url = f"git+{ROOT.as_uri()}"
    run(folder, sys.executable, "-m", "venv", "builder")
    builder = folder / "builder" / ("Scripts" if sys.platform == "win32" else "bin") / "pip"
    run(folder, builder, "wheel", "--no-deps", url)
    (wheel,) = folder.glob("*.whl")
    heading(f"A new installation. The wheel has {wheel.stat().st_size / 1e3:.0f} kB")
    rows = (installed(name, source, folder / name) for name, source in (("wheel", str(wheel)), ("git", url)))
    table(["From", "Install, s", "--help, median (worst), s", "Demo's first dispatch, s", "Console files"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(prefix="gridkeel-install-") as scratch:
        main(Path(scratch), sys.argv[1:])
