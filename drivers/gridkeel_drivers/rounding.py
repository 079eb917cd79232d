"""Settings as the devices will hold them, so that the gate verifies the very numbers that are sent."""

from collections.abc import Mapping, Sequence

from gridkeel_drivers.modbus.codec import point_codecs
from gridkeel_drivers.pointmap import Device
from gridkeel_drivers.signals import Element, is_setting, owners


class Rounding:
    """Holds no connection, so it can be pickled and sent to a worker process."""

    def __init__(self, devices: Sequence[Device], elements: Sequence[Element]) -> None:
        known = owners(elements)
        self._codecs = {
            signal: codec
            for device in devices
            for signal, codec in point_codecs(device, known).items()
            if is_setting(signal)
        }

    def as_stored(self, values: Mapping[str, float]) -> dict[str, float]:
        """Round each mapped setting to the nearest value its point can hold; pass the rest through.

        Raises EncodingError for a setting that is not finite or is out of its point's range.
        """
        stored = dict(values)
        for signal, value in values.items():
            if codec := self._codecs.get(signal):
                stored[signal] = codec.decode(codec.encode(value))
        return stored
