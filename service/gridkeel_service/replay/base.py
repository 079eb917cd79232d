"""What the replays of setpoints and of curves have in common."""

from dataclasses import dataclass

from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Result
from gridkeel.site import Site
from gridkeel_drivers.rounding import Rounding
from gridkeel_service.cycle.stage_types import StateEstimate
from gridkeel_service.replay.archive import Archive, StoredCycle
from gridkeel_service.replay.comparison import Replay
from gridkeel_service.scada.scan import Scan

NOT_KEPT = "The first release did not keep"
NO_SETTINGS = "The cycle had no settings to verify."


@dataclass
class Replayer:
    """One stored cycle with its site and scan rebuilt. Its comparisons go into `report`."""

    archive: Archive
    site: Site
    stored: StoredCycle
    rounding: Rounding
    scan: Scan
    report: Replay

    @property
    def first_release(self) -> bool:
        """Whether it is a record of the first release."""
        return self.stored.inputs.belief is None

    @property
    def written(self) -> dict[str, float]:
        """The settings that the cycle's write was to leave, by signal."""
        return {name: value for step in self.stored.inputs.steps for name, value in step.settings.items()}

    @property
    def no_transition(self) -> bool:
        """Whether the gate passed the settings, and refused the way to them."""
        return any(check.name == "transition" for check in self.stored.dispatch.checks)

    def compare_outage(self, state: StateEstimate) -> None:
        """Compare the units and lines that were stored as out with those of this estimate."""
        was, now = self.stored.inputs.outage, state.outage
        names = (", ".join([*sorted(own.units), *sorted(own.lines)]) or "nothing" for own in (was, now))
        self.report.estimate.compare("out", next(names), next(names))

    def stop(self, reason: str) -> None:
        """End the replay where the estimate leaves nothing to dispatch, and check that the cycle failed too."""
        self.report.estimate.compare("verdict", self.stored.dispatch.status, "failed")
        self.report.estimate.show("reason", self.stored.dispatch.reason, f"Nothing written: {reason}.")
        self.report.gate.note = self.report.solve.note = "The estimate leaves nothing to dispatch."

    def compare_write(self, shown: Settings) -> None:
        """Check that what went to the devices is `shown`, the settings that the record says the gate verified."""
        dispatch, written = self.stored.dispatch, self.written
        if written or dispatch.applied:
            allowed = "infeasible" if dispatch.nearest or dispatch.ramp_basis == "no-worse" else "accepted"
            self.report.gate.compare("verdict of what was written", dispatch.status, allowed, quiet=True)
            left = {**self.scan.devices.present, **written}
            for name, value in shown.items():
                self.report.gate.compare(f"{name} as written", left.get(name), value, quiet=True)

    def advice(self) -> StoredCycle | None:
        """The cycle whose settings this one approved."""
        number = self.stored.dispatch.approves or 0
        found = self.archive.cycle(number)
        how = f"`gridkeel replay {number}` solves that" if found else "it is no longer in the history"
        self.report.solve.note = f"Nothing was solved: the settings are the advice of cycle {number}, and {how}."
        return found

    def compare_advice(self, approved: Settings, advised: Settings) -> None:
        """Compare the approved settings with the advice, but for units that have become unreachable since."""
        for name in approved:
            if name in advised and name not in self.scan.devices.fixed:
                self.report.solve.compare(name, approved[name], advised[name])

    def compare_outcome(self, where: str, status: str | None, again: Result | None) -> None:
        """Compare whether there was a dispatch then and now. `again` is the solver's refusal now, if it refuses.

        Reasons are only shown, since a solve from cold may give another.
        """
        stage, now = self.report.solve, again.status if again else "accepted"
        if status is None:
            stage.note = "The cycle got no answer from its solver, so this one is only shown."
            stage.show(f"{where}outcome", None, now)
        else:
            was, found = ("a dispatch" if own == "accepted" else "none" for own in (status, now))
            stage.compare(f"{where}outcome", was, found)
        if again:
            stage.show(f"{where}reason", self.stored.dispatch.reason, again.reason)
