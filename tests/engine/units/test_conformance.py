"""A grid-forming inverter's steady-state laws and differential equations agree. Add a new model's keys to KEYS."""

import numpy as np
import pytest

from gridkeel.dynamics.linear import linearise
from gridkeel.gate.verify import verify
from gridkeel.powerflow.setpoints import signals
from gridkeel.units.registry import MODELS
from gridkeel_hil.plant.dynamic import STEP_S, DynamicPlant
from gridkeel_hil.plant.metering import Conditions
from tests.engine.dynamics.test_dynamics import DETAILS, assert_equilibrium_and_derivative, at_rest
from tests.sites import on_model, site_of

KEYS = {
    "droop": {},
    "vsm": {"virtual_rotor": {"inertia_s": 0.5, "damping_pu": 1, "base_kva": 100}},
    "dvoc": {},
}
# Far from nominal, where a law that is not linear droop shows.
AWAY = {"dg1.p_set_kw": 45.0, "dg1.q_set_kvar": -20.0, "dg1.v_set_pu": 1.05, "dg2.p_set_kw": 20.0, "dg2.v_set_pu": 1.03}
TIME_CONSTANTS = 14  # of the slowest mode, after which a millionth of a step is left
every_model = pytest.mark.parametrize("model", [own.name for own in MODELS if own.control == "grid-forming"])


def four_bus(model, detail):
    document = on_model("four-bus", detail)
    for inverter in document["inverter"][:2]:
        inverter |= {"model": model, **KEYS[model]}
    return document


@every_model
@pytest.mark.parametrize("detail", DETAILS)
def test_the_power_flow_is_an_equilibrium_of_its_equations(model, detail):
    assert_equilibrium_and_derivative(at_rest(four_bus(model, detail)), detail, newton_steps=3)


@every_model
def test_after_new_setpoints_the_plant_settles_where_the_gate_says(model):
    site = site_of(four_bus(model, "reduced"))
    plant = DynamicPlant(site, Conditions(0, 0))
    plant.command(AWAY)
    point = verify(site.network, (), {name: plant.settings[name] for name in signals(site.network)}).point
    decay = -np.linalg.eigvals(linearise(point, "reduced").matrix).real.max()
    assert decay > 0, "choose keys with which this site is stable"
    for _ in range(round(TIME_CONSTANTS / decay / STEP_S)):
        plant.step()
    sample = plant.simulation.sample
    assert (*sample.unit_power, sample.unit_w[0]) == pytest.approx((*point.s, point.w), abs=1e-5)
