"""Starting plants for a test, and stopping them after it."""

import os
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, time
from typing import Literal, Self

from pydantic import ValidationError

from gridkeel.errors import GridkeelError, quoted
from gridkeel.sitefile.problems import explain
from gridkeel_drivers.modbus.default_map import default_devices
from gridkeel_drivers.opcua.config import OpcUaDevice
from gridkeel_drivers.wiring import Wiring, load_wiring
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.scenarios.loading import start_of
from gridkeel_hil.scenarios.schema import FORMAT, Controller, ScenarioFile
from gridkeel_service.bench.session import Options, open_session
from gridkeel_service.bench.target import Clock, SimulatedTarget
from gridkeel_service.testing.clients import Bench, Plant
from gridkeel_service.testing.loop_thread import LoopThread


class Lab:
    """Starts plants, and stops them when its `with` block ends.

    Whatever addresses a site's devices have, they are served and reached on loopback.
    """

    def __init__(self) -> None:
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def bench(
        self,
        site: str | os.PathLike[str],
        *,
        controller: Controller = "constrained",
        period_s: float | None = None,
        seed: int = 0,
        noise: float = 0.002,
        sample_s: float = 0.02,
        start: str | datetime | time | None = None,
    ) -> Bench:
        """The plant and the service. The keywords mean what they do in a scenario file."""
        sampling = {"seed": seed, "noise": noise, "sample_s": sample_s, "start": start}
        keys = _checked(controllers=[controller], period_s=period_s, **sampling)
        return Bench(self._started(load_wiring(site), keys, controller), sample_s)

    def plant(
        self,
        site: str | os.PathLike[str],
        *,
        protocol: Literal["modbus-tcp", "opcua"] | None = None,
        seed: int = 0,
        noise: float = 0.002,
        sample_s: float = 0.02,
        start: str | datetime | time | None = None,
    ) -> Plant:
        """The plant alone, for a controller of your own. `protocol` serves its default map, not the site's devices."""
        keys, wiring = _checked(seed=seed, noise=noise, sample_s=sample_s, start=start), load_wiring(site)
        if protocol == "opcua":
            names = dict.fromkeys(element.name for element in wiring.elements)
            wiring = replace(wiring, devices=[OpcUaDevice(name=name, elements=(name,)) for name in names])
        elif protocol == "modbus-tcp":
            wiring = replace(wiring, devices=[*default_devices(wiring.elements)])
        elif protocol is not None:
            raise GridkeelError(f'protocol: must be "modbus-tcp" or "opcua", not {quoted(protocol)}')
        return Plant(self._started(wiring, keys, None), sample_s)

    def _started(self, wiring: Wiring, keys: ScenarioFile, controller: Controller | None) -> LoopThread:
        clock = Clock(start_of(wiring.site, keys.start), lockstep=True)
        target = SimulatedTarget(wiring, Conditions(keys.noise, 0.0, keys.seed), clock)
        thread = LoopThread(open_session(target, Options(controller, keys.sample_s, keys.period_s)))
        self._stack.callback(thread.close)
        return thread


def _checked(**keys: object) -> ScenarioFile:
    """By a scenario file's own rules, so that the two cannot drift apart."""
    try:
        return ScenarioFile.model_validate({"format": FORMAT, "name": "lab", "site": "lab", "duration_s": 1} | keys)
    except ValidationError as error:
        raise GridkeelError("; ".join(explain(error, ScenarioFile, keys))) from None
