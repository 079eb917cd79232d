"""What is kept of a run. It holds no wall-clock time and no machine's name, so it is the same wherever it ran."""

from typing import Literal

from pydantic import Field

from gridkeel.result import Record
from gridkeel_hil.scenarios.outcome import Trip, Verdict
from gridkeel_hil.scenarios.schema import Controller

State = Literal["holds", "fails", "expected", "unstable", "error"]
STATES: dict[State, tuple[str, str]] = {  # from best to worst, with its mark on a map
    "holds": (".", "stable, and the expectations hold"),
    "expected": ("u", "unstable, yet the expectations hold"),
    "fails": ("x", "stable, but an expectation fails"),
    "unstable": ("#", "unstable, and an expectation fails"),
    "error": ("?", "the run ended in an error"),
}


class Margin(Verdict):
    room: float | None = Field(description="From the value to its nearest limit; negative beyond it.")


class Behaviour(Record):
    """Of the site under one controller."""

    stable: bool
    decay_per_s: float | None = Field(description="Of the last swing; null if there is none, or the plant tripped.")
    trip: Trip | None
    cost: float | None
    worst_frequency_error_hz: float | None


class RunRecord(Record):
    run: int
    passed: bool = False
    error: str | None = None
    verdicts: list[Margin] = Field(default_factory=list)
    controllers: dict[Controller, Behaviour] = Field(default_factory=dict)

    @property
    def stable(self) -> bool:
        """Whether it ended without an error, and the site was stable under every controller."""
        return not self.error and all(own.stable for own in self.controllers.values())

    def state(self, controller: Controller | None = None) -> State:
        """Which of STATES the run is in under this controller, or else under them all."""
        if self.error:
            return "error"
        passed = all(own.passed for own in self.verdicts if controller in (None, own.controller))
        if self.controllers[controller].stable if controller else self.stable:
            return "holds" if passed else "fails"
        return "expected" if passed else "unstable"
