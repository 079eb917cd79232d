"""The record, as the API gives it."""

import asyncio
import csv
import gzip
import io
import json
import logging
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from gridkeel_service.cli import sessions
from gridkeel_service.records import Dispatch
from gridkeel_service.store import backends
from gridkeel_service.system import terminal
from tests.running import on_bench
from tests.service.api.test_access import served
from tests.sites import changed, example

ODD = ["<script>", "=1+1", '@é";b\\']
PREVIOUS = Path(__file__).parents[1] / "fixtures" / "history-1.sqlite.gz"


async def get(client, path, **params):
    return (await client.get(f"/api/v1/{path}", params=params)).raise_for_status().json()


async def sheet(client, name, **params):
    response = (await client.get(f"/api/v1/{name}.csv", params=params)).raise_for_status()
    assert response.headers["Content-Disposition"].startswith("attachment")
    return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"))))


def at(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def fill(path, times):
    """A cycle for each time. Each reads its own id, and every seventh is in trouble."""
    with closing(sqlite3.connect(path)) as connection, connection:
        for k, seconds in enumerate(times, 1):
            status = "accepted" if k % 7 else ("rejected", "infeasible", "failed")[k % 3]
            dispatch = Dispatch(status=status, time=at(seconds), cost_per_h=-k).model_dump_json()
            row = seconds, status, json.dumps({"readings": {"dg1.p_kw": [k, seconds, "good"]}}), dispatch
            connection.execute("INSERT INTO cycles SELECT NULL, ?, digest, ?, 0, ?, ? FROM sites", row)


def within(old, new):
    if isinstance(old, dict):
        return all(key in new and within(value, new[key]) for key, value in old.items())
    return len(old) == len(new) and all(map(within, old, new)) if isinstance(old, list) else old == new


def test_the_previous_releases_history_is_served_whole(tmp_path):
    (tmp_path / "history.sqlite").write_bytes(gzip.decompress(PREVIOUS.read_bytes()))
    with closing(sqlite3.connect(tmp_path / "history.sqlite")) as connection:
        rows = connection.execute("SELECT id, inputs, dispatch FROM cycles ORDER BY id")
        old = {number: (json.loads(inputs), json.loads(dispatch)) for number, inputs, dispatch in rows}

    async def scenario(bench):
        async with served(bench) as client:
            assert (await get(client, "state"))["mode"] == "automatic"
            for number, (inputs, dispatch) in old.items():
                assert within(dispatch, await get(client, f"dispatches/{number}"))
                assert within(inputs, await get(client, f"dispatches/{number}/inputs"))
            for path in "dispatches", "history":
                assert [cycle["id"] for cycle in await get(client, path)] == [5, 4, 3, 2, 1]
            series = (await get(client, "trends", signal=["load1.p_kw", "cost_per_h", "check:small-signal"]))["series"]
            assert series["load1.p_kw"] == [inputs["readings"]["load1.p_kw"][0] for inputs, _ in old.values()]
            assert series["cost_per_h"] == [dispatch.get("cost_per_h") for _, dispatch in old.values()]
            assert series["check:small-signal"][:2] == [old[1][1]["checks"][0]["value"], None]
            assert len(await sheet(client, "history")) == 5

    on_bench(tmp_path, example("four-bus"), scenario, mode=None)


def test_routes_answer_503_or_empty_before_the_first_cycle(tmp_path):
    async def scenario(bench):
        async with served(bench) as client:
            for path in "/readyz", "/api/v1/measurements", "/api/v1/dispatches/latest", "/api/v1/units/dg1/setpoint":
                response = await client.get(path)
                assert (response.status_code, list(response.json())) == (503, ["detail"])
            for path in "dispatches", "alarms", "history", "alarm-log":
                assert await get(client, path) == []
            assert (await get(client, "trends", signal="dg1.p_kw"))["series"] == {"dg1.p_kw": []}
            assert (await get(client, "state"))["mode"] == "advise"
            assert (await client.get("/healthz")).json() == {"status": "ok"}
            assert (await client.get("/metrics", headers={"Authorization": ""})).headers["WWW-Authenticate"] == "Bearer"

    on_bench(tmp_path, example("four-bus"), scenario, mode=None)


def test_the_history_is_served_as_pages_trends_and_csv(tmp_path):
    async def scenario(bench):
        fill(bench.service.store.path, range(1001, 1451))
        async with served(bench) as client:
            for troubled, expected in (False, range(450, 0, -1)), (True, range(448, 0, -7)):
                ids = [451]
                while page := await get(client, "history", limit=40, before=ids[-1], troubled=troubled):
                    ids += [cycle["id"] for cycle in page]
                assert ids[1:] == list(expected)
            assert [cycle["id"] for cycle in await get(client, "history", until=at(1002.5))] == [2, 1]
            assert await get(client, "history", until=at(5)) == []
            trend = await get(client, "trends", signal=["dg1.p_kw", "none"], since=at(1101), until=at(1200), points=4)
            assert (trend["stride"], trend["ids"]) == (25, [125, 150, 175, 200])
            assert trend["series"] == {"dg1.p_kw": trend["ids"], "none": [None] * 4}
            rows = await sheet(client, "history", since=at(1002))
            assert [(r["dg1.p_kw"], float(r["cost_per_h"])) for r in rows] == [(str(k), -k) for k in range(2, 451)]
            for query in "trends?signal=a&since=2027-01-01T00:00", "trends?signal=a&points=1001", "audit?limit=201":
                assert (await client.get(f"/api/v1/{query}")).status_code == 422

    on_bench(tmp_path, example("four-bus"), scenario)


def test_the_export_has_every_cycle_after_the_clock_was_set_back(tmp_path):
    async def scenario(bench):
        fill(bench.service.store.path, [20, 30, 10, 15, 25])
        async with served(bench) as client:
            assert [row["id"] for row in await sheet(client, "history")] == list("12345")
            assert [row["id"] for row in await sheet(client, "history", since=at(22))] == list("25")

    on_bench(tmp_path, example("four-bus"), scenario)


@pytest.mark.parametrize(("keys", "left"), [({"keep_days": 1}, [252, 251]), ({}, list(range(252, 0, -1)))])
def test_cycles_older_than_keep_days_are_pruned(tmp_path, keys, left):
    document = changed("four-bus", service=keys)

    async def earlier(bench):
        fill(bench.service.store.path, [time.time() - 3600 * hours for hours in [25] * 250 + [23, 0]])

    async def scenario(bench):
        while len(kept := bench.service.store.history.raw_page(999, None)) > len(left):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
        assert [cycle["id"] for cycle in kept] == left
        assert [entry.action for entry in bench.service.store.journal.audit(9)].count("start") == 2

    on_bench(tmp_path, example("four-bus"), earlier)
    on_bench(tmp_path, document, scenario)


def test_a_command_that_cannot_be_recorded_is_not_carried_out(tmp_path, monkeypatch):
    monkeypatch.setattr(backends, "BUSY_TIMEOUT_S", 0.05)

    async def scenario(bench):
        async with served(bench) as client:
            with closing(sqlite3.connect(bench.service.store.path)) as other:
                other.execute("BEGIN IMMEDIATE")
                assert (await client.put("/api/v1/mode", json={"mode": "hold"})).status_code == 503
                assert (await get(client, "state"))["mode"] == "automatic"
                assert await get(client, "audit")

    on_bench(tmp_path, example("four-bus"), scenario)


def test_odd_names_stay_text(tmp_path, monkeypatch):
    document, said = example("four-bus"), []
    for inverter, name in zip(document["inverter"], ODD, strict=False):
        inverter["name"] = name
    monkeypatch.setattr(terminal, "_lines", lambda: type("Lines", (), {"put_nowait": said.append}))

    async def scenario(bench):
        service = bench.service
        service.controls.listeners.append(partial(sessions._report_audit, True))
        service.loop.observers.append(partial(sessions._report_cycle, service.runtime.site, True, set()))
        await bench.cycle()
        bench.advance(0.1, **{f"{name}.running": 0.0 for name in ODD})
        await bench.cycle()
        async with served(bench) as client:
            for name in ODD:
                assert (await get(client, f"units/{name}/setpoint"))["unit"] == name
                asked = {"limits": {"p_max_kw": 1e6}, "reason": "-2+3", "expires_in_s": 9}
                refused = await client.put(f"/api/v1/overrides/{name}", json=asked)
                assert (refused.status_code, refused.headers["Content-Type"]) == (422, "application/json")
                assert (await get(client, "trends", signal=f"{name}.running"))["series"] == {f"{name}.running": [1, 0]}
            raised = [alarm for alarm in await get(client, "alarm-log") if alarm["kind"] == "unit"]
            assert {alarm["subject"] for alarm in raised} == set(ODD)
            seen = await client.post(f"/api/v1/alarm-log/{raised[0]['id']}/acknowledgement")
            assert seen.json()["acknowledged_by"] == (await get(client, "audit"))[0]["actor"] == "service-token"
            sheets = [await sheet(client, name) for name in ("history", "alarm-log", "audit")]
            assert {"<script>.p_kw", "'=1+1.p_kw"} < set(sheets[0][0])
            for rows in sheets[1:]:
                assert {"<script>", "'=1+1", "'" + ODD[2]} <= {row["subject"] for row in rows}
            for cell in (cell for rows in sheets for row in rows for cell in (*row, *row.values())):
                if cell.startswith(tuple("=+-@")):
                    assert float(cell) <= 0
            families = {f.name: f for f in text_string_to_metric_families((await client.get("/metrics")).text)}
            assert {s.labels["unit"] for s in families["gridkeel_unit_power_kw"].samples} == {*ODD, "dg4"}
            assert [s.labels["mode"] for s in families["gridkeel_mode"].samples if s.value] == ["automatic"]

    on_bench(tmp_path, document, scenario)
    events = [json.loads(line) for line in said]
    assert [event["subject"] for event in events if event.get("action") == "override"] == ODD
    assert set(ODD) <= {alarm["subject"] for alarm in events[1]["alarms"]}


def test_a_log_record_is_one_line_of_json():
    line = terminal._JsonLines().format(logging.makeLogRecord({"msg": "%s\n%s", "args": tuple(ODD[:2])}))
    assert (line.count("\n"), json.loads(line)["message"]) == (0, "<script>\n=1+1")
