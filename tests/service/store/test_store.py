import sqlite3
from contextlib import closing

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

import gridkeel
from gridkeel_service.store import Store, file_name
from gridkeel_service.store.journal import AuditEntry
from gridkeel_service.store.tables import metadata


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "100% odd?" / "history.sqlite"
    Store(path).close()
    return path


def test_the_migrations_build_the_tables_that_the_code_uses(path):
    engine = sa.create_engine(sa.URL.create("sqlite", database=str(path)))
    with engine.connect() as connection:
        assert compare_metadata(MigrationContext.configure(connection), metadata) == []
    engine.dispose()


def test_a_later_releases_history_is_refused(path):
    with closing(sqlite3.connect(path)) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = '999'")
    with pytest.raises(gridkeel.GridkeelError, match="later release"):
        Store(path)


def test_a_file_that_is_no_database_is_left_alone(path):
    path.write_text("someone's notes" * 100)
    with pytest.raises(gridkeel.GridkeelError, match="GRIDKEEL_DATA_DIR"):
        Store(path)
    assert path.read_text() == "someone's notes" * 100


def test_site_names_give_distinct_harmless_file_names():
    names = [file_name(name) for name in ("a_b", "a/b", "A_b", "../a_b")]
    assert len(set(names)) == 4
    assert not any("/" in name or ".." in name for name in names)


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE audit SET actor = 'ben'",
        "DELETE FROM audit",
        "REPLACE INTO audit SELECT id, time, 'ben', action, subject, refused, detail FROM audit",
    ],
)
def test_the_audit_trail_is_append_only(path, statement):
    with closing(Store(path)) as store, closing(sqlite3.connect(path, isolation_level=None)) as connection:
        for action in "mode", "dispatch":
            store.journal.record(AuditEntry(actor="ana", action=action))
        with pytest.raises(sqlite3.IntegrityError, match="append-only"):
            connection.execute(statement)
        assert [(entry.id, entry.actor) for entry in store.journal.audit(9)] == [(2, "ana"), (1, "ana")]
