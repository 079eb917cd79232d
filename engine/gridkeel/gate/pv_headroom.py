"""Setpoints above what the sun gives. They change no power now, and show the sun's return."""

from collections.abc import Callable, Iterator

from gridkeel.network.model import Network
from gridkeel.powerflow.setpoints import Settings

PARTS = (0.1, 0.05, 0.025, 0.01)  # of p_max


class PvHeadroom:
    """For the units of one island whose available power is known."""

    def __init__(self, network: Network, present: Settings, as_stored: Callable[[Settings], Settings]) -> None:
        self._network, self._present, self._as_stored = network, present, as_stored
        self._available = {f"{name}.p_set_kw": p * network.base_kva for name, p in network.weather.available}

    def raised(self, settings: Settings, ramp_kw: float | None, keeping: bool) -> Iterator[Settings]:
        """The settings with less and less headroom above the available power, for the caller to try in turn.

        A unit gets headroom if it is wanted for all that it has, and has ramped up to that. `ramp_kw` is the most that
        one cycle may add. With `keeping`, the first lowers no setpoint that has more headroom already.
        """
        ratings = {
            name: unit.p_max * self._network.base_kva
            for unit in self._network.units
            if (name := f"{unit.name}.p_set_kw") in self._available
            and not unit.unreachable
            and unit.override[0] is None
            if self._takes_all(name, settings) and (not ramp_kw or self._takes_all(name, self._present))
        }
        for part in PARTS if ratings else ():
            more = {name: self._above(name, min(part * own, ramp_kw or own), own) for name, own in ratings.items()}
            if keeping and part == PARTS[0] and any(self._present[name] > own for name, own in more.items()):
                yield {**settings, **{name: max(self._present[name], own) for name, own in more.items()}}
            yield {**settings, **more}

    def capped(self, settings: Settings) -> dict[str, float]:
        """The settings as the units act on them, with no setpoint above the available power."""
        return {name: min(value, self._available.get(name, value)) for name, value in settings.items()}

    def headroom_only(self, settings: Settings) -> dict[str, float]:
        """Those of the setpoints, in kW, that differ from the present ones in nothing but headroom."""
        above = (name for name, p in self._available.items() if settings[name] > p)
        return {name: settings[name] for name in above if self._takes_all(name, self._present)}

    def used_up(self, settings: Settings) -> set[str]:
        """The signals whose present headroom is under half of what `settings` give them."""
        wanted = ((name, p, settings[name] - p) for name, p in self._available.items())
        return {name for name, p, more in wanted if more > 0 and self._present[name] - p < more / 2}

    def _takes_all(self, name: str, settings: Settings) -> bool:
        """As nearly as its register can say that."""
        whole = max(self._available[name] - 1e-5 * self._network.base_kva, 0)
        return settings[name] >= self._as_stored({name: whole})[name]

    def _above(self, name: str, headroom: float, rating: float) -> float:
        """That much above the available power, or as much more as its register needs to show it."""
        available, step = self._available[name], headroom
        while (stored := self._as_stored({name: min(available + step, rating)})[name]) < available + headroom / 2:
            if available + step >= rating:
                break
            step *= 1.25
        return stored
