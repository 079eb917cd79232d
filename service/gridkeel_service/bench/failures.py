"""Failures of the service itself during a run, as opposed to cycles that are skipped for a reason of the plant's."""

import logging
from collections.abc import Callable, Sequence
from functools import partial

from gridkeel.result import Result
from gridkeel_hil.scenarios.outcome import ServiceFailure
from gridkeel_hil.scenarios.schema import Controller
from gridkeel_service.loop import ControlLoop
from gridkeel_service.records import INTERNAL_ERROR, Dispatch
from gridkeel_service.workers.battery_schedule import NOTHING_TO_PLAN
from gridkeel_service.workers.solver import SolverError

logger = logging.getLogger(__name__)


class FailureMonitor:
    """Collects the service's failures in `found`: each distinct reason once, with its first time and count."""

    def __init__(self, loop: ControlLoop, controller: Controller, clock: Callable[[], float]) -> None:
        self._loop, self._controller, self._clock = loop, controller, clock
        self.found: dict[str, ServiceFailure] = {}  # by reason
        self._plan_problems = {NOTHING_TO_PLAN}  # those that are noted already, or are the site's
        runtime = loop.runtime
        loop.observers.append(self._of_cycle)
        runtime.problem.solver.observers.append(partial(self._of_worker, "no dispatch"))
        if runtime.certifier:
            runtime.certifier.solver.observers.append(partial(self._of_worker, "no Lyapunov function"))
        if runtime.planning:
            runtime.planning.solver.observers.append(self._of_planner)

    async def run_loop(self) -> None:
        """Run the control loop in real time, and note it as a failure if it ends."""
        try:
            await self._loop.run()
        except Exception as error:
            logger.exception("the control loop ended")
            self._note(f"the control loop ended: {INTERNAL_ERROR} ({error!r})")

    def _note(self, reason: str) -> None:
        first = ServiceFailure(controller=self._controller, at_s=self._clock(), reason=reason, times=0)
        known = self.found.get(reason, first)
        self.found[reason] = known.model_copy(update={"times": known.times + 1})

    def _of_worker(self, lacking: str, answer: object) -> None:
        if isinstance(answer, SolverError):
            self._note(f"{lacking}: {answer}")

    def _of_planner(self, answer: Sequence[object] | SolverError) -> None:
        for own in [answer] if isinstance(answer, SolverError) else answer:
            if isinstance(own, Result | SolverError):
                problem = (own.reason or own.status) if isinstance(own, Result) else str(own)
                self._plan_problems.add(problem)
                if not (isinstance(own, Result) and own.status == "infeasible"):
                    self._note(f"no new plan: {problem}")

    def _of_cycle(self, dispatch: Dispatch, _: object) -> None:
        if dispatch.reason and INTERNAL_ERROR in dispatch.reason:
            self._note(dispatch.reason)
        for alarm in dispatch.alarms:
            unplanned = (alarm.kind, alarm.subject) == ("plan", "failed")
            unexplained = unplanned and not any(problem in alarm.message for problem in self._plan_problems)
            if unexplained or alarm.kind in ("store", "cycle") or INTERNAL_ERROR in alarm.message:
                self._note(alarm.message)
