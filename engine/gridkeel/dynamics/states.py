"""Bookkeeping for the states of a model under construction."""

from dataclasses import dataclass

import casadi as ca

from gridkeel.numerics.symbolic import Expr, Phasor

RIGID = 1e8


@dataclass
class State:
    name: str
    symbol: Expr
    at_rest: Expr  # its value at an equilibrium, in terms of the operating point
    owner: int | None  # the unit that its participation in a mode counts for
    rate: Expr = None


class States:
    """Declare a state with its equilibrium value; give its derivative once the rest of the model is known."""

    def __init__(self) -> None:
        self._by_symbol: dict[int, State] = {}
        self.frame_angle = ca.SX.sym("frame")  # against a frame that turns at nominal frequency
        # What a switching event cannot change at once, free of the frame, each with how hard it is to change.
        self.continuous: dict[str, tuple[Expr, Expr]] = {}

    def all(self) -> list[State]:
        return list(self._by_symbol.values())

    def _declare(self, name: str, at_rest: Expr, owner: int | None) -> Expr:
        symbol = ca.SX.sym("state")  # never the user's name: CasADi reads brackets in one as a list
        self._by_symbol[symbol.element_hash()] = State(name, symbol, at_rest, owner)
        return symbol

    def real(self, name: str, at_rest: Expr, owner: int | None = None) -> Expr:
        symbol = self._declare(name, at_rest, owner)
        self.continuous[name] = symbol, RIGID
        return symbol

    def angle(self, name: str, at_rest: Expr | None, owner: int | None = None) -> Expr:
        """An angle against the frame. With no `at_rest` it is the frame's own, which is zero and no state."""
        symbol = 0 if at_rest is None else self._declare(name, at_rest, owner)
        self.continuous[name] = symbol + self.frame_angle, RIGID
        return symbol

    def own_phasor(self, name: str, at_rest: Phasor, owner: int) -> Phasor:
        """A phasor in a device's own frame."""
        return Phasor(self.real(f"{name}_d", at_rest.re, owner), self.real(f"{name}_q", at_rest.im, owner))

    def phasor(self, name: str, at_rest: Phasor, owner: int | None = None) -> Phasor:
        """A phasor in the common frame."""
        symbol = Phasor(self._declare(f"{name}_d", at_rest.re, owner), self._declare(f"{name}_q", at_rest.im, owner))
        self.keep_continuous(name, symbol, RIGID)
        return symbol

    def keep_continuous(self, name: str, value: Phasor, inertia: Expr) -> None:
        fixed = value * Phasor.polar(1, self.frame_angle)
        self.continuous |= {f"{name}_d": (fixed.re, inertia), f"{name}_q": (fixed.im, inertia)}

    def evolve(self, state: Phasor | Expr, rate: Phasor | Expr) -> None:
        if isinstance(state, Phasor):
            self.evolve(state.re, rate.re)
            self.evolve(state.im, rate.im)
        else:
            self._by_symbol[state.element_hash()].rate = rate
