"""One cycle: read, estimate, solve, verify, write, confirm, record. If it cannot finish it says why."""

import asyncio
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from time import perf_counter

from gridkeel.errors import GridkeelError
from gridkeel.estimation import estimate
from gridkeel.gate import Verified, verify
from gridkeel.network import Network
from gridkeel.result import Result
from gridkeel.setpoints import Settings
from gridkeel.site import Site
from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.fleet import Snapshot
from gridkeel_service.field import Field, device_faults, good_values, trouble
from gridkeel_service.records import Dispatch
from gridkeel_service.solver import Solver
from gridkeel_service.store import Store, StoreError

logger = logging.getLogger(__name__)


@dataclass
class Evidence:
    """What a cycle has gathered so far."""

    snapshot: Snapshot | None = None
    network: Network | None = None
    stage_seconds: dict[str, float] = field(default_factory=dict)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        started = perf_counter()
        try:
            yield
        finally:
            self.stage_seconds[stage] = perf_counter() - started


class Cycle:
    def __init__(self, site: Site, field: Field, solver: Solver[Settings | Result], store: Store) -> None:
        self._site, self._field, self._solver, self._store = site, field, solver, store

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

    async def _decide(self, evidence: Evidence) -> Verified | Result:
        await self._solver.ready()
        with evidence.timing("read"):
            snapshot = evidence.snapshot = await self._field.read()
        if reason := trouble(snapshot):
            raise GridkeelError(reason)
        with evidence.timing("estimate"):
            network = evidence.network = estimate(self._site.network, good_values(snapshot))
        with evidence.timing("solve"):
            proposal = await self._solver.solve(network)
        if isinstance(proposal, Result):
            return proposal
        with evidence.timing("verify"):
            settings = self._field.storage.as_stored(proposal)
            verdict = await asyncio.to_thread(verify, network, self._site.margins, settings)
        return verdict if isinstance(verdict, Verified) else verdict.result

    async def _act(self, decision: Verified | Result, evidence: Evidence) -> Dispatch:
        """The record goes in before the write, so that a crash cannot leave a setting that has none."""
        writing = isinstance(decision, Verified)
        result = decision.result if isinstance(decision, Verified) else decision
        dispatch = Dispatch(**dict(result), time=datetime.now(UTC), write="unconfirmed" if writing else "none")
        dispatch = _timed(dispatch, evidence, method="nlp")
        try:
            with evidence.timing("record"):
                number = await asyncio.to_thread(self._store.add, dispatch, evidence.snapshot, evidence.network)
        except StoreError as error:
            return Dispatch(status="failed", reason=f"Nothing written: {error}.", time=dispatch.time)
        dispatch = _timed(dispatch, evidence, id=number)
        if not isinstance(decision, Verified):
            return dispatch
        dispatch = _timed(dispatch, evidence, **await self._write(decision, evidence))
        try:
            await asyncio.to_thread(self._store.amend, dispatch)
        except StoreError as error:
            logger.error("the outcome of dispatch %d is not recorded: %s", dispatch.id, error)
        return dispatch

    async def _write(self, verified: Verified, evidence: Evidence) -> dict[str, object]:
        try:
            report = await self._field.apply(verified)
        except DriverError as error:
            return {"write": "none", "reason": f"Nothing written: {error}."}
        except Exception as error:
            logger.exception("the write failed")
            return {"reason": f"Written but not confirmed: internal error ({error!r})."}
        evidence.stage_seconds |= {"write": report.write_s, "confirm": report.confirm_s}
        if report.confirmed:
            return {"applied": True, "write": "confirmed"}
        if report.touched:
            return {"reason": f"Written but not confirmed: {device_faults(report.problems)}."}
        return {"write": "none", "reason": f"Nothing written: {device_faults(report.problems)}."}


def _timed(dispatch: Dispatch, evidence: Evidence, **changes: object) -> Dispatch:
    stages = dict(evidence.stage_seconds)
    return dispatch.model_copy(update={"stage_seconds": stages, "seconds": sum(stages.values()), **changes})
