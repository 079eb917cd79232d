"""What the engine asks of a unit model. Everything is in per unit on the network's base, with time in seconds.

A model is a frozen dataclass of its parameters. Its setpoints and droop gains m and n are not among them, since a
dispatch changes those. Methods take numbers or CasADi expressions alike.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar

from gridkeel.numerics.symbolic import Expr
from gridkeel.units.equations import AtRest, Context, CurrentSource, VoltageSource
from gridkeel.units.keys import Base, CommonKeys

OwnLimit = tuple[str, tuple[str, str], float, float, Expr]  # its check, its two site keys, their values, the quantity


@dataclass(frozen=True)
class Converted:
    """The fields of a `Unit` that its model's keys decide."""

    dynamics: "UnitModel"
    coupling: complex = 0j
    m: float = 0.0
    n: float = 0.0
    m_range: tuple[float, float] | None = None
    n_range: tuple[float, float] | None = None


class UnitModel(ABC):
    """A site file chooses it by `control` and `model = name`. `label` is what a message calls such a unit."""

    control: ClassVar[str]
    name: ClassVar[str]
    label: ClassVar[str]
    keys: ClassVar[type[CommonKeys]]
    required: ClassVar[tuple[str, ...]] = ()
    rotating: ClassVar[bool] = False  # a real machine: it bears seconds of overload, and only a governor gives it droop

    @classmethod
    def missing(cls, keys: Any, rated: bool) -> Iterable[str]:
        """The problems that stop `from_keys`. `rated` says that a network file gives the unit a rating."""
        return [f"{cls.label} needs {key}" for key in cls.required if getattr(keys, key) is None]

    @classmethod
    def conflicts(cls, keys: Any) -> Iterable[str]:
        """Any other problems with one unit's keys."""
        return ()

    @classmethod
    @abstractmethod
    def from_keys(cls, keys: Any, base: Base) -> Converted:
        """One unit's keys, of which none is `missing`, in per unit."""


class FollowingModel(UnitModel):
    """A unit that gives its p and q setpoints in steady state."""

    @abstractmethod
    def equations(self, context: Context) -> CurrentSource:
        """Declare the states of one unit."""


@dataclass(frozen=True)
class Governor:
    """A valve with a lag, then a turbine or engine with a lead and a lag. Its droop is the unit's `m`."""

    valve_s: float
    lead_s: float
    lag_s: float
    valve_min: float = -inf
    valve_max: float = inf


@dataclass(frozen=True)
class SwingConstants:
    """A unit as a voltage that swings behind a reactance, for the reserve and for the classical model of faults.

    An inverter's droop adds a damping of 1 / m to these, and an inertia of `droop_lag_s` / m.
    """

    inertia: float = 0.0  # 2H, of a real or a virtual rotor
    damping: float = 0.0  # power for each per unit of speed
    droop_lag_s: float = 0.0
    reactance: float = 0.0  # in series with the unit's coupling
    governor: Governor | None = None


class FormingModel(UnitModel):
    """A unit that sets its own voltage and frequency. At its terminal, in steady state:

        power_reference(p, vm) + (w - 1) frequency_response(m) = power_reference(p_set, v_set)
        voltage_reference(p, q, vm, n) = voltage_reference(p_set, q_set, v_set, n)

    Its equations must depend on the setpoints through the two right-hand sides alone. The gate relies on that when it
    works out modes and contingencies from an operating point. The defaults are those of linear droop.
    """

    voltage_exponent: ClassVar[int] = 0  # at one frequency, its power goes as this power of its voltage
    classical: ClassVar[bool] = True  # `swing` describes it in a fault well enough for a certificate

    @property
    @abstractmethod
    def swing(self) -> SwingConstants:
        """Its response to a step in power."""

    @abstractmethod
    def equations(self, context: Context) -> VoltageSource:
        """Declare the states of one unit."""

    def frequency_response(self, m: Expr) -> Expr:
        """The power that it adds in steady state for each per unit that the frequency falls."""
        return self.swing.damping + (0 if self.rotating and not self.swing.governor else 1 / m)

    def power_reference(self, p: Expr, vm: Expr) -> Expr:
        """The power as the first law weighs it at this voltage."""
        return p / vm**self.voltage_exponent

    def voltage_reference(self, p: Expr, q: Expr, vm: Expr, n: Expr) -> Expr:
        """Either side of the second law. Near nominal voltage it changes by about as much as `vm` does."""
        return vm + n * q

    def voltage_droop(self, q: Expr, vm: Expr, n: Expr) -> Expr:
        """How far the terminal voltage falls for each per unit of reactive power, near this output."""
        return n

    def voltage_setpoints(self, p_set: Expr, p: Expr, q: Expr, vm: Expr, n: Expr) -> tuple[Expr, Expr]:
        """The q and v setpoints that, beside `p_set`, have the voltage reference of this output."""
        return q, vm

    def angle(self, rest: AtRest) -> Expr:
        """The `angle` of its equations at an equilibrium, in radians."""
        return rest.voltage.angle()

    def limits(self, p: Expr, q: Expr, vm: Expr) -> Iterable[OwnLimit]:
        """What must stay within bounds in steady state, beyond its power, for this output at its bus."""
        return ()
