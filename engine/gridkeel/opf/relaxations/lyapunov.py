"""The Lyapunov inequality A'M + MA + 2 rate M <= 0, lifted, on the slow modes of one operating point.

In real modal coordinates M = I is the best Lyapunov matrix there. With M = I + dM and A = A0 + dA, the only product is
dM dA + dA' dM, which is (S'S - D'D) / 2 for the sum S and the difference D of k dM and dA / k. Those two squares are
lifted. That is the paper's matrix L, turned by 45 degrees so that it falls into two smaller blocks.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from gridkeel.dynamics.linear import Modes, linearise
from gridkeel.margins.small_signal import SmallSignal
from gridkeel.numerics.arrays import Floats
from gridkeel.opf.relaxations import Kind
from gridkeel.opf.relaxations.lifting import Affine, Constraint, at_least_square
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint

MODES_KEPT = 5  # each brings one or two states, and the work on a block grows as the sixth power of their number
NEAR = 0.3  # of the rate. A mode further than this from the slowest adds nothing but a penalty that shortens each step
BALANCE = 10.0  # k: moving A is what mends a margin, so it is made cheap beside moving M


@dataclass(frozen=True)
class SlowModes:
    """A + rate I in modal coordinates, on the scale of the margin's cuts."""

    matrix: Floats
    gradients: Floats  # of each entry, row by row, with respect to the operating point
    decay: float  # of the slowest, per second

    @property
    def margin(self) -> float:
        """How much faster than required the slowest mode decays, on the scale of the cuts. Negative if too slow."""
        return -float(self.matrix.diagonal().max())


def slow_modes(point: OperatingPoint, margin: SmallSignal) -> tuple[SlowModes, Cuts]:
    """The modes nearest the margin, and cuts for the next ones, lest a step that lifts the first drop those."""
    linear, scale = linearise(point, margin.detail), margin.scale
    modes = linear.rightmost(MODES_KEPT + len(point.network.units))
    spare = (-modes.values.real - margin.rate) / scale
    kept = int(np.sum(spare[:MODES_KEPT] <= spare[0] + NEAR))
    u, v, paired = modes.left[:, :kept], modes.right[:, :kept], modes.values.imag[:kept] > 0
    right = np.hstack([v.real, v.imag[:, paired]])
    left = np.hstack([u.real * (1 + paired), -2 * u.imag[:, paired]])
    size = right.shape[1]
    # An entry of left' A right has the derivative that an eigenvalue with those two vectors would have.
    rows, columns = np.repeat(left, size, axis=1).astype(complex), np.tile(right, size).astype(complex)
    entries = Modes(np.zeros(size * size, complex), rows, columns, linear)
    matrix = left.T @ linear.matrix @ right + margin.rate * np.eye(size)
    others = Cuts(spare[kept:], -linear.sensitivities(modes)[kept:] / scale)
    return SlowModes(matrix / scale, linear.sensitivities(entries) / scale, -modes.values[0].real), others


def lifted_inequality(modes: SlowModes, step: Affine, room: Affine, kind: Kind) -> tuple[list[Constraint], Affine]:
    """Constraints for the margin to hold with `room` after `step`, and the trace that closes their lifting gap."""
    size, a0 = len(modes.matrix), modes.matrix
    da = cp.Variable((size, size))
    k_dm, of_sum, of_difference = (cp.Variable((size, size), symmetric=True) for _ in range(3))
    half = a0 + da + k_dm @ a0 / BALANCE
    constraints = [
        cp.vec(da, order="C") == modes.gradients @ step,
        cp.PSD(-half - half.T - (of_sum - of_difference) / 2 - 2 * room * np.eye(size)),
        cp.PSD(k_dm + BALANCE / 2 * np.eye(size)),
        at_least_square(of_sum, k_dm + da / BALANCE, kind),
        at_least_square(of_difference, k_dm - da / BALANCE, kind),
    ]
    return constraints, cp.trace(of_sum + of_difference) / 2
