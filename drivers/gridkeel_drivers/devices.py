"""A site's devices: declared, generated and checked."""

from gridkeel_drivers.checks import check_devices
from gridkeel_drivers.default_map import default_devices, on_loopback
from gridkeel_drivers.pointmap import Device

__all__ = ["Device", "check_devices", "default_devices", "on_loopback"]
