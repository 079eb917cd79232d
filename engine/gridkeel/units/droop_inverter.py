"""A grid-forming inverter with droop on filtered power: w = 1 - m (p - p_set) and vm = v_set - n (q - q_set)."""

from dataclasses import dataclass

from gridkeel.numerics.symbolic import Expr, Phasor
from gridkeel.units.equations import Context
from gridkeel.units.interface import SwingConstants
from gridkeel.units.inverter import FormingInverter, InverterKeys


@dataclass(frozen=True)
class DroopInverter(FormingInverter):
    name = "droop"
    label = "a grid-forming inverter"
    keys = InverterKeys
    required = ("coupling", "power_filter_rad_s", "droop")

    power_filter_rad_s: float

    @property
    def swing(self) -> SwingConstants:
        return SwingConstants(droop_lag_s=1 / self.power_filter_rad_s)

    def outer_loop(self, context: Context, power: Phasor) -> tuple[Expr, Expr]:
        command = context.command
        return 1 - command.m * (power.re - command.p), command.v - command.n * (power.im - command.q)
