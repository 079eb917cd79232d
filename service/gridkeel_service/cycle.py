"""One cycle: read, estimate, solve, verify, write, confirm, record. If it cannot finish it says why."""

import asyncio
import logging
from collections.abc import Callable
from datetime import datetime
from typing import Any

from gridkeel.errors import GridkeelError
from gridkeel.moves import Move
from gridkeel.report import unit_settings
from gridkeel.result import Result, Setpoint
from gridkeel_drivers.errors import DriverError
from gridkeel_service.field import Field, View, device_faults, some
from gridkeel_service.records import Dispatch
from gridkeel_service.situation import Situation
from gridkeel_service.stages import Decider, Evidence
from gridkeel_service.store import Store, StoreError

logger = logging.getLogger(__name__)


class Cycle:
    def __init__(
        self, field: Field, decider: Decider, store: Store, validity_s: float, now: Callable[[], datetime]
    ) -> None:
        self._field, self._decider, self._store, self._validity_s, self._now = field, decider, store, validity_s, now

    async def run(self) -> tuple[Dispatch, Evidence]:
        evidence = Evidence()
        try:
            decision = await self._decide(evidence)
        except (GridkeelError, DriverError) as error:
            decision = Result(status="failed", reason=f"Nothing written: {error}.")
        except Exception as error:
            # A bug must cost one cycle, in plain sight, and not the control loop.
            logger.exception("the cycle failed")
            decision = Result(status="failed", reason=f"Nothing written: internal error ({error!r}).")
        # Once a write has begun, even a shutdown waits for it to be confirmed and recorded.
        acting = asyncio.ensure_future(self._act(decision, evidence))
        try:
            return await asyncio.shield(acting), evidence
        except asyncio.CancelledError:
            await acting
            raise

    async def _decide(self, evidence: Evidence) -> Move | Result:
        await self._decider.ready()
        with evidence.timing("read"):
            view = evidence.view = await self._field.read()
        return await self._decider.decide(view, evidence)

    def _intended(self, decision: Move | Result, situation: Situation | None) -> Dispatch:
        common: dict[str, Any] = {
            "method": "nlp",
            "time": self._now(),
            "alarms": situation.alarms if situation else [],
        }
        if isinstance(decision, Result):
            return Dispatch(**{**dict(decision), **common})
        fallback = {name: unit_settings(name, decision.fallback) for name in decision.result.units}
        common |= {
            "reason": f"Held {some(situation.held)}" if situation and situation.held else None,
            "write": "unconfirmed" if decision.steps else "none",
            "steps": len(decision.steps),
            "ramp_part": decision.part,
            "fallback": {name: Setpoint(**fields["setpoint"]) for name, fields in fallback.items() if fields},
            "valid_s": self._validity_s if decision.fallback and self._validity_s else None,
        }
        return Dispatch(**{**dict(decision.result), **common})

    async def _act(self, decision: Move | Result, evidence: Evidence) -> Dispatch:
        """The record goes in before the write, so that a crash cannot leave a setting that has none."""
        dispatch = _timed(self._intended(decision, evidence.situation), evidence)
        steps = decision.steps if isinstance(decision, Move) else ()
        try:
            with evidence.timing("record"):
                number = await asyncio.to_thread(self._store.add, dispatch, evidence.view, evidence.situation, steps)
        except StoreError as error:
            return Dispatch(status="failed", reason=f"Nothing written: {error}.", time=dispatch.time)
        dispatch = _timed(dispatch, evidence, id=number)
        if isinstance(decision, Result) or evidence.view is None:
            return dispatch
        dispatch = _timed(dispatch, evidence, **await self._write(decision, evidence.view, evidence))
        try:
            await asyncio.to_thread(self._store.amend, dispatch)
        except StoreError as error:
            logger.error("the outcome of dispatch %d is not recorded: %s", dispatch.id, error)
        return dispatch

    async def _write(self, move: Move, view: View, evidence: Evidence) -> dict[str, object]:
        try:
            outcome = await self._field.apply(move, view)
        except Exception as error:
            logger.exception("the write failed")
            return {"reason": f"Written but not confirmed: internal error ({error!r})."}
        evidence.stage_seconds |= {"write": outcome.write_s, "confirm": outcome.confirm_s}
        if not outcome.problems:
            return {"applied": True, "write": outcome.write}
        what = "Nothing written" if outcome.write == "none" else "Written but not confirmed"
        return {"write": outcome.write, "reason": f"{what}: {device_faults(outcome.problems)}."}


def _timed(dispatch: Dispatch, evidence: Evidence, **changes: object) -> Dispatch:
    stages = dict(evidence.stage_seconds)
    return dispatch.model_copy(update={"stage_seconds": stages, "seconds": sum(stages.values()), **changes})
