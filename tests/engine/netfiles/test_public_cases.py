"""MATPOWER's and PGLib's own cases, against PYPOWER and the published objectives."""

import math
import re

import pytest

import gridkeel
from benchmarks.pglib import TOLERANCE, published
from tests.engine.netfiles.cases import DATA, accepted, assert_same_flow, plain_tables, pypower_cost, refusal

TRANSMISSION = ["9", "14", "24_ieee_rts", "30", "39", "57", "118", "300"]
DISTRIBUTION = re.findall(
    r"\w+",
    """4_dist 10ba 12da 15da 15nbr 16am 16ci 17me 18 18nbr 22 28da 33bw 33mg 34sa 38si 51ga 51he 69 70da 74ds 85 94pi
    118zh 136ma 141 533mt_hi 533mt_lo 1197""",
)
LARGER_PGLIB = {"case89_pegase__api", "case118_ieee__sad", "case197_snem", "case240_pserc", "case300_ieee__api"}


@pytest.mark.long
@pytest.mark.parametrize("name", TRANSMISSION)
def test_opf_matches_pypower(name):
    path = DATA / f"case{name}.m"
    assert accepted(path).cost_per_h == pytest.approx(pypower_cost(plain_tables(path.read_text("latin-1"))), rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(
    "row", [pytest.param(c, id=c.name) for c in published(300) if c.buses <= 60 or c.name in LARGER_PGLIB]
)
def test_opf_matches_pglib(row):
    assert accepted(row.path).cost_per_h == pytest.approx(row.cost_per_h, rel=TOLERANCE)


@pytest.mark.parametrize("name", [pytest.param(name, id=name) for name in DISTRIBUTION])
def test_distribution_power_flow(name):
    path = DATA / f"case{name}.m"
    text = path.read_text("latin-1")
    tables = plain_tables(text)
    if "(Vbase^2 / Sbase)" in text:
        tables["branch"][:, 2:4] *= tables["baseMVA"] / tables["bus"][0, 9] ** 2
    if "[PD, QD]) / 1e3" in text:
        tables["bus"][:, 2:4] /= 1000
    if name == "141":  # its loads are in kVA
        tables["bus"][:, 2:4] = tables["bus"][:, 2:3] * [0.85, math.sqrt(1 - 0.85**2)]
    # PYPOWER cannot bring its own mismatch lower on the 1e-8 ohm branch.
    assert_same_flow(path, tables, 1e-5 if name == "16am" else 1e-7)


def test_case33bw_gives_the_published_figures():
    flow = gridkeel.power_flow(gridkeel.load_site(DATA / "case33bw.m"))
    assert round(min(bus.v_pu for bus in flow.buses.values()), 5) == 0.91309
    assert round(flow.losses_kw, 2) == 202.68


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("case9Q", "line 61: generator gen1: a cost on reactive power"),
        ("case_RTS_GMLC", "DC line 113-316"),
        ("case3012wp", "3012 rows, and the limit is 3000"),
        ("case_ACTIVSg70k", "larger than the limit of 8 MiB"),
    ],
)
def test_refused(name, message):
    assert message in refusal(DATA / f"{name}.m")
