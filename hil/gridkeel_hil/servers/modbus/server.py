"""The simulated plant's side of Modbus: point maps served as devices."""

import asyncio
import logging
import math
from collections.abc import Mapping, Sequence

from pymodbus.constants import ExcCodes

from gridkeel_drivers.modbus.codec import marker_codec, point_codecs
from gridkeel_drivers.modbus.config import Line, ModbusDevice
from gridkeel_drivers.modbus.pointmap import MARKER_VALUE, Span, Table
from gridkeel_drivers.modbus.server import Listener
from gridkeel_drivers.signals import Element, owners
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.modbus.serial import SerialListener
from gridkeel_hil.servers.modbus.tcp import DeviceUnit, listener_for

logger = logging.getLogger(__name__)


class UnitServer:
    """Serves Modbus units of any kind, each on its device's port. Use it from the event loop's thread only."""

    def __init__(self, units: Sequence[DeviceUnit], side: PlantSide) -> None:
        self._units, self._side = units, side
        self._listeners: list[Listener | SerialListener] = []

    async def start(self) -> list[int]:
        """Listen on each distinct port of the devices, and return the bound TCP ports in the devices' order."""
        if self._listeners:
            raise RuntimeError("the Modbus server is already running")
        bound = []
        try:
            for place, units in self._units_by_place().items():
                if isinstance(place, Line):
                    self._listeners.append(SerialListener(units, place, self._side.cut))
                else:
                    self._listeners.append(listener := listener_for(units, self._side))
                    bound.append(await listener.open(self._side.host, place))
        except OSError:
            await self.stop()
            raise
        return bound

    async def stop(self) -> None:
        """Stop listening and close the clients' connections."""
        listeners, self._listeners = self._listeners, []
        for listener in listeners:
            listener.close()
        await asyncio.sleep(0)  # Transports release their sockets on the loop's next turn.

    def _units_by_place(self) -> dict[int | Line, dict[int, DeviceUnit]]:
        places: dict[int | Line, dict[int, DeviceUnit]] = {}
        for unit in self._units:
            device = unit.device
            place = self._own_end(device.name, device.line) if device.line else device.port
            first = places.setdefault(place, {}).setdefault(device.unit_id, unit)
            if first is not unit:
                raise ValueError(
                    f'devices "{first.device.name}" and "{device.name}" are both unit {device.unit_id} on port'
                    f" {device.serial_port or device.port}, so one host cannot serve both (change a port or a unit_id)"
                )
        return places

    def _own_end(self, name: str, line: Line) -> Line:
        if self._side.serial is None:
            raise ValueError(f'device "{name}" is on a serial line (name the plant\'s end of it with --serial)')
        if any(unit.device.line not in (None, line) for unit in self._units):
            raise ValueError("the plant serves one serial line (give all RTU devices the same port and settings)")
        return line._replace(port=self._side.serial)


class ModbusServer(UnitServer):
    """The `Server` for devices with a point map."""

    def __init__(self, devices: Sequence[ModbusDevice], elements: Sequence[Element], side: PlantSide) -> None:
        known = owners(elements)
        units = [_Unit(device, known, side) for device in devices]
        super().__init__(units, side)
        self._unit_of = {point.signal: unit for unit in units for point in unit.device.points}

    def publish(self, values: Mapping[str, float]) -> None:
        """Show measurements and settings in force. Signals with no point are ignored."""
        for signal, value in values.items():
            if unit := self._unit_of.get(signal):
                unit.show(signal, value)


class _Unit:
    """One device's registers, and its rule for when written settings take effect."""

    def __init__(self, device: ModbusDevice, known: Mapping[str, Element], side: PlantSide) -> None:
        self.device = device
        self._side = side
        self._codecs = point_codecs(device, known)
        self._shown_at = {point.signal: point.shown_at for point in device.points}
        self._written_at = {point.signal: point.span for point in device.settings}
        self._tables: dict[Table, dict[int, int]] = {"input": {}, "holding": {}, "coil": {}, "discrete": {}}
        # Values are encoded when a client asks, because the plant publishes far more often than anyone reads.
        self._pending = dict.fromkeys(self._shown_at, math.nan)
        # Setting registers that neither the plant nor a client has filled yet.
        self._blank = {address for span in self._written_at.values() for address in span.addresses}
        self._writable = set(self._blank)

        for span in [*(block.span for block in device.readable), *self._written_at.values()]:
            self._store(span, [0] * len(span.addresses))
        self._guard = device.controls.get("guard")
        self._spent = False  # a guarded commit has taken what was staged
        self._controls = {register.address for register in (device.commit, device.heartbeat) if register}
        for span in filter(None, [device.staging_span, *device.controls.values()]):
            self._store(span, [0] * len(span.addresses))
            self._writable.update(span.addresses)
        if device.marker_span:
            self._store(device.marker_span, marker_codec(device).encode(MARKER_VALUE))

    def show(self, signal: str, value: float) -> None:
        self._pending[signal] = value
        span = self._written_at.get(signal) if self._blank else None
        if span and self._blank.issuperset(span.addresses) and math.isfinite(value):
            self._store(span, self._codecs[signal].encode_saturating(value))
            self._blank.difference_update(span.addresses)

    def read(self, table: Table, addresses: range) -> list[int] | ExcCodes:
        self._flush()
        try:
            return [self._tables[table][address] for address in addresses]
        except KeyError:
            return ExcCodes.ILLEGAL_ADDRESS

    def write(self, table: Table, address: int, registers: Sequence[int]) -> ExcCodes | None:
        written = dict(enumerate(registers, start=address))
        if table != "holding" or not self._writable.issuperset(written):
            return ExcCodes.ILLEGAL_ADDRESS
        self._flush()
        commit, heartbeat = self.device.commit, self.device.heartbeat
        stages = not self._controls.issuperset(written)
        if commit.address in written if commit else stages:
            guard = (self._tables["holding"] | written)[self._guard.start] if self._guard else 0
            # Zero in the guard lets any commit through, for people with a plain Modbus client.
            if commit and (guard not in (0, written[commit.address]) or (self._spent and not stages)):
                return ExcCodes.ILLEGAL_VALUE
            if refusal := self._apply(written):
                return refusal
            written |= {self._guard.start: 0} if self._guard else {}
            self._spent = guard != 0
        elif stages:
            self._spent = False
        if heartbeat and heartbeat.address in written:
            self._side.on_heartbeat(self.device.name)
        self._tables["holding"].update(written)
        self._blank.difference_update(written)
        return None

    def _apply(self, written: dict[int, int]) -> ExcCodes | None:
        holding = self._tables["holding"] | written
        settings = {
            signal: self._codecs[signal].decode([holding[address] for address in span.addresses])
            for signal, span in self._written_at.items()
        }
        if self._blank.difference(written) or not all(map(math.isfinite, settings.values())):
            return ExcCodes.ILLEGAL_VALUE
        try:
            self._side.on_settings(dict(settings))
        except ValueError as error:
            logger.info('device "%s" refused its settings: %s', self.device.name, error)
            return ExcCodes.ILLEGAL_VALUE
        except Exception:
            logger.exception('device "%s" failed to apply its settings', self.device.name)
            return ExcCodes.DEVICE_FAILURE
        self._pending.update(settings)
        return None

    def _flush(self) -> None:
        for signal, value in self._pending.items():
            self._store(self._shown_at[signal], self._codecs[signal].encode_saturating(value))
        self._pending.clear()

    def _store(self, span: Span, registers: Sequence[int]) -> None:
        self._tables[span.table].update(zip(span.addresses, registers, strict=True))
