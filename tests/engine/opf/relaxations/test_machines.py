import re
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import gridkeel
from gridkeel.dynamics.linear import linearise
from gridkeel.numerics.arrays import dense
from gridkeel.opf.method import OpfSpec
from gridkeel.opf.nlp.method import Nlp
from gridkeel.opf.relaxations import RelaxationError, rounds
from gridkeel.opf.relaxations.bound import lower_bound
from gridkeel.opf.relaxations.jacobian_norm import jacobian_norm
from gridkeel.opf.relaxations.penalised import MAX_MACHINES, Penalised
from gridkeel.opf.relaxations.rounds import Centre, Rounds
from gridkeel.opf.relaxations.stator import WIDEST_BOX
from gridkeel.powerflow.operating_point import OperatingPoint
from tests.machine_sites import nine_bus
from tests.sites import example, site_of


def solved(document, method):
    result = gridkeel.Dispatcher(site_of(document), method=method).solve()
    assert result.status == "accepted", result.reason
    return result


def value(result, name):
    return next(check.value for check in result.checks if check.name == name)


def cheapest(network):
    return Nlp().propose(network, OpfSpec.at_limits(network, ()))


def rotor_angles(point):
    """Where unit k is at node k."""
    each = zip(point.network.units, point.s.tolist(), point.vm.tolist(), point.va, strict=False)
    return np.array([va + unit.machine.rotor_at(s.real, s.imag, vm).load_angle for unit, s, vm, va in each])


def hybrid():
    """A genset with stator resistance and a governor, beside two inverters, for one step."""
    document = {key: part for key, part in example("hybrid-island").items() if key not in ("horizon", "forecast", "pv")}
    del document["inverter"][0]["battery"], document["fault"], document["transient"]
    document["inverter"][0]["cost"] = {"per_kwh": 0.22}
    return document


def test_the_cuts_take_wscc9_from_unstable_to_its_margin():
    lines = []
    result = gridkeel.Dispatcher(gridkeel.load_site("wscc9"), method="sdp", progress=lines.append).solve()
    assert (result.status, result.cost_per_h) == ("accepted", pytest.approx(17191.86, rel=1e-4))
    assert 0.05 < value(result, "small-signal") < 0.0501
    assert re.fullmatch(r"round 1: cost 17005\.\d+, gap \S+, decay -0\.2\d+/s", lines[0])
    errors = result.model_dump()["relaxation_errors"]
    assert errors.pop("park_max_relative") < 0.01  # the paper has 0.1
    assert all(0 <= error < 1e-4 for error in errors.values())


@pytest.mark.parametrize("weight", [rounds.JACOBIAN_WEIGHT, 1e4])
def test_the_printed_relaxation_ends_unstable_however_much_h1_weighs(weight, monkeypatch):
    monkeypatch.setattr(rounds, "JACOBIAN_WEIGHT", weight)
    site, method = gridkeel.load_site("wscc9"), Penalised("sdp", print)
    point = method.propose(site.network, OpfSpec.at_limits(site.network, ()))
    assert max(method.errors.voltage_trace_pct, method.errors.stator_trace_pct) < 1e-3
    assert site.margins[0].assess(point).value < -0.22


def test_sauer_and_pais_machines_with_a_margin_that_binds(shared):
    result = solved(nine_bus(shared, 0.35), "sdp")
    assert result.cost_per_h == pytest.approx(5342.15, rel=1e-4)


def test_a_damping_ratio_and_a_regulators_ceiling_both_bind():
    document = example("wscc9") | {"stability": {"damping_ratio_min": 0.005}}
    document["machine"][1]["exciter"]["vr_max_pu"] = 3.0
    result = solved(document, "parabolic")
    assert result.cost_per_h == pytest.approx(solved(document, "nlp").cost_per_h, rel=1e-4)
    assert (value(result, "damping-ratio"), value(result, "excitation")) == pytest.approx((0.005, 3.0), rel=1e-3)


@pytest.mark.long
def test_a_fault_is_kept_by_cuts():
    result = solved(example("three-machine"), "sdp")
    assert 2501 < result.cost_per_h < 2520
    assert value(result, "transient") == pytest.approx(0.5, rel=0.01)


def test_a_machine_beside_inverters():
    document = hybrid()
    document["stability"]["singular_value_min"] = 4.25  # so curved there that long steps along its cuts never meet it
    result, reference = solved(document, "sdp"), solved(document, "nlp")
    assert result.cost_per_h == pytest.approx(reference.cost_per_h, rel=1e-3)
    assert reference.relaxation_errors is None


@pytest.mark.parametrize("kind", ["sdp", "parabolic"])
def test_in_a_long_step_parks_error_is_that_of_its_box_and_only_sdp_keeps_the_stators_exact(kind):
    document = example("wscc9")
    for machine in document["machine"]:
        machine["rotor"]["r_pu"] = 0.05
    network = site_of(document).network
    lighter = network.with_loads(0.97 * network.loads.s)
    centre, problem = (
        replace(cheapest(network), network=lighter),
        Rounds(lighter, kind, OpfSpec.at_limits(network, ()).limit_backoff),
    )
    loose, tight = (problem.solve(Centre(centre, box=box), 10.0, 1.0, 0.0) for box in (WIDEST_BOX, 0.01))
    # In a wide box h4 and h5 keep the rotors where they were, so the error is the angle that they should turn by.
    turned = np.abs(rotor_angles(loose.point) - rotor_angles(centre)).max()
    assert loose.errors.park_max_relative == pytest.approx(turned, rel=0.1)
    assert tight.errors.park_max_relative < 3 * 0.01**2 < turned / 4
    assert [own.errors.stator_trace_pct < 1e-3 for own in (loose, tight)] == [kind == "sdp"] * 2


def test_h1_is_the_least_norm_over_z_and_has_its_gradient():
    point = cheapest(site_of(example("three-machine")).network)
    linear, h1 = linearise(point, "reduced"), jacobian_norm(point)
    order, size = len(linear.states), np.exp(h1.log)
    j = dense(linear.whole) / size
    p, lower = cp.Variable((order, order), PSD=True), cp.Variable((len(j) - order, len(j)))
    z = cp.vstack([cp.hstack([p, np.zeros((order, len(j) - order))]), lower])
    assert cp.Problem(cp.Minimize(cp.norm(z + j, "fro"))).solve(cp.CLARABEL) == pytest.approx(1, rel=1e-6)
    step = 1e-6 * np.random.default_rng(0).normal(size=len(point.x))
    ahead, behind = (jacobian_norm(OperatingPoint(point.network, point.x + sign * step)).log for sign in (1, -1))
    assert (ahead - behind) / 2 == pytest.approx(h1.gradient @ step, rel=1e-4)


@pytest.mark.parametrize("document", [example("wscc9"), example("three-machine"), hybrid()], ids=lambda d: d["name"])
def test_the_bounds_stay_under_the_cheapest_dispatch(document):
    network = site_of(document).network
    cost = cheapest(network).cost_per_h
    assert 0.999 * cost < lower_bound(network, "sdp") <= cost
    assert 0.9 * cost < lower_bound(network, "parabolic") <= cost


def test_too_many_machines_are_refused_before_any_round():
    network = gridkeel.load_site("wscc9").network
    crowded = replace(network, units=network.units[:1] * (MAX_MACHINES + 1))
    with pytest.raises(RelaxationError, match=f"up to {MAX_MACHINES} machines, and this site has 61: use method nlp"):
        Penalised("sdp", pytest.fail).propose(crowded, OpfSpec((), np.zeros(0)))
