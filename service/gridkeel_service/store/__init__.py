"""The history: for every cycle its inputs, its decision and the evidence, with the site that it ran on."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import platformdirs
import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.util import CommandError

from gridkeel.errors import GridkeelError
from gridkeel.moves import Step
from gridkeel.site import Site
from gridkeel_service.field import View
from gridkeel_service.records import Dispatch
from gridkeel_service.situation import Situation
from gridkeel_service.store.tables import cycles, sites

BUSY_TIMEOUT_S = 2.0


class StoreError(GridkeelError):
    """The history cannot be read or written."""


def data_dir() -> Path:
    return Path(os.environ.get("GRIDKEEL_DATA_DIR") or platformdirs.user_data_dir("gridkeel", appauthor=False))


def file_name(site_name: str) -> str:
    """A name that is safe on every file system, and distinct for every site name."""
    plain = re.sub(r"[^a-z0-9_-]", "_", site_name.lower())
    suffix = "" if plain == site_name else "-" + hashlib.sha256(site_name.encode()).hexdigest()[:8]
    return f"history-{plain}{suffix}.sqlite"


def _configure(connection: Any, _: object) -> None:
    connection.isolation_level = None  # the driver's own transactions leave schema changes out
    connection.execute("PRAGMA journal_mode = WAL")
    connection.execute("PRAGMA foreign_keys = ON")


class Store:
    def __init__(self, path: Path, site: Site) -> None:
        self.path = path
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise StoreError(f"cannot make {path.parent}: {error.strerror} (set GRIDKEEL_DATA_DIR)") from error
        self._engine = sa.create_engine(
            sa.URL.create("sqlite", database=str(path)),
            connect_args={"timeout": BUSY_TIMEOUT_S},
            json_serializer=partial(json.dumps, separators=(",", ":"), default=str),
        )
        sa.event.listen(self._engine, "connect", _configure)
        sa.event.listen(self._engine, "begin", lambda connection: connection.exec_driver_sql("BEGIN"))
        self._site = hashlib.sha256(json.dumps(site.document, sort_keys=True, default=str).encode()).hexdigest()
        try:
            with self._transaction() as connection:
                self._upgrade(connection)
                if connection.scalar(sa.select(sites.c.digest).where(sites.c.digest == self._site)) is None:
                    connection.execute(sites.insert().values(digest=self._site, name=site.name, document=site.document))
        except StoreError as error:
            self.close()
            raise StoreError(f"{error} (mend or move the file, or set GRIDKEEL_DATA_DIR)") from error

    def add(self, dispatch: Dispatch, view: View | None, situation: Situation | None, steps: Sequence[Step]) -> int:
        inputs: dict[str, object] = {"steps": [{"settings": dict(s.settings), "waves": s.waves} for s in steps]}
        if view:
            inputs["readings"] = {signal: [r.value, r.time, r.quality] for signal, r in view.snapshot.readings.items()}
            inputs |= {"faults": dict(view.snapshot.faults), "fixed": dict(view.storage.fixed)}
        if situation:
            inputs["outage"] = {"units": sorted(situation.outage.units), "lines": sorted(situation.outage.lines)}
            inputs["loads"] = {
                name: [s.real, s.imag]
                for island in situation.networks
                for name, s in zip(island.loads.names, (island.loads.s * island.base_kva).tolist(), strict=True)
            }
        with self._transaction() as connection:
            row = {"time": dispatch.time.timestamp(), "site": self._site, "inputs": inputs, **_outcome(dispatch)}
            return int(connection.execute(cycles.insert().returning(cycles.c.id), row).scalar_one())

    def amend(self, dispatch: Dispatch) -> None:
        """Add to a dispatch's record what became known later: the outcome of its write, or its lower bound."""
        with self._transaction() as connection:
            connection.execute(cycles.update().where(cycles.c.id == dispatch.id), _outcome(dispatch))

    def get(self, number: int) -> Dispatch | None:
        return next(iter(self._select(sa.select(cycles.c.id, cycles.c.dispatch).where(cycles.c.id == number))), None)

    def page(self, limit: int, before: int | None = None) -> list[Dispatch]:
        query = sa.select(cycles.c.id, cycles.c.dispatch).order_by(cycles.c.id.desc()).limit(limit)
        return self._select(query if before is None else query.where(cycles.c.id < before))

    def close(self) -> None:
        self._engine.dispose()

    def _select(self, query: Any) -> list[Dispatch]:
        with self._transaction() as connection:
            return [Dispatch.model_validate({**fields, "id": number}) for number, fields in connection.execute(query)]

    def _upgrade(self, connection: sa.Connection) -> None:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", str(Path(__file__).with_name("migrations")).replace("%", "%%"))
        try:
            command.upgrade(config, "head")
        except CommandError as error:
            raise GridkeelError(f"{self.path} was written by a later release: upgrade gridkeel") from error

    @contextmanager
    def _transaction(self) -> Iterator[sa.Connection]:
        try:
            with self._engine.begin() as connection:
                yield connection
        except sa.exc.SQLAlchemyError as error:
            raise StoreError(f"the history in {self.path} cannot be used: {getattr(error, 'orig', error)}") from error


def _outcome(dispatch: Dispatch) -> dict[str, object]:
    fields = dispatch.model_dump(mode="json", exclude={"id"}, exclude_none=True)
    return {"status": dispatch.status, "applied": dispatch.applied, "dispatch": fields}
