"""One cycle: read, estimate, solve, verify, write, confirm, record. If it cannot finish it says why."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from gridkeel.errors import GridkeelError
from gridkeel.gate.transition import Transition
from gridkeel.opf.overrides import Override
from gridkeel.powerflow.results import unit_settings
from gridkeel.result import Result, Setpoint
from gridkeel_drivers.errors import DriverError
from gridkeel_service.alarms.plant import write_alarms
from gridkeel_service.control_room.mode_and_overrides import Controls
from gridkeel_service.cycle.estimate import Alarm
from gridkeel_service.cycle.stages import Approval, Decider, Evidence, Mode
from gridkeel_service.records import HELD, Dispatch
from gridkeel_service.scada.device_io import Field, View, good_values, some
from gridkeel_service.scada.write_log import Recovery
from gridkeel_service.store import StoreError
from gridkeel_service.store.inputs import inputs_of

INTERNAL_ERROR = "internal error"  # in the reason of a cycle that met a bug
logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cycle:
    field: Field
    decider: Decider
    controls: Controls
    site: str  # its digest in the history
    recovery: Recovery
    validity_s: float
    oldest_s: float  # readings older than this when the write is due mean that the service has stood still
    now: Callable[[], datetime]
    plant_alarms: Callable[[Evidence], Awaitable[list[Alarm]]]

    async def run(self, approval: Approval | None = None) -> tuple[Dispatch, Evidence]:
        evidence = Evidence(self.controls.mode, self.controls.in_force, approval)
        decision = await self._decision(evidence)
        move = (
            decision
            if isinstance(decision, Transition) and _permitted(decision, evidence)
            else await self._renewal(evidence)
        )
        alarms = await self._alarms(evidence)
        # Once a write has begun, even a shutdown waits for it to be confirmed and recorded.
        acting = asyncio.ensure_future(self._act(decision, move, evidence, alarms))
        try:
            return await asyncio.shield(acting), evidence
        except asyncio.CancelledError:
            await acting
            raise

    async def rehearse(self, overrides: Mapping[str, Override], unit: str) -> Result:
        """What a cycle would decide for this unit's island under these overrides. Nothing is written or recorded."""
        evidence = Evidence("observe", overrides, rehearsal=True)
        decision = await self._decision(evidence)
        if not (isinstance(decision, Transition) and evidence.view and evidence.situation):
            return decision.result if isinstance(decision, Transition) else decision
        if unit in evidence.view.belief.pinned:
            return Result(status="failed", reason=f"{unit} is out of reach, so nothing can be set on it.")
        if any((alarm.kind, alarm.subject) == ("override", unit) for alarm in evidence.situation.alarms):
            return Result(status="infeasible", reason=f"That would take {unit} past its limits of charge.")
        if unit in decision.result.units or (
            unit in evidence.situation.outage.units and overrides[unit].out_of_service
        ):
            return decision.result
        return Result(
            status="failed", reason=f"{unit} is not being dispatched: {some(evidence.situation.held) or 'it is out'}."
        )

    async def _decision(self, evidence: Evidence) -> Transition | Result:
        try:
            await self.decider.ready()
            with evidence.timing("read"):
                view = evidence.view = await self.field.read()
            if evidence.approval:
                return await self.decider.confirm(view, evidence, evidence.approval.proposal)
            return await (self.decider.review if evidence.mode == "hold" else self.decider.decide)(view, evidence)
        except (GridkeelError, DriverError) as error:
            return Result(status="failed", reason=f"Nothing written: {error}.")
        except Exception as error:
            # A bug must cost one cycle, in plain sight, and not the control loop.
            logger.exception("the cycle failed")
            return Result(status="failed", reason=f"Nothing written: {INTERNAL_ERROR} ({error!r}).")

    async def _renewal(self, evidence: Evidence) -> Transition | None:
        """In advise and hold the settings stay until someone decides otherwise, for as long as the plant bears them."""
        view, situation = evidence.view, evidence.situation
        if evidence.mode not in ("advise", "hold") or not (view and situation and situation.networks):
            return None
        try:
            staying = await self.decider.stay(view, situation)
        except Exception as error:
            logger.exception("the renewal failed")
            staying = f"{INTERNAL_ERROR} ({error!r})"
        if isinstance(staying, str):
            message = f"the settings in force are no longer renewed, so units will revert to their fallback: {staying}"
            situation.alarm("settings", "in force", message)
            return None
        return staying

    async def _alarms(self, evidence: Evidence) -> list[Alarm]:
        try:
            found = await self.plant_alarms(evidence)
        except Exception as error:
            logger.exception("the plant's alarms failed")
            message = f"the plant's alarms are not judged: {INTERNAL_ERROR} ({error!r})"
            found = [Alarm(kind="cycle", subject="alarms", message=message)]
        return [*(evidence.situation.alarms if evidence.situation else ()), *found]

    def _described(self, decision: Transition | Result, evidence: Evidence, alarms: list[Alarm]) -> Dispatch:
        situation, approval = evidence.situation, evidence.approval
        fields: dict[str, Any] = {"method": "nlp", "time": self.now(), "alarms": alarms}
        fields |= {"mode": evidence.mode, "overridden": list(evidence.overrides)}
        fields |= {"approves": approval.id, "approved_by": approval.by} if approval else {}
        if isinstance(decision, Result):
            return Dispatch(**{**dict(decision), **fields})
        held = f"{HELD}{some(situation.held)}" if situation and situation.held else None
        fallback = {name: unit_settings(name, decision.fallback) for name in decision.result.units}
        fields |= {
            "reason": " ".join(filter(None, (decision.result.reason, held))) or None,
            "explanation": evidence.explanation,
            "ramp_part": decision.part,
            "ramp_basis": decision.ramp_basis,
            "fallback_basis": decision.fallback_basis,
            "fallback": {name: Setpoint(**fields["setpoint"]) for name, fields in fallback.items() if fields},
            "valid_s": self.validity_s if decision.fallback and self.validity_s else None,
        }
        # Whoever approves a ramp must see where it ends.
        far = evidence.target if decision.part < 1 and not _permitted(decision, evidence) else None
        return Dispatch(**{**dict(far or decision.result), **fields})

    async def _act(
        self, decision: Transition | Result, move: Transition | None, evidence: Evidence, alarms: list[Alarm]
    ) -> Dispatch:
        """The record goes in before the write, so that a crash cannot leave a setting that has none."""
        steps, advice = move.steps if move else (), isinstance(decision, Transition) and decision is not move
        intent = {"write": "unconfirmed" if steps else "none", "steps": len(steps), "writing": bool(steps)}
        dispatch = _timed(self._described(decision, evidence, alarms), evidence, **intent)
        dispatch = dispatch.model_copy(update={"approvable": advice and evidence.mode == "advise"})
        try:
            with evidence.timing("record"):
                held = good_values(evidence.view.snapshot) if evidence.view else {}
                await self.recovery.settle(held, self.field.settings)
                number = await self.recovery.add(self.site, dispatch, inputs_of(evidence, steps))
        except StoreError as error:
            return unrecorded(str(error), dispatch.time, dispatch.mode, dispatch.alarms)
        dispatch = _timed(dispatch, evidence, id=number)
        if move is None or evidence.view is None:
            return dispatch
        outcome = await self._write(move, evidence.view, evidence, alarms)
        if move is not decision:
            outcome["renewed"] = outcome.pop("applied", False)
            if not outcome["renewed"]:
                outcome["reason"] = f"{dispatch.reason or ''} {outcome['reason']}".lstrip()
            elif evidence.mode == "hold" and dispatch.status == "rejected":
                outcome["reason"] = f"{dispatch.reason} That is inside the emergency limits, so they stay."
        dispatch = _timed(dispatch, evidence, writing=False, **outcome)
        try:
            await self.recovery.amend(dispatch)
        except StoreError as error:
            logger.error("the outcome of dispatch %d is not recorded yet: %s", dispatch.id, error)
            return dispatch.model_copy(update={"alarms": [_store_alarm(str(error)), *dispatch.alarms]})
        return dispatch

    async def _write(self, move: Transition, view: View, evidence: Evidence, alarms: list[Alarm]) -> dict[str, object]:
        if self.controls.mode != evidence.mode:
            return {"write": "none", "reason": f"Nothing written: the mode has changed to {self.controls.mode}."}
        if (age_s := self.field.age_s(view)) > self.oldest_s:
            return {"write": "none", "reason": f"Nothing written: its readings had become {age_s:.0f} s old."}
        try:
            outcome = await self.field.apply(move, view, self.oldest_s)
        except Exception as error:
            logger.exception("the write failed")
            reason = f"Written but not confirmed: {INTERNAL_ERROR} ({error!r})."
            return {"reason": reason, "alarms": [*alarms, Alarm(kind="write", subject="service", message=reason)]}
        evidence.stage_seconds |= {"write": outcome.write_s, "confirm": outcome.confirm_s}
        if not outcome.reason:
            return {"applied": True, "write": outcome.write}
        return {"write": outcome.write, "reason": outcome.reason, "alarms": [*alarms, *write_alarms(outcome)]}


def unrecorded(why: str, time: datetime, mode: Mode, alarms: Sequence[Alarm] = ()) -> Dispatch:
    alarms = [_store_alarm(why), *alarms]
    return Dispatch(status="failed", reason=f"Nothing written: {why}.", time=time, mode=mode, alarms=alarms)


def _store_alarm(why: str) -> Alarm:
    return Alarm(kind="store", subject="history", message=why)


def _permitted(move: Transition, evidence: Evidence) -> bool:
    """A move with no steps changes nothing, so it needs nobody's approval."""
    return evidence.mode == "automatic" or (evidence.mode == "advise" and bool(evidence.approval or not move.steps))


def _timed(dispatch: Dispatch, evidence: Evidence, **changes: object) -> Dispatch:
    stages = dict(evidence.stage_seconds)
    return dispatch.model_copy(update={"stage_seconds": stages, "seconds": sum(stages.values()), **changes})
