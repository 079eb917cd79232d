"""A virtual synchronous machine (VSM): a grid-forming inverter whose outer loop is a swing equation.

    2H w' = p_set - p - (D + 1 / m) (w - 1)        vm = v_set - n (q - q_set)

As on a real machine, the damping D acts against nominal speed, and so adds to the droop in steady state. The inertia
smooths p, so the power filter is on q alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from gridkeel.files.keys import NonNegative, Section
from gridkeel.numerics.symbolic import Expr, Phasor
from gridkeel.units.equations import Context
from gridkeel.units.interface import SwingConstants
from gridkeel.units.inverter import FormingInverter, InverterKeys
from gridkeel.units.keys import Base


class VirtualRotor(Section):
    inertia_s: Annotated[float, Field(ge=1e-3, le=1e3)]
    damping_pu: NonNegative = 0.0
    base_kva: Annotated[float, Field(ge=1e-3, le=1e9)] | None = None


class VirtualMachineKeys(InverterKeys):
    virtual_rotor: VirtualRotor | None = None


@dataclass(frozen=True)
class VirtualMachine(FormingInverter):
    name = "vsm"
    label = "a virtual synchronous machine"
    keys = VirtualMachineKeys
    required = ("coupling", "droop", "virtual_rotor")
    filters_p = False

    inertia: float  # 2H
    damping: float

    @classmethod
    def missing(cls, keys: VirtualMachineKeys, rated: bool) -> Iterator[str]:
        yield from super().missing(keys, rated)
        if keys.virtual_rotor and not (keys.virtual_rotor.base_kva or rated or keys.s_max_kva):
            yield "give s_max_kva or virtual_rotor.base_kva: it is the rating that inertia_s and damping_pu are on"

    @classmethod
    def parameters(cls, keys: Any, base: Base) -> dict[str, float]:
        rotor = keys.virtual_rotor
        size = (rotor.base_kva or base.unit_kva or keys.s_max_kva) / base.kva
        return {"inertia": 2 * rotor.inertia_s * size, "damping": rotor.damping_pu * size}

    @property
    def swing(self) -> SwingConstants:
        return SwingConstants(self.inertia, self.damping)

    def outer_loop(self, context: Context, power: Phasor) -> tuple[Expr, Expr]:
        command, w = context.command, context.state("speed", context.rest.w)
        surplus = command.p - power.re - (w - 1) * self.frequency_response(command.m)
        context.states.evolve(w, surplus / self.inertia)
        return w, command.v - command.n * (power.im - command.q)
