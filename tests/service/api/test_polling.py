"""The REST API of a real `gridkeel demo`."""

import os

import pytest
from playwright.sync_api import sync_playwright
from prometheus_client.parser import text_string_to_metric_families

from tests.running import started
from tests.sites import example, written

ODD_NAME = "[red]<b>/'; DROP--é"


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    document = example("four-bus")
    document["inverter"][3]["name"] = ODD_NAME
    site = written(tmp_path_factory.mktemp("api"), document)
    with (
        started("demo", site, "--port", 0, "--period", 0.3, GRIDKEEL_TOKEN="s3cret") as demo,
        demo.client("s3cret") as api,
    ):
        demo.next("cycle", lambda cycle: cycle["id"] >= 6)
        yield api


def test_measurements_show_what_the_plant_does(api):
    body = api.get("/api/v1/measurements").json()
    assert body["frequency_hz"] == pytest.approx(60, abs=0.02)
    assert body["units"]["dg1"]["p_kw"] == pytest.approx(36.3, abs=4)
    assert (body["units"][ODD_NAME]["quality"], body["faults"]) == ("good", {})


def test_dispatches_are_served_singly_and_as_a_history(api):
    latest = api.get("/api/v1/dispatches/latest").json()
    assert (latest["status"], latest["applied"], latest["checks"][0]["model"]) == ("accepted", True, "full")
    assert set(latest["stage_seconds"]) == {"read", "estimate", "solve", "verify", "record", "write", "confirm"}
    later = dict.fromkeys(["lower_bound_per_h", "optimality_gap"])
    assert api.get(f"/api/v1/dispatches/{latest['id']}").json() | later == latest | later
    assert [item["id"] for item in api.get("/api/v1/dispatches?before=5&limit=3").json()] == [4, 3, 2]


@pytest.mark.parametrize("name", ["dg1", ODD_NAME])
def test_a_polled_setpoint_is_that_of_an_applied_dispatch(api, name):
    polled = api.get(f"/api/v1/units/{name}/setpoint").json()
    dispatch = api.get(f"/api/v1/dispatches/{polled['dispatch_id']}").json()
    assert dispatch["applied"]
    assert {key: polled[key] for key in ("p_kw", "q_kvar", "v_pu")} == dispatch["units"][name]["setpoint"]
    assert polled["droop"] == dispatch["units"][name]["droop"]


@pytest.mark.parametrize(
    ("path", "code"),
    [
        ("dispatches/999999", 404),
        ("dispatches/x", 422),
        (f"dispatches/{10**30}", 422),
        ("dispatches?limit=9999", 422),
        ("units/dg9/setpoint", 404),
    ],
)
def test_bad_requests_get_their_status_and_a_reason(api, path, code):
    response = api.get(f"/api/v1/{path}")
    assert response.status_code == code
    assert response.json()["detail"]


def test_a_poll_with_an_etag_gets_304_or_waits_for_the_next_dispatch(api):
    path = "/api/v1/units/dg1/setpoint"
    first = api.get(path)
    assert 0 < first.json()["valid_s"] <= 10
    assert first.json()["fallback"]["v_pu"] == 1
    later = api.get(path, params={"wait_s": 4}, headers={"If-None-Match": first.headers["ETag"]})
    assert later.json()["dispatch_id"] > first.json()["dispatch_id"]
    codes = {api.get(path, headers={"If-None-Match": api.get(path).headers["ETag"]}).status_code for _ in range(5)}
    assert 304 in codes


def test_metrics_are_served_for_prometheus(api):
    samples = [
        sample for family in text_string_to_metric_families(api.get("/metrics").text) for sample in family.samples
    ]
    values = {(sample.name, *sample.labels.values()): sample.value for sample in samples}
    assert values["gridkeel_cycles_total", "accepted", "confirmed"] >= 6
    assert values["gridkeel_check_value", "small-signal"] == pytest.approx(6.84, abs=0.1)
    assert values["gridkeel_unit_power_kw", ODD_NAME] > 20


@pytest.mark.long
def test_the_docs_load_in_a_browser_from_this_host_alone(api, program):
    flags = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    elsewhere = []

    def guard(route):
        if route.request.url.startswith(str(api.base_url)):
            route.continue_()
        else:
            elsewhere.append(route.request.url)
            route.abort()

    with sync_playwright() as playwright:
        page = playwright.chromium.launch(
            executable_path=program("chromium"), args=flags, env=dict(os.environ)
        ).new_page()
        page.route("**/*", guard)
        page.goto(str(api.base_url.join("/docs")))
        page.get_by_text("/api/v1/measurements").click()
        page.get_by_text("What the latest cycle read.").wait_for()
    assert elsewhere == []
