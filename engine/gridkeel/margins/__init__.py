"""Stability margins. Each can assess an operating point for the gate and constrain an optimisation."""

from typing import Protocol

from gridkeel.powerflow.operating_point import Cuts, OperatingPoint
from gridkeel.result import Check


class Constraint(Protocol):
    def constrain(self, point: OperatingPoint) -> list[Cuts]:
        """As many blocks and rows at every point of one network. May raise `ModelError`."""


class Margin(Constraint, Protocol):
    def assess(self, point: OperatingPoint) -> Check:
        """The verdict with its evidence. If the margin cannot be computed, the check fails."""

    def holds(self, point: OperatingPoint) -> bool:
        """The verdict alone, which a margin may have a quicker way to."""
        return self.assess(point).passed

    def widened(self, check: Check) -> "Margin | None":
        """If this failed check found something that `constrain` leaves out, a margin that constrains that too."""
        return None
