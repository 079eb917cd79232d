"""Searching for a Lyapunov function with cvxpy and Clarabel. It takes too long for a control cycle."""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from gridkeel.numerics.arrays import Floats
from gridkeel.transient.certificate import Candidate, Evaluation, Region, Terms, chord_slopes, phases, twice
from gridkeel.transient.faults import Fault
from gridkeel.transient.swing import Swing

RADII = (2.2, 1.7, 1.3, 1.0, 0.7, 0.45, 0.25, 0.1)  # from the angle at rest to its facets
TO_UNSTABLE = 0.7  # of the way to where a pair's pull is back at its value at rest
STRICT = 1e-5
BLOCK = 12
ROUNDNESS = 0.02  # the weight of all other directions, beside those of the cleared states


def region_around(swing: Swing, low: Floats, high: Floats, rests: tuple[Floats, Floats], play: float) -> Region:
    """Sectors that hold for any angle at rest in `rests`, while b changes by `play`, and g, with the loads, by more."""
    angles, strengths = np.linspace(*rests, 9), swing.strengths[0]
    slopes = chord_slopes(phases(angles), twice(low - angles), twice(high - angles))
    b, g = np.abs(strengths.reshape(2, -1))
    change = play * np.append(b, 5 * g + b / 2) + 1e-4 * twice(b + g) + 1e-9
    corners = np.concatenate([(strengths + sign * change) * bound for sign in (-1, 1) for bound in slopes])
    reach = np.maximum(*(np.abs(rest - (low + high) / 2) for rest in rests))
    return Region(low, high, corners.min(axis=0), corners.max(axis=0), reach, swing.quickest / 2)


def right_angles(swing: Swing, play: float) -> Region:
    """The paper's region: facets at ±π/2, for every dispatch that loads no pair more than this one."""
    largest, facet = np.abs(swing.angles[0]) + play, np.full(swing.angles.shape[1], np.pi / 2)
    return region_around(swing, -facet, facet, (-largest, largest), play)


def _local(swing: Swing, radius: float, play: float) -> Region:
    rest = swing.angles[0]
    down, up = (np.clip(TO_UNSTABLE * (np.pi - 2 * sign * rest), 0.05, radius) for sign in (-1, 1))
    shift = 3 * play * np.minimum(down, up)
    return region_around(swing, rest - down, rest + up, (rest - shift, rest + shift), play)


def _negative(matrix: Any, order: int) -> list[Any]:
    """That the matrix is negative semidefinite. It is diagonal past `order`, so it splits exactly into small blocks."""
    constraints, rest = [], matrix[:order, :order]
    for first in range(order, matrix.shape[0], BLOCK):
        own, share = slice(first, first + BLOCK), cp.Variable((order, order), symmetric=True)
        side = matrix[:order, own]
        constraints.append(cp.bmat([[share, side], [side.T, matrix[own, own]]]) << 0)
        rest = rest - share
    return [*constraints, rest << 0]


def solve(swing: Swing, region: Region, cleared: Sequence[Floats], energy: bool) -> Candidate | None:
    """The function that is at least one on every facet, and least at the cleared states. None if there is none."""
    terms = Terms(swing, region)
    (count, order), pairs = terms.outputs.shape, len(terms.pairs)
    p, multipliers = cp.Variable((order, order), symmetric=True), cp.Variable(count, nonneg=True)
    # Only the sines have a potential: a cosine pulls both of its rotors the same way.
    sines = cp.Variable(pairs, nonneg=True) if energy else cp.Constant(np.zeros(pairs))
    weights, steepness, highest = cp.hstack([sines, np.zeros(pairs)]), cp.Variable(pairs, nonneg=True), cp.Variable()
    q = p + terms.outputs.T @ cp.diag(cp.multiply(weights, terms.floor[0])) @ terms.outputs
    size = float(np.abs(terms.room).mean()) ** 2  # the function comes out as one over this, which is put back below
    falling: Any = sum(terms.inequality(p, cp.diag(weights), cp.diag(multipliers)))
    constraints = [*_negative(falling + STRICT * np.eye(order + count), order), q >> STRICT * np.eye(order)]
    # The facets bear on the angles alone, so one bound on what Q leaves to them keeps their inequalities small.
    angles = np.eye(len(swing.sources.angle_rates), order)
    left = cp.Variable((len(angles), len(angles)), symmetric=True)
    constraints += [q >> angles.T @ left @ angles]
    constraints += [left >> steepness[k] * np.outer(row, row) for k, row in enumerate(swing.sources.pair_angles)]
    for side in (0, 1):
        on_facet = cp.multiply(steepness, terms.room[0, side] ** 2) + cp.multiply(sines, terms.surplus(side)[0, :pairs])
        constraints.append(on_facet >= size)
    for x in (terms.scaled(motion)[0] for motion in cleared):
        constraints.append(x @ p @ x + terms.integrals(x @ terms.outputs.T)[0] @ weights <= highest * size)
    problem = cp.Problem(cp.Minimize(highest + ROUNDNESS * cp.trace(q) / order), constraints)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an inaccurate answer is for the check to judge
            problem.solve(cp.CLARABEL, max_threads=1, chordal_decomposition_enable=False)
    except cp.SolverError:
        return None
    if p.value is None:
        return None
    values = (p.value + p.value.T) / 2, np.maximum(weights.value, 0), np.maximum(multipliers.value, 0)
    found = Candidate(swing.sources.topology, region, *(value / size for value in values))
    evaluation = Evaluation(swing, found)
    return found if evaluation.sound and terms.sector_slack().min() > 0 else None


def _tried(swing: Swing, cleared: Sequence[Floats], region: Region) -> tuple[float, Candidate | None]:
    """With the highest V at clearing, over the least on the facets."""
    best: tuple[float, Candidate | None] = (np.inf, None)
    for energy in (False, True):
        if best[0] > 1 and (found := solve(swing, region, cleared, energy)):
            evaluation = Evaluation(swing, found)
            ratio = max(float(evaluation.value(motion)[0]) for motion in cleared) / float(evaluation.levels().min())
            best = min(best, (ratio, found), key=lambda pair: pair[0])
    return best


def design(swing: Swing, faults: Sequence[Fault], play: float) -> Candidate | None:
    """The best function over a range of regions: the quadratic one where it will do, and else the energy function."""
    cleared = [swing.cleared(fault) for fault in faults]
    # Of a state that is hopelessly far out only the direction matters, and its size would upset the solver.
    cleared = [
        x / max(1.0, np.abs(swing.states(x)[0, : len(swing.sources.angle_rates)]).max() / np.pi) for x in cleared
    ]
    best, last = _tried(swing, cleared, right_angles(swing, play)), np.inf
    for radius in RADII:
        here = _tried(swing, cleared, _local(swing, radius, play))
        if here[0] >= last < np.inf:  # smaller regions only get worse from here
            break
        best, last = min(best, here, key=lambda pair: pair[0]), here[0]
    return best[1]
