"""Ways to find a dispatch. Whatever one of them returns is a proposal, and only the gate can accept it."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from gridkeel.margins import Constraint, Margin
from gridkeel.network.model import Network
from gridkeel.numerics.arrays import Bools, Floats
from gridkeel.opf.problem import Bounds, opf
from gridkeel.powerflow.limits import limits
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.setpoints import Setpoints
from gridkeel.result import Result

LIMIT_BACKOFF = 1e-7
MARGIN_BACKOFF = 1e-4
ROOM = 0.03  # of a limit's range, or of a margin's scale


@dataclass(frozen=True)
class Tier:
    """Margins and limits that give way together, if they must."""

    margins: tuple[Constraint, ...] = ()
    name: str = ""  # of its margins, for an explanation
    limits: Bools = field(default_factory=lambda: np.zeros((2, 0), dtype=bool))  # the lower ones, and the upper
    widening: float = 0.0  # the limits count as this much wider, in per unit
    whole: bool = False  # it counts only if all of it can be kept
    restraint: float = 0.05  # the weight of voltage and frequency beside it, which are not given up for a trifle
    moves_frequency: bool = False  # whether an island may leave its nominal frequency for their sake


@dataclass
class OpfSpec:
    """What a method is to keep, and how far inside: limits in row sizes, margins on the scale of their cuts."""

    margins: tuple[Margin, ...]
    limit_backoff: Floats
    margin_backoff: float = MARGIN_BACKOFF
    present: Setpoints | None = None  # what the unreachable units hold
    tiers: tuple[Tier, ...] = ()  # what is kept as far as it can be, the firmest first
    lowered: tuple[Constraint, ...] = ()  # the tiers' margins, at the levels that can be kept
    allowance: Floats | None = None  # by which each lower limit and each upper one has given way, in per unit
    w: float = 1.0

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """Every margin that a method must keep: the site's, and those of the tiers at their lowered levels."""
        return *self.margins, *self.lowered

    def bounds(self, network: Network) -> Bounds:
        """The bounds on the OPF's variables and rows, in per unit, with the back-off and the allowance applied."""
        return opf(network).bounds(self.limit_backoff, self.present, self.allowance, network.available, self.w)

    @staticmethod
    def at_limits(network: Network, margins: tuple[Margin, ...]) -> "OpfSpec":
        """A spec that keeps these margins, and backs off from the limits by no more than a solver's error."""
        # Gains are set, not solved for, so one that sits on the edge of its range can stay there.
        backoff = [0 if row.check == "droop" else LIMIT_BACKOFF for row in limits(network).rows]
        return OpfSpec(margins, np.array(backoff))

    def with_room(self, network: Network) -> "OpfSpec":
        """A copy that stays far enough inside to go on passing the gate while the loads drift a little."""
        table = limits(network)
        overridden = {unit.name for unit in network.units if unit.override != (None, None, None)}
        width = np.where(np.isfinite(table.lower), table.upper - table.lower, table.upper)
        moving = np.isfinite(width) & [not row.regulated and row.element not in overridden for row in table.rows]
        backoff = np.maximum(self.limit_backoff, ROOM * np.where(moving, width, 0) / table.size)
        return replace(self, limit_backoff=backoff, margin_backoff=max(self.margin_backoff, ROOM))


@dataclass(frozen=True)
class Multipliers:
    """The multipliers at an optimum, in cost per hour for each per unit."""

    objective: float  # the cost, with the worth of what the batteries store
    prices: Floats  # of active power at each node
    limits: Floats  # one for each row
    margins: Floats  # zero for one that does not bind


class Method(Protocol):
    def propose(self, network: Network, spec: OpfSpec) -> OperatingPoint | Result:
        """An operating point, or a result that says why there is none."""
