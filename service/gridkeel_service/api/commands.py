"""The routes of an operator's commands, and of what-if."""

from typing import Annotated, Any

from fastapi import APIRouter
from pydantic import AfterValidator, ConfigDict, Field

from gridkeel.files.keys import Section, plain_name
from gridkeel.opf.overrides import Override
from gridkeel.result import Result
from gridkeel_service.api.access import Caller
from gridkeel_service.api.polling import Id
from gridkeel_service.api.problems import error_responses
from gridkeel_service.control_room import single_line
from gridkeel_service.control_room.mode_and_overrides import OverrideInForce
from gridkeel_service.control_room.what_if import WhatIf
from gridkeel_service.cycle.voltvar import VoltVarDesign
from gridkeel_service.records import Dispatch, Mode
from gridkeel_service.service import Service
from gridkeel_service.store.journal import LoggedAlarm

LONGEST_OVERRIDE_S = 30 * 86_400
_EXAMPLE: dict[str, Any] = {"limits": {"p_max_kw": 38}, "reason": "a fan has failed", "expires_in_s": 3600}
Reason = Annotated[str, Field(min_length=1, max_length=500), AfterValidator(plain_name)]


class ModeChange(Section):
    mode: Mode
    reason: Reason | None = None


class OverrideRequest(Override):
    model_config = ConfigDict(json_schema_extra={"examples": [_EXAMPLE]})

    reason: Reason
    expires_in_s: Annotated[float, Field(ge=1, le=LONGEST_OVERRIDE_S)]


def command_routes(service: Service) -> APIRouter:
    """The operator's routes: mode, dispatch, approval, overrides, acknowledgement and reload."""
    router = APIRouter(prefix="/api/v1", tags=["commands"], responses=error_responses(400, 413))
    commands = service.commands

    @router.put("/mode")
    async def set_mode(change: ModeChange, who: Caller) -> ModeChange:
        """It takes effect at once: a cycle that has not begun to write will not."""
        await commands.set_mode(change.mode, who.name, change.reason)
        return change

    @router.post("/dispatches")
    async def dispatch_now(who: Caller) -> Dispatch:
        """Run a cycle now, under the present mode."""
        return await commands.dispatch_now(who.name)

    @router.post("/dispatches/{id}/approval", responses=error_responses(409))
    async def approve(id: Id, who: Caller) -> Dispatch:
        """Verify this advice again on fresh measurements, and write it. The answer is the cycle that did so."""
        return await commands.audited(who.name, "approve", str(id), commands.approve(id, who.name))

    @router.put("/overrides/{unit:path}", responses=error_responses(404, 409))
    async def put_override(unit: str, asked: OverrideRequest, who: Caller) -> OverrideInForce:
        """Set or replace a unit's override, if a dispatch around it passes the gate."""
        override = Override(**{key: getattr(asked, key) for key in Override.model_fields})
        command = commands.override(unit, override, who.name, asked.reason, asked.expires_in_s)
        detail = asked.model_dump(exclude_defaults=True)
        return await commands.audited(who.name, "override", unit[:80], command, **detail)

    @router.delete("/overrides/{unit:path}", status_code=204, responses=error_responses(404))
    async def end_override(unit: str, who: Caller) -> None:
        await commands.end_override(unit, who.name)

    @router.post("/alarm-log/{id}/acknowledgement", responses=error_responses(404))
    async def acknowledge(id: Id, who: Caller) -> LoggedAlarm:
        return await commands.acknowledge(id, who.name)

    @router.post("/site/reload")
    async def reload(who: Caller) -> single_line.SiteInfo:
        """Read the site file again. If it cannot be used, the answer lists why, and the old one goes on."""
        await commands.audited(who.name, "reload", "", commands.reload(who.name))
        return single_line.site_info(service.runtime.site, service.runtime.digest)

    return router


def study_routes(service: Service) -> APIRouter:
    """The route for what-if, which changes nothing and so is open to viewers."""
    router = APIRouter(prefix="/api/v1", tags=["commands"], responses=error_responses(400, 413))

    @router.post("/what-if")
    async def what_if(changes: WhatIf) -> Result:
        """The dispatch under other loads, outages or margins. It changes nothing, and no cycle waits for it."""
        runtime = service.runtime
        window = runtime.problem.window if isinstance(runtime.problem, VoltVarDesign) else None
        return await runtime.studies.ask(changes, service.loop.results, window)

    return router
