"""A run in which the service itself fails does not pass, whatever its expectations say."""

import json
from xml.etree import ElementTree

import psutil
import pytest
import tomli_w
from typer.testing import CliRunner

from gridkeel.result import Result
from gridkeel_service.cli import app
from gridkeel_service.cycle.setpoints import SetpointDispatch
from gridkeel_service.loop import ControlLoop
from gridkeel_service.workers.battery_schedule import Planner
from gridkeel_service.workers.jobs import ScheduleRequest
from gridkeel_service.workers.solver import Solver
from tests.service.bench.test_runner import played
from tests.service.workers.test_battery_schedule import PRICES
from tests.sites import stored_site, written

KEYS = {"duration_s": 2.5, "sample_s": 0.1, "controllers": ["constrained"], "expect": [{"kind": "no-trip"}]}


async def bug(*_):
    raise ZeroDivisionError("injected")


def failure_of(outcome):
    assert all(verdict.passed for verdict in outcome.summary.verdicts)
    assert not outcome.summary.passed
    (failure,) = outcome.summary.service_failures
    return failure.reason


def test_an_internal_error_fails_the_run_in_every_form_of_its_result(tmp_path, monkeypatch):
    monkeypatch.setattr(SetpointDispatch, "solve", bug)
    (path := tmp_path / "s.toml").write_text(tomli_w.dumps({"format": 1, "name": "s", "site": "four-bus", **KEYS}))
    done = CliRunner().invoke(app, ["bench", str(path), "--out", str(out := tmp_path / "out")])
    assert (done.exit_code, "the service FAILED" in done.stdout, "injected" in done.stdout) == (1, True, True)
    summary = json.loads((out / "summary.json").read_text())
    (failure,) = summary["service_failures"]
    assert (summary["passed"], failure["controller"], failure["at_s"], failure["times"]) == (False, "constrained", 0, 2)
    suites = ElementTree.parse(out / "junit.xml").getroot()
    assert (suites.get("tests"), suites.get("errors")) == ("2", "1")
    assert "injected" in suites.find("testsuite/testcase/error").get("message")
    report = (out / "report.html").read_text(encoding="utf-8")
    assert ("<title>s: failed</title>" in report, "injected" in report) == (True, True)


def test_a_solver_that_dies_fails_the_run(monkeypatch):
    solve = Solver.solve

    async def killed(solver, request):
        psutil.Process(solver.pid).kill()
        return await solve(solver, request)

    monkeypatch.setattr(Solver, "solve", killed)
    assert "the solver died" in failure_of(played(**KEYS | {"duration_s": 1}))


def test_a_control_loop_that_ends_in_real_time_fails_the_run(monkeypatch):
    monkeypatch.setattr(ControlLoop, "step", bug)
    assert "the control loop ended" in failure_of(played(lockstep=False, **KEYS | {"duration_s": 0.5}))


@pytest.mark.parametrize("status", ["failed", "infeasible"])
def test_a_plan_that_fails_fails_the_run_unless_the_site_is_infeasible(tmp_path, monkeypatch, status):
    ask = Solver._ask

    async def answering(solver, request, deadline_s):
        planning = isinstance(request, ScheduleRequest)
        return [Result(status=status, reason="injected")] if planning else await ask(solver, request, deadline_s)

    monkeypatch.setattr(Solver, "_ask", answering)
    outcome = played(**KEYS, site=str(written(tmp_path, stored_site(PRICES))))
    if status == "infeasible":
        assert outcome.summary.passed
    else:
        assert failure_of(outcome) == "no new plan: injected"


def test_an_internal_error_in_planning_fails_the_run(tmp_path, monkeypatch):
    window = Planner._window
    monkeypatch.setattr(Planner, "_window", lambda *own, steps=None: window(*own, steps=steps) if steps else 1 / 0)
    assert "ZeroDivisionError" in failure_of(played(**KEYS, site=str(written(tmp_path, stored_site(PRICES)))))


def test_cycles_skipped_for_cut_links_are_no_failure_of_the_service():
    cuts = [{"at_s": 1, "kind": "cut", "name": f"dg{k}"} for k in (1, 2, 3, 4)]
    summary = played(**KEYS, event=cuts).summary
    assert (summary.controllers["constrained"].held, summary.passed) == (1, True)
