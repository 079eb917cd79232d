"""What every kind of `[[device]]` table has in common."""

from abc import abstractmethod
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Annotated, NamedTuple

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from gridkeel_drivers.signals import Element, is_setting

LOOPBACK = "127.0.0.1"
LOOPBACK_PORTS = 5  # a simulated plant takes this many ports in a row, one for each kind of server
MAX_ON_LOOPBACK = 247


def _usable_scale(scale: float) -> float:
    if not 1e-15 <= abs(scale) <= 1e15:
        raise ValueError("must lie between 1e-15 and 1e15, of either sign")
    return scale


Scale = Annotated[float, Field(strict=True), AfterValidator(_usable_scale)]
Text = Annotated[str, Field(strict=True, min_length=1)]
Flag = Annotated[bool, Field(strict=True)]
Port = Annotated[int, Field(strict=True, ge=0, le=65535)]


class Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class WrittenAddresses(NamedTuple):
    """Where a device takes its settings. No event point of a rig may lie there."""

    host: str
    port: int | None  # None if it is not reached over TCP
    # For each use: the words for it in a message, and its registers or node identifiers. None claims them all.
    uses: Sequence[tuple[str, Collection[Hashable]]] | None = None
    namespace: str | None = None  # of OPC UA nodes; None means Modbus holding registers
    unit_id: int | None = None  # if it is sure to ignore requests for other Modbus units


class Device(Model):
    """One `[[device]]` table. It is data only: `protocols.py` names the checks and the link that go with it.

    Its methods take `owners`, which is every signal of the site with its element, as `signals.owners` gives them.
    """

    name: Text
    protocol: str
    timeout_s: Annotated[float, Field(strict=True, gt=0, le=60)] = 0.5

    @property
    @abstractmethod
    def endpoint(self) -> str:
        """Where it is, for messages. It holds no secret, and two devices with the same one are a mistake."""

    @abstractmethod
    def signals(self, owners: Mapping[str, Element]) -> list[str]:
        """The signals that it carries, measurements and settings alike, with any repeats and unknown ones."""

    @abstractmethod
    def written_addresses(self, owners: Mapping[str, Element]) -> WrittenAddresses:
        """Every address through which its settings could be changed, or made to look changed."""

    @abstractmethod
    def on_loopback(self, first_port: int, number: int) -> "Device":
        """Its counterpart in a simulated plant on this machine, as device `number` (from 1) of the site."""

    def setting_signals(self, owners: Mapping[str, Element]) -> list[str]:
        """Those of its signals that gridkeel writes."""
        return [signal for signal in self.signals(owners) if is_setting(signal)]

    def where(self, signal: str) -> str:
        """The start of a message about one of its points, which names the device and the signal."""
        return f'device "{self.name}": point "{signal}"'


def on_loopback(devices: Sequence[Device], port: int) -> list[Device]:
    """The same devices on loopback ports from `port` on, so that no real one can be reached."""
    if len(devices) > MAX_ON_LOOPBACK:
        raise ValueError(f"{len(devices)} devices do not fit on one port: Modbus has {MAX_ON_LOOPBACK} unit ids")
    return [device.on_loopback(port, number) for number, device in enumerate(devices, start=1)]


def host_and_port(host: str, port: int) -> str:
    """As HOST:PORT, with an IPv6 address in brackets."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def way_out(name: str, known: Iterable[str], otherwise: str = "name a unit, a load or a breaker") -> str:
    """The advice for a name that the site lacks: the nearest of `known`, or `otherwise` if none is near."""
    close = get_close_matches(name, known, n=1)
    return f'did you mean "{close[0]}"?' if close else otherwise
