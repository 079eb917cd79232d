"""The `[[device]]` table of a SunSpec device."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import Field

from gridkeel_drivers.base import LOOPBACK, Device, Flag, Port, Text, WrittenAddresses
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.signals import MEASUREMENTS, SETTINGS, WATCHDOG, Element


class SunSpecDevice(Device):
    """One grid-following unit, or the meter of a connection or load. The device itself says where its points are."""

    protocol: Literal["sunspec"] = "sunspec"
    element: Text
    host: Text = LOOPBACK
    port: Port = 502
    unit_id: Annotated[int, Field(strict=True, ge=0, le=255)] = 1
    watchdog: Flag = True  # false for a unit without reversion timers

    @property
    def modbus(self) -> ModbusDevice:
        """The Modbus unit beneath it."""
        return ModbusDevice(
            name=self.name, host=self.host, port=self.port, unit_id=self.unit_id, timeout_s=self.timeout_s, points=()
        )

    @property
    def endpoint(self) -> str:
        return self.modbus.endpoint

    def element_in(self, owners: Mapping[str, Element]) -> Element | None:
        """The unit, connection or load that it carries, or None if the site has none of that name."""
        # Through a signal, because a breaker may have the same name as a unit.
        return owners.get(f"{self.element}.p_kw")

    def quantities(self, element: Element) -> list[str]:
        """The quantities that it carries for `element`. Those of the watchdog are left out if it has none."""
        settings = [quantity for quantity in SETTINGS[element.role] if self.watchdog or quantity not in WATCHDOG]
        return [*MEASUREMENTS[element.role], *settings]

    def signals(self, owners: Mapping[str, Element]) -> list[str]:
        element = self.element_in(owners)
        return [f"{element.name}.{quantity}" for quantity in self.quantities(element)] if element else []

    def written_addresses(self, owners: Mapping[str, Element]) -> WrittenAddresses:
        return WrittenAddresses(self.host, self.port)

    def on_loopback(self, first_port: int, number: int) -> "SunSpecDevice":
        return self.model_copy(update={"host": LOOPBACK, "port": first_port + 1, "unit_id": number})
