"""The simulated plant's side of SunSpec: one device for each unit or meter, over Modbus TCP."""

from collections.abc import Mapping, Sequence

from gridkeel_drivers.signals import Element, owners
from gridkeel_drivers.sunspec.config import SunSpecDevice
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.modbus.server import UnitServer
from gridkeel_hil.servers.sunspec.device import SunSpecUnit


class SunSpecServer(UnitServer):
    """The `Server` for SunSpec devices."""

    def __init__(self, devices: Sequence[SunSpecDevice], elements: Sequence[Element], side: PlantSide) -> None:
        known = owners(elements)
        self._shown_in = [SunSpecUnit(device, known[f"{device.element}.p_kw"], side) for device in devices]
        super().__init__(self._shown_in, side)

    def publish(self, values: Mapping[str, float]) -> None:
        """Show measurements and settings in force, and any ratings that are among `values`."""
        for unit in self._shown_in:
            unit.show(values)
