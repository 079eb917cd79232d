"""One simulated SunSpec device: which writes it takes, and when they reach the plant."""

import logging
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress

from pymodbus.constants import ExcCodes

from gridkeel_drivers.errors import EncodingError
from gridkeel_drivers.modbus.pointmap import Table
from gridkeel_drivers.signals import Element, Role
from gridkeel_drivers.sunspec import curves, models, setpoints
from gridkeel_drivers.sunspec.codec import Block
from gridkeel_drivers.sunspec.config import SunSpecDevice
from gridkeel_drivers.sunspec.measurements import KILO
from gridkeel_drivers.sunspec.setpoints import AXES
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.sunspec import registers as image

logger = logging.getLogger(__name__)

_TIMERS = {axis.timer for axis in AXES}


class SunSpecUnit:
    def __init__(self, device: SunSpecDevice, element: Element, side: PlantSide) -> None:
        self.device, self._watchdog, self._element, self._side = device.modbus, device.watchdog, element, side
        self._blocks = image.boot(device, element)
        self._signals = {name: f"{element.name}.{name}" for name in (*device.quantities(element), *image.NAMEPLATE)}
        # Values are encoded when a client asks, because the plant publishes far more often than anyone reads.
        self._values: dict[str, float] = {}
        self._heard = time.monotonic()

    def show(self, values: Mapping[str, float]) -> None:
        """Keep those of the plant's values, by signal, that belong to this device's element."""
        self._values.update(
            (quantity, values[signal]) for quantity, signal in self._signals.items() if signal in values
        )

    def read(self, table: Table, addresses: range) -> list[int] | ExcCodes:
        for block in self._blocks.values():
            if addresses.start < block.address + len(block.registers) and addresses.stop > block.address + 2:
                self._refresh(block)
        chain = [*models.MARKER, *(word for block in self._blocks.values() for word in block.registers), models.END, 0]
        if table != "holding" or addresses.start < image.BASE or addresses.stop > image.BASE + len(chain):
            return ExcCodes.ILLEGAL_ADDRESS
        return chain[addresses.start - image.BASE : addresses.stop - image.BASE]

    def write(self, table: Table, address: int, registers: Sequence[int]) -> ExcCodes | None:
        block = next((block for block in reversed(self._blocks.values()) if block.address <= address), None)
        if table != "holding" or block is None:
            return ExcCodes.ILLEGAL_ADDRESS
        start, stop = address - block.address, address - block.address + len(registers)
        names = {name for name, point in block.points.items() if start <= point.offset and point.stop <= stop}
        if sum(block.points[name].size for name in names) != len(registers) or not names <= self._writable(block):
            return ExcCodes.ILLEGAL_ADDRESS
        self._refresh(block)
        written = block.copy()
        written.registers[start:stop] = registers
        try:
            if block.model == models.CONTROLS:
                self._take_controls(block, written, names)
            else:
                self._take_curves(block, written, names)
        except ValueError as error:
            logger.info('device "%s" refused a write: %s', self.device.name, error)
            return ExcCodes.ILLEGAL_VALUE
        return None

    def _writable(self, block: Block) -> set[str]:
        if function := image.FUNCTIONS.get(block.model):
            spares = tuple(function.point(curve, "") for curve in range(2, image.STORED_CURVES + 1))
            stored = {name for name in block.points if name.startswith(spares) and not name.endswith("ReadOnly")}
            return {"Ena", function.request, *stored}
        if block.model == models.CONTROLS and self._element.role is Role.FOLLOWING:
            return {name for name in block.points if name.startswith(("WSet", "VarSet")) and not name.endswith("_SF")}
        return set()

    def _take_controls(self, block: Block, written: Block, names: set[str]) -> None:
        # Countdowns and unimplemented points lie between the settings, so a write may cover them, to no effect.
        names = {name for name in names if block.raw(name) is not None and not name.endswith("RvrtRem")}
        if names <= _TIMERS and all(written.raw(name) == block.raw(name) for name in names):
            if names:
                self._heard = time.monotonic()
                self._side.on_heartbeat(self.device.name)
            return
        if any(written.raw(name) != block.raw(name) for name in names if name.endswith(("Ena", "Mod", "EnaRvrt"))):
            raise ValueError("the simulated unit always follows a setpoint in watts and vars")
        settings = {
            quantity: written.value(name, KILO)
            for quantity, name in setpoints.POINT_OF.items()
            if quantity in self._signals and name not in _TIMERS
        }
        if self._watchdog:
            # The plant has one watchdog for each unit, so the two timers are one.
            times = {written.value(name) for name in names & _TIMERS or _TIMERS}
            settings["valid_s"] = times.pop() if len(times) == 1 else math.nan
        self._apply(settings)
        self._heard = time.monotonic()
        block.put("VarSetPri", written.raw("VarSetPri") or 0)

    def _take_curves(self, block: Block, written: Block, names: set[str]) -> None:
        function = image.FUNCTIONS[block.model]
        enabled = written.raw("Ena")
        if enabled not in ((0, 1) if function is curves.DROOP else (block.raw("Ena"),)):
            raise ValueError("the site decides whether the simulated unit follows curves or setpoints")
        if function.request in names and (curve := written.raw(function.request)) != 0:
            written.put(function.result, curves.COMPLETED if self._adopt(function, written, curve) else curves.FAILED)
        block.registers = written.registers

    def _adopt(self, function: curves.Function, block: Block, curve: int | None) -> bool:
        if curve is None or not curves.ACTIVE < curve <= image.STORED_CURVES:
            return False
        settings = function.stored(block, curve)
        if not (all(map(math.isfinite, settings.values())) and function.ascends(settings)):
            return False
        if self._element.role is Role.CURVES and function in curves.CURVES:
            in_force: dict[str, float] = {}
            for other in curves.CURVES:
                self._refresh(self._blocks[other.model])
                in_force |= other.stored(self._blocks[other.model], curves.ACTIVE)
            try:
                self._apply(in_force | settings)
            except ValueError as error:
                logger.info('device "%s" refused a curve: %s', self.device.name, error)
                return False
        for name in function.kept:
            block.put(function.point(curves.ACTIVE, name), block.raw(function.point(curve, name)))
        function.fill(block, curves.ACTIVE, settings)
        return True

    def _apply(self, settings: dict[str, float]) -> None:
        if not all(map(math.isfinite, settings.values())):
            raise ValueError("a setting is not a number, or the two reversion times differ")
        self._side.on_settings({self._signals[quantity]: value for quantity, value in settings.items()})
        self._values |= settings

    def _refresh(self, block: Block) -> None:
        values = self._values
        if block.model == models.AC:
            image.show_measurements(block, self._element, values)
        elif block.model == models.CONTROLS:
            self._refresh_controls(block)
        elif function := image.FUNCTIONS.get(block.model):
            for quantity, (name, shift) in function.settings.items():
                self._put(block, function.point(curves.ACTIVE, name), quantity, shift)
        for quantity, (model, name, shift) in image.NAMEPLATE.items():
            if model == block.model and quantity in values:
                image.show(block, name, values[quantity], shift)

    def _refresh_controls(self, block: Block) -> None:
        for axis in AXES:
            self._put(block, axis.point, axis.setpoint, KILO)
            self._put(block, f"{axis.point}Rvrt", axis.fallback, KILO)
            self._put(block, axis.timer, "valid_s", 0)
        if self._watchdog:
            # The plant's watchdog may run on another clock, so 0 shows only once the plant has in fact reverted.
            reverted = all(block.raw(axis.point) == block.raw(f"{axis.point}Rvrt") for axis in AXES)
            valid_s = block.raw(AXES[0].timer) or 0
            left = max(math.ceil(valid_s - (time.monotonic() - self._heard)), 0 if reverted or not valid_s else 1)
            for axis in AXES:
                block.put(f"{axis.point}RvrtRem", left)

    def _put(self, block: Block, name: str, quantity: str, shift: int) -> None:
        if quantity in self._values:
            block.put(name, None)
            with suppress(EncodingError):
                block.put_value(name, self._values[quantity], shift)
