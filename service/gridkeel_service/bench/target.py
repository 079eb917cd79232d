"""What a session runs against: the simulated plant, or an external rig."""

import asyncio
from collections.abc import Mapping
from datetime import UTC, datetime
from time import monotonic
from typing import Protocol

from gridkeel.errors import GridkeelError
from gridkeel_drivers.polled.config import PolledDevice
from gridkeel_drivers.wiring import Wiring
from gridkeel_hil.events.disturbances import Disturbance
from gridkeel_hil.plant.dynamic import STEP_S, DynamicPlant
from gridkeel_hil.plant.factory import plant_for
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.realtime import Simulator
from gridkeel_hil.servers.polled.boxes import POLL_S
from gridkeel_service.scada.device_io import DeviceIO

SOON_S = 1e-9
YIELD_S = 0.01  # the longest that the plant may keep the servers waiting


class Clock:
    """A run's time, as a monotonic clock and as a calendar. In lockstep it moves only when it is set."""

    speed = 1.0

    def __init__(self, start: datetime, lockstep: bool) -> None:
        self._start, self.lockstep, self._at_s = start.timestamp(), lockstep, 0.0
        self._began: float | None = None

    def __call__(self) -> float:
        return self._at_s if self._began is None else monotonic() - self._began

    def now(self) -> datetime:
        """The run's date and time, in UTC."""
        return datetime.fromtimestamp(self._start + self(), UTC)

    async def reach(self, time_s: float) -> None:
        """Set the clock to `time_s` seconds in lockstep, or else sleep until then.

        Real time starts with the first call, so that starting the service does not count.
        """
        if self.lockstep:
            self._at_s = time_s
            return
        self._began = self._began or monotonic()
        await asyncio.sleep(time_s - self())


class BenchTarget(Protocol):
    """A plant that a session can move through time, disturb and sample."""

    wiring: Wiring  # as the service is to reach it
    clock: Clock

    @property
    def tripped(self) -> str | None:
        """Why it is blacked out, if it is known to be."""

    async def start(self, service_url: str) -> None:
        """Serve its devices. `service_url` is where boxes that poll over REST find the service."""

    async def attach(self, devices: DeviceIO) -> None:
        """Take the service's devices before its first cycle. Raises `GridkeelError` if the run must not start."""

    async def advance(self, seconds: float) -> None:
        """Follow the clock, which has moved on by this many seconds."""

    async def publish(self) -> None:
        """Make sure that the devices show the present, before a cycle reads them."""

    async def disturb(self, disturbance: Disturbance) -> None:
        """Apply an event now. Raises `GridkeelError` if it cannot."""

    async def sample(self) -> Mapping[str, float]:
        """The present value of each signal for the trace, in the unit that the signal names."""

    async def stop(self) -> None:
        """End whatever it has started. It is called even if `start` failed."""


class SimulatedTarget:
    """The plant in this process, behind real sockets on loopback. Its trace is the truth, without the meters' noise."""

    def __init__(self, wiring: Wiring, conditions: Conditions, clock: Clock) -> None:
        self.wiring, self.clock, self._yielded_at = wiring.on_loopback(0), clock, monotonic()
        self.plant = plant_for(wiring.site, conditions, clock.now, clock)
        self._boxes = any(isinstance(device, PolledDevice) for device in wiring.devices)
        self._rig: Simulator | None = None

    @property
    def tripped(self) -> str | None:
        return self.plant.tripped

    async def start(self, service_url: str) -> None:
        self._rig = Simulator(self.wiring, self.plant, service_url=service_url)
        await self._rig.start()

    async def attach(self, devices: DeviceIO) -> None:
        """Nothing is checked, since its devices answer as soon as they are served."""

    async def advance(self, seconds: float) -> None:
        plant = self.plant
        if isinstance(plant, DynamicPlant):
            count = max(1, -int(-(seconds - SOON_S) // STEP_S))
            for _ in range(count):
                plant.step(round(seconds / count, 9))
                await self._yield_to_servers()
        else:  # it follows the calendar, some way at a time
            reached = None
            while reached != plant.time and not plant.tripped and (self.clock.lockstep or reached is None):
                reached = plant.time
                plant.step()
                await self._yield_to_servers()
        if self._rig and not self.clock.lockstep:
            self._rig.publish(plant.readings())

    async def _yield_to_servers(self) -> None:
        if monotonic() - self._yielded_at > YIELD_S:
            await asyncio.sleep(0)
            self._yielded_at = monotonic()

    async def publish(self) -> None:
        if self._rig and self.clock.lockstep:
            self._rig.publish(self.plant.readings())
            if self._boxes:  # they report in real time, when they please
                await asyncio.sleep(3 * POLL_S)

    async def disturb(self, disturbance: Disturbance) -> None:
        if self._rig is None:
            raise GridkeelError("the plant has not been started")
        self._rig.disturb(disturbance)

    async def sample(self) -> Mapping[str, float]:
        return self.plant.truth() | self.plant.settings

    async def stop(self) -> None:
        if self._rig:
            await self._rig.stop()
