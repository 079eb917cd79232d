"""What the loads of an unbalanced network draw."""

from collections.abc import Sequence

import casadi as ca

from gridkeel.arrays import Ints
from gridkeel.phases import GROUND, LoadShape
from gridkeel.symbolic import Expr, Phasor


def _factor(u: Expr, exponent: float, shape: LoadShape) -> Expr:
    factor = u**exponent
    if shape.low > 0:
        factor = ca.if_else(u < shape.low, shape.low ** (exponent - 2) * u**2, factor)
    if shape.high < float("inf"):
        factor = ca.if_else(u > shape.high, shape.high ** (exponent - 2) * u**2, factor)
    return factor


def drawn(v: Phasor, nodes: Ints, rated: Phasor, shapes: Sequence[LoadShape], size: int) -> tuple[Phasor, Phasor]:
    """The power of each load, and the power that all of them take out of each node."""
    powers: list[Phasor] = []
    shares: list[Phasor] = []
    places: list[int] = []
    for k, (node, shape) in enumerate(zip(nodes.tolist(), shapes, strict=True)):
        across = v[node] if shape.other == GROUND else v[node] - v[shape.other]
        u = ca.sqrt(across.abs2()) / shape.rated
        power = Phasor(
            rated.re[k] * _factor(u, shape.p_exponent, shape), rated.im[k] * _factor(u, shape.q_exponent, shape)
        )
        powers.append(power)
        if shape.other == GROUND:
            shares, places = [*shares, power], [*places, node]
        else:
            near = power * v[node] / across
            shares, places = [*shares, near, power - near], [*places, node, shape.other]
    return Phasor.join(powers), Phasor.join(shares).summed_at(places, size)
