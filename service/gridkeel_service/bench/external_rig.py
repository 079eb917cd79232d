"""Running a scenario on an external rig, in real time, through its mapped points alone."""

import asyncio
from collections.abc import Callable, Mapping, Sequence
from time import monotonic

from gridkeel import estimation
from gridkeel.errors import GridkeelError, SiteError, quoted
from gridkeel_hil.events.disturbances import Disturbance, Restore
from gridkeel_hil.external_rig.event_writer import EventWriter
from gridkeel_hil.external_rig.loading import ExternalRig
from gridkeel_hil.external_rig.preflight import preflight_problems
from gridkeel_hil.scenarios.loading import Scenario
from gridkeel_hil.scenarios.outcome import Outcome, Run
from gridkeel_hil.scenarios.schema import Controller
from gridkeel_hil.scenarios.verdicts import judged
from gridkeel_service.bench.runner import Progress, run_timeline
from gridkeel_service.bench.target import Clock
from gridkeel_service.records import good_values
from gridkeel_service.scada.device_io import DeviceIO

FIRST_ANSWER_S = 3.0  # a session has to be opened, and a box reports when it pleases
ASK_AGAIN_S = 0.1


class RigTarget:
    """The `BenchTarget` of an external rig.

    Devices are read beside the timeline, so that a slow one delays no event: its samples repeat the last instead.
    """

    def __init__(self, rig: ExternalRig, writer: EventWriter, clock: Clock, sample_s: float) -> None:
        self.wiring, self._path = rig.wiring, rig.path
        self._writer, self.clock, self._sample_s = writer, clock, sample_s
        self._devices: DeviceIO | None = None
        self._reading: asyncio.Task[None] | None = None
        self._values: Mapping[str, float] = {}
        self._time_s = self._read_s = 0.0
        self._fresh = True
        self.samples = self.repeated = 0
        self.longest_gap_s = 0.0

    @property
    def tripped(self) -> str | None:
        return "no unit is running" if estimation.frequency_hz(self._values) == 0 else None

    async def start(self, service_url: str) -> None:
        """Nothing is started, since the rig is running already."""

    async def attach(self, devices: DeviceIO) -> None:
        self._devices, deadline = devices, monotonic() + FIRST_ANSWER_S
        while (snapshot := await devices.peek()).faults and monotonic() < deadline:  # noqa: ASYNC110
            await asyncio.sleep(ASK_AGAIN_S)
        if problems := [f"the site's device {quoted(name)}: {why}" for name, why in snapshot.faults.items()]:
            raise SiteError(str(self._path), problems)
        self._values = good_values(snapshot)
        if self.tripped:
            way_out = 'start the rig, or begin the scenario with the event { at_s = 0, kind = "restore" }'
            raise SiteError(str(self._path), [f"no unit is running: {way_out}"])

    async def advance(self, seconds: float) -> None:
        self._time_s += seconds

    async def publish(self) -> None:
        """Nothing is done, since its devices always show the present."""

    async def disturb(self, disturbance: Disturbance) -> None:
        try:
            await self._writer.apply(disturbance)
        except GridkeelError:
            await self._read()  # a blackout that no sample has shown yet may be why
            raise

    async def sample(self) -> Mapping[str, float]:
        if self._reading is None or self._reading.done():
            self._reading = asyncio.create_task(self._read())
        # A reading that comes later than this is nearer to the next sample.
        if (left_s := self._time_s + self._sample_s / 2 - self.clock()) > 0:
            await asyncio.wait([self._reading], timeout=left_s)
        self.samples, self.repeated, self._fresh = self.samples + 1, self.repeated + (not self._fresh), False
        self.longest_gap_s = max(self.longest_gap_s, self._time_s - self._read_s)
        return self._values

    async def _read(self) -> None:
        assert self._devices
        self._values = good_values(await self._devices.peek())
        self._fresh, self._read_s = True, self.clock()

    async def stop(self) -> None:
        if self._reading:
            await self._reading


async def run_on_rig(
    scenario: Scenario,
    controllers: Sequence[Controller],
    rig: ExternalRig,
    progress: Progress = lambda controller, time_s: None,
    remark: Callable[[str], None] = lambda text: None,
) -> Outcome:
    """Run the scenario under each controller, and judge it. `remark` gets notes for the user.

    It writes only an opening restore before every check has passed, and undoes its events however it ends.
    """
    if problems := preflight_problems(scenario, controllers, rig):
        raise SiteError(str(rig.path), problems)
    begins_by_restoring = any(own.at_s == 0 and isinstance(own.disturbance, Restore) for own in scenario.timeline)
    writer, runs, failure = EventWriter(rig), dict[Controller, Run](), ""
    try:
        between = [Restore()] if len(controllers) > 1 else []
        await writer.probe([*(event.disturbance for event in scenario.timeline), *between])
        # Droop is the rig as it stands, which it no longer does once a dispatch has been written.
        for controller in sorted(controllers, key=lambda own: own != "droop"):
            if runs:
                remark(
                    f"Before {controller}, the events are undone and the rig is told to restore. gridkeel resets"
                    " nothing else: not settings, charges or the rig's clock."
                )
            if runs or begins_by_restoring:
                await writer.apply(Restore())
                await asyncio.sleep(rig.file.settle_s)
            clock = Clock(scenario.start, lockstep=False)
            target = RigTarget(rig, writer, clock, scenario.file.sample_s)
            runs[controller] = await run_timeline(scenario, controller, target, progress)
            if target.repeated:
                remark(
                    f"Under {controller}, {target.repeated} of {target.samples} samples repeat the one before,"
                    f" for up to {target.longest_gap_s:.3f} s: the devices were not read in time, so faster changes"
                    " do not show."
                )
    except GridkeelError as error:
        failure = f"{error}\n"
        raise
    finally:
        try:
            await writer.undo()
        except GridkeelError as error:  # it must not hide why the run ended
            raise GridkeelError(f"{failure}{error}") from error
        finally:
            await writer.close()
    if "constrained" in runs:
        remark("The events are undone. The last settings stay on the devices, until a watchdog falls back.")
    return judged(scenario, runs, "real time on a rig")
