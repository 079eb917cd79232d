"""An unbalanced network's loads as the lifted power flow takes them: at each node, a power and an impedance."""

import numpy as np
from scipy import sparse

from gridkeel.margins.voltage import jacobian
from gridkeel.network.model import Network
from gridkeel.network.phases import GROUND, Phases
from gridkeel.numerics.arrays import Bools, Complexes, Floats, dense
from gridkeel.opf.relaxations.flow import summed_at
from gridkeel.powerflow.equations import admittance, at_point, steady
from gridkeel.powerflow.operating_point import OperatingPoint


def _forms(network: Network, phases: Phases) -> tuple[Bools, Bools]:
    """Which loads are a constant power to ground at every allowed voltage, and which an impedance to ground."""
    power, impedance, nodes = [], [], network.nodes
    for node, shape in zip(network.loads.node.tolist(), phases.shapes, strict=True):
        exponents = {shape.p_exponent, shape.q_exponent} if shape.other == GROUND else set()
        within = shape.low * shape.rated <= max(nodes.v_min[node], 0) and nodes.v_max[node] <= shape.high * shape.rated
        power.append(exponents == {0} and within)
        impedance.append(exponents == {2})
    return np.array(power, dtype=bool), np.array(impedance, dtype=bool)


def nonlinear_loads(network: Network, phases: Phases) -> list[str]:
    """The names of the loads whose power is not linear in W."""
    power, impedance = _forms(network, phases)
    return [network.loads.names[k] for k in np.flatnonzero(~power & ~impedance & (network.loads.s != 0))]


def linear_loads(network: Network, phases: Phases) -> Floats:
    """The loads whose power is linear in W, in per unit, in the four rows of `nodal_loads`."""
    loads, (power, impedance) = network.loads, _forms(network, phases)
    gather, rated = summed_at(loads.node, len(phases.bus)), np.array([shape.rated for shape in phases.shapes])
    fixed, at_one = gather @ (loads.s * power), gather @ (loads.s * impedance / rated**2)
    return np.array([fixed.real, fixed.imag, at_one.real, at_one.imag])


_mismatch = at_point(lambda network: ([steady(network).mismatch], []))


def _terms(point: OperatingPoint) -> Complexes:
    """conj(Y) o v v*, whose rows add up to the power into the network."""
    v = point.vm * np.exp(1j * point.va)
    y = sparse.csr_array(admittance(point.network)).toarray() + np.diag(point.network.nodes.shunt)
    return np.asarray(y.conj() * np.outer(v, v.conj()), dtype=complex)


def frozen_loads(point: OperatingPoint, phases: Phases) -> Floats:
    """All loads in the rows of `nodal_loads`, with the nonlinear ones fixed at what they draw at `point`."""
    network = point.network
    rows = linear_loads(network, phases)
    if nonlinear_loads(network, phases):
        left = summed_at([unit.node for unit in network.units], len(phases.bus)) @ point.s - _terms(point).sum(axis=1)
        mismatch = _mismatch(point)[0].reshape(2, -1)
        rows[:2] = np.array([left.real, left.imag]) - mismatch - rows[2:] * point.vm**2
    return rows


def loads_jacobian(point: OperatingPoint) -> Floats:
    """What the loads add to the Jacobian of the margin by following their voltages."""
    model, m = jacobian(point.network), _terms(point)
    s, kept = np.diag(m.sum(axis=1)), np.ix_(model.nodes, model.nodes)
    of_network = np.hstack([(1j * (s - m))[kept], (s + m)[kept]])
    return np.asarray(dense(model.at(point)) - np.vstack([of_network.real, of_network.imag]), dtype=np.float64)
