"""A network file's cost curves, over MW, as convex costs over per unit."""

from collections.abc import Sequence
from itertools import pairwise

from gridkeel.netfiles.draft import LARGEST, Draft, ordinary
from gridkeel.network.model import Cost

MAX_POINTS = 200
ROUNDING = 1e-6  # points on a straight line, once printed, bend it by about this share of the cost


def polynomial(draft: Draft, place: str, rising: Sequence[float]) -> Cost:
    """A polynomial cost per hour over MW as a cost over per unit. `rising` has its coefficients, the constant first.

    One that is not convex and at most quadratic is noted in the draft's problems, under `place`.
    """
    fixed, linear, quadratic, *higher = [*rising, 0.0, 0.0, 0.0]
    if draft.require(ordinary(*rising), place, "its cost is not a finite number"):
        way_out = "fit a convex quadratic or piecewise-linear cost"
        draft.require(not any(higher), place, f"its cost is cubic or higher: {way_out}")
        draft.require(quadratic >= 0, place, f"its cost is not convex: {way_out}")
    return Cost(quadratic * draft.base_mva**2, linear * draft.base_mva, fixed)


def piecewise(draft: Draft, place: str, points: Sequence[tuple[float, float]]) -> Cost:
    """The cost over per unit through `points` of (MW, cost per hour). The outer pieces run on past their ends.

    Points that give no convex cost are noted in the draft's problems, under `place`.
    """
    steps = list(pairwise(points))
    finite = all(ordinary(*point) for point in points)
    rising = finite and all(abs(y1 - y0) < LARGEST * (x1 - x0) for (x0, y0), (x1, y1) in steps)
    needs = f"its piecewise-linear cost needs 2 to {MAX_POINTS} finite points, in order of rising power"
    if not draft.require(2 <= len(points) <= MAX_POINTS and rising, place, needs):
        return Cost()
    slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in steps]
    pieces = [(slope * draft.base_mva, y - slope * x) for slope, (x, y) in zip(slopes, points, strict=False)]
    cost, slack = Cost(pieces=tuple(dict.fromkeys(pieces))), ROUNDING * max(abs(y) for _, y in points)
    convex = all(cost.at(x / draft.base_mva) <= y + slack for x, y in points)
    draft.require(convex, place, "its piecewise-linear cost is not convex: no slope may be below the one before")
    return cost if len(cost.pieces) > 1 else Cost(linear=pieces[0][0], fixed=pieces[0][1])
