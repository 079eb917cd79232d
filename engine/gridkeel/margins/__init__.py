"""Stability margins. Each can assess an operating point for the gate and constrain an optimisation."""

from dataclasses import dataclass
from typing import Protocol

from gridkeel.arrays import Floats
from gridkeel.point import OperatingPoint
from gridkeel.result import Check


@dataclass(frozen=True)
class Cuts:
    """A margin to first order: it holds where every value is at least zero.

    Values are scaled so that -1 is a gross miss. Gradients are with respect to the operating point. The rows come in
    no fixed order, since eigenvalues overtake each other.
    """

    values: Floats
    gradients: Floats


class Constraint(Protocol):
    def constrain(self, point: OperatingPoint) -> list[Cuts]:
        """As many blocks and rows at every point of one network. May raise `ModelError`."""


class Margin(Constraint, Protocol):
    def assess(self, point: OperatingPoint) -> Check:
        """The verdict with its evidence. If the margin cannot be computed, the check fails."""

    def widened(self, check: Check) -> "Margin | None":
        """If this failed check found something that `constrain` leaves out, a margin that constrains that too."""
