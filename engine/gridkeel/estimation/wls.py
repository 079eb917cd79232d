"""Weighted least squares on one island, under the exact power balance, with the largest-residual test for bad data."""

from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy import sparse

from gridkeel.network.model import Control, Network, per_structure
from gridkeel.numerics.arrays import Complexes, Floats, Matrix, dense, factor
from gridkeel.numerics.symbolic import Compiled, Phasor, pick, stack
from gridkeel.powerflow.equations import steady
from gridkeel.powerflow.newton import control_laws, flat_start
from gridkeel.powerflow.operating_point import layout
from gridkeel.powerflow.setpoints import Setpoints

MAX_ITERATIONS = 25
CONVERGED = 1e-8
ANCHOR = 1e-3  # a faint pull towards the last iterate, which keeps what nothing observes from making the step singular
CRITICAL = 1e-4  # a row whose residual has less than this share of its variance cannot be tested


@dataclass(frozen=True)
class Rows:
    """Where each kind of observation sits. Laws and priors observe zero."""

    unit_p: slice
    unit_q: slice
    unit_v: slice
    load_p: slice
    load_q: slice
    load_v: slice
    w: slice
    p_law: slice
    v_law: slice
    prior_size: slice  # each load against its rating, less what all loads have in common
    prior_angle: slice  # the part of each load that is across its rated power factor
    prior_common: slice

    @property
    def size(self) -> int:
        """The number of rows."""
        return int(self.prior_common.stop)


@per_structure
def rows(network: Network) -> Rows:
    """Where each kind of observation of this network sits in the vector of them all."""
    units, loads = len(network.units), len(network.loads.names)
    edges = np.cumsum([0, *[units] * 3, *[loads] * 3, 1, units, units, loads, loads, 1]).tolist()
    return Rows(*(slice(edges[k], edges[k + 1]) for k in range(12)))


@per_structure
def _model(network: Network) -> Compiled:
    equations, at, count = steady(network), layout(network), len(network.loads.names)
    x, (setpoints, laws) = equations.x, control_laws(network)
    rated, common = Phasor.symbol("rated", count), ca.SX.sym("common")
    relative = equations.rated / rated
    unit_v, load_v = pick(x[at.vm], [unit.node for unit in network.units]), pick(x[at.vm], network.loads.node)
    stiff = network.units_with(Control.STIFF)
    observed = stack(
        [
            *(x[at.p], x[at.q], unit_v, equations.load_power.flat(), load_v, x[at.w]),
            *(stack([pair[k] for pair in laws]) for k in (0, 1)),
            *(relative.re - 1 - common, relative.im, common),
        ]
    )
    frame = [*(laws[k][0] for k in stiff), x[at.w] - 1] if stiff else [x[at.va][network.reference_nodes[0]]]
    exact, unknowns = stack([equations.mismatch, *frame]), stack([x[: at.w.stop], equations.loads, common])
    inputs = [unknowns, x[at.w.stop :], setpoints, rated.flat()]
    return Compiled(inputs, [observed, exact], [ca.jacobian(observed, unknowns), ca.jacobian(exact, unknowns)])


@dataclass(frozen=True)
class Fit:
    vm: Floats
    p: Floats  # of each unit
    loads: Complexes  # as `Loads.s`
    residuals: Floats  # each row's residual over its own standard deviation, where that is large enough to matter


def fit(
    network: Network, rated: Complexes, setpoints: Setpoints, seen: Floats, sigma: Floats, level: float
) -> Fit | None:
    """The state and loads that fit the observations `seen` best, all in per unit. None if it does not converge.

    `sigma` has their standard deviations, and is infinite for a row that is not observed. The normalised residuals are
    left at zero if none can exceed `level`.
    """
    at, model = layout(network), _model(network)
    start, flat_rated = flat_start(network, setpoints), np.append(rated.real, rated.imag)
    z, weight = np.concatenate([start[: at.w.stop], flat_rated, [0]]), 1 / sigma
    for _ in range(MAX_ITERATIONS):
        expected, exact, by_rows, by_exact = model(z, start[at.w.stop :], setpoints.ravel(), flat_rated)
        residual, scaled = (seen - expected) * weight, by_rows * weight[:, None]
        try:
            solve = factor(_saddle(scaled, by_exact))
        except np.linalg.LinAlgError:
            return None
        step = solve(np.append(scaled.T @ residual, -exact))[: len(z)]
        if not np.abs(step).max() > CONVERGED:
            break
        z = z + step * min(1.0, 0.2 / max(np.abs(step[at.vm]).max(), 1e-12))
    if not (np.abs(step).max() < 1e-4 and np.isfinite(z).all()):
        return None
    residuals = np.zeros(len(seen))
    # No normalised residual can exceed the root of the sum of squares, which saves the covariance on most cycles.
    if residual @ residual > level**2:
        table = dense(scaled)
        response = solve(np.vstack([table.T, np.zeros((len(exact), len(seen)))]))[: len(z)]
        share = 1 - (table * response.T).sum(axis=1)
        residuals = np.abs(residual) / np.sqrt(np.maximum(share, CRITICAL))
    p, q = z[at.w.stop : -1].reshape(2, -1)
    return Fit(z[at.vm], z[at.p], p + 1j * q, residuals)


def _saddle(scaled: Matrix, exact: Matrix) -> Matrix:
    count = scaled.shape[1]
    if isinstance(scaled, np.ndarray) and isinstance(exact, np.ndarray):
        corner = np.zeros((len(exact), len(exact)))
        return np.block([[scaled.T @ scaled + ANCHOR * np.eye(count), exact.T], [exact, corner]])
    rows_, tied = sparse.csc_array(scaled), sparse.csc_array(exact)
    blocks: Matrix = [[rows_.T @ rows_ + ANCHOR * sparse.eye_array(count), tied.T], [tied, None]]
    return sparse.block_array(blocks)
