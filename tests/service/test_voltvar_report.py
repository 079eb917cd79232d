"""The design report, opened from a file in a real browser that has no network."""

import os
from functools import cache

import pytest
from playwright.sync_api import sync_playwright

from gridkeel import Dispatcher, Result
from gridkeel.result import Check
from gridkeel_service.voltvar_report import render
from tests.sites import changed, example, site_of

FLAGS = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
RED = "rgb(194, 42, 30)"
RED_THINGS = """red => [...document.querySelectorAll("body *")].filter(element => {
    const style = getComputedStyle(element);
    return [style.color, style.fill].includes(red);
}).length"""


@pytest.fixture(scope="module")
def browser(program):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program("chromium"), args=FLAGS, env=dict(os.environ))


@pytest.fixture
def opened(browser, tmp_path):
    """Opens a report. It must ask for nothing but its own file, and raise no error."""
    path, page, trouble = tmp_path / "report.html", browser.new_page(), []

    def guard(route):
        if route.request.url == path.as_uri():
            route.continue_()
        else:
            trouble.append(route.request.url)
            route.abort()

    def open_report(site, result):
        path.write_text(render(site, result), encoding="utf-8")
        page.goto(path.as_uri())
        page.wait_for_function("[...document.querySelectorAll('.plotly-graph-div')].every(p => p.querySelector('svg'))")
        return page

    page.route("**/*", guard)
    page.on("pageerror", lambda error: trouble.append(error))
    yield open_report
    page.close()
    assert trouble == []


def solved(document, method):
    site = site_of(document)
    return site, Dispatcher(site, method=method).solve()


@cache
def pv33(method):
    return solved(example("pv33"), method)


def plotted(page, plot):
    return {trace["name"]: trace for trace in page.evaluate("id => document.getElementById(id).data", plot)}


def ticks(page, plot):
    return page.locator(f"#{plot} .xtick text").all_text_contents()


@pytest.mark.long
def test_an_accepted_design_is_drawn_from_its_own_numbers_and_without_colour(opened):
    site, result = pv33("nlp")
    page, steps = opened(site, result), result.design.steps
    words = page.inner_text("body")
    assert "Accepted." in words
    assert f"{result.design.curtailed_kwh:.1f} kWh" in words
    assert str(steps[0].time.year) not in words
    assert page.locator("#checks tr").count() == 1 + len(result.checks)
    assert page.evaluate(RED_THINGS, RED) == 0

    assert page.locator("#buses .bars .point").count() == 33
    bars, (lows, highs) = (
        plotted(page, "buses")["Within limits"],
        zip(*result.design.voltage_bands.values(), strict=True),
    )
    assert bars["base"] == pytest.approx(lows)
    assert [low + height for low, height in zip(lows, bars["y"], strict=True)] == pytest.approx(highs)

    assert ticks(page, "voltages")[:2] == ["07:00", "07:30"]
    for plot, name, key in (
        ("voltages", "Highest", "v_max_pu"),
        ("voltages", "Lowest", "v_min_pu"),
        ("powers", "Curtailed", "curtailed_kw"),
        ("powers", "Losses", "losses_kw"),
    ):
        assert plotted(page, plot)[name]["y"] == pytest.approx([getattr(step, key) for step in steps], abs=5e-4)
        assert page.locator(f"#{plot} .scatterlayer .point").count() == 2 * len(steps)

    names = page.locator("h3").all_text_contents()
    assert names == [name for name, unit in result.units.items() if unit.curves]
    for k, name in enumerate(names):
        curves, drawn = result.units[name].curves, plotted(page, f"curves-{k}")
        assert page.locator(f"#curves-{k} .scatterlayer .js-line").count() == 2
        for trace, corners in ((drawn["Volt-var"], curves.volt_var), (drawn["Volt-watt"], curves.volt_watt)):
            assert list(zip(trace["x"], trace["y"], strict=True))[1:-1] == corners
        shaded = page.evaluate("id => document.getElementById(id).layout.shapes[0]", f"curves-{k}")
        assert (shaded["x0"], shaded["x1"]) == result.design.voltage_bands[name.removeprefix("pv")]


@pytest.mark.long
def test_a_rejected_design_shows_in_colour_what_is_wrong(opened):
    site, result = pv33("ieee1547")
    page = opened(site, result)
    over = [k for k, (_, high) in enumerate(result.design.voltage_bands.values()) if high > 1.05]
    assert 0 < len(over) < 33
    assert plotted(page, "buses")["Outside limits"]["x"] == over
    assert page.inner_text(".verdict").startswith("Rejected.")
    assert result.reason in page.inner_text(".verdict")
    assert page.locator("#checks td.alarm").all_text_contents()[:3] == ["voltage", "FAIL", f"{result.v_max_pu:.4f} pu"]
    late = sum(step.v_max_pu > 1.05 for step in result.design.steps)
    assert page.locator(f'#voltages .scatterlayer .point[style*="{RED}"]').count() == late > 0
    assert page.evaluate(RED_THINGS, RED) > 0


@pytest.mark.parametrize("checks", [[], [Check(name="equilibrium", passed=False, reason="no <b>steady</b> state")]])
def test_a_result_with_no_design_says_why(opened, checks):
    result = Result(status="rejected" if checks else "failed", reason="It <i>stopped</i>.", checks=checks)
    page = opened(site_of(example("pv33")), result)
    words = page.inner_text("body")
    assert "It <i>stopped</i>." in words
    assert "no curves" in words
    assert ("no <b>steady</b> state" in words) == bool(checks)
    assert page.locator("script").count() == 0


@pytest.mark.long
def test_a_night_with_no_forecast_is_flagged_and_a_repeated_hour_shows_twice(opened):
    rules = {"timezone": "Europe/Zurich", "start": "2027-10-30 23:00", "step_min": 60, "steps": 6}
    document = changed("pv33", design=rules)
    del document["forecast"]
    page = opened(*solved(document, "ieee1547"))
    assert ticks(page, "powers") == ["23:00", *(f"0{hour}:00 +1 d" for hour in (0, 1, 2, 2, 3))]
    assert "No forecast for 6 of 6 steps" in page.inner_text("body")


@pytest.mark.long
def test_names_stay_text(opened):
    unit, bus = "</script><script>window.ran=1</script>é", '<b>"&amp;</b><br>%{x}'
    document = changed("pv33", design={"steps": 1})
    del document["device"]
    document["name"] = "</title><i>site</i>"
    document["pv"][0]["name"] = unit
    document["bus"][9]["name"] = bus
    for element in (*document["line"], *document["load"], *document["pv"]):
        element.update({key: bus for key in ("from", "to", "bus") if element.get(key) == "10"})
    page = opened(*solved(document, "ieee1547"))
    assert page.title().startswith(document["name"])
    assert page.locator("h3").first.text_content() == unit
    assert ticks(page, "buses")[9] == bus
    page.evaluate("Plotly.Fx.hover('buses', [{curveNumber: 0, pointNumber: 9}])")
    assert page.locator("#buses .hovertext").text_content().startswith(f"Bus {bus}: ")
    assert page.evaluate("window.ran") is None
    assert page.locator("b, i").count() == 0
