"""For every cycle its inputs, its decision and the evidence, with the site that it ran on."""

import hashlib
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import sqlalchemy as sa

from gridkeel.site import Site
from gridkeel_service.records import Dispatch
from gridkeel_service.store.database import Database
from gridkeel_service.store.inputs import Inputs
from gridkeel_service.store.journal import AuditEntry, append
from gridkeel_service.store.tables import cycles, sites

BATCH = 200
RECENT = 50
COST, CHECK = "cost_per_h", "check:"  # signals that come from the decision
NOT_ACCEPTED = ("rejected", "infeasible", "failed")

# SQLite picks out the values and gives them as one text. Parsing whole rows here would hold the interpreter's lock,
# and polls would wait for it. A path cannot spell every name, hence json_each. A row with a NaN in it is no JSON.
_SAMPLES = sa.text("""
    SELECT json_group_array(json_array(
        id,
        json(printf('%.6f', time)),
        json(CASE WHEN json_valid(inputs) THEN (
            SELECT json_group_object(key, json(value)) FROM json_each(inputs, '$.readings')
            WHERE key IN (SELECT value FROM json_each(:signals))
        ) END),
        json(CASE WHEN :costed AND json_valid(dispatch) THEN json_extract(dispatch, '$.cost_per_h', '$.status') END),
        json(CASE WHEN :checked AND json_valid(dispatch) THEN (
            SELECT json_group_array(json_extract(value, '$.name', '$.value')) FROM json_each(dispatch, '$.checks')
        ) END)
    ))
    FROM cycles WHERE id IN (SELECT value FROM json_each(:ids)) AND +time BETWEEN :since AND :until
""")
# The same for PostgreSQL, whose functions refuse a document that has a NUL anywhere in it.
_SHARED_SAMPLES = sa.text(r"""
    SELECT CAST(coalesce(json_agg(json_build_array(
        id,
        time,
        (
            SELECT json_object_agg(key, value)
            FROM json_each(CAST(replace(CAST(inputs AS text), '\u0000', '\u0020') AS json) -> 'readings')
            WHERE key IN (SELECT json_array_elements_text(CAST(:signals AS json)))
        ),
        CASE WHEN :costed THEN json_build_array(decided -> 'cost_per_h') END,
        CASE WHEN :checked THEN (
            SELECT json_agg(json_build_array(value -> 'name', value -> 'value'))
            FROM json_array_elements(decided -> 'checks')
        ) END
    )), '[]') AS text)
    FROM (SELECT *, CAST(replace(CAST(dispatch AS text), '\u0000', '\u0020') AS json) AS decided FROM cycles) AS own
    WHERE id = ANY(ARRAY(SELECT CAST(json_array_elements_text(CAST(:ids AS json)) AS bigint)))
    AND time BETWEEN :since AND :until
""")


class Sample(NamedTuple):
    """One cycle's id and Unix time, and the value of each signal that was asked for."""

    id: int
    time: float
    values: list[float | None]


def named_files(document: Mapping[str, Any], folder: Path) -> dict[str, str]:
    """The digests of a site's network and dyr files."""
    found = {}
    for name in filter(None, map(document["grid"].get, ("file", "dyr"))):
        with suppress(OSError):
            found[name] = hashlib.sha256((folder / name).read_bytes()).hexdigest()
    return found


def digest_of(document: Mapping[str, Any], files: Mapping[str, str] | None) -> str:
    """The SHA-256, in hex, that names a version of a site: of its tables, and the digests of its files."""
    text = json.dumps([document, files] if files else document, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()


class History:
    def __init__(self, database: Database) -> None:
        self._database = database

    def register(self, site: Site) -> str:
        """Keep the site, and return the digest by which cycles name it."""
        files = named_files(site.document, site.path.parent)
        digest, where = digest_of(site.document, files), {"path": str(site.path.resolve()), "files": files}
        with self._database.transaction(writes=True) as connection:
            if not connection.execute(sites.update().where(sites.c.digest == digest), where).rowcount:
                row = {"digest": digest, "name": site.name, "document": site.document, **where}
                connection.execute(sites.insert().values(row))
        return digest

    def add(self, site: str, dispatch: Dispatch, inputs: Mapping[str, object]) -> int:
        """Store a cycle under the digest `site`, and return its id. Only the leader may."""
        row = {"time": dispatch.time.timestamp(), "site": site, "inputs": inputs, **_outcome(dispatch)}
        with self._database.transaction(writes=True, leading=True) as connection:
            return int(connection.execute(cycles.insert().returning(cycles.c.id), row).scalar_one())

    def amend(self, dispatch: Dispatch, entry: AuditEntry | None = None) -> None:
        """Add to a dispatch's record what became known later: the outcome of its write, or its lower bound."""
        with self._database.transaction(writes=True, leading=True) as connection:
            connection.execute(cycles.update().where(cycles.c.id == dispatch.id), _outcome(dispatch))
            if entry:
                append(connection, entry)

    def get(self, number: int) -> Dispatch | None:
        """The record of the cycle with this id, if it is there."""
        rows = self._database.rows(sa.select(cycles.c.dispatch).where(cycles.c.id == number))
        return Dispatch.model_validate({**rows[0].dispatch, "id": number}) if rows else None

    def inputs(self, number: int) -> Inputs | None:
        """What the cycle with this id worked from, if it is there."""
        rows = self._database.rows(sa.select(cycles.c.inputs).where(cycles.c.id == number))
        return Inputs.model_validate(rows[0].inputs) if rows else None

    def page(self, limit: int, before: int | None = None) -> list[Dispatch]:
        """Up to `limit` records with ids below `before`, newest first."""
        return [Dispatch.model_validate(fields) for fields in self.raw_page(limit, before)]

    def since(self, first: int) -> list[Dispatch]:
        """The records from id `first` on, oldest first, but only the newest few. From zero, only the very newest."""
        query = sa.select(cycles.c.id, cycles.c.dispatch).where(cycles.c.id >= first).order_by(cycles.c.id.desc())
        rows = self._database.rows(query.limit(RECENT if first else 1))
        return [Dispatch.model_validate({**fields, "id": number}) for number, fields in reversed(rows)]

    def last_applied(self) -> Dispatch | None:
        """The newest record whose dispatch was applied, if there is one."""
        rows = self._database.rows(sa.select(cycles.c.id).where(cycles.c.applied).order_by(cycles.c.id.desc()).limit(1))
        return self.get(rows[0].id) if rows else None

    def site_of(self, number: int) -> str | None:
        """The digest of the site that this cycle ran on, if the cycle is there."""
        rows = self._database.rows(sa.select(cycles.c.site).where(cycles.c.id == number))
        return rows[0].site if rows else None

    def raw_page(self, limit: int, before: int | None, troubled: bool = False) -> list[dict[str, Any]]:
        """The same as `page`, as unvalidated fields. With `troubled`, only the cycles that were not accepted."""
        ids = sa.select(cycles.c.id).order_by(cycles.c.id.desc()).limit(limit)
        ids = ids if before is None else ids.where(cycles.c.id < before)
        # One status at a time, so that the index gives the order and nothing has to be sorted.
        queries = [ids.where(cycles.c.status == status) for status in NOT_ACCEPTED] if troubled else [ids]
        chosen = sorted((row.id for query in queries for row in self._database.rows(query)), reverse=True)[:limit]
        query = sa.select(cycles.c.id, cycles.c.dispatch).where(cycles.c.id.in_(chosen)).order_by(cycles.c.id.desc())
        return [{**fields, "id": number} for number, fields in self._database.rows(query)]

    def span(self, since: float, until: float) -> range:
        """The ids from the first cycle between these Unix times to the last."""
        query = sa.select(cycles.c.id).where(cycles.c.time.between(since, until)).limit(1)
        ends = [row.id for way in (sa.asc, sa.desc) for row in self._database.rows(query.order_by(way(cycles.c.time)))]
        if not ends:
            return range(0)
        # Once the clock has been set back, the earliest and latest cycles need not be the first and the last.
        for end in sa.func.min, sa.func.max:
            extreme = sa.select(end(cycles.c.id)).correlate(None).scalar_subquery()
            ends += [row.id for row in self._database.rows(query.where(cycles.c.id == extreme))]
        return range(min(ends), max(ends) + 1)

    def samples(self, ids: Sequence[int], since: float, until: float, signals: Sequence[str]) -> Iterator[Sample]:
        """These signals in those of the cycles that lie between the Unix times. No transaction stays open."""
        names = json.dumps([signal for signal in signals if "\0" not in signal])
        asked = {"since": since, "until": until, "signals": names, "costed": COST in signals}
        query = _SHARED_SAMPLES if self._database.shared else _SAMPLES
        query = query.bindparams(**asked, checked=any(signal.startswith(CHECK) for signal in signals))
        for batch in _batches(ids):
            ((text,),) = self._database.rows(query.bindparams(ids=json.dumps(batch)))
            for number, time, readings, cost, checks in sorted(json.loads(text)):
                found = {CHECK + name: value for name, value in reversed(checks or ())} | {COST: cost and cost[0]}
                found |= {signal: reading[0] for signal, reading in (readings or {}).items()}
                yield Sample(number, time, [found.get(signal) for signal in signals])

    def sampled(
        self, ids: Sequence[int], since: float, until: float, signals: Sequence[str]
    ) -> Iterator[tuple[dict[str, Any], Sample]]:
        """Each sample with the fields of its dispatch."""
        for batch in _batches(ids):
            query = sa.select(cycles.c.id, cycles.c.dispatch).where(cycles.c.id.in_(batch))
            fields = {row.id: row.dispatch | {"id": row.id} for row in self._database.rows(query)}
            yield from ((fields[sample.id], sample) for sample in self.samples(list(fields), since, until, signals))

    def prune(self, before: float) -> int:
        """Delete a batch of the cycles before this Unix time, and say how many."""
        old = sa.select(cycles.c.id).where(cycles.c.time < before).limit(BATCH)
        with self._database.transaction(writes=True) as connection:
            return connection.execute(cycles.delete().where(cycles.c.id.in_(old))).rowcount


def _batches(ids: Sequence[int]) -> Iterator[list[int]]:
    return (list(ids[first : first + BATCH]) for first in range(0, len(ids), BATCH))


def _outcome(dispatch: Dispatch) -> dict[str, object]:
    fields = dispatch.model_dump(mode="json", exclude={"id"}, exclude_none=True)
    return {"status": dispatch.status, "applied": dispatch.applied, "dispatch": fields}
