"""The paper's sufficient conditions (8.a) to (8.d), under which a solution of MAR-OPF is feasible on the feeder."""

from dataclasses import dataclass

import numpy as np

from gridkeel.voltvar.convex.feeder import Feeder

FLOW_OVER_LOAD = 1.1  # the paper's cap on a line's flow, as a multiple of the load beyond it
ROUNDING = 1e-12


@dataclass(frozen=True)
class Condition:
    name: str
    quantity: str
    value: float
    wanted: str
    holds: bool

    def __str__(self) -> str:
        verdict = "holds" if self.holds else "fails"
        return f"condition ({self.name}) {verdict}: {self.quantity} is {self.value:.3g}, and should be {self.wanted}"


def conditions(feeder: Feeder) -> list[Condition]:
    """The four conditions on this feeder, each with its value and whether it holds.

    They are taken with every volt-watt curve on its slope, and each line's worst flow in the window. Norms are
    Frobenius.
    """
    r, x, identity = feeder.r, feeder.x, np.eye(len(feeder.fed))
    h, on_lines = feeder.below(identity), feeder.down @ feeder.at_units.T
    shunt = feeder.shunt[feeder.fed]
    g, b = (
        part.max(axis=1) + (on_lines @ alpha)[:, 0]
        for part, alpha in ((shunt.real, feeder.alpha_p), (shunt.imag, feeder.alpha_q))
    )
    m = 2 * r * h * g + 2 * x * h * b
    drops = 2 * r * (h - identity) * r.T + 2 * x * (h - identity) * x.T + identity * (r**2 + x**2)
    d = np.linalg.solve(feeder.balance.T.toarray() + m, drops)

    load, v_min = feeder.load[feeder.fed], np.maximum(feeder.v_min[feeder.fed], 0.1) ** 2
    pi, rho = (
        np.maximum(FLOW_OVER_LOAD * h @ drawn, np.abs(h @ (drawn - on_lines @ most))).max(axis=1)[:, None] / v_min
        for drawn, most in ((load.real, feeder.available), (load.imag, feeder.q_max))
    )
    e = 2 * pi * h * r.T + 2 * rho * h * x.T + (pi**2 + rho**2) * d
    de, noise = d @ e, ROUNDING * np.abs(d).max()
    eta = float((de[d > noise] / d[d > noise]).max(initial=0))
    if (de > eta * d + noise).any():  # where D is not positive, a larger factor is of no use
        eta = np.inf
    feedback, growth = float(np.linalg.norm(h.T @ m)), float(np.linalg.norm(e))
    return [
        Condition("8.a", "the norm of H'(M1 + M2)", feedback, "under 1", feedback < 1),
        Condition("8.b", "the least entry of D", d.min() / feeder.power**2, "0 or more", bool(d.min() >= -noise)),
        Condition("8.c", "the norm of E", growth, "under 1", growth < 1),
        Condition("8.d", "the least eta with DE <= eta D", eta, "under 0.5", eta < 0.5),
    ]
