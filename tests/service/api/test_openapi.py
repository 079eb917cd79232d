"""Schemathesis, against our own OpenAPI description.

A cycle runs first, so every route has something to show and a 503 counts as a failure like any other 5xx.
"""

import asyncio
import os
import subprocess
import sys
from collections import defaultdict

import pytest
import tomli_w

from gridkeel_drivers.clock import Calendar
from gridkeel_drivers.wiring import load_wiring
from gridkeel_service.api import server
from gridkeel_service.control_room import what_if
from gridkeel_service.demo import simulated_plant
from gridkeel_service.workers.solver import Solver
from tests.running import on_bench
from tests.service.api.test_access import ROUTES, TOKEN, served, unlimited
from tests.sites import example

ENDLESS = "/api/v1/events"
CHECKS = ["not_a_server_error", "status_code_conformance", "content_type_conformance", "response_schema_conformance"]


@pytest.mark.long
def test_schemathesis_finds_no_server_error(tmp_path, monkeypatch):
    unlimited(monkeypatch)
    # At its usual low priority, the what-if's worker gets next to no time on a busy machine.
    monkeypatch.setattr(what_if, "Solver", lambda *parts, background: Solver(*parts))
    answers, create_app = defaultdict(set), server.create_app

    def watched(*parts):
        app = create_app(*parts)

        async def watching(scope, receive, send):
            async def noting(message):
                if "status" in message and "route" in scope:
                    answers[f"{scope['method']} {scope['route'].path_format}"].add(message["status"])
                await send(message)

            await app(scope, receive, noting)

        return watching

    monkeypatch.setattr(server, "create_app", watched)
    # Names that exist, or the handlers would only ever say that there is no such unit.
    settings = {"parameters": {"path.name": "dg1", "path.unit": "dg1"}}
    settings["checks"] = {"enabled": False} | {name: {"enabled": True} for name in CHECKS}
    (tmp_path / "schemathesis.toml").write_text(tomli_w.dumps(settings), encoding="utf-8")

    async def scenario(bench):
        wiring = load_wiring(tmp_path / "site.toml")
        async with (
            simulated_plant(wiring, 1.0, Calendar(), "http://127.0.0.1:0", True) as demo,
            served(bench, demo) as api,
        ):
            await bench.settle(2)
            (tmp_path / "site.toml").write_text("spoilt", encoding="utf-8")  # a reload would start a solver each time
            command = [
                *(sys.executable, "-c", "from schemathesis.cli import schemathesis; schemathesis()", "run"),
                *(str(api.base_url.join("/openapi.json")), "--header", f"Authorization: Bearer {TOKEN}"),
                *("--exclude-path", ENDLESS, "--phases", "examples,coverage,fuzzing", "--seed", "1"),
                *("--max-examples", os.environ.get("SCHEMA_EXAMPLES", "5"), "--generation-database", "none"),
                *("--suppress-health-check", "all", "--request-timeout", "100", "--max-redirects", "0"),
            ]
            keys = {"cwd": tmp_path, "env": os.environ | {"no_proxy": "*", "PYTHONUTF8": "1"}, "encoding": "utf-8"}
            done = await asyncio.to_thread(subprocess.run, command, capture_output=True, **keys)
            assert done.returncode == 0, done.stdout + done.stderr

    on_bench(tmp_path, example("four-bus"), scenario)
    assert not [(route, code) for route, codes in answers.items() for code in codes if code >= 500 or code == 429]
    for route, (roles, usual) in ROUTES.items():
        if "/api/" in route and roles and ENDLESS not in route:
            assert usual in answers[route], (route, answers[route])
