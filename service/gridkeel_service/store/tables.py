"""The history's tables. Every change to them needs a migration in migrations/versions."""

from sqlalchemy import (
    JSON,
    BigInteger,
    Boolean,
    Column,
    Float,
    ForeignKey,
    Index,
    Integer,
    MetaData,
    String,
    Table,
    Text,
)

metadata = MetaData()
_ID = BigInteger().with_variant(Integer, "sqlite")

sites = Table(
    "sites",
    metadata,
    Column("digest", String(64), primary_key=True),
    Column("name", Text, nullable=False),
    Column("document", JSON, nullable=False),
    Column("path", Text),  # where the files that it names were found
    Column("files", JSON),  # their digests
)

cycles = Table(
    "cycles",
    metadata,
    Column("id", _ID, primary_key=True),
    Column("time", Float, nullable=False, index=True),  # Unix seconds
    Column("site", String(64), ForeignKey("sites.digest"), nullable=False),
    Column("status", String(16), nullable=False),
    Column("applied", Boolean, nullable=False),
    Column("inputs", JSON, nullable=False),  # readings, faults, the estimate, and the steps of the write
    Column("dispatch", JSON, nullable=False),
    Index("ix_cycles_status", "status", "id"),
    sqlite_autoincrement=True,  # an id is never used twice
)

# Triggers refuse to change or delete a row of this one.
audit = Table(
    "audit",
    metadata,
    Column("id", _ID, primary_key=True),
    Column("time", Float, nullable=False),
    Column("actor", Text, nullable=False),
    Column("action", String(32), nullable=False),
    Column("subject", Text, nullable=False),
    Column("refused", Boolean, nullable=False),
    Column("detail", JSON, nullable=False),
    sqlite_autoincrement=True,
)

alarms = Table(
    "alarms",
    metadata,
    Column("id", _ID, primary_key=True, autoincrement=False),
    Column("closed", Float, index=True),  # when it was both cleared and acknowledged
    Column("alarm", JSON, nullable=False),
)

# The mode and the overrides.
controls = Table(
    "controls",
    metadata,
    Column("name", String(32), primary_key=True),
    Column("value", JSON, nullable=False),
)

tokens = Table(
    "tokens",
    metadata,
    Column("name", String(64), primary_key=True),
    Column("digest", String(64), nullable=False, unique=True),
    Column("role", String(16), nullable=False),
    Column("units", JSON, nullable=False),
    Column("made", Float, nullable=False),
    Column("revoked", Float),
)

# One row, which only a pair of instances on PostgreSQL uses.
lease = Table(
    "lease",
    metadata,
    Column("term", BigInteger, primary_key=True, autoincrement=False),
    Column("beat", BigInteger, nullable=False),
    Column("address", Text),
)
