"""The damping margin: no mode has less than a given damping ratio."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gridkeel.dynamics import Detail
from gridkeel.dynamics.linear import damping_ratios, linearise
from gridkeel.dynamics.lyapunov import certify_cone
from gridkeel.errors import ModelError
from gridkeel.margins import Margin
from gridkeel.margins.small_signal import critical, has_modes, named
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint
from gridkeel.result import Check


@dataclass(frozen=True)
class Damping(Margin):
    ratio: float
    detail: Detail

    def assess(self, point: OperatingPoint) -> Check:
        common: dict[str, Any] = {"name": "damping-ratio", "limit": self.ratio, "model": self.detail}
        if not has_modes(point):
            return Check(passed=True, **common)
        try:
            linear = linearise(point, self.detail)
            mode = critical(linear.least_damped(1))
        except ModelError as error:
            return Check(passed=False, reason=str(error), **common)
        found = mode.damping_ratio
        certificate = certify_cone(linear.matrix, self.ratio, linear.states) if found > self.ratio else None
        reason = f"has a damping ratio of {found:.4g}, and damping_ratio_min is {self.ratio:g}"
        if found > self.ratio:
            reason = "is so near damping_ratio_min that no Lyapunov matrix could be checked"
        common |= {"value": found, "spare": found / self.ratio - 1, "mode": mode, "certificate": certificate}
        return Check(
            passed=bool(certificate), reason=None if certificate else f"{named(mode, self.detail)} {reason}", **common
        )

    def constrain(self, point: OperatingPoint) -> list[Cuts]:
        if not has_modes(point):
            return []
        linear = linearise(point, self.detail)
        modes = linear.least_damped(2 + len(point.network.units))
        size = np.maximum(np.abs(modes.values), 1e-9)
        slope = modes.values.real * modes.values.conj() / size**3 - 1 / size  # the ratio changes by Re(slope dλ)
        gradients = linear.sensitivities(replace(modes, left=modes.left * slope))
        return [Cuts(damping_ratios(modes.values) / self.ratio - 1, gradients / self.ratio)]
