"""One cycle: read, estimate, solve, verify, write, confirm, record. If it cannot finish it says why."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from time import perf_counter
from typing import Any

from gridkeel.errors import GridkeelError
from gridkeel.gate import Verified, verify
from gridkeel.moves import Holdings, Move, Rules, plan
from gridkeel.network import Network
from gridkeel.report import unit_settings
from gridkeel.result import Result, Setpoint
from gridkeel.setpoints import Settings
from gridkeel.site import Site
from gridkeel_drivers.errors import DriverError
from gridkeel_service.field import Field, View, device_faults, some
from gridkeel_service.jobs import Problem
from gridkeel_service.records import Dispatch
from gridkeel_service.situation import Situation, assess
from gridkeel_service.solver import Solver
from gridkeel_service.store import Store, StoreError

Proposals = list[Settings | Result]
logger = logging.getLogger(__name__)


@dataclass
class Evidence:
    """What a cycle has gathered so far."""

    view: View | None = None
    situation: Situation | None = None
    stage_seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        started = perf_counter()
        try:
            yield
        finally:
            self.stage_seconds[stage] = perf_counter() - started


class Cycle:
    def __init__(self, site: Site, rules: Rules, field: Field, solver: Solver[Proposals], store: Store) -> None:
        self._site, self._rules, self._field, self._solver, self._store = site, rules, field, solver, store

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
        await self._solver.ready()
        with evidence.timing("read"):
            view = evidence.view = await self._field.read()
        with evidence.timing("estimate"):
            situation = evidence.situation = await asyncio.to_thread(assess, self._site, view)
        if not situation.networks:
            raise GridkeelError(some(situation.held))
        with evidence.timing("solve"):
            proposals = await self._solver.solve(Problem(situation.networks, view.storage.nearest))
        with evidence.timing("verify"):
            return await asyncio.to_thread(self._verify, view, situation, proposals)

    def _verify(self, view: View, situation: Situation, proposals: Proposals) -> Move | Result:
        """An island that has no verified dispatch is left as it is, and does not hold up the others."""
        targets: list[tuple[Network, Verified]] = []
        refusals: list[Result] = []
        for island, proposal in zip(situation.networks, proposals, strict=True):
            if not isinstance(proposal, Result):
                verdict = verify(island, self._site.margins, view.storage.as_stored(proposal))
                if isinstance(verdict, Verified):
                    targets.append((island, verdict))
                    continue
                proposal = verdict.result
            refusals.append(proposal)
            situation.held.append(situation.about(island, proposal.reason or proposal.status))
        if not targets:
            return refusals[0]
        belief = view.belief
        holdings = Holdings(belief.present, belief.writable, belief.alternatives, view.storage.as_stored)
        return plan(targets, holdings, self._rules)

    def _intended(self, decision: Move | Result, situation: Situation | None) -> Dispatch:
        common: dict[str, Any] = {
            "method": "nlp",
            "time": datetime.now(UTC),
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
            "valid_s": self._rules.validity_s or None,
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
