"""What the loads of an unbalanced network draw."""

from collections.abc import Sequence

import casadi as ca

from gridkeel.network.phases import GROUND, LoadShape
from gridkeel.numerics.arrays import Ints
from gridkeel.numerics.symbolic import Expr, Phasor


def _factor(u: Expr, exponent: float, shape: LoadShape) -> Expr:
    factor, low = u**exponent, shape.low
    edge = exponent if shape.edge_exponent is None else shape.edge_exponent
    if shape.high < float("inf"):
        factor = ca.if_else(u > shape.high, shape.high ** (edge - 2) * u**2, factor)
    if shape.lowest is None:
        return ca.if_else(u < low, low ** (edge - 2) * u**2, factor) if low > 0 else factor
    if low > shape.lowest:
        slope = (low ** (edge - 1) - shape.lowest) / (low - shape.lowest)
        factor = ca.if_else(u < low, u * (shape.lowest + slope * (u - shape.lowest)), factor)
    return ca.if_else(u < shape.lowest, u**2, factor)


def at_voltage(rated: complex, across: float, shape: LoadShape) -> complex:
    """What one load draws with this voltage across it."""
    p, q = (float(_factor(ca.DM(across / shape.rated), n, shape)) for n in (shape.p_exponent, shape.q_exponent))
    return complex(rated.real * p, rated.imag * q)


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
