"""How much can be kept, when not everything can: one tier of limits and margins after another, the firmest first.

Each pass brings one tier as near as it can by trust-region steps, and gives up nothing that an earlier pass has won.
The outcome is an ordinary spec, widened so that it can be met, and the cheapest dispatch under that is for the method.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import daqp
import numpy as np

from gridkeel.errors import NoEquilibriumError
from gridkeel.margins import Constraint
from gridkeel.network.model import Network
from gridkeel.numerics.arrays import Bools, Floats, Ints
from gridkeel.opf.method import OpfSpec
from gridkeel.opf.nlp import ipopt
from gridkeel.opf.nlp.reduced_space import ControlSpace, Iterate, control_scale
from gridkeel.opf.problem import cost_scale, opf, parameters
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint, layout
from gridkeel.powerflow.setpoints import as_available, default_setpoints

# A miss is on the scale of cuts, where one is gross. A miss s costs s + CONVEXITY s²/2, which spreads it.
CONVEXITY = 5.0
GROSS_VOLTAGE, GROSS_FREQUENCY = 0.25, 0.04
INSIDE = 2e-4  # a pass aims this far inside, so that it arrives
SLACK = 1e-3  # what cannot be met gives way by this much more, which leaves the later passes some choice
FIRM_WEIGHT = 1e4
ROUNDS, SETTLED, MOST_MISSES = 40, 2e-5, 100
_FAR = 1e3


@dataclass(frozen=True)
class _Lowered:
    """A margin, with each block of its cuts lowered to a level."""

    margin: Constraint
    levels: tuple[float, ...]

    def constrain(self, point: OperatingPoint) -> list[Cuts]:
        blocks = (cuts for cuts in self.margin.constrain(point) if len(cuts.values))
        return [Cuts(cuts.values - level, cuts.gradients) for cuts, level in zip(blocks, self.levels, strict=True)]


@dataclass(frozen=True)
class _Rows:
    """Values that should be at least zero, with their gradients. The rows of a group miss or hold together."""

    values: Floats
    gradients: Floats
    groups: Ints

    @staticmethod
    def of(blocks: list[tuple[Floats, Floats]], width: int) -> "_Rows":
        groups = np.repeat(np.arange(len(blocks)), [len(values) for values, _ in blocks])
        values, gradients = zip((np.zeros(0), np.zeros((0, width))), *blocks, strict=True)
        return _Rows(np.concatenate(values), np.vstack(gradients), groups.astype(np.int64))

    def least(self) -> Floats:
        least = np.full(self.groups.max(initial=-1) + 1, np.inf)
        np.minimum.at(least, self.groups, self.values)
        return least


class _Passes:
    def __init__(self, network: Network, spec: OpfSpec) -> None:
        self._network, self._spec, self._table = network, spec, limits(network)
        table, at = self._table, layout(network)
        soft = (tier.limits for tier in spec.tiers if tier.limits.size)
        self._sides = np.any([np.zeros((2, len(table.rows)), bool), *soft], 0)
        self._most = _FAR * self._sides  # that each limit may give way
        loaded = np.array([row.check == "active-power" for row in table.rows]) & (table.lower > 0)
        self._most[0, loaded] = np.minimum(self._most[0], table.lower)[loaded]  # a unit is never driven as a motor
        bounds = replace(spec, allowance=self._most).bounds(network)
        self._free = network.islanded and not network.drifts and any(tier.moves_frequency for tier in spec.tiers)
        scale, band = control_scale(network), 2 * network.frequency_tolerance * self._free
        bounds.variable_lower[at.w], bounds.variable_upper[at.w], scale[at.w] = 1 - band, 1 + band, GROSS_FREQUENCY
        margins = [*spec.margins, *(margin for tier in spec.tiers for margin in tier.margins)]
        self.space = ControlSpace(network, parameters(network, cost_scale(network)), bounds, margins, scale, self._free)
        self._firsts = np.cumsum([0, len(spec.margins), *(len(tier.margins) for tier in spec.tiers)]).tolist()
        self._voltages = np.array([row.check == "voltage" for row in table.rows])
        sizes = np.nan_to_num(np.abs([table.lower, table.upper]), posinf=0).max(axis=0)
        self._gross = np.where(loaded, table.lower, np.maximum(sizes, 0.1))
        self._gross[self._voltages] = GROSS_VOLTAGE
        self._gross[[row.check == "frequency" for row in table.rows]] = GROSS_FREQUENCY
        self._won: list[tuple[int, Floats]] = []  # the tiers that have had their pass, with each group's level

    def _limit_rows(self, at: Iterate, sides: Bools, widening: float = 0.0) -> tuple[Floats, Floats]:
        if not sides.any():
            return np.zeros(0), np.zeros((0, len(at.gradient)))
        cuts, rows = self._table.sides(at.point, sides), np.nonzero(sides)[1]
        room = cuts.values + widening - (self._spec.limit_backoff * self._table.size)[rows]
        return room / self._gross[rows], cuts.gradients @ at.tangent[: len(at.point.x)] / self._gross[rows, None]

    def _blocks(self, at: Iterate, number: int) -> list[tuple[Floats, Floats]]:
        """Of the firm margins, which are number zero, or those of a tier."""
        own = range(self._firsts[number], self._firsts[number + 1])
        pairs = zip(at.whole_cuts, at.cuts, strict=True)
        return [(cuts.values - self._spec.margin_backoff, cuts.gradients) for (k, _), cuts in pairs if k in own]

    def _tier(self, at: Iterate, number: int) -> list[tuple[Floats, Floats]]:
        tier = self._spec.tiers[number - 1]
        values, gradients = self._limit_rows(at, tier.limits, tier.widening)
        return [*zip(values[:, None], gradients[:, None], strict=True), *self._blocks(at, number)]

    def _firm(self, at: Iterate) -> _Rows:
        space, blocks = self.space, self._blocks(at, 0)
        for room, sign in (at.rows - space.row_lower, 1), (space.row_upper - at.rows, -1):
            blocks.append((room[np.isfinite(room)], sign * at.jacobian[np.isfinite(room)]))
        for number, levels in self._won:
            blocks += [(v - level, g) for (v, g), level in zip(self._tier(at, number), levels, strict=True)]
        return _Rows.of(blocks, len(at.gradient))

    def _soft(self, at: Iterate, number: int) -> tuple[_Rows, Floats]:
        """The tier's rows and the restraints, with a weight for each group."""
        blocks = [(values - INSIDE, gradients) for values, gradients in self._tier(at, number)]
        restraints = [self._limit_rows(at, self._sides & self._voltages)]
        if self._free:
            slope = at.tangent[layout(self._network).w] / GROSS_FREQUENCY
            restraints.append((np.array([1, -1]) * (at.point.w - 1) / GROSS_FREQUENCY, np.vstack([slope, -slope])))
        restraints = [own for own in restraints if len(own[0])]
        weights = np.repeat([1.0, self._spec.tiers[number - 1].restraint], [len(blocks), len(restraints)])
        return _Rows.of([*blocks, *restraints], len(at.gradient)), weights

    def bring_near(self, at: Iterate, number: int) -> Iterate:
        tier, start, radius, firm_weight = self._spec.tiers[number - 1], at, 0.5, 1.0
        (soft, weights), firm = self._soft(at, number), self._firm(at)
        for _ in range(ROUNDS):
            met = _excess(firm.values) < INSIDE / 20 and (soft.least()[weights == 1] >= -INSIDE).all()
            if met and not (tier.moves_frequency and abs(at.point.w - 1) > 1e-8):
                break
            low, high = (np.clip(bound, -radius, radius) for bound in self.space.step_bounds(at))
            if not tier.moves_frequency:
                frequency = self.space.controls == layout(self._network).w.start
                low[frequency] = high[frequency] = 0
            if (step := _step(soft, weights, firm, low, high)) is None:
                break
            move, pressure = step
            firm_weight = max(2 * pressure, firm_weight / 2, 1.0)
            merit = _cost(soft, weights) + firm_weight * _excess(firm.values)
            hoped = _cost(replace(soft, values=soft.values + soft.gradients @ move), weights)
            if (gain := merit - hoped - firm_weight * _excess(firm.values + firm.gradients @ move)) < SETTLED:
                break
            quality = -1.0
            if trial := self.space.evaluate(at.variables + at.tangent @ move):
                there = self._soft(trial, number)[0], self._firm(trial)
                quality = (merit - _cost(there[0], weights) - firm_weight * _excess(there[1].values)) / gain
                if quality > 0:
                    at, (soft, firm) = trial, there
            radius = float(np.abs(move).max()) / 3 if quality < 0.1 else min(2 * radius, 2) if quality > 0.6 else radius
        levels = _levels(np.array([values.min() for values, _ in self._tier(at, number)]))
        if tier.whole and levels.any():
            return start
        self._won.append((number, levels))
        return at

    def resolved(self, at: Iterate) -> OpfSpec:
        spec, allowance, lowered = self._spec, np.zeros(self._sides.shape), []
        allowance[self._sides] = -_levels(self._limit_rows(at, self._sides)[0])
        for number, won in self._won:  # what was met stays so, though a later pass may have ended a hair outside it
            tier, met = spec.tiers[number - 1], iter((won == 0).tolist())
            for side in zip(*np.nonzero(tier.limits), strict=True):
                allowance[side] *= not next(met) or tier.widening > 0
            for k, margin in enumerate(tier.margins, start=self._firsts[number]):
                least = np.array([cuts.values.min() for owner, cuts in at.whole_cuts if owner == k])
                levels = (0.0 if next(met) else level for level in _levels(least - spec.margin_backoff).tolist())
                lowered.append(_Lowered(margin, tuple(levels)))
        allowance = np.minimum(allowance * self._gross, self._most)
        return replace(spec, tiers=(), lowered=tuple(lowered), allowance=allowance, w=round(at.point.w, 7))


def _levels(attained: Floats) -> Floats:
    return np.where(attained >= -1e-9, 0.0, attained - SLACK)


def _excess(values: Floats) -> float:
    return -float(values.min(initial=0.0))


def _cost(soft: _Rows, weights: Floats) -> float:
    miss = np.maximum(-soft.least(), 0)
    return float(weights @ (miss + CONVEXITY * miss**2 / 2))


def _step(soft: _Rows, weights: Floats, firm: _Rows, low: Floats, high: Floats) -> tuple[Floats, float] | None:
    """The best move to first order, and how hard the firm rows press against it."""
    reach = np.maximum(-low, high)
    near, pressing = (rows.values < np.abs(rows.gradients) @ reach for rows in (soft, firm))
    groups = np.unique(soft.groups[near])
    groups = groups[np.argsort(soft.least()[groups])]
    column = np.zeros(len(weights), dtype=np.int64)  # of each group's miss; past the worst, they share the last
    column[groups] = np.minimum(np.arange(len(groups)), MOST_MISSES - 1)
    prices = np.append(weights[groups[:MOST_MISSES]], FIRM_WEIGHT)
    misses = np.eye(len(prices))[np.append(column[soft.groups[near]], np.full(pressing.sum(), -1))]
    matrix = np.hstack([np.vstack([soft.gradients[near], firm.gradients[pressing]]), misses])
    lower = np.concatenate([low, 0 * prices, -soft.values[near], -firm.values[pressing]])
    upper = np.append(high, np.full(len(lower) - len(high), 1e30))
    hessian = np.diag(np.append(np.full(len(low), 1e-3), CONVEXITY * prices))
    solution, _, flag, info = daqp.solve(hessian, np.append(0 * low, prices), matrix, upper, lower, primal_tol=1e-9)
    on_firm = info["lam"][len(lower) - pressing.sum() :]
    return (solution[: len(low)], float(np.abs(on_firm).sum())) if flag == 1 else None


def _starts(network: Network, spec: OpfSpec, last: OperatingPoint | None) -> Iterator[OperatingPoint]:
    """Points in power balance, the cheapest to find first."""
    if last:
        yield replace(last, network=network)
    with suppress(NoEquilibriumError):
        yield settle(network, as_available(network, default_setpoints(network)))
    given = parameters(network, cost_scale(network))
    if (nearest := ipopt.least_violation(network, given, spec.limit_backoff, spec.bounds(network))).solved:
        yield opf(network).point(network, nearest.variables)


def resolve_tiers(
    network: Network, spec: OpfSpec, last: OperatingPoint | None = None
) -> tuple[OpfSpec, OperatingPoint | None]:
    """A spec with its tiers fixed at what can be kept, and a point that meets it if the firm part can be met at all.

    `last` is the answer before. There is no point if the spec had no tiers, or no start was found.
    """
    for start in _starts(network, spec, last) if spec.tiers else ():
        passes, variables = _Passes(network, spec), opf(network).lift(start, cost_scale(network))
        variables[layout(network).size :] += _FAR  # costs play no part, so their epigraphs must hold nothing back
        variables[layout(network).w] = 1.0
        if at := passes.space.evaluate(variables):
            for number in range(1, 1 + len(spec.tiers)):
                at = passes.bring_near(at, number)
            return passes.resolved(at), at.point
    return replace(spec, tiers=()), None
