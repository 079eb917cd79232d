"""What every simulated plant offers, whatever its physics."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from datetime import datetime

from gridkeel_hil.events.active import ActiveDisturbances
from gridkeel_hil.plant.metering import Meters


class Plant(ABC):
    """Settings and measurements go by signal, such as "dg1.p_kw", each in the unit that its name ends in."""

    tripped: str | None  # the reason, once it has blacked out
    time: datetime | None  # how far it has got on its calendar, if it follows one
    settings: dict[str, float]  # those in force
    _meters: Meters

    @abstractmethod
    def command(self, settings: Mapping[str, float]) -> None:
        """Put settings in force, and restart their units' watchdogs."""

    @abstractmethod
    def heartbeat(self, units: Iterable[str]) -> None:
        """Restart these units' watchdogs."""

    @abstractmethod
    def run_under(self, active: ActiveDisturbances) -> None:
        """Carry on under these disturbances, in place of those before."""

    @abstractmethod
    def restart(self) -> None:
        """Begin again after a blackout, undisturbed and with the settings that it boots with."""

    @abstractmethod
    def step(self) -> None:
        """Move on in time, without keeping the servers waiting."""

    @abstractmethod
    def truth(self) -> dict[str, float]:
        """Every measurable signal, without noise."""

    def restore(self) -> None:
        """Carry on undisturbed."""
        self.run_under(ActiveDisturbances())

    def readings(self) -> dict[str, float]:
        """What the devices show: measurements with noise, and the settings in force."""
        return self._meters.noisy(self.truth()) | self.settings
