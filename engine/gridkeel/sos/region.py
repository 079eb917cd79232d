"""The bounds on the states, as polynomial inequalities and faces in recast variables scaled to about one."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np
from scipy.linalg import matrix_balance, solve_continuous_lyapunov

from gridkeel.errors import ModelError
from gridkeel.numerics.arrays import Bools, Floats
from gridkeel.sos.polynomials import DEVIATION, KINDS, ONE, SINE, VERSINE, Polynomial, combine, term, times, variable
from gridkeel.sos.recasting import System

Bounds: TypeAlias = Sequence[tuple[float, float] | None]

NARROWEST, WIDEST = 1e-9, 1e9
LEAST_SINC = -0.22  # sin(d) / d is never less


@dataclass(frozen=True)
class Region:
    reach: Floats  # lowest and highest deviation of each state; for an unbounded one, a typical range
    scales: dict[int, Fraction]  # the unit of each deviation that is a variable
    unbounded: set[int]  # variables
    limits: list[Polynomial]  # not negative in the region, and positive at the equilibrium
    sectors: list[Polynomial]  # not negative in the region, and zero at the equilibrium
    faces: list[dict[int, Polynomial]]  # the values of the variables that each face fixes


def checked(bounds: Bounds, system: System) -> Floats:
    """The bounds as an array, with the lowest and highest value of each state. Raises `ModelError` if unusable."""
    try:
        box = np.array([(-math.inf, math.inf) if pair is None else pair for pair in bounds], dtype=float)
    except (TypeError, ValueError):
        box = np.empty(0)
    if box.shape != (len(system.rates), 2):
        raise ModelError(f"bounds: give (lowest, highest) or None for each of the {len(system.rates)} states")
    for state, ((low, high), rest) in enumerate(zip(box, system.equilibrium, strict=True)):
        if not low < rest < high or math.isfinite(low) != math.isfinite(high):
            raise ModelError(f"bounds[{state}]: give two finite numbers, either side of the equilibrium at {rest:.6g}")
        if math.isfinite(low) and not all(NARROWEST <= gap <= WIDEST for gap in (rest - low, high - rest)):
            raise ModelError(f"bounds[{state}]: each must be {NARROWEST:g} to {WIDEST:g} away from the equilibrium")
        if state in system.angles and high - low >= 2 * math.pi:
            raise ModelError(f"bounds[{state}]: this state is an angle; give it a range of less than 2 pi radians")
    if np.isinf(box).all():
        raise ModelError("bounds: bound at least one state")
    return box


def region_of(system: System, box: Floats) -> Region:
    """The region that a box of `checked` bounds makes in the system's recast variables."""
    bounded = np.isfinite(box[:, 0])
    reach = _reach(system.jacobian, box - system.equilibrium[:, None], bounded)
    scales = {variable(i, DEVIATION): Fraction(2) ** round(math.log2(np.abs(reach[i]).max())) for i in system.plain}
    limits, sectors, faces = [], [], []
    for state in map(int, np.flatnonzero(bounded)):
        d, s, u = (variable(state, kind) for kind in KINDS)
        low, high = _face(state, reach[state, 0], scales), _face(state, reach[state, 1], scales)
        faces += [{v: combine((value, ONE)) for v, value in face.items()} for face in (low, high)]
        if state in system.plain:
            limits.append(times(combine((1, term(d)), (-low[d], ONE)), combine((high[d], ONE), (-1, term(d)))))
        if state in system.angles:
            # An arc is the part of the circle on one side of the chord between its ends.
            across, up = high[s] - low[s], high[u] - low[u]
            chord = combine((up, term(s)), (-across, term(u)), (across * low[u] - up * low[s], ONE))
            limits.append(combine((1 / (abs(across) + abs(up)), chord)))
        if state in system.plain & system.angles:
            # No polynomial equation ties d to sin d, but sin d lies between slope * d and d.
            far = float(np.abs(reach[state]).max())
            slope = Fraction(math.sin(far) / far - 1e-9 if far < math.pi else LEAST_SINC)
            above = combine((1, term(s)), (-slope * scales[d], term(d)))
            below = combine((scales[d], term(d)), (-1, term(s)))
            sectors.append(times(above, below))
    unbounded = {variable(int(state), DEVIATION) for state in np.flatnonzero(~bounded)}
    return Region(reach, scales, unbounded, limits, sectors, faces)


def _face(state: int, deviation: float, scales: dict[int, Fraction]) -> dict[int, Fraction]:
    # The half-angle formulas give a rational point that is exactly on the circle.
    t, d = Fraction(math.tan(deviation / 2)), variable(state, DEVIATION)
    return {
        d: Fraction(deviation) / scales.get(d, 1),
        variable(state, SINE): 2 * t / (1 + t * t),
        variable(state, VERSINE): 2 * t * t / (1 + t * t),
    }


def _reach(jacobian: Floats, deviations: Floats, bounded: Bools) -> Floats:
    """An unbounded state reaches as far as an invariant ellipsoid of the linearisation that fits the bounds."""
    balanced, units = matrix_balance(jacobian, permute=False)
    shape = np.linalg.inv(solve_continuous_lyapunov(balanced.T, -np.eye(len(jacobian))))
    widths = units.diagonal() * np.sqrt(np.abs(shape.diagonal()))
    widths *= (np.abs(deviations).min(axis=1) / widths).min()
    return np.where(bounded[:, None], deviations, np.outer(widths, [-1, 1]))
