"""The store on a real PostgreSQL."""

import asyncio
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from unittest.mock import Mock

import psycopg
import pytest
import sqlalchemy as sa
from alembic import command
from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from typer.testing import CliRunner

from gridkeel.errors import GridkeelError
from gridkeel_drivers.wiring import load_wiring
from gridkeel_service import store
from gridkeel_service.cli import app
from gridkeel_service.records import Dispatch
from gridkeel_service.redundancy import election
from gridkeel_service.replay.archive import Archive
from gridkeel_service.service import open_service
from gridkeel_service.store import Store, location_of
from gridkeel_service.store.backends import engine_for
from gridkeel_service.store.journal import AuditEntry, LoggedAlarm
from gridkeel_service.store.tables import metadata
from tests.postgres import PASSWORD, postgres_fixture  # noqa: F401
from tests.running import STILL, Bench
from tests.service.api.test_access import ROUTES, bearer, obedient_demo, served, status, unlimited
from tests.sites import changed, example, site_of, written


@pytest.fixture
def sql(postgres, tmp_path, monkeypatch):
    name = postgres.new_database()
    monkeypatch.setenv("GRIDKEEL_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("GRIDKEEL_DATABASE_URL", postgres.url(name))
    return lambda statement: postgres.sql(name, statement)


def filled(own, inputs):
    if own.lease:
        own.lease.take(own.lease.read(), "here")
    digest = own.history.register(site_of(example("four-bus")))
    checks = [{"name": "small-signal", "passed": True, "value": 6.5, "limit": 0.1, "model": "full"}]
    for k, given in enumerate(inputs):
        more = {"status": "accepted", "cost_per_h": 2.5, "checks": checks} if k % 2 else {"status": "failed"}
        own.history.add(digest, Dispatch(time=datetime.fromtimestamp(1e9 + k / 4, UTC), reason="\0", **more), given)
    return own


def test_every_route_and_a_replay_work_on_postgresql(sql, tmp_path, monkeypatch):
    unlimited(monkeypatch)
    monkeypatch.setattr(election, "VALID_S", 600)  # however slow the machine
    site = written(tmp_path, changed("four-bus", service={"bound": "none"}))

    async def main():
        bench = Bench(load_wiring(site), STILL)
        await bench.start()
        async with open_service(bench.wiring, location_of("four-bus"), mode="automatic") as bench.service:
            secret = bench.service.store.tokens.add("ana", "operator", [], "test")
            await bench.settle(1)
            site.write_text("spoilt", encoding="utf-8")
            demo = obedient_demo(bench.wiring)
            async with served(bench, demo) as client:
                for route, (_, expected) in ROUTES.items():
                    assert await status(client, route, bearer(secret)) == (expected or 401), route
                trend = (await client.get("/api/v1/trends?signal=dg1.p_kw&signal=%00")).json()
                assert trend["series"]["dg1.p_kw"][-1] == bench.service.loop.measurements.units["dg1"].p_kw
                assert len((await client.get("/api/v1/history.csv")).text.splitlines()) == 1 + len(trend["ids"])
                assert (await client.put("/api/v1/overrides/%00", json={"out_of_service": True})).status_code == 422
                sql("""ALTER SCHEMA "gridkeel_four-bus" RENAME TO away""")
                await bench.cycle()
                paths = "/api/v1/state", "/api/v1/audit", "/metrics"
                answers = "".join([(await client.get(path)).text for path in paths])
                assert "PostgreSQL at 127.0.0.1" in answers
                assert PASSWORD not in answers
                sql("""ALTER SCHEMA away RENAME TO "gridkeel_four-bus" """)
        await bench.stop()

    asyncio.run(main())
    done = CliRunner().invoke(app, ["replay", "1", "--site", "four-bus", "--json"], catch_exceptions=False)
    assert json.loads(done.output)["agrees"] is True
    for arguments, why in (
        (["1"], "give --site"),
        (["1", "--site", "x"], "no history"),
        (["99", "--site", "four-bus"], "no cycle 99"),
    ):
        assert why in str(CliRunner().invoke(app, ["replay", *arguments]).exception)


def test_samples_and_retention_are_as_on_sqlite(sql, tmp_path):
    odd = '@é";b\\u0000.p_kw'
    inputs = [{}, {"readings": {"a.p_kw": [1.25, 0, "good"]}, "faults": {"a": "\0"}}, {"readings": {odd: [None, 0]}}]
    inputs += [{"readings": {"a.p_kw": [-3e-9, 0, "good"], "é'.v_pu": [1, 0, "good"]}}]
    signals, found = ["a.p_kw", odd, "é'.v_pu", "cost_per_h", "check:small-signal"], []
    for where in location_of("four-bus"), tmp_path / "own.sqlite":
        with closing(filled(Store(where), inputs)) as own:
            samples = list(own.history.samples(own.history.span(0, 2e9), 0, 2e9, signals))
            then = datetime.fromtimestamp(1, UTC)
            closed = {"kind": "a", "subject": "b", "message": "", "raised": then, "cleared": then, "acknowledged": then}
            own.journal.keep_alarms([LoggedAlarm(id=k, **closed) for k in (1, 2)])
            own.journal.prune(2)
            assert [alarm.id for alarm in own.journal.alarms(9)] == [2]
            assert (own.history.prune(1e9 + 0.3), own.history.span(0, 2e9)) == (2, range(3, 5))
            assert list(own.history.samples([3], 0, 1, signals)) == []
        found.append(samples)
    assert found[0] == found[1]
    assert found[0][3].values == [-3e-9, None, 1, 2.5, 6.5]


def test_a_replay_looks_for_the_cycle_that_made_a_design(sql):
    where = location_of("four-bus")
    filled(Store(where), [{"design": "a"}, {"design": "b"}, {}, {"design": "b"}, {"design": "b"}]).close()
    archive = Archive(where)
    later, archive.cycle = archive.cycle(5), Mock()
    archive.design_cycle(later)
    archive.cycle.assert_called_once_with(2)


def test_two_sites_share_a_database_and_neither_audit_trail_can_be_changed(sql):
    with closing(Store(location_of("x" * 70 + "1"))) as one, closing(Store(location_of("x" * 70 + "2"))) as other:
        assert all(own.lease.take(own.lease.read(), "here") for own in (one, other))
        one.tokens.add("ana", "viewer", [], "test")
        one.tokens.revoke("ana", "test")
        with ThreadPoolExecutor(2) as threads:
            list(threads.map(other.journal.record, [AuditEntry(actor="ben", action="dispatch", subject="\0")] * 6))
        for statement in "UPDATE {} SET actor = ''", "DELETE FROM {}", "TRUNCATE {}":
            with pytest.raises(psycopg.Error, match="append-only"):
                sql(statement.format(f'"{one.location.schema}".audit'))
        assert ([bool(token.revoked) for token in one.tokens.all().values()], other.tokens.all()) == ([True], {})
        assert [[entry.id for entry in own.journal.audit(9)] for own in (one, other)] == [[2, 1], [6, 5, 4, 3, 2, 1]]


def test_the_migrations_lead_from_the_first_schema_to_the_tables_that_the_code_uses(sql):
    sql("CREATE SCHEMA gridkeel_old")
    engine = engine_for(where := location_of("old"))
    with engine.begin() as connection:
        connection.exec_driver_sql("SET LOCAL idle_in_transaction_session_timeout = 0")
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(Path(store.__file__).with_name("migrations")))
        command.upgrade(config, "1")
        connection.execute(sa.text("INSERT INTO sites VALUES ('d', 'old', '{}')"))
        connection.execute(sa.text("INSERT INTO cycles VALUES (DEFAULT, 0, 'd', 'failed', false, '{}', '{}')"))
    with closing(Store(where)) as own, engine.connect().execution_options(isolation_level="AUTOCOMMIT") as connection:
        assert own.journal.controls() == {"mode": "automatic"}
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
    engine.dispose()
    sql("UPDATE gridkeel_old.alembic_version SET version_num = '999'")
    with pytest.raises(GridkeelError, match="later release"):
        Store(where)


def test_instances_can_start_at_the_same_moment_on_an_empty_database(sql):
    with ThreadPoolExecutor(3) as threads:
        for own in threads.map(Store, [location_of("new")] * 3):
            own.close()
    assert sql("SELECT count(*) FROM gridkeel_new.lease") == [(1,)]


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://keel:wrong-5ecret@127.0.0.1:{}/postgres",
        "postgresql://keel@127.0.0.1:{}/postgres?password=wrong-5ecret",
        "postgresql://keel:hush-5ecret@127.0.0.1:{}/absent",
        "postgresql://keel:hush-5ecret@127.0.0.1:{}/postgres?unheard_of=1",
        "postgresql://keel:hush@127.0.0.1/5ecret@127.0.0.1:{}/postgres",
        "postgresql://keel:5ecret/postgres",
        "mysql://keel:5ecret@127.0.0.1:{}/postgres",
    ],
)
def test_a_url_that_does_not_work_is_named_without_its_password(postgres, tmp_path, monkeypatch, url):
    monkeypatch.setenv("GRIDKEEL_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("GRIDKEEL_DATABASE_URL", url.format(postgres.port))
    with pytest.raises(GridkeelError, match="GRIDKEEL_DATABASE_URL") as refused:
        Store(location_of("four-bus"))
    assert "5ecret" not in str(refused.value)
