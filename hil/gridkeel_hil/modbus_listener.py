"""The Modbus TCP listener that the plant's servers share. It lives with the drivers, since the service has one too."""

from gridkeel_drivers.modbus.listener import Listener, Unit

__all__ = ["Listener", "Unit"]
