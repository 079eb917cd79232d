"""The manual's examples run, and its links lead somewhere."""

import re
import tomllib
from pathlib import Path

import pytest

import gridkeel
from tests.running import run
from tests.sites import example, site_of

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def test_the_readmes_python(capsys):
    exec(blocks(ROOT / "README.md", "python")[0], {})
    assert "damping_ratio" in capsys.readouterr().out


@pytest.mark.long
def test_the_first_hours_commands(tmp_path):
    for line in "".join(blocks(ROOT / "docs/first-hour.md", "sh")).splitlines():
        command, _, remark = line.partition("#")
        done = run(*command.split()[1:], cwd=tmp_path)
        assert (done.returncode, "Traceback" in done.stderr) == (int("exits 1" in remark), False), line
    assert (tmp_path / "results" / "report.html").exists()


def test_the_example_site():
    result = gridkeel.Dispatcher(site_of(tomllib.loads(blocks(ROOT / "docs/site-file.md", "toml")[0]))).solve()
    assert result.status == "accepted"
    assert (result.units["pv"].p_kw, result.units["utility"].p_kw) == pytest.approx((25, 0), abs=0.01)


def test_the_example_battery():
    result = gridkeel.Dispatcher(site_of(tomllib.loads(blocks(ROOT / "docs/storage.md", "toml")[0]))).solve()
    powers = [step.batteries["battery"].p_kw for step in result.plan.steps]
    assert sum(powers[:6]) < 0 < sum(powers[18:])


def test_the_example_fault():
    document = example("four-bus") | tomllib.loads(blocks(ROOT / "docs/faults.md", "toml")[0])
    (fault,) = gridkeel.Dispatcher(site_of(document)).solve().checks[1].faults
    assert (fault.certified, fault.survives, 1.5 < fault.inverter_current_pu <= 3) == (True, True, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_tests_and_benchmarks_that_a_page_names_exist(page):
    named = re.findall(r"(?<![\w/.])(?:tests|benchmarks)/[\w/*-]*(?:\.\w+)?", page.read_text(encoding="utf-8"))
    assert [name for name in named if not any(ROOT.glob(name))] == []
