"""A synchronous machine's data, on the network's base. A name that ends in 1 is a transient value: xd1 is x'd."""

from dataclasses import dataclass
from math import inf


@dataclass(frozen=True)
class Saturation:
    """What the exciter needs beyond ke e to give a field voltage e: a e exp(b e), or, if `quadratic`, b (e - a)²."""

    a: float = 0.0
    b: float = 0.0
    quadratic: bool = False


@dataclass(frozen=True)
class Exciter:
    """IEEE type 1."""

    ka: float
    ta_s: float
    ke: float
    te_s: float
    kf: float
    tf_s: float
    tr_s: float
    vr_min: float
    vr_max: float
    saturation: Saturation


@dataclass(frozen=True)
class Governor:
    """A valve with a lag, then a turbine or engine with a lead and a lag. Its droop is the unit's `m`."""

    valve_s: float
    lead_s: float
    lag_s: float
    valve_min: float = -inf
    valve_max: float = inf


@dataclass(frozen=True)
class Machine:
    """The two-axis model. An axis whose time constant is zero has no state, and with neither it is the classical."""

    inertia_s: float
    damping: float
    r: float
    xd: float
    xq: float
    xd1: float
    xq1: float
    td1_s: float
    tq1_s: float
    exciter: Exciter | None
    governor: Governor | None
