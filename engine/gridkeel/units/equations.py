"""What a model writes its differential equations with, and the two forms in which they meet the network.

Everything is in per unit, with time in seconds. Phasors are in the common frame unless they are said to be in a unit's
own. A model first declares each state with its value at an equilibrium. It gives the derivatives later, in `drive`.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import casadi as ca

from gridkeel.numerics.symbolic import Expr, Phasor

RIGID = 1e8
SAGGED = 0.7  # below this voltage a constant-power load is an impedance, and a following inverter a current source


@dataclass
class State:
    name: str
    symbol: Expr
    at_rest: Expr  # its value at an equilibrium, in terms of the operating point
    owner: int | None  # the unit that its participation in a mode counts for
    rate: Expr = None
    algebraic: bool = False  # it has no memory, and is whatever makes its `rate` zero


class States:
    """The states of a network's model while it is being built."""

    def __init__(self) -> None:
        self.declared: dict[int, State] = {}  # by the hash of the symbol
        self.frame_angle = ca.SX.sym("frame")  # against a frame that turns at nominal frequency
        # What a switching event cannot change at once, free of the frame, each with how hard it is to change.
        self.continuous: dict[str, tuple[Expr, Expr]] = {}

    def declare(self, name: str, at_rest: Expr, owner: int | None, algebraic: bool = False) -> Expr:
        """The symbol of a new variable, which is not carried across switching events."""
        symbol = ca.SX.sym("state")  # never the user's name: CasADi reads brackets in one as a list
        self.declared[symbol.element_hash()] = State(name, symbol, at_rest, owner, algebraic=algebraic)
        return symbol

    def real(self, name: str, at_rest: Expr, owner: int | None = None) -> Expr:
        """The symbol of a new state that does not depend on the frame."""
        symbol = self.declare(name, at_rest, owner)
        self.continuous[name] = symbol, RIGID
        return symbol

    def angle(self, name: str, at_rest: Expr | None, owner: int | None = None) -> Expr:
        """A new angle against the frame, in radians. With no `at_rest` it is the frame's own: zero, and no state."""
        symbol = 0 if at_rest is None else self.declare(name, at_rest, owner)
        self.continuous[name] = symbol + self.frame_angle, RIGID
        return symbol

    def phasor(self, name: str, at_rest: Phasor, owner: int | None = None) -> Phasor:
        """Two new states, as a phasor in the common frame."""
        symbol = Phasor(self.declare(f"{name}_d", at_rest.re, owner), self.declare(f"{name}_q", at_rest.im, owner))
        self.keep_continuous(name, symbol, RIGID)
        return symbol

    def keep_continuous(self, name: str, value: Phasor, inertia: Expr) -> None:
        """Carry `value` across switching events. Where something must jump, a larger `inertia` gives way less."""
        fixed = value * Phasor.polar(1, self.frame_angle)
        self.continuous |= {f"{name}_d": (fixed.re, inertia), f"{name}_q": (fixed.im, inertia)}

    def evolve(self, state: Phasor | Expr, rate: Phasor | Expr) -> None:
        """Give a state, or a phasor of two, its derivative per second."""
        if isinstance(state, Phasor):
            self.evolve(state.re, rate.re)
            self.evolve(state.im, rate.im)
        else:
            self.declared[state.element_hash()].rate = rate


@dataclass(frozen=True)
class Command:
    """One unit's setpoints and droop gains."""

    p: Expr
    q: Expr
    v: Expr = None
    m: Expr = None
    n: Expr = None


class AtRest:
    """One unit's terminal at an equilibrium, with the frequency `w`."""

    def __init__(self, voltage: Phasor, current: Phasor, w: Expr) -> None:
        self.voltage, self.current, self.w = voltage, current, w
        self.power: Phasor = voltage * current.conj()
        self.vm = ca.sqrt(voltage.abs2())


@dataclass(frozen=True)
class Context:
    """One unit's place in the model of a network."""

    states: States
    name: str
    owner: int | None
    command: Command
    rest: AtRest
    w_nominal: float  # in rad/s
    full: bool = False  # whether to include filters and inner loops
    limited: bool = False  # whether to include limiters, which small-signal models leave out
    is_frame: bool = False  # the common frame turns with this unit
    fixed_speed: bool = False  # nothing restores the frequency, so the other speeds are relative to this unit's

    def state(self, name: str, at_rest: Expr) -> Expr:
        """The symbol of a new state of this unit, which results call UNIT.`name`."""
        return self.states.real(f"{self.name}.{name}", at_rest, self.owner)

    def own_phasor(self, name: str, at_rest: Phasor) -> Phasor:
        """Two new states, as a phasor in the unit's own frame."""
        return Phasor(self.state(f"{name}_d", at_rest.re), self.state(f"{name}_q", at_rest.im))

    def angle(self, at_rest: Expr) -> Expr:
        """The angle of a voltage source, in radians. The network's model gives it its derivative."""
        # It has no owner: it is relative to the frame's unit, which would be left out of every mode.
        return self.states.angle(f"{self.name}.angle", None if self.is_frame else at_rest)


@dataclass(frozen=True)
class Saliency:
    """A stator has `extra` more reactance along its rotor's q axis, which points along `turn`."""

    turn: Phasor
    extra: float

    def drop(self, current: Phasor) -> Phasor:
        """The voltage that `current` loses across the extra reactance."""
        return self.turn.times_j() * (self.extra * (current * self.turn.conj()).re) if self.extra else Phasor(0, 0)

    def current(self, across: Phasor, z: Phasor) -> Phasor:
        """The steady current that the voltage `across` drives through `z` and the extra reactance."""
        own, xq = across * self.turn.conj(), z.im + self.extra
        found = Phasor(z.re * own.re + z.im * own.im, z.re * own.im - xq * own.re)
        current: Phasor = found * self.turn * (1 / (z.re**2 + z.im * xq))
        return current


class VoltageSource(Protocol):
    """The equations of a grid-forming unit: a `voltage` at `angle` that turns at `w`, behind the unit's coupling."""

    w: Expr
    angle: Expr
    voltage: Phasor
    impedance: complex = 0j  # its own, in series with the coupling
    saliency: Saliency | None = None

    def drive(self, current: Phasor, bus_voltage: Phasor, drift: Expr) -> None:
        """Give the states their derivatives. `drift` is the `acceleration` of the unit with `fixed_speed`, or zero."""

    def acceleration(self, current: Phasor) -> Expr:
        """The derivative of `w`. Only a unit that can have no `frequency_response` at all is asked."""
        return math.nan


class CurrentSource(Protocol):
    """The equations of a grid-following unit: a `current` into its bus, and the frequency `w` that it measures."""

    w: Expr
    current: Phasor

    def drive(self, bus_voltage: Phasor, w_frame: Expr, drift: Expr) -> Phasor:
        """Give the states their derivatives, and return that of `current`. `drift` is as for a voltage source."""
