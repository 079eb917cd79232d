"""The simulated plant's event points, served over Modbus, and the rig file that describes them."""

import json
import logging
from collections.abc import Callable, Sequence

from pymodbus.constants import ExcCodes

from gridkeel.errors import GridkeelError
from gridkeel_drivers.base import LOOPBACK
from gridkeel_drivers.modbus.codec import Codec
from gridkeel_drivers.modbus.pointmap import Table
from gridkeel_drivers.modbus.server import Listener
from gridkeel_drivers.wiring import Wiring
from gridkeel_hil.events.disturbances import MAX_OFFSET
from gridkeel_hil.events.targets import Targets
from gridkeel_hil.external_rig.points import TRIGGERS, PlantPoint, disturbance_of, normal_level, plant_points
from gridkeel_hil.realtime import Simulator

logger = logging.getLogger(__name__)

_CODEC = Codec("event", "float32")


class EventServer:
    """Modbus `Unit` 1. A request writes one whole point, and its reply means that the plant has taken it."""

    def __init__(self, wiring: Wiring, simulator: Simulator, on_event: Callable[[], None] = lambda: None) -> None:
        self._simulator, self._on_event, self._listener = simulator, on_event, Listener({1: self})
        self._points = {point.address: point for point in plant_points(Targets(wiring))}
        self._offsets = {point.name: point for point in self._points.values() if point.kind == "offset"}
        self._written: dict[PlantPoint, float] = {}

    async def start(self, host: str, port: int) -> int:
        """Listen, and return the bound port. Raises GridkeelError."""
        try:
            return await self._listener.open(host, port)
        except OSError as error:
            raise GridkeelError(f"--event-port: {error.strerror}") from error

    def stop(self) -> None:
        """Stop listening, and hang up on the clients."""
        self._listener.close()

    def read(self, table: Table, addresses: range) -> list[int] | ExcCodes:
        if table != "holding" or addresses.stop > 2 * len(self._points):
            return ExcCodes.ILLEGAL_ADDRESS
        return [_CODEC.encode(self._level(self._points[at - at % 2]))[at % 2] for at in addresses]

    def write(self, table: Table, address: int, registers: Sequence[int]) -> ExcCodes | None:
        if table != "holding" or len(registers) != 2 or not (point := self._points.get(address)):
            return ExcCodes.ILLEGAL_ADDRESS
        try:
            self._take(point, _CODEC.decode(registers))
        except ValueError:
            return ExcCodes.ILLEGAL_VALUE
        except GridkeelError as error:
            logger.info("an event was refused: %s", error)
            return ExcCodes.DEVICE_FAILURE
        return None

    def _level(self, point: PlantPoint) -> float:
        return self._written.get(point, normal_level(point.kind))

    def _take(self, point: PlantPoint, level: float) -> None:
        normal = level == normal_level(point.kind)
        # Only a restore ends a blackout, and that puts loads, sun, units and lines back to normal anyway.
        moot = point.kind in TRIGGERS or (
            point.kind in ("load", "sun", "unit", "line") and self._simulator.plant.tripped
        )
        if point.kind == "offset":
            if not abs(level) <= MAX_OFFSET:
                raise ValueError("the offset is out of range")
        elif not (normal and moot):
            offset = self._level(self._offsets[point.name]) if point.kind == "sensor" else 0.0
            self._simulator.disturb(disturbance_of(point.kind, point.name, level, offset))
            self._on_event()
            if point.kind == "restore":
                self._written.clear()
        self._written[point] = level


def rig_file_for(wiring: Wiring, event_port: int, plant_port: int | None) -> str:
    """The text of a rig file for `gridkeel plant` on this machine, run with these ports."""

    def line(point: PlantPoint) -> str:
        name = f" name = {json.dumps(point.name, ensure_ascii=False)}," if point.name else ""
        return f'    {{ event = "{point.kind}",{name} address = {point.address} }},'

    flags = f"{f'--port {plant_port} ' if plant_port else ''}--event-port {event_port}"
    lines = [
        f"# The event points of `gridkeel plant SITE {flags}`, for site {wiring.site.name}.",
        "format = 1",
        *([f"plant_port = {plant_port}"] if plant_port else []),
        "",
        "[[device]]",
        'name = "events"',
        f'host = "{LOOPBACK}"',
        f"port = {event_port}",
        "points = [",
        *map(line, plant_points(Targets(wiring))),
        "]",
    ]
    return "\n".join(lines) + "\n"
