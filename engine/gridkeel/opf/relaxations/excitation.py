"""The limits on the machines' regulators as cuts. Saturation makes them nonlinear even in the lifted variables."""

import casadi as ca
import numpy as np

from gridkeel.network.model import Network, per_structure
from gridkeel.numerics.arrays import Floats, Ints, dense
from gridkeel.numerics.symbolic import Compiled, pick
from gridkeel.powerflow.equations import steady
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint

GROSS_MISS = 5.0  # per unit of a regulator's output


@per_structure
def _regulators(network: Network) -> tuple[Ints, Compiled]:
    table, x = limits(network), steady(network).x
    rows = np.flatnonzero([row.check == "excitation" for row in table.rows])
    outputs = pick(table.expression, rows)
    return rows, Compiled([x], [outputs], [ca.jacobian(outputs, x)])


def excitation_cuts(point: OperatingPoint, backoff: Floats) -> Cuts:
    """`backoff` has an entry for each of the network's limits."""
    table, (rows, evaluate) = limits(point.network), _regulators(point.network)
    outputs, jacobian = evaluate(point.x)
    room = np.append(outputs - table.lower[rows], table.upper[rows] - outputs) - np.tile(backoff[rows], 2)
    gradients, limited = np.vstack([dense(jacobian), -dense(jacobian)]), np.isfinite(room)
    return Cuts(room[limited] / GROSS_MISS, gradients[limited] / GROSS_MISS)
