import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest

import gridkeel
from gridkeel.dynamics import lyapunov
from gridkeel.gate.verify import Rejected, Verified, passes, verify
from gridkeel.opf.proposer import Proposer
from tests.sites import changed, example, site_of


@pytest.fixture(scope="module")
def site():
    return gridkeel.load_site("four-bus")


@pytest.fixture(scope="module")
def good(site):
    return Proposer(site).propose(site.network)


def failed(verdict):
    assert isinstance(verdict, Rejected)
    assert verdict.result.status == "rejected"
    return {check.name for check in verdict.result.checks if not check.passed}


def test_the_certificate_proves_the_margin(site, good):
    check = verify(site.network, site.margins, good).result.checks[0]
    a, m = check.certificate.state_matrix, check.certificate.lyapunov_matrix
    np.linalg.cholesky(m)
    np.linalg.cholesky(-(a.T @ m + m @ a + 2 * check.limit * m))
    assert np.linalg.eigvals(a).real.max() == pytest.approx(-check.value)
    assert check.mode.frequency_hz == pytest.approx(48.95 / (2 * np.pi), abs=0.01)
    assert check.mode.damping_ratio == pytest.approx(6.84 / abs(6.84 + 48.95j), abs=1e-3)
    assert sum(check.mode.participation.values()) == pytest.approx(1)


@pytest.mark.parametrize("seed", range(20))
def test_a_certificate_exists_only_below_the_true_rate(seed):
    a = np.random.default_rng(seed).standard_normal((8, 8)) - 5 * np.eye(8)
    rate = -np.linalg.eigvals(a).real.max()
    assert lyapunov.certify(a, 0.999 * rate, "abcdefgh") is not None
    assert lyapunov.certify(a, rate, "abcdefgh") is None
    assert lyapunov.certify(a, 1.001 * rate, "abcdefgh") is None


def test_a_wrong_lyapunov_matrix_is_caught():
    a = np.array([[-1.0, 10], [0, -1]])
    assert lyapunov.check(a, np.diag([1.0, 100]), 0) is not None
    assert lyapunov.check(a, np.eye(2), 0) is None
    assert lyapunov.check(-a, -np.diag([1.0, 100]), 0) is None


def test_stable_eigenvalues_without_a_certificate_do_not_pass(site, good, monkeypatch):
    monkeypatch.setattr(lyapunov, "check", lambda *_: None)
    assert failed(verify(site.network, site.margins, good)) == {"small-signal"}


@pytest.mark.parametrize(
    ("change", "check"),
    [
        ({"dg2.v_set_pu": 0.96}, "voltage"),
        ({"dg3.p_set_kw": -5}, "active-power"),
        ({"dg1.v_set_pu": 1.2}, "reactive-power"),
        ({f"dg{k}.p_set_kw": 60 for k in (1, 2, 3, 4)}, "frequency"),
        ({"dg1.hz_per_kw": 0.017}, "droop"),
        ({"dg1.hz_per_kw": -0.0166}, "small-signal"),
        ({"dg1.hz_per_kw": 0}, "equilibrium"),
        ({"dg1.p_set_kw": 1e6}, "equilibrium"),
        ({"dg1.p_set_kw": float("nan")}, "settings"),
        ({"dg1.v_set_pu": float("inf")}, "settings"),
        ({"dg9.p_set_kw": 1}, "settings"),
    ],
)
def test_bad_settings_fail_the_right_check(site, good, change, check):
    assert check in failed(verify(site.network, site.margins, {**good, **change}))


def test_a_missing_setting_is_not_guessed(site, good):
    partial = {name: value for name, value in good.items() if name != "dg2.v_per_kvar"}
    assert "dg2.v_per_kvar is missing" in verify(site.network, site.margins, partial).result.reason


@pytest.mark.parametrize(
    ("table", "key", "limit", "check"),
    [
        ("inverter", "s_max_kva", 37, "apparent-power"),
        ("line", "s_max_kva", 15, "line-flow"),
        ("line", "i_max_a", 20, "line-flow"),
    ],
)
def test_ratings_are_checked_and_kept(good, table, key, limit, check):
    document = example("four-bus")
    document[table][0][key] = limit
    site = site_of(document)
    assert failed(verify(site.network, site.margins, good)) == {check}
    result = gridkeel.Dispatcher(site).solve()
    assert result.status == "accepted"
    assert next(c.value for c in result.checks if c.name == check) == pytest.approx(limit, abs=1e-3)


def test_a_coarser_model_cannot_hide_an_instability():
    result = gridkeel.Dispatcher(
        site_of(changed("four-bus-steep", stability={"model": "reduced"})), method="opf"
    ).solve()
    assert [(c.name, c.model, c.passed) for c in result.checks[:2]] == [
        ("small-signal", "reduced", True),
        ("small-signal-full", "full", False),
    ]
    assert result.status == "rejected"


def test_stability_is_checked_even_if_the_site_asks_for_no_margin():
    document = example("four-bus-steep")
    del document["stability"]
    assert gridkeel.Dispatcher(site_of(document), method="opf").solve().status == "rejected"


def test_only_the_gate_makes_a_verified(site, good):
    settings = dict(good)
    verdict = verify(site.network, site.margins, settings)
    settings["dg1.p_set_kw"] = 1e6
    assert verdict.settings == good
    with pytest.raises(TypeError):
        Verified(object(), settings=settings, result=verdict.result)
    with pytest.raises(TypeError):
        verdict.settings["dg1.p_set_kw"] = 1e6
    with pytest.raises(AttributeError):
        verdict.settings = settings
    for duplicate in (copy.copy, pickle.dumps):
        with pytest.raises(TypeError):
            duplicate(verdict)


@pytest.mark.parametrize("name", ["four-bus-tight", "wscc9"])
def test_the_quick_verdict_is_the_full_one_on_either_side_of_limits_and_margins(name):
    site, random, seen = gridkeel.load_site(name), np.random.default_rng(0), set()
    best = Proposer(site).propose(site.network)
    for size in np.geomspace(1e-9, 1e-1, 40):
        settings = {signal: value * (1 + size * random.standard_normal()) for signal, value in best.items()}
        for margins in site.margins, (), [replace(site.margins[0], rate=2 * site.margins[0].rate + 1)]:
            full = verify(site.network, margins, settings)
            assert passes(site.network, margins, settings) == isinstance(full, Verified)
            seen.add(frozenset(check.name for check in full.result.checks if not check.passed))
    assert {frozenset(), frozenset(["small-signal"])} < seen
