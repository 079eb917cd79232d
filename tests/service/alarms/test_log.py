"""The alarm log, cycle by cycle."""

import asyncio
import sqlite3
from contextlib import closing
from datetime import UTC, datetime

import pytest

from gridkeel_service.alarms.log import AlarmLog
from gridkeel_service.records import Alarm, Dispatch
from gridkeel_service.store import Store, backends


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(backends, "BUSY_TIMEOUT_S", 0.01)
    with closing(Store(tmp_path / "history.sqlite")) as store:
        yield store


@pytest.fixture
def log(store):
    return AlarmLog(store.journal)


def cycles(log, *found, **fields):
    """Each of `found` is a cycle, with a letter for each unit that is out."""
    fields = {"id": 1, "status": "accepted", "time": datetime.now(UTC), "stage_seconds": {"read": 0.0}} | fields
    for units in found:
        wrong = [Alarm(kind="unit", subject=unit, message=f"{unit} is out") for unit in units]
        asyncio.run(log.observe(Dispatch(alarms=wrong, **fields)))
    return list(log.open.values())


def test_an_alarm_is_open_until_it_has_cleared_and_been_acknowledged(log, store):
    a, b = cycles(log, "ab", "ab")
    asyncio.run(log.acknowledge(a, "ana"))
    assert asyncio.run(log.acknowledge(a, "ben")).acknowledged_by == "ana"
    assert [alarm.cleared for alarm in cycles(log, "", "")] == [None, None]
    (left,) = cycles(log, "")
    assert (left.id, bool(left.cleared)) == (b.id, True)
    asyncio.run(log.acknowledge(b, "ben"))
    assert store.journal.open_alarms() == []
    assert [alarm.acknowledged_by for alarm in store.journal.alarms(9)] == ["ben", "ana"]
    assert [(alarm.id, alarm.acknowledged) for alarm in cycles(log, "a")] == [(3, None)]


def test_an_alarm_keeps_what_it_was_raised_with(log):
    cycles(log, "", "", status="infeasible", reason="a mode grows")
    (alarm,) = cycles(log, "", status="failed", reason="cannot connect")
    assert (alarm.first_message, alarm.message) == ("a mode grows", "cannot connect")


def test_chatter_is_one_alarm(log, store):
    told = []
    log.listeners.append(told.append)
    cycles(log, *["a", "", ""] * 10)
    assert len(told) == 1
    cycles(log, "", *["a", "", "", ""] * 4)
    assert [alarm.times for alarm in store.journal.alarms(9)] == [5]


def test_a_flood_is_one_alarm(log):
    assert [alarm.subject for alarm in cycles(log, "abcdefghij")] == ["(several)"]
    assert len(cycles(log, "abcde")) == 6


def test_only_cleared_alarms_make_room(log, store, monkeypatch):
    monkeypatch.setattr("gridkeel_service.alarms.log.MOST_OPEN", 2)
    assert len(cycles(log, "abcd")) == 4
    assert [alarm.subject for alarm in cycles(log, "a", "a", "a")] == ["a", "d"]
    assert [a.acknowledged_by for a in store.journal.alarms(9) if a.closed] == [None, None]


@pytest.mark.parametrize(
    ("fields", "after"),
    [
        ({"status": "rejected"}, [0, 1]),
        ({"reason": "Held an island"}, [0, 1]),
        ({"status": "rejected", "mode": "hold"}, [0, 0]),
        ({"write": "unconfirmed"}, [1, 1]),
        ({"status": "failed"}, [0, 1]),
    ],
)
def test_troubled_cycles_raise_an_alarm_on_the_second_and_unconfirmed_writes_at_once(log, fields, after):
    assert [len(cycles(log, "", **fields)) for _ in after] == after


def test_a_cycle_that_did_not_read_the_plant_clears_nothing(log):
    cycles(log, "a")
    found = cycles(log, *[""] * 5, status="failed", stage_seconds={})
    assert [(alarm.kind, alarm.cleared) for alarm in found] == [("unit", None), ("cycle", None)]


def test_alarms_survive_a_restart(log, store):
    asyncio.run(log.acknowledge(cycles(log, "ab")[0], "ana"))
    with closing(Store(store.path)) as again:
        restarted = AlarmLog(again.journal)
        assert restarted.open == log.open
        assert [(a.id, a.acknowledged_by) for a in cycles(restarted, "abc")] == [(1, "ana"), (2, None), (3, None)]


def test_the_store_catches_up_after_it_was_locked(log, store):
    with closing(sqlite3.connect(store.path)) as other:
        other.execute("BEGIN IMMEDIATE")
        assert len(cycles(log, "ab", "a", "a", "a")) == 2
        assert store.journal.alarms(9) == []
    assert cycles(log, "a") == store.journal.open_alarms()


def test_retention_spares_open_alarms_and_the_newest(log, store):
    for alarm in cycles(log, "abc", "", "", "")[1:]:
        asyncio.run(log.acknowledge(alarm, "ana"))
    store.journal.prune(0)
    assert len(store.journal.alarms(9)) == 3
    store.journal.prune(1e12)
    assert [alarm.subject for alarm in store.journal.alarms(9)] == ["c", "a"]
