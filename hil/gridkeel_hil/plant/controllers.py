"""What a simulated plant's units have been told: their settings, and the watchdogs over them."""

from collections.abc import Callable, Iterable, Mapping

from gridkeel.network.model import Network
from gridkeel.powerflow.setpoints import default_setpoints, from_settings, to_settings
from gridkeel_drivers.signals import FALLBACK_OF, element_of, quantity_of


class Controllers:
    """`settings` is changed in place, so a plant may share it. `setpoints` is replaced whenever they change."""

    def __init__(self, network: Network, clock: Callable[[], float]) -> None:
        self._network, self._clock = network, clock
        self._heard: dict[str, float] = {}
        self.setpoints = default_setpoints(network)
        self._at_boot = to_settings(network, self.setpoints)
        for signal, value in list(self._at_boot.items()):
            if fallback := FALLBACK_OF.get(quantity_of(signal)):
                self._at_boot |= {f"{element_of(signal)}.{fallback}": value, f"{element_of(signal)}.valid_s": 0.0}
        self.settings = dict(self._at_boot)

    def command(self, settings: Mapping[str, float]) -> None:
        """Put settings in force. Like a real controller it takes any finite ones, however unwise."""
        self._put_in_force(settings)
        self.heartbeat(set(map(element_of, settings)))

    def heartbeat(self, units: Iterable[str]) -> None:
        """Restart these units' watchdogs. One that has run out stays on its fallback until it gets new settings."""
        self._heard |= dict.fromkeys(units, self._clock())

    def reboot(self, unit: str) -> None:
        """A controller restarts, and comes back with the site file's settings."""
        self._put_in_force({signal: value for signal, value in self._at_boot.items() if element_of(signal) == unit})

    def reboot_all(self) -> None:
        """Every controller comes back with the site file's settings, and with its watchdog off."""
        self._put_in_force(self._at_boot)

    def run_watchdogs(self) -> None:
        """Put in force the fallback values of each unit that has heard nothing for more than its `valid_s` seconds."""
        for unit, heard in list(self._heard.items()):
            if 0 < self.settings[f"{unit}.valid_s"] < self._clock() - heard:
                del self._heard[unit]
                pairs = ((f"{unit}.{quantity}", f"{unit}.{fallback}") for quantity, fallback in FALLBACK_OF.items())
                self._put_in_force({signal: self.settings[other] for signal, other in pairs if other in self.settings})

    def _put_in_force(self, settings: Mapping[str, float]) -> None:
        self.settings |= settings
        self.setpoints = from_settings(self._network, self.settings)
