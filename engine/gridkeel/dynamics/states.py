"""Bookkeeping for the states of a model under construction."""

from dataclasses import dataclass

import casadi as ca

from gridkeel.symbolic import Expr, Phasor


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

    def __len__(self) -> int:
        return len(self._by_symbol)

    def all(self) -> list[State]:
        return list(self._by_symbol.values())

    def real(self, name: str, at_rest: Expr, owner: int | None = None) -> Expr:
        symbol = ca.SX.sym("state")  # never the user's name: CasADi reads brackets in one as a list
        self._by_symbol[symbol.element_hash()] = State(name, symbol, at_rest, owner)
        return symbol

    def phasor(self, name: str, at_rest: Phasor, owner: int | None = None) -> Phasor:
        return Phasor(self.real(f"{name}_d", at_rest.re, owner), self.real(f"{name}_q", at_rest.im, owner))

    def evolve(self, state: Phasor | Expr, rate: Phasor | Expr) -> None:
        if isinstance(state, Phasor):
            self.evolve(state.re, rate.re)
            self.evolve(state.im, rate.im)
        else:
            self._by_symbol[state.element_hash()].rate = rate
