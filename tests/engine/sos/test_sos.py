"""Certified regions of attraction, held against scipy's integration of the original equations."""

import math
import re
import subprocess
import sys
from fractions import Fraction
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import solve_continuous_lyapunov

from gridkeel import GridkeelError
from gridkeel.sos import NoCertificateError, certify, certify_ball, search
from gridkeel.sos.polynomials import ONE
from gridkeel.sos.proof import Identity, Square, exact, positive_definite

SWING = math.acos(-0.9)


def pendulum(angle, speed):
    return [speed, -10 * np.sin(angle) - speed]


def sprung_pendulum(angle, speed):
    return [speed, -10 * np.sin(angle) - angle - speed]


def inverter(angle, p, grid=1.0):
    return [15.7 * (0.8 - p), 31.4 * (grid * np.sin(angle) / 0.4 - p)]


def inverter_with_voltage(angle, p, q, grid=1.0):
    v = 1 - 0.05 * q
    return [*inverter(angle, p, v * grid), 31.4 * ((v**2 - v * grid * np.cos(angle)) / 0.4 - q)]


def two_machines(a, b, speed_a, speed_b):
    tie = 0.5 * np.sin(a - b)
    return [speed_a, speed_b, -np.sin(a) - tie - speed_a, -np.sin(b) + tie - speed_b]


def reversed_van_der_pol(x, y):
    return [-y, x + (x**2 - 1) * y]


def lopsided(x, y):
    return [1 - x + (x - 1) * y, -2 * y + (x - 1) ** 2 + y**3]


# The equilibrium, the bounds, and the seconds that it takes to settle.
SYSTEMS = {
    pendulum: ([0, 0], [(-SWING, SWING), None], 30),
    sprung_pendulum: ([0, 0], [(-2, 2), None], 30),
    inverter: ([0.33, 0.8], [(-2, 2.7), None], 2),
    inverter_with_voltage: ([0.33, 0.8, 0.12], [(-2, 2.7), None, (-6, 6)], 2),
    two_machines: ([0] * 4, [(-1, 1), (-1, 1), None, None], 30),
    reversed_van_der_pol: ([0, 0], [(-0.9, 0.9), (-1, 1)], 30),
}


@cache
def certified(dynamics, degree):
    equilibrium, bounds, _ = SYSTEMS[dynamics]
    return certify(dynamics, equilibrium, bounds, degree=degree)


def samples(certificate, count=30):
    """Seeded states on the edge of the certified set, and as many inside it."""
    random, rest = np.random.default_rng(4), np.array(certificate.equilibrium)
    edge = []
    for direction in random.normal(size=(count, len(rest))):
        inside, outside = 0.0, 100.0
        for _ in range(32):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if certificate.contains(rest + middle * direction) else (inside, middle)
        edge.append(rest + inside * direction)
    inner = rest + (edge - rest) * random.uniform(size=(count, 1))
    return np.array(edge), np.array([state for state in inner if certificate.contains(state)])


def trajectories(dynamics, starts, seconds):
    """Indexed by start, time and state."""
    shape = np.transpose(starts).shape
    run = solve_ivp(
        lambda _, x: np.ravel(dynamics(*x.reshape(shape))),
        (0, seconds),
        np.transpose(starts).ravel(),
        method="DOP853",
        t_eval=seconds * np.linspace(0, 1, 25) ** 3,
        rtol=1e-9,
        atol=1e-11,
    )
    assert run.success
    return run.y.reshape(*shape, -1).transpose(1, 2, 0)


def assert_attracts(dynamics, certificate, seconds):
    edge, inner = samples(certificate)
    # It is the level that ends the set, so no certified state sits on a bound.
    assert [certificate.value(state) for state in edge] == pytest.approx([certificate.level] * len(edge), rel=1e-5)
    paths = trajectories(dynamics, [*edge, *inner], seconds)
    assert np.abs(paths[:, -1] - certificate.equilibrium).max() < 1e-4
    for path in paths[: len(edge)]:
        assert all(certificate.contains(state) for state in path[1:])
        assert np.diff([certificate.value(state) for state in path]).max() < 1e-12


@pytest.mark.long
@pytest.mark.parametrize(
    ("dynamics", "degree"), [(f, degree) for f in SYSTEMS for degree in (2, 4) if (f, degree) != (two_machines, 4)]
)
def test_certified_states_converge(dynamics, degree):
    assert_attracts(dynamics, certified(dynamics, degree), SYSTEMS[dynamics][2])


@pytest.mark.parametrize("degree", [2, 4])
def test_the_pendulums_region_is_wide_and_does_not_repeat_a_turn_later(degree):
    certificate = certified(pendulum, degree)
    assert certificate.contains([2, 0])
    assert certificate.contains([0, 4])
    assert certificate.value([2 * math.pi, 0]) == pytest.approx(0)
    assert not any(map(certificate.contains, ([2 * math.pi, 0], [0, math.nan], [0, math.inf], [0, 1e200])))


@pytest.mark.parametrize(
    ("dynamics", "quadratic_ms", "quartic_ms", "simulated_ms"),
    [(inverter, 183, 193, 211), (inverter_with_voltage, 175, 182, 205)],
)
def test_clearing_times(dynamics, quadratic_ms, quartic_ms, simulated_ms):
    rest = certified(dynamics, 2).equilibrium
    times = np.arange(230) / 1000
    cleared = solve_ivp(lambda _, x: dynamics(*x, grid=0), (0, 0.23), rest, t_eval=times, rtol=1e-9, atol=1e-11).y.T
    returns = np.abs(trajectories(dynamics, cleared, 2)[:, -1] - rest).max(axis=1) < 1e-3
    assert list(returns).index(False) - 1 == simulated_ms
    for degree, expected in ((2, quadratic_ms), (4, quartic_ms)):
        inside = [certified(dynamics, degree).contains(state) for state in cleared]
        assert returns[inside].all()
        assert inside.index(False) - 1 == pytest.approx(expected, abs=1)


def test_an_unstable_equilibrium_gets_no_certificate():
    with pytest.raises(NoCertificateError, match="not exponentially stable"):
        certify(pendulum, [math.pi, 0], [(3, 3.3), None])
    with pytest.raises(NoCertificateError, match="not exponentially stable"):
        certify_ball(lambda x, y: [y, -x + (1 - x**2) * y], [0, 0])


@pytest.mark.parametrize("degree", [2, 4])
def test_bounds_that_hold_a_second_equilibrium_get_no_certificate(degree):
    assert certify(lambda x: [x**3 - x], [0], [(-0.999, 0.999)], degree=degree).contains([0.99])
    with pytest.raises(NoCertificateError):
        certify(lambda x: [x**3 - x], [0], [(-1.001, 1.001)], degree=degree)
    with pytest.raises(NoCertificateError):  # the saddle is at 2.816
        certify(inverter, [0.33, 0.8], [(-2, 2.82), None], degree=degree)


@pytest.mark.parametrize(
    ("spoil", "claim"),
    [
        (lambda c, grams: (-c, grams), "convex"),
        (lambda c, grams: (c * math.nan, grams), "convex"),
        (lambda c, grams: (c, [grams[0], [grams[1][0], -grams[1][1]], *grams[2:]]), "decreases"),
        (lambda c, grams: (c * 0.999, [[g * 0.999 for g in own] for own in grams]), "within the bounds"),
    ],
)
def test_a_wrong_answer_from_the_solver_is_refused(monkeypatch, spoil, claim):
    honest = search.propose
    monkeypatch.setattr(search, "propose", lambda *problem: spoil(*honest(*problem)))
    with pytest.raises(NoCertificateError, match=f"does not prove .*{claim}"):
        certify(pendulum, [0, 0], [(-SWING, SWING), None])


def test_a_residual_is_absorbed_only_where_there_is_room():
    def holds(polynomial):
        return Identity("", polynomial, [], [Square(ONE, [(0,)])]).holds(np.empty(0), [np.array([[1e-9]])])

    tiny = Fraction(1, 10**30)
    assert holds({(0, 0): tiny})
    assert not holds({(0, 0): -tiny})
    assert not holds({(0, 0): Fraction(1), (0, 0, 0): tiny})


def test_rounding_does_not_make_a_singular_matrix_definite():
    for factor in np.random.default_rng(1).normal(size=(40, 4, 3)):
        singular = exact(factor) @ exact(factor).T
        assert not positive_definite(singular)
        assert positive_definite(singular + exact(1e-9 * np.eye(4)))


@pytest.mark.parametrize(("dynamics", "equilibrium"), [(reversed_van_der_pol, [0, 0]), (lopsided, [1, 0])])
def test_states_in_the_ball_converge(dynamics, equilibrium):
    assert_attracts(dynamics, certify_ball(dynamics, equilibrium), 30)


def test_the_ball_condition_holds_as_corrected_and_never_as_printed():
    certificate = certify_ball(reversed_van_der_pol, [0, 0])
    q = np.eye(2)
    p = solve_continuous_lyapunov(np.array([[0, -1], [1, -1]]).T, -q)
    radius, (least, norm), decay = certificate.bounds[0][1], np.linalg.eigvalsh(p), np.linalg.eigvalsh(q)[0]
    assert certificate.level == pytest.approx(least * radius**2, rel=1e-5)
    # The least G with G(y) y = (0, x^2 y) has the norm |x^2 y| / r, which on the ball peaks at 2 r^2 / sqrt(27).
    gamma = 2 * np.linspace(0, radius, 20) ** 2 / math.sqrt(27)
    assert (2 * gamma * norm < decay).all()
    assert not (2 * gamma * norm <= -decay).any()


def test_the_ball_is_exact_where_the_answer_is_known():
    cubic = certify_ball(lambda x: [x**3 - x], [0])
    assert cubic.contains([0.9999])
    assert not cubic.contains([1])
    assert certify_ball(lambda x, y: [y, -x - y], [0, 0]).contains([1e6, -1e6])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dynamics": lambda x, y: [y, -math.sin(x)]}, "numpy.sin"),
        ({"dynamics": lambda x, y: [y, -np.exp(x)]}, "numpy.sin"),
        ({"dynamics": lambda x: [x]}, "separate arguments"),
        ({"dynamics": lambda x, y: [y]}, "1 rates for 2 states"),
        ({"dynamics": lambda x, y: [y, -min(x, 1)]}, "branch"),
        ({"dynamics": lambda x, y: [y, 0 if x == 1 else -x]}, "branch"),
        ({"dynamics": lambda x, y: [y, x / (1 + y)]}, "division"),
        ({"dynamics": lambda x, y: [y, x**0.5]}, "whole number"),
        ({"dynamics": lambda x, y: [y, np.sin(x / 2)]}, "whole multiples"),
        ({"dynamics": lambda x, y: [y, x * math.nan]}, "finite"),
        ({"dynamics": lambda x, y: [y, np.sin(10**9 * x)]}, "limit of degree 6"),
        ({"dynamics": lambda x, y: [y, x * 1e200 * 1e200]}, "coefficient is past"),
        ({"dynamics": lambda x, y: [y, -y]}, "not exponentially stable"),
        ({"dynamics": lambda x, y: [-1e-20 * x, -y]}, "fastest mode"),
        ({"equilibrium": [0.5, 0]}, "does not rest"),
        ({"equilibrium": [0] * 7}, "1 to 6"),
        ({"equilibrium": "origin"}, "list of numbers"),
        ({"bounds": [(-1, 1)]}, "each of the 2 states"),
        ({"bounds": [None, (-1, 1)]}, r"bounds\[0\].*angle"),
        ({"bounds": [(1, 2), None]}, "either side"),
        ({"bounds": [(-1, 1), (-1e300, 1e300)]}, "away from the equilibrium"),
        ({"degree": 3}, "2 or 4"),
        ({"dynamics": two_machines, "equilibrium": [0] * 4, "bounds": SYSTEMS[two_machines][1]}, "limit is 60"),
    ],
)
def test_unusable_input_is_refused_before_any_solve(monkeypatch, change, message):
    monkeypatch.delattr(search, "propose")
    usable = {"dynamics": pendulum, "equilibrium": [0, 0], "bounds": [(-1, 1), None], "degree": 4}
    with pytest.raises(GridkeelError, match=message):
        certify(**(usable | change))


def test_other_misuse():
    with pytest.raises(GridkeelError, match="polynomials only"):
        certify_ball(pendulum, [0, 0])
    with pytest.raises(GridkeelError, match="give 2"):
        certified(pendulum, 2).contains([0])


def test_cvxpy_is_imported_only_on_use():
    code = "import sys, gridkeel.sos; print('cvxpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_the_manuals_examples(capsys):
    page = (Path(__file__).parents[3] / "docs/sos.md").read_text(encoding="utf-8")
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(example, {})
    assert re.fullmatch(r"True False\ncertified up to 0\.18\d s\n", capsys.readouterr().out)
