"""Ways to find a dispatch. Whatever one of them returns is a proposal, and only the gate can accept it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gridkeel.arrays import Floats
from gridkeel.limits import limits
from gridkeel.margins import Margin
from gridkeel.network import Network
from gridkeel.point import OperatingPoint
from gridkeel.result import Result
from gridkeel.setpoints import Setpoints

LIMIT_BACKOFF = 1e-7
MARGIN_BACKOFF = 1e-4


@dataclass
class Aim:
    """What a method is to keep, and how far inside: limits in row sizes, margins on the scale of their cuts."""

    margins: tuple[Margin, ...]
    limit_backoff: Floats
    margin_backoff: float = MARGIN_BACKOFF
    held: Setpoints | None = None  # what the pinned units hold

    @staticmethod
    def closest(network: Network, margins: tuple[Margin, ...]) -> "Aim":
        # Gains are set, not solved for, so one that sits on the edge of its range can stay there.
        return Aim(margins, np.array([0 if row.check == "droop" else LIMIT_BACKOFF for row in limits(network).rows]))


class Method(Protocol):
    def propose(self, network: Network, aim: Aim) -> OperatingPoint | Result:
        """An operating point at nominal frequency, or a result that says why there is none."""
