"""The demo's plant: `gridkeel plant` in a process of its own, and the way to disturb it."""

import asyncio
import json
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from typing import Any

from fastapi import APIRouter

from gridkeel.errors import GridkeelError
from gridkeel_drivers.clock import Calendar
from gridkeel_drivers.wiring import Wiring
from gridkeel_hil.events.disturbances import Disturbance
from gridkeel_hil.events.targets import Offered, Targets
from gridkeel_service.api.access import Caller
from gridkeel_service.api.problems import error_responses
from gridkeel_service.service import Service
from gridkeel_service.system import processes
from gridkeel_service.system.terminal import say

ANSWER_S = 30.0  # switching builds a new model, which takes a while on a large site
MOST_UNANSWERED = 64
_STOPPED = "the simulated plant has stopped: restart the demo"


class DemoPlant:
    """The handle on the plant's process. `port` is the first of its devices', and `tripped` why it is dark."""

    def __init__(self, port: int, offered: Offered, requests: asyncio.StreamWriter) -> None:
        self.port, self.offered, self._requests = port, offered, requests
        self.tripped: str | None = None
        # The plant answers every line, in order. One whose caller gave up keeps its place, so none is misdelivered.
        self._unanswered: deque[asyncio.Future[str | None]] = deque()
        self._stopped = False

    async def disturb(self, disturbance: Disturbance) -> None:
        """Return once the plant has applied it. Raises GridkeelError with the plant's reason if it has not."""
        if self._stopped:
            raise GridkeelError(_STOPPED)
        if len(self._unanswered) >= MOST_UNANSWERED:
            raise GridkeelError(f"the simulated plant is busy with {MOST_UNANSWERED} disturbances: try again later")
        answer: asyncio.Future[str | None] = asyncio.get_running_loop().create_future()
        self._unanswered.append(answer)
        self._requests.write(f"{disturbance.model_dump_json()}\n".encode())
        try:
            refusal = await asyncio.wait_for(answer, ANSWER_S)
        except TimeoutError:
            raise GridkeelError(f"the simulated plant gave no answer in {ANSWER_S:g} s, and may yet obey") from None
        if refusal:
            raise GridkeelError(refusal)

    def routes(self, service: Service) -> APIRouter:
        """The routes by which an operator disturbs it."""
        router = APIRouter(prefix="/api/v1/demo", tags=["demo"], responses=error_responses(400, 413))

        @router.get("/disturbances")
        async def offered() -> Offered:
            """What the simulated plant has that can be disturbed."""
            return self.offered

        @router.post("/disturbances", status_code=204)
        async def disturb(disturbance: Disturbance, who: Caller) -> None:
            await self.disturb(disturbance)
            detail = disturbance.model_dump(exclude={"kind"})
            await service.controls.audit(who.name, "disturb", disturbance.kind, **detail)

        return router

    async def _follow(self, events: AsyncIterator[dict[str, Any]], as_json: bool) -> None:
        """Pass on trips, and each hour what a feeder itself has seen, which is more than its inverters' meters do."""
        hour = None
        try:
            async for event in events:
                if event["event"] == "answer":
                    self.tripped = event["tripped"]
                    self._answer(event["error"])
                elif event["event"] == "trip":
                    self.tripped = event["reason"]
                    say(as_json, f"The plant tripped: {self.tripped}. Restore it or restart the demo.", **event)
                elif event["event"] in ("feeder", "day") and hour != (hour := event["time"][:13]):
                    say(as_json, f"Plant: {event['line']}", **event)
        finally:
            self._stopped = True
            while self._unanswered:
                self._answer(_STOPPED)

    def _answer(self, refusal: str | None) -> None:
        if not (answer := self._unanswered.popleft()).done():
            answer.set_result(refusal)


async def _events(lines: asyncio.StreamReader) -> AsyncIterator[dict[str, Any]]:
    async for line in lines:
        event = None
        with suppress(ValueError):  # a native solver may print to the same pipe
            event = json.loads(line)
        if isinstance(event, dict) and "event" in event:
            yield event


@asynccontextmanager
async def simulated_plant(
    wiring: Wiring, speed: float, calendar: Calendar, service_url: str, as_json: bool
) -> AsyncIterator[DemoPlant]:
    """Run `gridkeel plant` during the block. It waits for the first dispatch, since some sites trip without one."""
    site = wiring.site
    flags = ["--port", "0", "--speed", str(speed), "--service", service_url, "--wait", "--json", "--with-parent"]
    if site.timed:  # both halves share the calendar, and noise would only blur the limits that the plant reports
        start = datetime.fromtimestamp(calendar.start, site.zone)
        flags += ["--noise", "0", "--start", f"{start:%Y-%m-%d %H:%M}", "--epoch", str(calendar.epoch)]
    process = await processes.spawn("gridkeel_service", "plant", *flags, "--", str(site.path))
    try:
        assert process.stdin
        assert process.stdout
        events = _events(process.stdout)
        if (listening := await anext(events, None)) is None:
            raise GridkeelError("the simulated plant did not start")
        plant = DemoPlant(listening["port"], Targets(wiring).offered, process.stdin)
        async with processes.in_background(plant._follow(events, as_json)):
            yield plant
    finally:
        await processes.end(process)
