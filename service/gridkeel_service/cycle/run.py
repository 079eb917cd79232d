"""One cycle: read, estimate, solve, verify, write, confirm, record. If it cannot finish it says why.

Between verify and write, the operating mode permits the decision or not, and the plant's alarms are judged.
"""

import asyncio
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from gridkeel.errors import GridkeelError
from gridkeel.gate.refusal import Refusal
from gridkeel.gate.transition import Transition, WriteRules
from gridkeel.opf.overrides import Override
from gridkeel.result import Result
from gridkeel.site import Site
from gridkeel_drivers.errors import DriverError
from gridkeel_service.alarms.plant import PlantAlarms
from gridkeel_service.cycle.confirm import Written, confirm
from gridkeel_service.cycle.record import Recorder
from gridkeel_service.cycle.renewal import not_renewed_alarm, plan_renewal
from gridkeel_service.cycle.stage_types import (
    ControlProblem,
    CycleContext,
    Decision,
    Proposals,
    StageResults,
    StateEstimate,
)
from gridkeel_service.records import INTERNAL_ERROR, Alarm, Dispatch, Mode, summarise
from gridkeel_service.scada.device_io import DeviceIO
from gridkeel_service.scada.scan import Scan
from gridkeel_service.system.threads import Computation

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cycle:
    """The stages, for one version of a site. `mode` gives the mode as it is now, which may change during a cycle."""

    site: Site
    devices: DeviceIO
    problem: ControlProblem
    rules: WriteRules
    recorder: Recorder
    plant_alarms: PlantAlarms
    mode: Callable[[], Mode]
    oldest_s: float  # readings older than this when the write is due mean that the service has stood still
    _renewing: Computation = field(default_factory=Computation)

    async def run(self, context: CycleContext) -> tuple[Dispatch, StageResults]:
        """One cycle's record and what led to it. Once a write has begun, even a shutdown waits for its record."""
        writing = asyncio.Event()
        stages = asyncio.ensure_future(self._run_stages(context, writing))
        try:
            return await asyncio.shield(stages)
        except asyncio.CancelledError:
            if not writing.is_set():
                stages.cancel()
            await stages
            raise

    async def _run_stages(self, context: CycleContext, writing: asyncio.Event) -> tuple[Dispatch, StageResults]:
        """The whole cycle. `cycle/stage_types.py` has the types that pass from one stage to the next."""
        scan = estimate = None
        try:
            scan = await self._read(context)
            estimate = await self._estimate(scan, context)
            proposals = await self._solve(estimate, context)
            decision = await self._verify(estimate, proposals, context)
        except Exception as error:  # noqa: BLE001 - a bug must cost one cycle, in plain sight, and not the control loop
            decision = _failed(error)
        results = StageResults(context, scan, estimate, decision)

        transition, alarms = await self._permit(results)
        alarms += await self._plant_alarms(results)
        writing.set()
        # The intent is recorded first, so that a crash cannot leave a setting that has no record.
        intent = await self.recorder.record_intent(results, transition, alarms)
        if not (intent.id and transition and scan):  # a record that could not be stored has no id
            return intent, results

        written = await self._write(transition, scan, context)
        confirmation = confirm(written)
        dispatch = await self.recorder.record_outcome(intent, results, transition, confirmation)
        return dispatch, results

    async def try_overrides(self, overrides: Mapping[str, Override], unit: str) -> Result:
        """What a cycle would decide for this unit's island under these overrides. Nothing is written or recorded."""
        context = CycleContext("observe", overrides, trial=True)
        try:
            estimate = await self._estimate(await self._read(context), context)
            decision = await self._verify(estimate, await self._solve(estimate, context), context)
        except Exception as error:  # noqa: BLE001
            return _failed(error).result
        if not decision.transition:
            return decision.result
        if unit in estimate.scan.devices.unreachable:
            return Result(status="failed", reason=f"{unit} is out of reach, so nothing can be set on it.")
        if any((alarm.kind, alarm.subject) == ("override", unit) for alarm in estimate.alarms):
            return Result(status="infeasible", reason=f"That would take {unit} past its limits of charge.")
        if unit in decision.result.units or (unit in estimate.outage.units and overrides[unit].out_of_service):
            return decision.result
        why = summarise([*estimate.skipped, *decision.skipped]) or "it is out"
        return Result(status="failed", reason=f"{unit} is not being dispatched: {why}.")

    async def _read(self, context: CycleContext) -> Scan:
        await self.problem.ready()  # first, so that the readings are fresh when the solver gets them
        with context.timing("read"):
            return await self.devices.read()

    async def _estimate(self, scan: Scan, context: CycleContext) -> StateEstimate:
        with context.timing("estimate"):
            return await self.problem.estimate(scan, context)

    async def _solve(self, estimate: StateEstimate, context: CycleContext) -> Proposals:
        """The solver's proposal, or the advice that an operator has approved. In hold there is none."""
        if context.approval:
            return context.approval.proposals
        return await self.problem.solve(estimate, context) if context.solves and not estimate.refusal else Proposals()

    async def _verify(self, estimate: StateEstimate, proposals: Proposals, context: CycleContext) -> Decision:
        if estimate.refusal:
            return _nothing_written(estimate.refusal.reason)
        if context.reviews:
            return await self.problem.review(estimate, context)
        return await self.problem.verify(estimate, proposals, context)

    async def _permit(self, results: StageResults) -> tuple[Transition | None, list[Alarm]]:
        """What the mode lets be written, which is the decision's transition or a renewal, and the alarms so far."""
        context, estimate, transition = results.context, results.estimate, results.decision.transition
        alarms = [*(estimate.alarms if estimate else ()), *results.decision.alarms]
        if not (transition and context.permits(transition)):
            transition = None
            if context.mode in ("advise", "hold") and estimate and estimate.islands:
                try:
                    transition, more = await self._renewing(lambda: plan_renewal(estimate, self.rules))
                except Exception as error:  # noqa: BLE001
                    more = [not_renewed_alarm(_internal("the renewal", error))]
                alarms += more
        return transition, alarms

    async def _plant_alarms(self, results: StageResults) -> list[Alarm]:
        """They are judged even if the cycle did not get as far as to read the plant."""
        islands, alarms = (results.estimate.islands, results.estimate.alarms) if results.estimate else ((), ())
        suspect = {alarm.subject for alarm in alarms if alarm.kind == "reading"}
        try:
            scan = results.scan or await self.devices.read()
            return await self.plant_alarms.find(self.site, self.devices, scan, [i.estimated for i in islands], suspect)
        except Exception as error:  # noqa: BLE001
            why = _internal("the plant's alarms", error)
            return [Alarm(kind="cycle", subject="alarms", message=f"the plant's alarms are not judged: {why}")]

    async def _write(self, transition: Transition, scan: Scan, context: CycleContext) -> Written:
        if (mode := self.mode()) != context.mode:
            return Refusal(f"the mode has changed to {mode}")
        if (age_s := self.devices.age_s(scan)) > self.oldest_s:
            return Refusal(f"its readings had become {age_s:.0f} s old")
        try:
            result = await self.devices.write(transition, scan, self.oldest_s)
        except Exception as error:
            logger.exception("the write failed")
            return error
        context.stage_seconds.update(write=result.write_s, confirm=result.confirm_s)
        return result


def _failed(error: Exception) -> Decision:
    expected = isinstance(error, GridkeelError | DriverError)
    return _nothing_written(str(error) if expected else _internal("the cycle", error))


def _nothing_written(why: str) -> Decision:
    return Decision(Result(status="failed", reason=f"Nothing written: {why}."))


def _internal(part: str, error: Exception) -> str:
    logger.error("%s failed", part, exc_info=error)
    return f"{INTERNAL_ERROR} ({error!r})"
