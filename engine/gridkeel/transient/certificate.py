"""Lyapunov functions of the classical model as a Lur'e system, and the check that makes one a certificate.

    x' = A x + B phi(C x)       each phi is a pair's b sin or g cos, less its value at rest
    V = x'Px + 2 sum of weight * integral of phi

With no weights it is Li and Turitsyn's quadratic function. With them it is the energy function, plus the cross terms
that let damping outweigh the losses. V falls wherever every phi stays in its sector, which must hold between the
facets. A state whose V is under the least V on any facet can never reach one, and so comes back to rest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from gridkeel.dynamics.lyapunov import EPSILON
from gridkeel.numerics.arrays import Floats
from gridkeel.transient.swing import Swing

Facets = Literal["exact", "inner", "hull"]
_SAMPLES = np.linspace(0, 1, 65)


def phases(angles: Floats) -> Floats:
    """Each term is a sine of this."""
    return np.concatenate([angles, angles + np.pi / 2], axis=-1)


def twice(of_pairs: Floats) -> Floats:
    """A value for each pair, as one for each term: the pairs' sines and then their cosines."""
    return np.concatenate([of_pairs, of_pairs], axis=-1)


def _extremes(samples: Floats, span: Floats) -> tuple[Floats, Floats]:
    """Of a function that is sampled over `span`, and whose second derivative is at most a third."""
    missed = (span * _SAMPLES[1]) ** 2 / 24
    return samples.min(axis=-1) - missed, samples.max(axis=-1) + missed


def chord_slopes(phase: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Bounds on (sin(phase + y) - sin(phase)) / y, for y from `low` to `high`."""
    y = low[..., None] + (high - low)[..., None] * _SAMPLES
    return _extremes(np.cos(phase[..., None] + y / 2) * np.sinc(y / (2 * np.pi)), high - low)


def secant_curvature(phase: Floats, y: Floats) -> Floats:
    """Twice the integral of sin(phase + t) - sin(phase) up to y, over y², in a form that is smooth at zero."""
    small = np.abs(y) < 0.02
    safe = np.where(small, 1.0, y)
    odd = np.where(small, y / 3 - y**3 / 60 + y**5 / 2520, 2 * (safe - np.sin(safe)) / safe**2)
    return np.asarray(np.cos(phase) * np.sinc(y / (2 * np.pi)) ** 2 - np.sin(phase) * odd)


@dataclass(frozen=True, eq=False)
class Region:
    """Facets on each pair's angle, and a sector for each term."""

    low: Floats
    high: Floats
    least_slope: Floats
    most_slope: Floats
    reach: Floats  # how far from the middle of its facets a pair is meant to rest
    speed: float  # the unit of speeds and of one over time, in rad/s


class Terms:
    """A region seen from the operating points of `swing`."""

    def __init__(self, swing: Swing, region: Region) -> None:
        self._swing, self._region, own = swing, region, swing.sources
        self.pairs: Floats = np.hstack([own.pair_angles, np.zeros((len(own.first), own.moving))])
        self.outputs: Floats = np.vstack([self.pairs, self.pairs])
        self._phase = phases(swing.angles)
        self.room: Floats = np.stack([region.low - swing.angles, region.high - swing.angles], axis=1)
        self._low, self._high = twice(self.room[:, 0]), twice(self.room[:, 1])
        y = self._low[..., None] + (self._high - self._low)[..., None] * _SAMPLES
        bounds = _extremes(secant_curvature(self._phase[..., None], y), self._high - self._low)
        # Between the facets, twice a term's integral is at least this times y².
        self.floor: Floats = np.minimum(*(swing.strengths * bound for bound in bounds))

    def sector_slack(self) -> Floats:
        """All positive if the point lies between the facets, and every term stays in its sector out to them."""
        region = self._region
        ends = [self._swing.strengths * bound for bound in chord_slopes(self._phase, self._low, self._high)]
        slack = np.minimum(np.minimum(*ends) - region.least_slope, region.most_slope - np.maximum(*ends))
        return np.hstack([slack / (region.most_slope - region.least_slope), -self.room[:, 0], self.room[:, 1]])

    def scaled(self, motion: Floats) -> Floats:
        """The states of this motion, with speeds in units of the region's `speed`."""
        x = self._swing.states(motion)
        x[..., len(self._swing.sources.angle_rates) :] /= self._region.speed
        return x

    def integrals(self, y: Floats) -> Floats:
        """Twice each term's. Past a facet it goes on at its floor, so that V is above the facet's least there."""
        inside = np.clip(y, self._low, self._high)
        within = self._swing.strengths * secant_curvature(self._phase, inside) * inside**2
        return np.asarray(within + self.floor * (y**2 - inside**2))

    def surplus(self, side: int) -> Floats:
        """On the lower or the upper facets, how far each term's integral is above its floor."""
        y = twice(self.room[:, side])
        return np.asarray(self.integrals(y) - self.floor * y**2)

    def inequality(self, p: Any, weights: Any, multipliers: Any) -> list[Any]:
        """Terms whose sum must be negative definite. The last two arguments are diagonal; cvxpy's serve too."""
        swing, region, order, count = self._swing, self._region, self.pairs.shape[1], len(self.outputs)
        own, angles = swing.sources, order - swing.sources.moving
        a = np.zeros((order, order))
        a[:angles, angles:] = own.angle_rates
        a[angles:, angles:] = np.diag(-swing.damping / swing.inertia / region.speed)
        b = np.vstack([np.zeros((angles, count)), -own.pulls / (swing.inertia * region.speed**2)[:, None]])
        # phi = middle y + half u, where |u| <= |y|, and the unknowns are x and u.
        x, u = np.eye(order, order + count), np.eye(count, order + count, order)
        middle, half = (region.most_slope + region.least_slope) / 2, (region.most_slope - region.least_slope) / 2
        y = self.outputs @ x
        phi = middle[:, None] * y + half[:, None] * u
        rise = x.T @ p @ (a @ x + b @ phi) + phi.T @ weights @ (self.outputs @ a @ x)
        return [rise, rise.T, y.T @ multipliers @ y, -u.T @ multipliers @ u]


@dataclass(frozen=True, eq=False)
class Candidate:
    """What a solver came up with. It counts for nothing until `Evaluation` has checked it at an operating point."""

    topology: object
    region: Region
    p: Floats
    weights: Floats
    multipliers: Floats

    @property
    def kind(self) -> Literal["lure", "energy"]:
        """Whether it is the plain quadratic function, or has the energy function's integrals too."""
        return "energy" if self.weights.any() else "lure"


class Evaluation:
    """A candidate at the operating points of `swing`."""

    def __init__(self, swing: Swing, candidate: Candidate) -> None:
        self.candidate, self.terms = candidate, (terms := Terms(swing, candidate.region))
        self._q = candidate.p + (terms.outputs.T * (candidate.weights * terms.floor)[:, None]) @ terms.outputs
        self._swing = swing

    @cached_property
    def sound(self) -> bool:
        """Whether the matrix inequalities hold at the first point, by more than rounding error."""
        own = self.candidate
        if not (np.array_equal(own.p, own.p.T) and min(own.weights.min(), own.multipliers.min()) >= 0):
            return False
        parts = self.terms.inequality(own.p, np.diag(own.weights), np.diag(own.multipliers))
        slack = 100 * len(parts[0]) * EPSILON * sum(np.linalg.norm(part) for part in (own.p, *parts))
        return bool(
            np.isfinite(slack)
            and np.linalg.eigvalsh(sum(parts))[-1] < -slack < slack < np.linalg.eigvalsh(self._q[0])[0]
        )

    def value(self, motion: Floats) -> Floats:
        """V at each of the points, for this motion of the rotors."""
        x = self.terms.scaled(motion)
        stored = self.terms.integrals(x @ self.terms.outputs.T) @ self.candidate.weights
        return np.asarray(((x @ self.candidate.p) * x).sum(axis=-1) + stored)

    def levels(self, facets: Facets = "exact") -> Floats:
        """A lower bound on V on each facet: its distance squared, over C inv(Q) C'.

        That is convex in the angle at rest, the wrong way for a limit. `inner` takes its tangent midway between the
        facets, which is safe. `hull` takes its chord, which certifies nothing and only bounds what can be certified.
        """
        terms, region = self.terms, self.candidate.region
        half = (region.high - region.low) / 2
        towards = half - terms.room * np.array([[-1], [1]])  # how far from the middle, towards that facet
        squared = (half - towards) ** 2
        if facets == "inner":
            squared = half**2 - 2 * half * towards
        elif facets == "hull":
            squared = np.maximum(squared, half**2 - (2 * half - region.reach) * towards)
        spread = np.einsum("ek,bke->be", terms.pairs, np.linalg.solve(self._q, terms.pairs.T))
        surplus = [
            (self.candidate.weights * terms.surplus(side)).reshape(len(spread), 2, -1).sum(axis=1) for side in (0, 1)
        ]
        return np.hstack([squared[:, side] / spread + surplus[side] for side in (0, 1)])

    def slack(self, cleared: Floats, facets: Facets = "exact") -> Floats:
        """If the candidate is `sound` and all of these are positive, the state is certified."""
        return np.hstack([self.levels(facets) - self.value(cleared)[:, None], self.terms.sector_slack()])
