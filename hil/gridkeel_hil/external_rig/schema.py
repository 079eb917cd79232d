"""The tables and keys of a rig file. docs/rigs.md gives each one's meaning."""

from typing import Annotated, Any, Literal

from pydantic import Field

from gridkeel.files.keys import FileName, Name, Number, Section
from gridkeel_drivers.base import Scale
from gridkeel_drivers.modbus.pointmap import ADDRESSES, WIDTHS, DataType
from gridkeel_drivers.opcua.config import Node
from gridkeel_hil.events import disturbances
from gridkeel_hil.external_rig.points import SCALES, SWITCHES, TRIGGERS, Kind

MAX_POINTS = 2**15


class PointSection(Section):
    event: Kind
    name: disturbances.Name | None = None
    address: Annotated[int, Field(ge=0, lt=ADDRESSES)] | None = None
    type: DataType = "float32"
    node: Node | None = None
    scale: Scale = 1.0
    on: Number = 1.0
    off: Number = 0.0

    def problems(self) -> list[str]:
        """A phrase for each key that is missing, or does not go with the event or the other keys."""
        foreign = {"scale"} if self.two_valued else {"on", "off"}
        foreign |= {"name"} if self.event == "restore" else set()
        found = [f'event "{self.event}" has no {key}: remove it' for key in sorted(foreign & self.model_fields_set)]
        if self.name is None and self.event not in (*SCALES, "restore"):
            found.append(f'event "{self.event}" needs a name')
        if self.on == self.off:
            found.append("on and off must differ")
        if self.node and "type" in self.model_fields_set:
            found.append("the server tells a node's type: remove type")
        if (self.address or 0) + WIDTHS[self.type] > ADDRESSES:
            found.append(f"a {self.type} at this address would end past the last register")
        return found + self._one_of(("address", "node"))

    @property
    def two_valued(self) -> bool:
        """Whether it is a switch or a trigger, which takes `on` or `off` and no other number."""
        return self.event in (*SWITCHES, *TRIGGERS)


class DeviceSection(Section):
    """The keys without a type of their own are checked as those of a site's device."""

    name: Name
    protocol: Literal["modbus-tcp", "opcua"] = "modbus-tcp"
    points: list[PointSection] = Field(min_length=1, max_length=MAX_POINTS)
    host: Any = None
    port: Any = None
    timeout_s: Any = None
    unit_id: Any = None
    word_order: Any = None
    byte_order: Any = None
    path: Any = None
    namespace: Any = None
    security: Any = None
    login: Any = None

    def problems(self) -> list[str]:
        """A phrase if a point lacks the address or node that the protocol needs."""
        key = "node" if self.protocol == "opcua" else "address"
        lacking = any(getattr(point, key) is None for point in self.points)
        return [f'with protocol "{self.protocol}", every point needs its {key}'] if lacking else []


class RigFile(Section):
    format: Literal[1]
    site: FileName | None = None
    plant_port: Annotated[int, Field(ge=1, le=65531)] | None = None
    pulse_s: Annotated[float, Field(ge=0, le=10)] = 0.1
    settle_s: Annotated[float, Field(ge=0, le=3600)] = 2.0
    device: list[DeviceSection] = Field([], max_length=100)
