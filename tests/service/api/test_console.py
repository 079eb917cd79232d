"""The console in Chromium, against one demo. Each test leaves it in automatic mode and undisturbed."""

import csv
import itertools
import os
import re
from contextlib import closing, contextmanager
from types import SimpleNamespace

import httpx
import psutil
import pytest
from playwright.sync_api import expect, sync_playwright

from gridkeel_service.store import Store, file_name
from tests.running import started
from tests.sites import example, random_site, written

pytestmark = pytest.mark.long

SCRIPT, FORMULA, MARKUP = "<script>", "=1+1", "<b>x</b>&amp;"
PATIENCE_MS = 60_000
FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
FLAGS += ["--disable-gpu", "--disable-software-rasterizer"]  # nothing here needs one, real or emulated


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder, document = tmp_path_factory.mktemp("console"), example("four-bus")
    for inverter, name in zip(document["inverter"][1:], (MARKUP, FORMULA, SCRIPT), strict=True):
        inverter["name"] = name
    site = written(folder, document | {"service": {"bound": "none", "solve_deadline_s": 60}})
    with started("demo", site, "--port", 0, "--period", 0.5, GRIDKEEL_DATA_DIR=folder) as running:
        listening = running.next("listening")
        headers = {"Authorization": f"Bearer {listening['token']}"}
        with httpx.Client(base_url=f"{listening['url']}/api/v1", headers=headers, trust_env=False, timeout=60) as api:
            running.next("cycle", lambda cycle: cycle["applied"])
            yield SimpleNamespace(running=running, api=api, folder=folder, **listening)


@pytest.fixture(scope="module")
def browser(program):
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=FLAGS, env=dict(os.environ))


@pytest.fixture
def blank(browser, demo):
    """A page that must log no error and ask no other host. Chromium logs the refusals that tests bring about."""
    page, wrong = browser.new_page(viewport={"width": 1366, "height": 768}), []
    page.set_default_timeout(PATIENCE_MS)

    def logged(message):
        if message.type == "error" and not re.search("status of (401|409)", message.text):
            wrong.append(message.text)

    page.on("console", logged)
    page.on("pageerror", lambda error: wrong.append(error.stack))
    page.route(lambda url: not url.startswith(demo.url), lambda route: (wrong.append(route.request.url), route.abort()))
    yield page
    page.context.close()
    demo.api.put("/mode", json={"mode": "automatic"}).raise_for_status()
    assert wrong == []


@pytest.fixture
def page(blank, demo):
    blank.goto(demo.console)
    expect(region(blank, "Cycle")).to_contain_text("Applied")
    return blank


def region(page, name):
    return page.get_by_role("region", name=name, exact=True)


def press(page, name):
    page.get_by_role("button", name=name).first.click()


def go(page, view):
    page.get_by_role("navigation").get_by_role("link", name=view).click()


def confirm(page):
    page.get_by_role("dialog").get_by_role("button").last.click()
    expect(page.get_by_role("dialog")).to_have_count(0)


def log_in(page, token):
    page.get_by_label("Token").fill(token)
    page.keyboard.press("Enter")


def see_cycles(page, demo, count=2):
    """Wait until the overview shows a cycle that is this many after the present one."""
    wanted = demo.api.get("/dispatches/latest").json()["id"] + count
    numbers = "|".join(map(str, range(wanted, wanted + 200)))
    expect(page.locator('section[aria-label="Cycle"]')).to_contain_text(re.compile(rf"No\. ({numbers}),"))


@contextmanager
def suspended(processes):
    for process in processes:
        process.suspend()
    try:
        yield
    finally:
        for process in processes:
            process.resume()


def test_the_console_logs_in_with_a_token_and_out_again(blank, demo):
    asked = []
    blank.on("request", lambda request: asked.append(request.url))
    blank.goto(demo.url)
    log_in(blank, "wrong")
    expect(blank.get_by_role("alert")).to_contain_text("not valid")
    blank.goto(demo.console)
    expect(region(blank, "Margins and limits")).to_contain_text("Small signal")
    assert demo.token not in blank.url
    blank.reload()
    expect(region(blank, "Mode")).to_contain_text("Automatic")
    press(blank, "Log out")
    expect(blank.get_by_label("Token")).to_be_visible()
    assert blank.evaluate("sessionStorage.length + localStorage.length") == 0
    assert not [url for url in asked if "plotly" in url or demo.token in url.partition("#")[0]]


def test_a_load_step_is_corrected_by_the_dispatch_that_the_operator_approves(page, demo):
    frequency, dialog = region(page, "Frequency").locator(".value"), page.get_by_role("dialog")
    press(page, "Mode")
    dialog.get_by_label("Advise").check()
    confirm(page)
    press(page, "Step a load")
    dialog.get_by_label("Percent of normal").fill("130")
    confirm(page)
    expect(frequency).to_have_text(re.compile(r"59\.[5-8]\d\d Hz|59\.9[0-3]\d Hz"))
    expect(region(page, "Voltage, pu")).to_contain_text("Outside the limits")
    see_cycles(page, demo)
    press(page, "Approve")
    seen = dialog.text_content()
    number = int(re.search(r"Approve dispatch (\d+)", seen)[1])
    assert f"→ {demo.api.get(f'/dispatches/{number}').json()['units'][SCRIPT]['setpoint']['p_kw']:.1f} (+" in seen
    see_cycles(page, demo)
    assert dialog.text_content() == seen
    confirm(page)
    expect(page.get_by_role("contentinfo")).to_contain_text(f"Dispatch {number} was approved")
    assert number in [cycle["approves"] for cycle in demo.api.get("/dispatches").json() if cycle["applied"]]
    nominal = re.compile(r"59\.9[89]\d Hz|60\.0[01]\d Hz")
    expect(frequency).to_have_text(nominal)

    # In automatic mode the step back is corrected with nobody's help.
    press(page, "Restore")
    confirm(page)
    expect(frequency).to_have_text(re.compile(r"60\.(0[7-9]|[1-4]\d)\d Hz"))
    press(page, "Mode")
    dialog.get_by_label("Automatic").check()
    confirm(page)
    expect(frequency).to_have_text(nominal)


def test_an_unsafe_override_is_refused_and_a_safe_one_is_kept(page, demo):
    go(page, "Units")
    press(page, f"Override {SCRIPT}")
    dialog = page.get_by_role("dialog")
    dialog.get_by_label("Voltage, pu").fill("0.8")
    dialog.get_by_label("Reason").fill(MARKUP)
    press(dialog, "Set override")
    expect(dialog.get_by_role("alert")).to_contain_text(re.compile("Refused.*v_min_pu"))
    assert demo.api.get("/state").json()["overrides"] == []
    dialog.get_by_label("Voltage, pu").fill("")
    dialog.get_by_label("Most kW").press_sequentially("2,5")
    press(dialog, "Set override")
    expect(dialog.locator("input:invalid")).to_have_value("2,5")
    dialog.get_by_label("Most kW").fill("25")
    confirm(page)
    for shown in SCRIPT, "p_max_kw: 25", "service-token", MARKUP, " min)":
        expect(region(page, "Overrides")).to_contain_text(shown)
    press(page, "End the override")
    confirm(page)
    expect(region(page, "Overrides")).to_contain_text("No unit is overridden")
    press(page, "Dispatch now")
    confirm(page)
    go(page, "Audit")
    expect(page.get_by_role("cell", name="Dispatch", exact=True)).to_be_visible()
    expect(page.get_by_role("row").filter(has_text="refused")).to_contain_text([SCRIPT])


def test_an_alarm_is_acknowledged_by_keyboard(page, demo):
    press(page, "Cut a link")
    page.get_by_role("dialog").get_by_label("Device").select_option(SCRIPT)
    confirm(page)
    go(page, "Alarms")
    alarm = region(page, "Open alarms").get_by_role("row").filter(has_text=f"device: {SCRIPT}")
    expect(alarm).to_contain_text("Active, new")
    alarm.get_by_role("button").focus()
    page.keyboard.press("Enter")
    expect(page.get_by_role("button", name="Cancel")).to_be_focused()
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    expect(alarm).to_contain_text("acknowledged by service-token")
    expect(alarm.get_by_role("button")).to_be_focused()
    press(page, "Restore")
    confirm(page)
    expect(alarm).to_have_count(0)
    expect(region(page, "Alarm log")).to_contain_text(f"device: {SCRIPT}")


def test_names_stay_text_in_every_view(page):
    def shows(*names):
        for name in names:
            expect(page.get_by_role("main")).to_contain_text(name)
        assert page.locator("#app script, #app b, #app tspan[style*=bold]").count() == 0

    for view in "Overview", "Units", "Trends", "Droop curves":
        go(page, view)
        shows(SCRIPT, FORMULA, MARKUP)
    page.get_by_label("Unit", exact=True).select_option(SCRIPT)
    expect(region(page, f"{SCRIPT}: P-f")).to_contain_text("in force")
    go(page, "Stability")
    shows(SCRIPT, FORMULA, "rightmost eigenvalues")
    go(page, "Trends")
    page.get_by_label("Unit", exact=True).select_option(FORMULA)
    expect(region(page, f"{FORMULA}: power")).to_contain_text("commanded")
    with page.expect_download() as download:
        press(page, "Download CSV")
    titles, *rows = csv.reader(download.value.path().read_text(encoding="utf-8-sig").splitlines())
    assert rows
    assert f"'{FORMULA}.p_kw" in titles
    go(page, "History")
    region(page, "Cycles").get_by_role("link").last.click()
    shows(f"{SCRIPT}.p_kw", f"{FORMULA}.p_kw", f"{MARKUP}.p_kw")

    # No view gives Plotly a name yet, so its guard is tried directly.
    page.evaluate(
        """async (name) => {
            const { patch } = await import("/console/dom.js");
            const { plot, solid } = await import("/console/plot.js");
            const place = Object.assign(document.body.appendChild(document.createElement("div")), { id: "trial" });
            patch(place, plot("trial", [solid(name, [0, 1], [0, 1])], { y: name }));
        }""",
        MARKUP,
    )
    expect(page.locator("#trial .legendtext, #trial .ytitle")).to_have_text([MARKUP, MARKUP])


def test_a_viewer_can_ask_what_if_and_give_no_command(blank, demo):
    with closing(Store(demo.folder / f"demo-{file_name('four-bus')}")) as store:
        token = store.tokens.add("guest", "viewer", (), "test")
    headers = {"Authorization": f"Bearer {token}"}
    demo.running.next("cycle", lambda _: demo.api.get("/me", headers=headers).is_success)
    blank.goto(demo.url)
    log_in(blank, token)
    for view, title in ("Units", "Overrides"), ("Overview", "Network"):
        go(blank, view)
        expect(region(blank, title)).to_be_visible()
        expect(blank.get_by_role("button")).to_have_text(["Log out"])
    go(blank, "What-if")
    blank.get_by_label(FORMULA).check()
    scale = blank.get_by_label("All loads")
    scale.fill("70")
    blank.keyboard.press("Enter")
    answer = region(blank, "Answer")
    expect(answer).to_contain_text(re.compile(f"A safe dispatch exists.*{SCRIPT}"))
    expect(answer).not_to_contain_text(FORMULA)
    # Live updates have been drawn all the while.
    expect(scale).to_be_focused()
    expect(scale).to_have_value("70")


def test_stale_data_looks_stale(blank, demo):
    page = blank
    page.clock.install()
    page.goto(demo.console)
    expect(region(page, "Cycle")).to_contain_text("Applied")
    banner, main = page.get_by_role("banner"), page.get_by_role("main")
    with suspended([child for child in demo.running.children() if "plant" not in child.cmdline()]):
        expect(banner).to_contain_text("STALE DATA No cycle has ended")
        expect(main).to_have_class("stale")
    expect(banner).not_to_contain_text("STALE")
    with suspended([psutil.Process(demo.running.process.pid)]):
        page.clock.fast_forward(10_000)
        expect(banner).to_contain_text("STALE DATA No connection")
        expect(main).to_have_class("stale")
    expect(banner).not_to_contain_text("STALE")
    expect(main).not_to_have_class("stale")


def test_the_diagram_gives_each_bus_a_place_of_its_own_and_draws_each_line(blank, demo):
    def network(names, ends):
        lines = [{"start": start, "end": end} for start, end in ends]
        return {"buses": [{"name": name} for name in names], "lines": lines, "units": []}

    documents = [random_site(seed) for seed in range(20)]
    sites = [network([b["name"] for b in d["bus"]], [(e["from"], e["to"]) for e in d["line"]]) for d in documents]
    sites.append(network(range(100), [(k, k // 3) for k in range(1, 90)]))  # a bush, and ten buses with no line
    lattice = [(a, b) for a, b in itertools.combinations(range(100), 2) if b - a == 10 or (b - a == 1 and b % 10)]
    sites.append(network(range(100), lattice))
    blank.goto(demo.url)
    layouts = blank.evaluate(
        """async (sites) => sites.map((await import("/console/layout.js")).layOut).map(({ places, ties }) => ({
            cells: [...places.values()].map(({ column, row }) => `${column} ${row}`),
            lines: [...places.values()].filter((place) => place.line).length + ties.length,
        }))""",
        sites,
    )
    for site, layout in zip(sites, layouts, strict=True):
        assert (len(set(layout["cells"])), layout["lines"]) == (len(site["buses"]), len(site["lines"]))
