"""Settings as the devices will hold them, so that the gate verifies the very numbers that are sent."""

from collections.abc import Mapping
from dataclasses import dataclass

from gridkeel_drivers.link import Rounder


@dataclass(frozen=True)
class Rounding:
    """Holds no connection, so it can be pickled and sent to a worker process."""

    rounders: Mapping[str, Rounder]

    def as_stored(self, values: Mapping[str, float]) -> dict[str, float]:
        """Round each mapped setting to the nearest value its point can hold; pass the rest through.

        Raises EncodingError for a setting that is not finite or is out of its point's range.
        """
        return {name: self.rounders[name](value) if name in self.rounders else value for name, value in values.items()}
