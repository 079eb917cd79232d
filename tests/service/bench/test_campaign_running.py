"""`gridkeel campaign` as a command, with real processes and a real Dask cluster. benchmarks/campaign.py is larger."""

import asyncio
import csv
import json
import re
import signal
import subprocess
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
import tomli_w

from benchmarks.campaign import dask_cluster, python, slowest_decay, wait_for_runs
from gridkeel.errors import GridkeelError
from gridkeel_hil.scenarios.examples import bundled
from gridkeel_hil.scenarios.loading import load_scenario
from gridkeel_service.bench.campaign.dask import cluster, tasks
from gridkeel_service.bench.campaign.parameters import Campaign
from gridkeel_service.bench.campaign.plan import plan_campaign
from gridkeel_service.bench.campaign.pool import open_pool
from gridkeel_service.bench.runner import run_scenario
from tests.running import gone, run
from tests.sites import example, written

RUNS = 12
DROOP_MAP = tomllib.loads(bundled()["droop-map"].read_text())


def campaign(scenario, out, *more, **keys):
    return python("gridkeel_service", "campaign", scenario, "--out", out, *more, **keys)


@pytest.fixture(scope="module")
def scenario(tmp_path_factory):
    """Its site is a file in another folder."""
    folder = tmp_path_factory.mktemp("campaign")
    (folder / "trials").mkdir()
    written(folder, example("four-bus"))
    gain = {"name": "gain", "path": "set.inverter.*.droop.hz_per_kw", "values": [0.01, 0.016, 0.025, 0.034, 0.04, 0.06]}
    parameters = [gain, {"name": "left", "path": "event.1.scale", "min": 0.4, "max": 0.6}]
    document = DROOP_MAP | {"site": "../site.toml", "campaign": {"parameter": parameters, "samples": 2}}
    (folder / "trials/gains.toml").write_text(tomli_w.dumps(document))
    return folder / "trials/gains.toml"


@pytest.fixture(scope="module")
def local(scenario):
    """The folder of a campaign that lost a process on the way."""
    out = scenario.parent / "local"
    with campaign(scenario, out, "--workers", 1, stdout=subprocess.PIPE) as command:
        wait_for_runs(out, 2, command)
        psutil.Process(command.pid).children()[0].kill()
        printed = command.communicate()[0].decode()
    assert command.returncode == 1
    assert f"of {RUNS} runs pass" in printed
    assert re.search(r"gridkeel bench .*runs.1[12]\.toml", printed)
    return out


def summary_in(out):
    return json.loads((out / "summary.json").read_bytes())


def test_stability_and_decay_are_those_of_the_eigenvalues(local):
    summary = summary_in(local)
    assert (summary["counts"]["errors"], summary["counts"]["passed"], summary["counts"]["stable"]) == (0, 4, 6)
    assert [cell["state"] for cell in summary["maps"][0]["cells"][0]] == [*["holds"] * 2, "fails", *["unstable"] * 3]
    for row in summary["runs"]:
        own, decay = row["controllers"]["droop"], slowest_decay(local / row["file"])
        assert own["stable"] == (decay > 0)
        if row["parameters"]["gain"] == 0.025:
            assert own["decay_per_s"] == pytest.approx(decay, rel=0.1)
    with (local / "summary.csv").open(newline="") as file:
        rows = [(float(row["parameter.gain"]), row["passed"]) for row in csv.DictReader(file)]
    assert rows == [(row["parameters"]["gain"], str(row["passed"])) for row in summary["runs"]]


def test_a_runs_file_gives_the_same_verdicts_on_the_bench(local):
    row = summary_in(local)["runs"][4]
    again = asyncio.run(run_scenario(load_scenario(local / row["file"]))).summary
    assert [own.value for own in again.verdicts] == [own["value"] for own in row["verdicts"]]


@pytest.mark.skipif(sys.platform == "win32", reason="it sends signals")
@pytest.mark.long
def test_a_campaign_resumes_after_ctrl_c_and_after_a_kill(scenario, local, tmp_path):
    done = 0
    for number, status in ((signal.SIGINT, 130), (signal.SIGKILL, -signal.SIGKILL)):
        with campaign(scenario, tmp_path, "--workers", 1) as command:
            wait_for_runs(tmp_path, done + 1, command)
            children = psutil.Process(command.pid).children(recursive=True)
            command.send_signal(number)
            assert command.wait() == status
        assert children
        assert gone(children)
        done = len((tmp_path / "runs.jsonl").read_bytes().splitlines())
    with (tmp_path / "runs.jsonl").open("ab") as journal:
        journal.write(b'{"run":12,"error":"the disk was full"}\n{"run":11,"pas')
    resumed = run("campaign", scenario, "--out", tmp_path, "--workers", 1, "--retry-errors", "--json")
    assert (resumed.returncode, resumed.stderr) == (1, f"Resuming: {done} of {RUNS} runs are done.\n")
    assert json.loads(resumed.stdout) == summary_in(local)
    assert len((tmp_path / "runs.jsonl").read_bytes().splitlines()) == RUNS + 1


@pytest.mark.long
def test_a_dask_cluster_that_loses_a_worker_gives_the_local_results(scenario, local, tmp_path):
    async def connect(address):
        async with cluster.open_cluster(address, plan_campaign(load_scenario(scenario))) as own:
            own._release = "0.0.1"
            await own.prepare()

    out = tmp_path / "out"
    with dask_cluster(tmp_path) as (address, workers):
        with pytest.raises(GridkeelError, match=r"(?s)(has gridkeel [^\n]*install gridkeel 0.0.1 there.*){3}"):
            asyncio.run(connect(address))
        with campaign(scenario, out, "--scheduler", address) as command:
            assert wait_for_runs(out, 2, command) < RUNS
            orphans = psutil.Process(workers[0].pid).children(recursive=True)
            workers[0].kill()
            assert command.wait() == 1
        assert psutil.Process(workers[1].pid).children() == []
        assert gone(orphans, 60)
    for name in ("summary.json", "summary.csv", "summary.html"):
        assert (out / name).read_bytes() == (local / name).read_bytes()


def test_what_a_cluster_cannot_run_is_refused(scenario, monkeypatch):
    async def connect(address, plan):
        async with cluster.open_cluster(address, plan):
            pass

    plan = plan_campaign(load_scenario(scenario))
    with pytest.raises(GridkeelError, match=r"this is 0\.0\.1"):
        tasks.run("token", "0.0.1", plan.inputs, 1, (1, {}))
    monkeypatch.setitem(sys.modules, "distributed", None)
    absolute = replace(plan, inputs=replace(plan.inputs, in_place={"/grid.m": b""}))
    for address, own, message in (
        ("", plan, "give a host and a port"),
        ("127.0.0.1:0", absolute, "make it relative"),
        ("127.0.0.1:0", plan, re.escape("gridkeel[dask]")),
    ):
        with pytest.raises(GridkeelError, match=message):
            asyncio.run(connect(address, own))


def test_a_run_that_errs_or_hangs_is_recorded(scenario):
    plan = plan_campaign(load_scenario(scenario))

    async def errors():
        async with open_pool(plan.inputs, 600) as own:
            erred = await own.run((1, plan.document(1) | {"seed": -1}))
            own._idle[0]._deadline_s = own._timeout_s = 0.2
            hung = await own.run((2, plan.document(1) | {"duration_s": 2e6, "sample_s": 100, "expect": []}))
            return erred.error, hung.error

    assert asyncio.run(errors()) == ("seed: must be at least 0, not -1", "it did not end within timeout_s, 0.2")


def test_the_bundled_campaign_and_the_manuals_have_the_stated_runs():
    loaded = load_scenario("droop-map")
    assert asyncio.run(run_scenario(loaded)).summary.passed
    assert len(Campaign.model_validate(loaded.file.campaign).points()) == 200
    page = (Path(__file__).parents[3] / "docs/campaigns.md").read_text(encoding="utf-8")
    table = tomllib.loads(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0])
    assert len(plan_campaign(replace(loaded, file=loaded.file.model_copy(update=table))).points) == 60
