"""The simulated plant's OPC UA nodes, and its rule for when written settings take effect."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

from asyncua import ua

from gridkeel_drivers.errors import EncodingError
from gridkeel_drivers.opcua.codec import Codec, node_codecs
from gridkeel_drivers.opcua.config import OpcUaDevice
from gridkeel_drivers.signals import Element
from gridkeel_hil.servers.base import PlantSide

logger = logging.getLogger(__name__)


@dataclass
class Published:
    """The plant's latest values. They are encoded when a client asks, which is far rarer than they change."""

    values: dict[str, float] = field(default_factory=dict)
    times: dict[str, datetime] = field(default_factory=dict)

    def update(self, values: Mapping[str, float]) -> None:
        """Take new values, by signal, and stamp them with the machine's present time."""
        self.values.update(values)
        self.times.update(dict.fromkeys(values, datetime.now(UTC)))


@dataclass(frozen=True)
class Variable:
    codec: Codec
    show: Callable[[], Any]  # its DataValue
    writable: bool


class Unit:
    """One device. Statuses are numbers from ua.StatusCodes."""

    def __init__(self, device: OpcUaDevice, known: Mapping[str, Element], side: PlantSide, shown: Published) -> None:
        self.device, self._side, self._shown = device, side, shown
        self._layout = device.layout(known)
        self._codecs = node_codecs(device, known)
        self._settings = [point.signal for point in self._layout.settings]
        self._written = dict.fromkeys(self._layout.controls, 0.0)  # what clients wrote, by signal or job
        self._changed = False

    @property
    def cut(self) -> bool:
        """Whether a disturbance has cut this device's link."""
        return self.device.name in self._side.cut

    def variables(self) -> dict[str, Variable]:
        """Its variables by node id: those that show a value in force, and those that clients write."""
        found = {point.shown_at: self._variable(point.signal, False, False) for point in self._layout.points}
        return found | {
            node: self._variable(name, True, node not in found) for name, node in self._layout.written.items()
        }

    def write(self, name: str, value: Any) -> int:
        """Take one DataValue of a request. `finish` follows the last."""
        if self.cut:
            return int(ua.StatusCodes.BadNoCommunication)
        codec, variant = self._codecs[name], value.Value
        if value.StatusCode is not None and not value.StatusCode.is_good():
            return int(ua.StatusCodes.BadWriteNotSupported)
        if variant is None or variant.VariantType.name != codec.type or not isinstance(variant.Value, int | float):
            return int(ua.StatusCodes.BadTypeMismatch)
        if not math.isfinite(number := codec.decode(variant.Value)):
            return int(ua.StatusCodes.BadOutOfRange)
        if name == "heartbeat":
            self._side.on_heartbeat(self.device.name)
        elif name == "commit" and (refusal := self._commit(number)):
            return refusal
        self._written[name] = number
        self._changed |= name in self._settings and not self._layout.commit
        return 0

    def finish(self) -> int:
        """Without a commit node, the end of a request puts in force whatever it set."""
        if not self._changed:
            return 0
        self._changed = False
        status = self._apply()
        for signal in self._settings:
            self._written.pop(signal, None)
        return status

    def _commit(self, number: float) -> int:
        if not self._layout.guard:
            return self._apply()
        if number == 0 or number != self._written["guard"]:
            return int(ua.StatusCodes.BadInvalidState)
        self._written["guard"] = 0.0  # each number is good for one commit
        return self._apply()

    def _apply(self) -> int:
        settings = {
            signal: self._written.get(signal, self._shown.values.get(signal, math.nan)) for signal in self._settings
        }
        if not all(map(math.isfinite, settings.values())):
            return int(ua.StatusCodes.BadInvalidState)
        try:
            self._side.on_settings(dict(settings))
        except ValueError as error:
            logger.info('device "%s" refused its settings: %s', self.device.name, error)
            return int(ua.StatusCodes.BadOutOfRange)
        except Exception:
            # asyncua's log is silenced, so the cause would be lost.
            logger.exception('device "%s" failed to apply its settings', self.device.name)
            return int(ua.StatusCodes.BadDeviceFailure)
        self._shown.update(settings)
        return 0

    def _variable(self, name: str, writable: bool, shows_written: bool) -> Variable:
        codec = self._codecs[name]

        def show() -> Any:
            if self.cut:
                return _bad(ua.StatusCodes.BadNoCommunication)
            if shows_written and name in self._written:
                return _data_value(codec, self._written[name], None)
            if name not in self._shown.values:
                return _bad(ua.StatusCodes.BadWaitingForInitialData)
            return _data_value(codec, self._shown.values[name], self._shown.times[name])

        return Variable(codec, show, writable)


def _data_value(codec: Codec, value: float, time: datetime | None) -> Any:
    try:
        return ua.DataValue(ua.Variant(codec.encode(value), ua.VariantType[codec.type]), SourceTimestamp=time)
    except EncodingError:
        return _bad(ua.StatusCodes.BadOutOfRange if math.isfinite(value) else ua.StatusCodes.BadSensorFailure)


def _bad(status: int) -> Any:
    return ua.DataValue(ua.Variant(), StatusCode=ua.StatusCode(status))
