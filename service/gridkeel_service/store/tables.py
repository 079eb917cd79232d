"""The history's tables. Every change to them needs a migration in migrations/versions."""

from sqlalchemy import JSON, BigInteger, Boolean, Column, Float, ForeignKey, Integer, MetaData, String, Table, Text

metadata = MetaData()

sites = Table(
    "sites",
    metadata,
    Column("digest", String(64), primary_key=True),
    Column("name", Text, nullable=False),
    Column("document", JSON, nullable=False),
)

cycles = Table(
    "cycles",
    metadata,
    Column("id", BigInteger().with_variant(Integer, "sqlite"), primary_key=True),
    Column("time", Float, nullable=False, index=True),  # Unix seconds
    Column("site", String(64), ForeignKey("sites.digest"), nullable=False),
    Column("status", String(16), nullable=False),
    Column("applied", Boolean, nullable=False),
    Column("inputs", JSON, nullable=False),  # readings, faults, the estimate, and the steps of the write
    Column("dispatch", JSON, nullable=False),
    sqlite_autoincrement=True,  # an id is never used twice
)
