"""The record stage: a cycle's intent before its write, and its outcome after it."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from gridkeel.gate.transition import Transition, WriteRules
from gridkeel.powerflow.results import unit_settings
from gridkeel.result import Setpoint
from gridkeel_service.cycle.confirm import Confirmation
from gridkeel_service.cycle.inputs import inputs_of
from gridkeel_service.cycle.stage_types import CycleContext, StageResults
from gridkeel_service.records import HELD, Alarm, Dispatch, Mode, good_values, summarise
from gridkeel_service.scada.write_log import WriteLog
from gridkeel_service.store import StoreError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recorder:
    """Puts the cycles of one version of a site in the history. A failure of the store becomes an alarm."""

    log: WriteLog
    site: str  # its digest in the history
    settings: Mapping[str, Sequence[str]]  # each device's signals
    rules: WriteRules
    now: Callable[[], datetime]

    async def record_intent(
        self, results: StageResults, transition: Transition | None, alarms: list[Alarm]
    ) -> Dispatch:
        """The record of a cycle that is about to write this transition, if any. With `id` 0, it could not be stored."""
        context, decided, steps = results.context, results.decision.transition, transition.steps if transition else ()
        advice = context.mode == "advise" and decided is not None and decided is not transition
        intent = {"write": "unconfirmed" if steps else "none", "steps": len(steps), "writing": bool(steps)}
        dispatch = _timed(self._described(results, alarms), context, approvable=advice, **intent)
        try:
            with context.timing("record"):
                await self.log.settle(good_values(results.scan.snapshot) if results.scan else {}, self.settings)
                number = await self.log.add(self.site, dispatch, inputs_of(results, steps, self.rules.ramp))
        except StoreError as error:
            return unrecorded_dispatch(str(error), dispatch.time, dispatch.mode, dispatch.alarms)
        return _timed(dispatch, context, id=number)

    async def record_outcome(
        self, intent: Dispatch, results: StageResults, transition: Transition, confirmation: Confirmation
    ) -> Dispatch:
        """The record, amended with what came of writing the transition."""
        reason, confirmed = confirmation.reason or intent.reason, confirmation.reason is None
        outcome: dict[str, object] = {"write": confirmation.write or intent.write, "writing": False}
        if transition is results.decision.transition:
            outcome["applied"] = confirmed
        else:
            outcome["renewed"] = confirmed
            if not confirmed:
                reason = f"{intent.reason or ''} {confirmation.reason}".lstrip()
            elif intent.mode == "hold" and intent.status == "rejected":
                reason = f"{intent.reason} That is inside the emergency limits, so they stay."
        alarms = [*intent.alarms, *confirmation.alarms]
        dispatch = _timed(intent, results.context, reason=reason, alarms=alarms, **outcome)
        try:
            await self.log.amend(dispatch)
        except StoreError as error:
            logger.error("the outcome of dispatch %d is not recorded yet: %s", dispatch.id, error)
            return dispatch.model_copy(update={"alarms": [_store_alarm(str(error)), *dispatch.alarms]})
        return dispatch

    def _described(self, results: StageResults, alarms: list[Alarm]) -> Dispatch:
        context, decision, approval = results.context, results.decision, results.context.approval
        fields: dict[str, Any] = {"method": "nlp", "time": self.now(), "alarms": alarms}
        fields |= {"mode": context.mode, "overridden": list(context.overrides)}
        fields |= {"approves": approval.id, "approved_by": approval.by} if approval else {}
        if not ((transition := decision.transition) and results.estimate):
            return Dispatch(**{**dict(decision.result), **fields})
        skipped = summarise([*results.estimate.skipped, *decision.skipped])
        fallback = {name: unit_settings(name, transition.fallback) for name in decision.result.units}
        fields |= {
            "reason": " ".join(filter(None, (decision.result.reason, skipped and HELD + skipped))) or None,
            "explanation": decision.explanation,
            "ramp_part": transition.part,
            "ramp_basis": transition.ramp_basis,
            "fallback_basis": transition.fallback_basis,
            "fallback": {name: Setpoint(**fields["setpoint"]) for name, fields in fallback.items() if fields},
            "valid_s": self.rules.validity_s if transition.fallback and self.rules.validity_s else None,
        }
        # Whoever approves a ramp must see where it ends.
        far = decision.target if transition.part < 1 and not context.permits(transition) else None
        return Dispatch(**{**dict(far or decision.result), **fields})


def unrecorded_dispatch(why: str, time: datetime, mode: Mode, alarms: Sequence[Alarm] = ()) -> Dispatch:
    """The record, in memory only, of a cycle that wrote nothing because it could not be stored."""
    alarms = [_store_alarm(why), *alarms]
    return Dispatch(status="failed", reason=f"Nothing written: {why}.", time=time, mode=mode, alarms=alarms)


def _store_alarm(why: str) -> Alarm:
    return Alarm(kind="store", subject="history", message=why)


def _timed(dispatch: Dispatch, context: CycleContext, **changes: object) -> Dispatch:
    stages = dict(context.stage_seconds)
    return dispatch.model_copy(update={"stage_seconds": stages, "seconds": sum(stages.values()), **changes})
