"""What knows only a balanced network's branches says so, since it would see an unbalanced one as having no lines."""

import pytest

from gridkeel import Dispatcher, GridkeelError
from tests.sites import example, site_of, small_feeder


def test_the_parabolic_method():
    with pytest.raises(GridkeelError, match=r"method parabolic needs a balanced network.*: use method"):
        Dispatcher(site_of(small_feeder()), method="parabolic").solve()


def test_the_parabolic_bound():
    result = Dispatcher(site_of(small_feeder()), bound="parabolic").solve()
    assert (result.status, result.lower_bound_per_h) == ("accepted", None)
    assert "the parabolic bound needs a balanced network" in result.bound_reason


@pytest.mark.parametrize("method", ["mar-opf", "r-opf"])
def test_the_convex_curve_designs(method):
    document = example("pv33")
    document["bus"][0]["phases"] = [1, 2, 3]
    with pytest.raises(GridkeelError, match=f"method {method} needs a balanced network.*: use method nlp"):
        Dispatcher(site_of(document), method=method).solve()


def test_a_balanced_network_gets_its_voltage_stability_margin():
    document = example("four-bus")
    document["stability"] = {"singular_value_gain_pct": 2}
    exact, relaxed = (Dispatcher(site_of(document), method=name).solve() for name in ("nlp", "sdp"))
    (check,) = (check for check in relaxed.checks if check.name == "voltage-stability")
    assert relaxed.status == "accepted"
    assert check.limit <= check.value <= 1.001 * check.limit
    assert relaxed.cost_per_h == pytest.approx(exact.cost_per_h, rel=1e-3)
