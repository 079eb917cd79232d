"""What every kind of `[[device]]` table has in common."""

from abc import abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from gridkeel_drivers.link import Link
from gridkeel_drivers.signals import Element, is_setting

LOOPBACK = "127.0.0.1"
LOOPBACK_PORTS = 5  # a simulated plant takes this many ports in a row, one for each kind of server
T = TypeVar("T")


def _usable_scale(scale: float) -> float:
    if not 1e-15 <= abs(scale) <= 1e15:
        raise ValueError("must lie between 1e-15 and 1e15, of either sign")
    return scale


Scale = Annotated[float, Field(strict=True), AfterValidator(_usable_scale)]
Text = Annotated[str, Field(strict=True, min_length=1)]
Port = Annotated[int, Field(strict=True, ge=0, le=65535)]


class Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def unfenced() -> None:
    """The permit for writes that are not the service's, such as a test rig's events."""


@dataclass
class Commons:
    """What the links of one fleet share: the site's signals, a monotonic clock, gateways and listeners."""

    owners: Mapping[str, Element]
    monotonic: Callable[[], float]
    permit: Callable[[], None]  # a link must call it just before each write leaves; it may raise LinkError
    _shared: dict[Hashable, Any] = field(default_factory=dict)

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._shared:
            self._shared[key] = make()
        found: T = self._shared[key]
        return found


class Device(Model):
    """A device's description. It opens nothing, and its module imports no protocol library until `link` is called."""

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
    def problems(self, owners: Mapping[str, Element]) -> Iterator[str]:
        """Faults that are particular to its protocol, each as: where, what, and the way out."""

    @classmethod
    def clashes(cls, devices: Sequence["Device"], owners: Mapping[str, Element]) -> Iterable[str]:
        """Faults between devices of this kind, among all of a site's."""
        return ()

    @abstractmethod
    def link(self, commons: Commons) -> Link: ...

    @abstractmethod
    def on_loopback(self, first_port: int, number: int) -> "Device":
        """Its counterpart in a simulated plant on this machine, as device `number` (from 1) of the site."""

    def setting_signals(self, owners: Mapping[str, Element]) -> list[str]:
        return [signal for signal in self.signals(owners) if is_setting(signal)]

    def where(self, signal: str) -> str:
        return f'device "{self.name}": point "{signal}"'
