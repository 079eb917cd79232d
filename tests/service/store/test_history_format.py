"""A history as this release writes it, which every later one must open."""

import gzip
import json
import sqlite3
from contextlib import closing
from pathlib import Path

from gridkeel_service.control_room.mode_and_overrides import Controls
from gridkeel_service.replay import replay
from gridkeel_service.store import Store
from tests.service.store.test_history import within

FIXTURE = Path(__file__).parents[1] / "fixtures" / "history-2.sqlite.gz"
ACTIONS = ["start", "mode", "token-add", "override", "acknowledge", "mode", "approve"]


def test_old_history_opens_with_all_records(tmp_path):
    (path := tmp_path / "history.sqlite").write_bytes(gzip.decompress(FIXTURE.read_bytes()))
    with closing(sqlite3.connect(path)) as connection:
        assert connection.execute("SELECT path FROM sites").fetchall() == [("site.toml",)]
        cycles = connection.execute("SELECT id, inputs, dispatch FROM cycles").fetchall()
    with closing(Store(path)) as store:
        assert [dispatch.applied for dispatch in store.history.page(9)[::-1]] == [1, 1, 1, 0, 1, 0, 1]
        for number, inputs, dispatch in cycles:
            assert within(json.loads(inputs), store.history.inputs(number).model_dump(mode="json"))
            assert within(json.loads(dispatch), store.history.get(number).model_dump(mode="json"))
        assert [entry.action for entry in store.journal.audit(9)[::-1]] == ACTIONS
        controls = Controls(store.journal, lambda: 0.0)
        assert (controls.mode, controls.in_force["dg1"].limits.p_max_kw) == ("advise", 25)
        assert [(a.kind, a.subject, a.acknowledged_by) for a in store.journal.alarms(9)] == [("device", "dg2", "ana")]
        assert [(token.name, token.role) for token in store.tokens.all().values()] == [("ana", "operator")]
    assert replay(path, 7).gate.agrees
