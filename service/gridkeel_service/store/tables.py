"""The history's tables. Every change to them needs a migration in migrations/versions."""

import sqlalchemy as sa

metadata = sa.MetaData()
_ID = sa.BigInteger().with_variant(sa.Integer, "sqlite")

sites = sa.Table(
    "sites",
    metadata,
    sa.Column("digest", sa.String(64), primary_key=True),
    sa.Column("name", sa.Text, nullable=False),
    sa.Column("document", sa.JSON, nullable=False),
    sa.Column("path", sa.Text),  # where the files that it names were found
    sa.Column("files", sa.JSON),  # their digests
)

cycles = sa.Table(
    "cycles",
    metadata,
    sa.Column("id", _ID, primary_key=True),
    sa.Column("time", sa.Float, nullable=False, index=True),  # Unix seconds
    sa.Column("site", sa.String(64), sa.ForeignKey("sites.digest"), nullable=False),
    sa.Column("status", sa.String(16), nullable=False),
    sa.Column("applied", sa.Boolean, nullable=False),
    sa.Column("inputs", sa.JSON, nullable=False),  # readings, faults, the estimate, and the steps of the write
    sa.Column("dispatch", sa.JSON, nullable=False),
    sa.Index("ix_cycles_status", "status", "id"),
    sqlite_autoincrement=True,  # an id is never used twice
)

# Triggers refuse to change or delete a row of this one.
audit = sa.Table(
    "audit",
    metadata,
    sa.Column("id", _ID, primary_key=True),
    sa.Column("time", sa.Float, nullable=False),
    sa.Column("actor", sa.Text, nullable=False),
    sa.Column("action", sa.String(32), nullable=False),
    sa.Column("subject", sa.Text, nullable=False),
    sa.Column("refused", sa.Boolean, nullable=False),
    sa.Column("detail", sa.JSON, nullable=False),
    sqlite_autoincrement=True,
)

alarms = sa.Table(
    "alarms",
    metadata,
    sa.Column("id", _ID, primary_key=True, autoincrement=False),
    sa.Column("closed", sa.Float, index=True),  # when it was both cleared and acknowledged
    sa.Column("alarm", sa.JSON, nullable=False),
)

# The mode and the overrides.
controls = sa.Table(
    "controls",
    metadata,
    sa.Column("name", sa.String(32), primary_key=True),
    sa.Column("value", sa.JSON, nullable=False),
)

tokens = sa.Table(
    "tokens",
    metadata,
    sa.Column("name", sa.String(64), primary_key=True),
    sa.Column("digest", sa.String(64), nullable=False, unique=True),
    sa.Column("role", sa.String(16), nullable=False),
    sa.Column("units", sa.JSON, nullable=False),
    sa.Column("made", sa.Float, nullable=False),
    sa.Column("revoked", sa.Float),
)

# One row, which only a pair of instances on PostgreSQL uses.
lease = sa.Table(
    "lease",
    metadata,
    sa.Column("term", sa.BigInteger, primary_key=True, autoincrement=False),
    sa.Column("beat", sa.BigInteger, nullable=False),
    sa.Column("address", sa.Text),
)
