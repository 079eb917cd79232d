"""The `[[device]]` table of a Modbus device."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, ValidationInfo, model_validator

from gridkeel_drivers.base import LOOPBACK, Device, Flag, Model, Port, Text, WrittenAddresses, host_and_port
from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.modbus.csv_map import read_points, read_text
from gridkeel_drivers.modbus.pointmap import WIDTHS, Address, Block, Location, Order, Point, Span
from gridkeel_drivers.signals import Element, is_setting

Parity = Literal["none", "even", "odd"]
_LAST_SERIAL_UNIT = 247
_TCP_KEYS = ("host", "port", "gateway")
_SERIAL_KEYS = ("serial_port", "baud_rate", "parity", "stop_bits")


class Line(NamedTuple):
    """A serial port and its settings. Modbus RTU always has eight data bits."""

    port: str
    baud_rate: int
    parity: Parity
    stop_bits: int

    @property
    def byte_s(self) -> float:
        """The seconds that one byte takes, with its start, parity and stop bits."""
        return (9 + (self.parity != "none") + self.stop_bits) / self.baud_rate

    @property
    def pause_s(self) -> float:
        """The seconds of silence that part two frames."""
        return max(3.5 * self.byte_s, 0.00175)


class Register(Model):
    """One holding register."""

    address: Address

    @property
    def span(self) -> Span:
        """Its address, as a span of one register."""
        return Span("holding", self.address, self.address + 1)


class Commit(Register):
    """The register whose write puts the staged settings in force.

    `guard` is staged with the number of the commit to come. The device refuses any other, so that a commit which
    the network has delayed cannot put later settings in force before their turn.

    `staging_from` says that all registers from there to the guard are for staging. They are then written in one
    request, with 0 in the gaps, so that no delayed request can replace some of them and leave the guard as it was.
    """

    guard: Address | None = None
    staging_from: Address | None = None

    @model_validator(mode="after")
    def _staging_ends_at_the_guard(self) -> Self:
        if self.staging_from is not None and (self.guard is None or self.guard < self.staging_from):
            raise ValueError("staging runs from staging_from up to the guard (give a guard with a higher address)")
        return self

    @property
    def guard_span(self) -> Span | None:
        """The guard's holding register, or None without a guard."""
        return None if self.guard is None else Span("holding", self.guard, self.guard + 1)


class ModbusDevice(Device):
    """One Modbus unit and the signals that it holds. Addresses are zero-based."""

    protocol: Literal["modbus-tcp", "modbus-rtu"] = "modbus-tcp"
    host: Text = LOOPBACK
    port: Port = 502
    gateway: Flag = False
    serial_port: Text | None = None
    baud_rate: Annotated[int, Field(strict=True, ge=300, le=4_000_000)] = 19200
    parity: Parity = "even"
    stop_bits: Annotated[int, Field(strict=True, ge=1, le=2)] = 1
    unit_id: Annotated[int, Field(strict=True, ge=0, le=255)] = 1
    word_order: Order = "big"
    byte_order: Order = "big"
    commit: Commit | None = None
    heartbeat: Register | None = None
    marker: Location | None = None
    readable: tuple[Block, ...] = ()
    points: tuple[Point, ...]
    points_csv: Annotated[Text | None, Field(exclude=True)] = None  # where `points` came from

    @model_validator(mode="before")
    @classmethod
    def _load_points(cls, table: Any, info: ValidationInfo) -> Any:
        if not isinstance(table, dict) or (name := table.get("points_csv")) is None:
            return table
        if not (isinstance(name, str) and name):
            raise ValueError("points_csv: must be a file's name in double quotes")
        if "points" in table:
            raise ValueError("it has both points and points_csv (keep one)")
        folder = Path((info.context or {}).get("folder", "."))
        try:
            return table | {"points": read_points(read_text(folder / name, name), name)}
        except DriverError as error:
            raise ValueError(str(error)) from None

    @model_validator(mode="after")
    def _keys_fit_the_protocol(self) -> Self:
        serial = self.protocol == "modbus-rtu"
        problems = [
            f'{key} is not a key of protocol "{self.protocol}" (remove it, or change the protocol)'
            for key in (_TCP_KEYS if serial else _SERIAL_KEYS)
            if getattr(self, key) != ModbusDevice.model_fields[key].default
        ]
        if serial and self.serial_port is None:
            problems.append('serial_port is missing (name one, such as "COM3" or "/dev/ttyUSB0")')
        if serial and not 1 <= self.unit_id <= _LAST_SERIAL_UNIT:
            problems.append(f"unit_id: must be from 1 to {_LAST_SERIAL_UNIT} on a serial line, not {self.unit_id}")
        if problems:
            raise ValueError("\n".join(problems))
        return self

    @property
    def line(self) -> Line | None:
        """Its serial port and settings, or None over TCP."""
        return Line(self.serial_port, self.baud_rate, self.parity, self.stop_bits) if self.serial_port else None

    @property
    def staging_span(self) -> Span | None:
        """The holding registers from `staging_from` to the guard inclusive, or None without `staging_from`."""
        if self.commit is None or self.commit.staging_from is None or self.commit.guard is None:
            return None
        return Span("holding", self.commit.staging_from, self.commit.guard + 1)

    @property
    def endpoint(self) -> str:
        return f"{self.serial_port or host_and_port(self.host, self.port)} unit {self.unit_id}"

    @property
    def controls(self) -> dict[str, Span]:
        """The registers that carry no signal, by their job: "commit", "guard" and "heartbeat", where it has them."""
        commit, heartbeat = self.commit, self.heartbeat
        spans = {
            "commit": commit.span if commit else None,
            "guard": commit.guard_span if commit else None,
            "heartbeat": heartbeat.span if heartbeat else None,
        }
        return {job: span for job, span in spans.items() if span}

    @property
    def settings(self) -> tuple[Point, ...]:
        """The points that gridkeel writes."""
        return tuple(point for point in self.points if is_setting(point.signal))

    @property
    def marker_span(self) -> Span | None:
        """Where the device shows MARKER_VALUE as a float32, if it does."""
        return self.marker.span(WIDTHS["float32"]) if self.marker else None

    def signals(self, owners: Mapping[str, Element]) -> list[str]:
        return [point.signal for point in self.points]

    def written_addresses(self, owners: Mapping[str, Element]) -> WrittenAddresses:
        spans: list[tuple[str, Span | None]] = [
            *((f'"{point.signal}"', span) for point in self.settings for span in (point.span, point.shown_at)),
            ("the commit register", self.controls.get("commit")),
            ("the guard", self.controls.get("guard")),
            ("the staging registers", self.staging_span),
            ("the heartbeat", self.controls.get("heartbeat")),
        ]
        uses = [(f"overlaps {what}", span.addresses) for what, span in spans if span and span.table == "holding"]
        # Only a gateway is sure to heed the unit id: many devices answer to any.
        unit_id = self.unit_id if self.gateway else None
        return WrittenAddresses(self.host, None if self.line else self.port, uses, unit_id=unit_id)

    def on_loopback(self, first_port: int, number: int) -> "ModbusDevice":
        tcp = {key: ModbusDevice.model_fields[key].default for key in ("protocol", *_SERIAL_KEYS)}
        return self.model_copy(update=tcp | {"host": LOOPBACK, "port": first_port, "unit_id": number})
