"""The plant behind its protocol servers, paced by the clock."""

import asyncio
from collections.abc import Callable, Mapping
from time import monotonic
from typing import Any

from gridkeel.errors import GridkeelError, ModelError
from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.signals import element_of, owners
from gridkeel_drivers.wiring import Wiring
from gridkeel_hil.events.active import ActiveDisturbances
from gridkeel_hil.events.disturbances import Disturbance, FaultStrike, LinkSwitch, Restore, SensorFault
from gridkeel_hil.events.targets import Targets, faults_of
from gridkeel_hil.plant.base import Plant
from gridkeel_hil.plant.dynamic import STEP_S, DynamicPlant
from gridkeel_hil.plant.sensor_faults import Sensors
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.protocols import servers_for

MOST_BEHIND_S = 0.25  # a machine that cannot keep up runs slow, and does not rush afterwards


class Simulator:
    """A plant behind its devices' servers. `where` goes to `PlantSide`.

    With `wait`, the plant stays at its first steady state until settings arrive or its physics is disturbed, and
    does so again after a blackout.
    """

    def __init__(self, wiring: Wiring, plant: Plant, wait: bool = False, **where: Any) -> None:
        self.plant, self.waiting, known = plant, wait, owners(wiring.elements)
        self._units = {device.name: set(map(element_of, device.setting_signals(known))) for device in wiring.devices}
        self._waits, self._targets, self._faults = wait, Targets(wiring), faults_of(wiring.site)
        self._active, self._sensors = ActiveDisturbances(), Sensors()
        self._cut: set[str] = set()
        side = PlantSide(self._on_settings, self._on_heartbeat, cut=self._cut, **where)
        self.servers = servers_for(wiring.devices, wiring.elements, side)

    async def start(self) -> list[int]:
        """Listen, and return the ports."""
        self.publish(self.plant.readings())
        try:
            return [port for server in self.servers for port in await server.start()]
        except (OSError, ValueError, DriverError) as error:
            await self.stop()
            raise GridkeelError(getattr(error, "strerror", None) or str(error)) from error

    def publish(self, values: Mapping[str, float]) -> None:
        """Show these values, by signal, on every server, falsified by any sensor faults."""
        shown = self._sensors.shown(values)
        for server in self.servers:
            server.publish(shown)

    def disturb(self, disturbance: Disturbance) -> None:
        """Apply it now, or raise GridkeelError and change nothing. Call it after `start`, on the loop's thread."""
        names = self._targets.check(disturbance)
        try:
            self._apply(disturbance, names)
        except ModelError as error:  # half switched, the simulation cannot go on
            self.plant.tripped = str(error)
        self.publish(self.plant.readings())

    def _apply(self, disturbance: Disturbance, names: list[str]) -> None:
        if isinstance(disturbance, Restore):
            self._restore()
        elif isinstance(disturbance, SensorFault):
            self._sensors.inject(disturbance, names)
        elif isinstance(disturbance, LinkSwitch):
            (self._cut.update if disturbance.kind == "cut" else self._cut.difference_update)(names)
        elif self.plant.tripped:
            raise GridkeelError(
                f"{disturbance.kind}: the plant is blacked out ({self.plant.tripped}): restore it first"
            )
        elif isinstance(disturbance, FaultStrike):
            assert isinstance(self.plant, DynamicPlant)  # no other offers faults
            self.waiting = False
            self.plant.strike(self._faults[disturbance.name])
        else:
            self.waiting, self._active = False, self._active.after(disturbance, names)
            self.plant.run_under(self._active)

    def _restore(self) -> None:
        if self.plant.tripped:
            self.plant.restart()
            self.waiting = self._waits
        else:
            self.plant.restore()
        self._active = ActiveDisturbances()
        self._sensors.heal()
        self._cut.clear()

    async def stop(self) -> None:
        """Stop every server, and close its clients' connections."""
        for server in self.servers:
            await server.stop()

    async def run(self, speed: float, on_step: Callable[[], None] = lambda: None) -> None:
        """Run until cancelled, `speed` times as fast as real time. Zero means as fast as the machine can."""
        due = monotonic()
        try:
            while True:
                idle = self.waiting or self.plant.tripped
                if not idle:
                    self.plant.step()
                self.publish(self.plant.readings())
                on_step()
                due = max(due + (STEP_S if idle else speed and STEP_S / speed), monotonic() - MOST_BEHIND_S)
                await asyncio.sleep(max(0.0, due - monotonic()))
        finally:
            await self.stop()

    def _on_settings(self, settings: dict[str, float]) -> None:
        self.plant.command(settings)
        for server in self.servers:  # in lockstep nothing else would show them before the write is confirmed
            server.publish(settings)
        self.waiting = False

    def _on_heartbeat(self, device: str) -> None:
        self.plant.heartbeat(self._units[device])
