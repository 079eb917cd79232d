"""What a test holds: blocking calls on a plant whose time moves only when told."""

import json
import math
from dataclasses import dataclass
from typing import Literal

from gridkeel.errors import GridkeelError
from gridkeel_drivers.modbus.config import ModbusDevice
from gridkeel_drivers.opcua.config import OpcUaDevice
from gridkeel_drivers.sunspec.config import SunSpecDevice
from gridkeel_hil.events.disturbances import from_json
from gridkeel_hil.scenarios.loading import MAX_VALUES
from gridkeel_hil.scenarios.trace import Trace
from gridkeel_service.records import Dispatch
from gridkeel_service.testing.loop_thread import LoopThread


@dataclass(frozen=True)
class Address:
    """Where the plant serves a device: `unit_id` on Modbus and SunSpec, `url` and `namespace` on OPC UA."""

    host: str
    port: int
    unit_id: int | None = None
    url: str | None = None
    namespace: str | None = None


class Plant:
    """A simulated plant, as `Lab.plant` makes it. Bad input raises `gridkeel.GridkeelError`."""

    def __init__(self, thread: LoopThread, sample_s: float) -> None:
        self._call, self._session, self._sample_s = thread.call, thread.session, sample_s

    @property
    def time_s(self) -> float:
        """The simulated seconds since the plant started."""
        return round(self._session.time_s, 9)

    @property
    def tripped(self) -> str | None:
        """Why the plant is blacked out, if it is."""
        return self._session.target.tripped

    @property
    def devices(self) -> dict[str, Address]:
        """Where each device is served, by its name. Boxes that poll serve nothing, and are left out."""
        found = {}
        for device in self._session.target.wiring.devices:
            if isinstance(device, OpcUaDevice):
                found[device.name] = Address(device.host, device.port, url=device.url, namespace=device.namespace)
            elif isinstance(device, ModbusDevice | SunSpecDevice):
                found[device.name] = Address(device.host, device.port, device.unit_id)
        return found

    def step(self, seconds: float) -> None:
        """Move time on. The devices then show the new present."""
        running = self._session
        if not 0 <= seconds < math.inf:
            raise GridkeelError(f"step: seconds must be 0 or more, and finite, not {seconds}")
        if (running.time_s + seconds) / self._sample_s * len(running.recorder.trace.signals) > MAX_VALUES:
            raise GridkeelError(f"step: the trace would pass its limit of {MAX_VALUES:.0e} values: lengthen sample_s")

        async def stepped() -> None:
            await running.run_until(running.time_s + seconds)
            await running.target.publish()

        self._call(stepped)

    def inject(
        self,
        kind: Literal["load", "sun", "trip", "start", "open", "close", "fault", "cut", "mend", "sensor", "restore"],
        name: str | None = None,
        *,
        scale: float | None = None,
        mode: Literal["frozen", "offset", "nan", "healthy"] | None = None,
        offset: float | None = None,
    ) -> None:
        """Apply an event now. The keys are those of a scenario's `[[event]]`."""
        keys = {"kind": kind, "name": name, "scale": scale, "mode": mode, "offset": offset}
        disturbance = from_json(json.dumps({k: v for k, v in keys.items() if v is not None}, default=float))
        self._call(lambda: self._session.target.disturb(disturbance))

    def values(self) -> dict[str, float]:
        """Every signal as it truly is now, without noise or sensor faults."""
        return self._call(self._session.present)

    def trace(self, from_s: float = 0.0, to_s: float = math.inf) -> Trace:
        """The samples taken so far between these times, in seconds."""

        async def recorded() -> Trace:
            return self._session.recorder.trace.between(from_s, to_s)

        if not len((found := self._call(recorded)).time_s):  # any assertion on it would hold
            raise GridkeelError(f"trace: there is no sample from {from_s:g} to {to_s:g} s, and it is {self.time_s:g} s")
        return found


class Bench(Plant):
    """A plant with the service, which cycles as time is stepped. `Lab.bench` makes one."""

    @property
    def url(self) -> str:
        """The URL of the REST API, without `/api/v1`."""
        return self._session.url

    @property
    def token(self) -> str:
        """An operator's token for the REST API."""
        return self._session.token

    def cycle(self) -> Dispatch:
        """Run one more cycle now, beside those that fall due."""
        return self._call(self._session.cycle)
