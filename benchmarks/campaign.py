"""The 200 runs of `droop-map`, on local processes and on a two-worker Dask cluster that loses a worker part-way.

The two summaries must be the same, byte for byte. The map is also held against the eigenvalues of each run's site.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from benchmarks.report import heading, table
from gridkeel.dynamics.linear import linearise
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.setpoints import default_setpoints
from gridkeel_hil.scenarios.loading import load_scenario

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
PATIENCE_S = 900
Process = subprocess.Popen[bytes]


@contextmanager
def python(*arguments: object, **keys: object) -> Iterator[Process]:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **quiet | keys) as process:  # type: ignore[call-overload]
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def dask_cluster(folder: Path) -> Iterator[tuple[str, list[Process]]]:
    """Its address and its two workers. They have no nanny, so one that is killed stays dead."""
    from distributed import Client

    file = folder / "scheduler.json"
    with ExitStack() as stack:
        common = [*LOOPBACK, "--scheduler-file", file]
        stack.enter_context(python("distributed.cli.dask_scheduler", *common, "--port", 0, cwd=folder))
        worker = ["distributed.cli.dask_worker", *common, "--no-nanny", "--nthreads", 1, "--local-directory", folder]
        workers = [stack.enter_context(python(*worker, cwd=folder)) for _ in range(2)]
        with Client(scheduler_file=str(file), timeout=PATIENCE_S, set_as_default=False) as client:
            client.wait_for_workers(2, PATIENCE_S)
            address = client.scheduler.address
        yield address, workers


def wait_for_runs(out: Path, count: int, command: Process) -> int:
    """Returns how many are done."""
    journal, due = out / "runs.jsonl", time.monotonic() + PATIENCE_S
    while (done := journal.read_bytes().count(b"\n") if journal.exists() else 0) < count:
        if command.poll() is not None or time.monotonic() > due:
            raise RuntimeError(f"the campaign stopped after {done} runs")
        time.sleep(0.01)
    return done


def slowest_decay(scenario: Path) -> float:
    """From the eigenvalues, at the loads that the scenario ends with."""
    loaded = load_scenario(scenario)
    site, scales = loaded.wiring.site, {own["name"]: own["scale"] for own in loaded.file.event}
    loads = site.network.loads
    network = replace(site.network, loads=replace(loads, s=loads.s * [scales.get(name, 1) for name in loads.names]))
    return float(-linearise(settle(network, default_setpoints(site.network)), site.detail).rightmost(1).values[0].real)


def main() -> None:
    heading("A campaign of 200 runs")
    with tempfile.TemporaryDirectory() as scratch:
        here, there = Path(scratch, "local"), Path(scratch, "dask")
        command, started = ["gridkeel_service", "campaign", "droop-map", "--out"], time.perf_counter()
        with python(*command, here, "--workers", 2) as process:
            process.wait(PATIENCE_S)
        rows = [["2 local processes", f"{time.perf_counter() - started:.0f}"]]
        with dask_cluster(Path(scratch)) as (address, workers):
            started = time.perf_counter()
            with python(*command, there, "--scheduler", address, stderr=None) as process:
                done = wait_for_runs(there, 60, process)
                workers[0].kill()
                process.wait(PATIENCE_S)
            rows.append([f"2 Dask workers, one killed after {done} runs", f"{time.perf_counter() - started:.0f}"])
        table(["Where", "Seconds"], rows)
        local, remote = ((out / "summary.json").read_bytes() for out in (here, there))
        summary = json.loads(local)
        print(f"The summaries are {'identical' if local == remote else 'DIFFERENT'}: {summary['counts']}")
        decays = [(run, slowest_decay(here / run["file"])) for run in summary["runs"] if not run["error"]]
        odd = [(run, decay) for run, decay in decays if run["controllers"]["droop"]["stable"] != (decay > 0)]
        print(f"The eigenvalues agree on {len(decays) - len(odd)} of {len(decays)} runs.")
        for run, decay in odd:
            print(f"  run {run['run']}: the slowest mode decays at {decay:.2f}/s; {run['controllers']['droop']}")
    if local != remote or summary["counts"]["errors"]:
        sys.exit(1)


if __name__ == "__main__":
    main()
