"""The plant behind its protocol servers, paced by the clock."""

import asyncio
from collections.abc import Callable
from time import monotonic

from gridkeel.errors import GridkeelError
from gridkeel_hil.modbus_server import ModbusServer
from gridkeel_hil.plant import STEP_S, Plant
from gridkeel_hil.wiring import Wiring

MOST_BEHIND_S = 0.25  # a machine that cannot keep up runs slow, and does not rush afterwards


class Rig:
    """With `wait`, the plant stays at its first steady state until settings arrive."""

    def __init__(self, wiring: Wiring, plant: Plant, host: str = "127.0.0.1", wait: bool = False) -> None:
        self.plant, self.waiting = plant, wait
        self.server = ModbusServer(wiring.devices, wiring.elements, self._on_settings, host)

    async def start(self) -> list[int]:
        """Listen, and return the ports."""
        self.server.publish(self.plant.readings())
        try:
            return await self.server.start()
        except (OSError, ValueError) as error:
            raise GridkeelError(getattr(error, "strerror", None) or str(error)) from error

    async def run(self, speed: float, on_step: Callable[[], None] = lambda: None) -> None:
        """Run until cancelled, `speed` times as fast as real time. Zero means as fast as the machine can."""
        due = monotonic()
        try:
            while True:
                idle = self.waiting or self.plant.tripped
                if not idle:
                    self.plant.step()
                self.server.publish(self.plant.readings())
                on_step()
                due = max(due + (STEP_S if idle else speed and STEP_S / speed), monotonic() - MOST_BEHIND_S)
                await asyncio.sleep(max(0.0, due - monotonic()))
        finally:
            await self.server.stop()

    def _on_settings(self, settings: dict[str, float]) -> None:
        self.plant.command(settings)
        self.waiting = False
