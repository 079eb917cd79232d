"""The audit trail, alarms, controls, tokens and the lease."""

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"
ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")


def upgrade() -> None:
    """Add the control room's tables, and the path and file digests of each site."""
    op.add_column("sites", sa.Column("path", sa.Text))
    op.add_column("sites", sa.Column("files", sa.JSON))
    op.create_index("ix_cycles_status", "cycles", ["status", "id"])
    op.create_table(
        "audit",
        sa.Column("id", ID, primary_key=True),
        sa.Column("time", sa.Float, nullable=False),
        sa.Column("actor", sa.Text, nullable=False),
        sa.Column("action", sa.String(32), nullable=False),
        sa.Column("subject", sa.Text, nullable=False),
        sa.Column("refused", sa.Boolean, nullable=False),
        sa.Column("detail", sa.JSON, nullable=False),
        sqlite_autoincrement=True,
    )
    (_append_only_postgresql if op.get_bind().dialect.name == "postgresql" else _append_only_sqlite)()
    op.create_table(
        "alarms",
        sa.Column("id", ID, primary_key=True, autoincrement=False),
        sa.Column("closed", sa.Float, index=True),
        sa.Column("alarm", sa.JSON, nullable=False),
    )
    op.create_table(
        "tokens",
        sa.Column("name", sa.String(64), primary_key=True),
        sa.Column("digest", sa.String(64), nullable=False, unique=True),
        sa.Column("role", sa.String(16), nullable=False),
        sa.Column("units", sa.JSON, nullable=False),
        sa.Column("made", sa.Float, nullable=False),
        sa.Column("revoked", sa.Float),
    )
    op.create_table(
        "controls", sa.Column("name", sa.String(32), primary_key=True), sa.Column("value", sa.JSON, nullable=False)
    )
    # A site that has run before had no other mode, and an upgrade must not stop its dispatch.
    op.execute("""INSERT INTO controls (name, value) SELECT 'mode', '"automatic"' FROM cycles LIMIT 1""")
    op.create_table(
        "lease",
        sa.Column("term", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("beat", sa.BigInteger, nullable=False),
        sa.Column("address", sa.Text),
    )
    op.execute("INSERT INTO lease (term, beat) VALUES (0, 0)")


def _append_only_sqlite() -> None:
    for name, event in (
        ("update", "UPDATE ON audit"),
        ("delete", "DELETE ON audit"),
        ("replace", "INSERT ON audit WHEN NEW.id IN (SELECT id FROM audit)"),  # REPLACE fires neither of the others
    ):
        op.execute(
            f"CREATE TRIGGER audit_no_{name} BEFORE {event} "
            "BEGIN SELECT RAISE(ABORT, 'the audit trail is append-only'); END"
        )


def _append_only_postgresql() -> None:
    op.execute(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql "
        "AS $$ BEGIN RAISE EXCEPTION 'the audit trail is append-only'; END $$"
    )
    op.execute("CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit EXECUTE FUNCTION refuse()")
