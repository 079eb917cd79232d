"""Named tokens. Only their digests are kept, which is enough for secrets too long to guess."""

import hashlib
import re
import secrets
import time
from collections.abc import Sequence
from datetime import datetime
from typing import Literal

import sqlalchemy as sa
from pydantic import Field

from gridkeel.errors import GridkeelError, quoted, suggestion
from gridkeel.result import Record
from gridkeel_service.store.database import Database
from gridkeel_service.store.journal import AuditEntry, append
from gridkeel_service.store.tables import tokens

Role = Literal["viewer", "operator", "controller"]
SERVICE, BUILT_IN = "gridkeel", "service-token"  # names that the audit trail gives a meaning of their own


class Identity(Record):
    name: str
    role: Role
    units: list[str] = Field([], description="A controller's own.")


class Token(Identity):
    made: datetime
    revoked: datetime | None


def digest_of(secret: str) -> str:
    """The SHA-256 of a token, in hex, which is all that is stored of it."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class Tokens:
    def __init__(self, database: Database) -> None:
        self._database = database

    def all(self) -> dict[str, Token]:
        """Every token by its digest, oldest first, with those that have been revoked."""
        rows = self._database.rows(sa.select(tokens).order_by(tokens.c.made))
        return {row.digest: Token.model_validate(row._asdict()) for row in rows}

    def add(self, name: str, role: Role, units: Sequence[str], actor: str) -> str:
        """Make a token and return its secret. No name is used twice, so that the audit trail leaves no doubt."""
        if not re.fullmatch(r"\w[\w.@ -]{0,62}\w|\w", name) or name in (SERVICE, BUILT_IN):
            raise GridkeelError(f"{quoted(name)} cannot name a token: use up to 64 letters, digits and . @ _ -")
        secret, fields = f"gk_{secrets.token_urlsafe(32)}", {"role": role, "units": list(units)}
        with self._database.transaction(writes=True) as connection:
            if connection.scalar(sa.select(tokens.c.name).where(tokens.c.name == name)):
                raise GridkeelError(f"there is or was a token {quoted(name)} already: choose another name")
            connection.execute(tokens.insert().values(name=name, digest=digest_of(secret), made=time.time(), **fields))
            append(connection, AuditEntry(actor=actor, action="token-add", subject=name, detail=fields))
        return secret

    def revoke(self, name: str, actor: str) -> None:
        """End a token for good, with an audit entry. Raises `GridkeelError` if no valid one has this name."""
        names = [token.name for token in self.all().values() if not token.revoked]
        if name not in names:
            raise GridkeelError(f"there is no valid token {quoted(name)}{suggestion(name, names)}")
        with self._database.transaction(writes=True) as connection:
            connection.execute(tokens.update().where(tokens.c.name == name).values(revoked=time.time()))
            append(connection, AuditEntry(actor=actor, action="token-revoke", subject=name))
