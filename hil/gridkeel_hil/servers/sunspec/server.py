"""The simulated plant's side of SunSpec: one device for each unit or meter, over Modbus TCP."""

import asyncio
from collections.abc import Mapping, Sequence

from gridkeel_drivers.modbus.server import Listener
from gridkeel_drivers.signals import Element, owners
from gridkeel_drivers.sunspec.config import SunSpecDevice
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.modbus.tcp import listener_for
from gridkeel_hil.servers.sunspec.device import SunSpecUnit


class SunSpecServer:
    """Use it from the event loop's thread only."""

    def __init__(self, devices: Sequence[SunSpecDevice], elements: Sequence[Element], side: PlantSide) -> None:
        known = owners(elements)
        self._side = side
        self._units = [SunSpecUnit(device, known[f"{device.element}.p_kw"], side) for device in devices]
        self._listeners: list[Listener] = []

    async def start(self) -> list[int]:
        """Listen on each distinct port of the devices, and return the bound ports in the devices' order."""
        if self._listeners:
            raise RuntimeError("the SunSpec server is already running")
        bound = []
        for port, units in self._units_by_port().items():
            listener = listener_for(units, self._side)
            try:
                bound.append(await listener.open(self._side.host, port))
            except OSError:
                await self.stop()
                raise
            self._listeners.append(listener)
        return bound

    def publish(self, values: Mapping[str, float]) -> None:
        for unit in self._units:
            unit.show(values)

    async def stop(self) -> None:
        listeners, self._listeners = self._listeners, []
        for listener in listeners:
            listener.close()
        await asyncio.sleep(0)  # Transports release their sockets on the loop's next turn.

    def _units_by_port(self) -> dict[int, dict[int, SunSpecUnit]]:
        ports: dict[int, dict[int, SunSpecUnit]] = {}
        for unit in self._units:
            device = unit.device
            first = ports.setdefault(device.port, {}).setdefault(device.unit_id, unit)
            if first is not unit:
                raise ValueError(
                    f'devices "{first.device.name}" and "{device.name}" are both unit {device.unit_id} on port'
                    f" {device.port}, so one host cannot serve both (change a port or a unit_id)"
                )
        return ports
