"""A simulated plant, with or without the service, for your own tests. pytest gives a `Lab` as `gridkeel_lab`."""

from gridkeel_hil.scenarios.trace import Trace
from gridkeel_service.testing.clients import Address, Bench, Plant
from gridkeel_service.testing.lab import Lab

__all__ = ["Address", "Bench", "Lab", "Plant", "Trace"]
