"""The lease on a clock that moves only when told, and a pair of services in this process."""

import asyncio
import random
import time
from contextlib import AsyncExitStack, closing, suppress
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import httpx
import pytest

from benchmarks.failover import Tap
from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.link import LinkContext
from gridkeel_drivers.polled.config import LOOPBACK_TOKEN_ENV
from gridkeel_drivers.polled.messages import Action
from gridkeel_drivers.protocols import link_for
from gridkeel_drivers.signals import owners
from gridkeel_drivers.wiring import load_wiring
from gridkeel_service.api.server import listen, serve_api
from gridkeel_service.records import Dispatch
from gridkeel_service.redundancy import election
from gridkeel_service.service import open_service
from gridkeel_service.store import Location, Store, StoreError, location_of
from gridkeel_service.store.journal import AuditEntry
from gridkeel_service.store.postgresql import TimeoutConnection
from tests.drivers.polled.test_link import ELEMENTS, PV_ORDER, device
from tests.postgres import postgres_fixture  # noqa: F401
from tests.service.api.test_access import TOKEN, bearer
from tests.sites import stored_site, written

BOX_TOKEN = "box-0123456789abcdef"


@pytest.fixture
def where(postgres, tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDKEEL_DATA_DIR", str(tmp_path))
    monkeypatch.setenv("GRIDKEEL_DATABASE_URL", postgres.url(postgres.new_database()))
    monkeypatch.setenv("BOX_TOKEN", BOX_TOKEN)
    return location_of("stored")


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(s=0.0)
    monkeypatch.setattr(election, "_now", lambda: clock.s)
    return clock


def test_no_order_of_pauses_and_lost_statements_gives_two_leaders(where, clock):
    chance, terms = random.Random(1), set()
    with closing(Store(where)) as one, closing(Store(where)) as other:
        both = [election._Elected(one.lease, "a"), election._Elected(other.lease, "b")]

        def pause():
            clock.s += chance.choice([0, 0, 0.1, 0.4, 0.4, 2.9, 5.1])
            assert None in [own.term for own in both]
            terms.update((own.address, own.term) for own in both if own.term)

        busy = set()

        def turn(own):
            if own not in busy:
                busy.add(own)
                with suppress(StoreError):
                    own._round()
                busy.remove(own)

        def disturbed(at_once):
            def meanwhile():
                pause()
                for own in both if chance.random() < 0.5 else ():
                    turn(own)
                    pause()
                if chance.random() < 0.05:
                    raise StoreError("lost")

            return lambda statement: (meanwhile(), at_once(statement), meanwhile())[1]

        for store in one, other:
            store._database.at_once = disturbed(store._database.at_once)
        for _ in range(250):
            turn(chance.choice(both))
            pause()
    assert {address for address, _ in terms} == {"a", "b"}
    assert len({term for _, term in terms}) == len(terms) > 5


def test_a_deposed_leader_changes_no_record_even_if_its_term_is_given_out_again(where, postgres):
    with closing(Store(where)) as old, closing(Store(where)) as new:
        assert old.lease.take(old.lease.read(), "old")
        postgres.sql(where.url.database, f"UPDATE {where.schema}.lease SET term = 0")  # as if that commit were lost
        assert new.lease.take(new.lease.read(), "new")
        assert old.lease.term == new.lease.term
        dispatch = Dispatch(status="failed", time=datetime.now(UTC))
        for write in (
            lambda: old.history.add("", dispatch, {}),
            lambda: old.history.amend(dispatch),
            lambda: old.journal.record(AuditEntry(actor="ana", action="mode"), {"mode": "automatic"}),
            lambda: old.journal.keep_alarms([]),
        ):
            with pytest.raises(StoreError, match="does not lead"):
                write()
        assert (old.lease.renew(), new.lease.renew()) == (False, True)


def test_a_box_cannot_fetch_an_order_once_the_term_is_over(monkeypatch):
    monkeypatch.setenv(LOOPBACK_TOKEN_ENV, BOX_TOKEN)
    over = []

    def permit():
        if over:
            raise LinkError("over")

    async def main():
        box = link_for(device("polled-rest", timeout_s=60.0), LinkContext(owners(ELEMENTS), time.monotonic, permit))
        offering = asyncio.create_task(box.activate(PV_ORDER | {"pv.valid_s": 600.0}))
        await asyncio.sleep(0)
        assert box.order().action is Action.APPLY
        over.append(True)
        assert (box.order().action, box.order().values) == (Action.HOLD, None)
        offering.cancel()

    asyncio.run(main())


def test_a_server_that_falls_silent_is_given_up_on(where, postgres, monkeypatch):
    with closing(Tap(postgres.port)) as tap, closing(Store(Location(where.path, where.url.set(port=tap.port)))) as own:
        own.lease.read()
        tap.stall()
        with monkeypatch.context() as briefly:
            briefly.setattr(TimeoutConnection, "silence_s", 0.2)
            with pytest.raises(StoreError):
                own.lease.read()
        tap.mend()
        assert own.lease.read().address is None


def test_a_standby_passes_on_commands_and_boxes_and_takes_over_what_was_set(where, clock, tmp_path, monkeypatch):
    box = {"name": "box", "protocol": "polled-rest", "elements": ["bat"], "token_env": "BOX_TOKEN"}
    wiring = load_wiring(written(tmp_path, stored_site([0.1] * 4) | {"device": [box]}))
    rows = (f"{datetime.now(UTC) + timedelta(hours=h - 1):%Y-%m-%d %H:00},1,0.4" for h in range(30))
    sheet = "\n".join(["time,load,price", *rows])

    async def instance(stack, name):
        listener = stack.enter_context(listen("127.0.0.1", 0))
        url, own = f"http://127.0.0.1:{listener.getsockname()[1]}", tmp_path / name / where.path.name
        service = await stack.enter_async_context(open_service(wiring, Location(own, where.url), address=url))
        await stack.enter_async_context(serve_api(service, listener, TOKEN))
        client = httpx.AsyncClient(base_url=f"{url}/api/v1", headers=bearer(TOKEN), trust_env=False, timeout=60)
        return service, await stack.enter_async_context(client)

    async def main():
        async with AsyncExitStack() as second, AsyncExitStack() as first:
            (leader, _), (standby, api) = await instance(first, "a"), await instance(second, "b")
            await asyncio.gather(leader.runtime.problem.ready(), standby.runtime.problem.ready())
            await leader.loop.step()  # the box has not reported, which is an alarm
            await standby.loop.step()
            state = (await api.get("state")).json()
            assert (state["leading"], state["latest"]["id"]) == (False, leader.loop.latest.id)

            order = (await api.get("boxes/box/order", headers=bearer(BOX_TOKEN))).json()
            assert order["session"] == leader.runtime.devices.links["box"].session
            report = {"session": order["session"], "ticket": order["ticket"], "values": {"bat.p_kw": 1}}
            taken = await api.post("boxes/box/report", json=report, headers=bearer(BOX_TOKEN))
            assert taken.headers["Gridkeel-Report"] == "taken"
            assert (await api.get("boxes/box/order")).status_code == 401
            assert (await api.put("mode", json={"mode": "hold"}, headers=bearer("wrong"))).status_code == 401
            assert (await api.put("mode", json={"mode": "hold", "reason": "x" * 70_000})).status_code == 413
            assert (await api.put("mode", json={"mode": "observe"})).status_code == 200
            assert (await api.put("forecast", content=sheet)).status_code == 202
            alarm = state["alarms"][0]["id"]
            assert (await api.post(f"alarm-log/{alarm}/acknowledgement")).status_code == 200

            monkeypatch.delenv("BOX_TOKEN")
            await first.aclose()
            while standby.leadership.term is None:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
            # It has the lease, and has yet to read the controls that this would change.
            assert (await api.put("mode", json={"mode": "hold"})).status_code == 503
            # With no token for the box it cannot open its links, and must not keep the lease from one that can.
            assert "holds no token" in (await standby.loop.step()).reason
            assert standby.store.lease.read().address is None
            monkeypatch.setenv("BOX_TOKEN", BOX_TOKEN)
            clock.s += election.TAKEOVER_S
            while standby.leadership.term is None:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
            assert (await standby.loop.step()).mode == "observe"
            assert (await api.get("state")).json()["leading"]
            assert standby.alarms.find(alarm).acknowledged
            assert [own.read_text() for own in (tmp_path / "b").glob("*.csv")] == [sheet]
            assert (await api.get("boxes/box/order", headers=bearer(BOX_TOKEN))).json()["session"] != order["session"]

    asyncio.run(main())


@pytest.mark.parametrize(("other_lives", "mode"), [(False, "hold"), (True, "automatic")])
def test_the_mode_asked_for_outlasts_a_dead_leaders_lease_and_not_a_live_one(where, clock, tmp_path, other_lives, mode):
    wiring = load_wiring(written(tmp_path, stored_site([0.1] * 4))).on_loopback(0)

    async def main(other):
        async with open_service(wiring, where, mode="hold", address="new") as service:
            await service.loop.step()
            assert (service.loop.term, service.controls.mode) == (None, "automatic")
            if other_lives:
                assert other.lease.renew()
                await service.leadership.run_round()
            clock.s += election.TAKEOVER_S
            await service.leadership.run_round()
            assert ((await service.loop.step()).mode, service.leadership.leads) == (mode, True)

    with closing(Store(where)) as other:
        assert other.lease.take(other.lease.read(), "old")
        other.journal.record(AuditEntry(actor="ana", action="mode"), {"mode": "automatic"})
        asyncio.run(main(other))
