"""The routes that boxes poll, as a plain HTTP client sees them."""

import asyncio

import httpx
import pytest
from fastapi import FastAPI

from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.fleet import Fleet, Quality
from gridkeel_drivers.polled.config import LOOPBACK_TOKEN_ENV, PolledDevice
from gridkeel_drivers.polled.rest import token_of
from gridkeel_service.api.boxes import box_routes
from tests.drivers.polled.test_link import ELEMENTS, PV_ORDER, device, free_port, service

ROOF_TOKEN, HALL_TOKEN = "roof-0123456789abcdef", "hall-0123456789abcdef"


@pytest.fixture
def devices(tmp_path, monkeypatch):
    monkeypatch.setenv("ROOF_TOKEN", ROOF_TOKEN)
    (tmp_path / "hall.token").write_text(f"{HALL_TOKEN}\r\n", encoding="utf-8-sig")  # as Notepad saves it
    hall = {"name": "hall", "protocol": "polled-rest", "elements": ["dg1"], "token_file": "hall.token"}
    roof = device("polled-rest", token_env="ROOF_TOKEN", max_age_s=60.0)
    return [roof, PolledDevice.model_validate(hall, context={"folder": tmp_path})]


@pytest.fixture
def run(devices):
    async def main(scenario):
        port = free_port()
        url, headers = f"http://127.0.0.1:{port}/api/v1/boxes", {"Authorization": f"Bearer {ROOF_TOKEN}"}
        async with (
            service(devices, ELEMENTS, port) as fleet,
            httpx.AsyncClient(base_url=url, headers=headers, trust_env=False, timeout=20) as http,
        ):
            await scenario(fleet, http)

    return lambda scenario: asyncio.run(main(scenario))


def report(order, values, **more):
    return {"session": order["session"], "ticket": order["ticket"], "values": values, **more}


def test_a_box_long_polls_by_etag_and_acknowledges_its_order(run):
    async def scenario(fleet, http):
        first = await http.get("/roof/order")
        assert (first.json()["action"], first.json()["values"]) == ("hold", None)
        body = report(first.json(), {"pv.p_kw": 12, "pv.running": True, "pv.v_pu": None})
        for fate in ("taken", "ignored"):
            assert (await http.post("/roof/report", json=body)).headers["Gridkeel-Report"] == fate
        readings = (await fleet.read()).readings
        assert (readings["pv.p_kw"].value, readings["pv.running"].value) == (12, 1)
        assert readings["pv.v_pu"].quality is readings["pv.q_kvar"].quality is Quality.INVALID

        known = {"If-None-Match": first.headers["ETag"]}
        waiting = asyncio.create_task(http.get("/roof/order?wait_s=60", headers=known))
        for query in ("", "?wait_s=0.1"):
            same = await http.get(f"/roof/order{query}", headers=known)
            assert (same.status_code, same.content, same.headers["ETag"]) == (304, b"", first.headers["ETag"])
        assert not waiting.done()

        writing = asyncio.create_task(fleet.write(PV_ORDER))
        order = (await waiting).json()
        assert (order["action"], order["values"]) == ("apply", PV_ORDER)
        assert 0 < order["act_ms"] <= 5000 < order["valid_ms"] <= 10_000
        assert order["waited_ms"] > 0
        last = await http.post("/roof/report", json=report(order, PV_ORDER, ack=order["sequence"]))
        assert (await writing).confirmed
        other = await http.get("/hall/order", headers={"Authorization": f"bearer {HALL_TOKEN}"})
        assert other.json()["values"] is None

        waiting = asyncio.create_task(
            http.get("/roof/order?wait_s=60", headers={"If-None-Match": last.headers["ETag"]})
        )
        await http.get("/roof/order?wait_s=0.2", headers={"If-None-Match": "*"})
        await fleet.close()
        assert (await waiting).status_code == 304

    run(scenario)


def test_unknown_box_and_wrong_token_look_the_same(run, caplog):
    caplog.set_level("DEBUG")

    async def scenario(fleet, http):
        replies = [await http.get("/hall/order"), await http.get("/nobody/order"), await http.post("/hall/report")]
        for given in ("", "Bearer", f"Basic {ROOF_TOKEN}", f"Bearer {ROOF_TOKEN[:-1]}", b"Bearer \xe4"):
            replies.append(await http.get("/roof/order", headers={"Authorization": given}))
        assert {(reply.status_code, reply.text) for reply in replies} == {(401, replies[0].text)}
        faults = (await fleet.read()).faults
        assert "turned away for its token" in faults["hall"]
        assert "0123456789" not in f"{faults}{caplog.text}"

    run(scenario)


def test_bad_requests_are_explained(run):
    async def scenario(fleet, http):
        for body, hint in [
            (b"{", "Invalid JSON"),
            (b"\xff", "Invalid JSON"),
            (b"[" * 3000, "Invalid JSON"),
            (b'{"values": {"dg1.p_kw": 1}}', "'dg1.p_kw' is not a signal of this box"),
            (b'{"values": {"pv.p_kw": "1"}}', "values.pv.p_kw"),
            (b'{"values": {}, "ticket": -1}', "ticket"),
            (b'{"values": {}, "akc": 1}', "akc"),
        ]:
            reply = await http.post("/roof/report", content=body)
            assert reply.status_code == 422
            assert hint in reply.json()["detail"]
            assert hint in (await fleet.read()).faults["roof"]
        for wait_s in ("nan", "-1", "61", "soon"):
            assert (await http.get(f"/roof/order?wait_s={wait_s}")).status_code == 422
        assert (await http.post("/roof/report", content=b" " * 8000)).status_code == 413
        order = (await http.get("/roof/order")).json()
        await http.post("/roof/report", json=report(order, {"pv.p_kw": 1}))
        assert (await fleet.read()).readings["pv.p_kw"].value == 1

    run(scenario)


@pytest.mark.parametrize(
    ("token", "message"),
    [("", "ROOF_TOKEN holds no token"), ("hunter2", "16 to 512 ASCII"), (HALL_TOKEN, "has the same token")],
)
def test_bad_tokens_stop_the_start(devices, monkeypatch, token, message):
    monkeypatch.setenv("ROOF_TOKEN", token)
    with pytest.raises(DriverError, match=message) as raised:
        asyncio.run(Fleet(devices, ELEMENTS).start())
    assert not token or token not in str(raised.value)


def test_loopback_boxes_need_no_file_and_have_tokens_of_their_own(devices, monkeypatch):
    devices[1].token_file.unlink()
    with pytest.raises(DriverError, match=r'device "hall": cannot read the file .*hall.token'):
        asyncio.run(Fleet(devices, ELEMENTS).start())
    monkeypatch.setenv(LOOPBACK_TOKEN_ENV, ROOF_TOKEN)
    assert len({token_of(box.on_loopback(9000, 1)) for box in devices}) == 2


def test_the_routes_are_in_the_api_description():
    app = FastAPI()
    app.include_router(box_routes(lambda: {}))
    assert set(app.openapi()["paths"]) == {"/api/v1/boxes/{name}/order", "/api/v1/boxes/{name}/report"}
