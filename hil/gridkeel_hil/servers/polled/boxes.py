"""The plant's controller boxes: real clients that poll the service."""

import asyncio
import logging
import math
from collections.abc import Mapping, Sequence
from time import monotonic

from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.polled.config import PolledDevice
from gridkeel_drivers.polled.messages import Action, Layout, Order, Report, is_later
from gridkeel_drivers.signals import Element, owners
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.polled.clients import Client, client_for

logger = logging.getLogger(__name__)

POLL_S = 0.05


class Box:
    """What a box does with its orders, whatever carries them."""

    def __init__(self, name: str, layout: Layout, side: PlantSide) -> None:
        self.name, self.layout, self._side = name, layout, side
        self._session = self._ticket = self._sequence = self._ack = 0
        self._refused = False

    def report(self, shown: Mapping[str, float]) -> Report:
        """The next report, from the plant's values by signal. One that the plant has not shown is NaN."""
        values = tuple(shown.get(signal, math.nan) for signal in self.layout.reported)
        return Report(self._session, self._ticket, self._ack, self._refused, values)

    def obey(self, order: Order, taken_s: float) -> bool:
        """Deal with the answer to a request that was sent `taken_s` ago. True if the order was new to the box."""
        restarted = order.session != self._session
        if restarted:
            self._ack, self._refused = 0, False
        self._session, self._ticket = order.session, order.ticket
        if not (restarted or is_later(order.sequence, self._sequence)):
            return False
        self._sequence = order.sequence
        if order.action is not Action.HOLD and 1e3 * taken_s < order.act_ms:
            self._ack, self._refused = order.sequence, not self._carry_out(order)
        return True

    def _carry_out(self, order: Order) -> bool:
        try:
            if order.action is Action.RENEW:
                self._side.on_heartbeat(self.name)
            else:
                self._side.on_settings(dict(zip(self.layout.settings, order.values or (), strict=True)))
        except ValueError as error:
            logger.info('box "%s" refused its order: %s', self.name, error)
            return False
        except Exception:
            logger.exception('box "%s" failed to carry out its order', self.name)
            return False
        return True


class Boxes:
    """A `Server` that listens on nothing. The service need not be there yet, and may come and go."""

    def __init__(self, devices: Sequence[PolledDevice], elements: Sequence[Element], side: PlantSide) -> None:
        known = owners(elements)
        self._boxes = [(device, Box(device.name, device.layout(known), side)) for device in devices]
        self._side = side
        self._shown: dict[str, float] = {}
        self._tasks: list[asyncio.Task[None]] = []

    async def start(self) -> list[int]:
        if self._tasks:
            raise RuntimeError("the boxes are already running")
        try:
            clients = [client_for(device, box.layout, self._side.service_url) for device, box in self._boxes]
        except DriverError as error:
            raise ValueError(str(error)) from error
        self._tasks = [
            asyncio.create_task(self._run(box, client, device.timeout_s))
            for (device, box), client in zip(self._boxes, clients, strict=True)
        ]
        return []

    def publish(self, values: Mapping[str, float]) -> None:
        self._shown.update(values)

    async def stop(self) -> None:
        running, self._tasks = set(self._tasks), []
        while running:  # A client library may turn a cancellation into an error of its own, and the box would go on.
            for task in running:
                task.cancel()
            _, running = await asyncio.wait(running, timeout=POLL_S)

    async def _run(self, box: Box, client: Client, timeout_s: float) -> None:
        trouble, hurried = None, False
        try:
            while True:
                if box.name in self._side.cut:
                    await client.reset()
                    await asyncio.sleep(POLL_S)
                    continue
                sent, news = monotonic(), False
                try:
                    async with asyncio.timeout(timeout_s):
                        order = await client.exchange(box.report(self._shown))
                    if box.name not in self._side.cut:  # else the order was on its way when the link went down
                        news, trouble = box.obey(order, monotonic() - sent), None
                except (OSError, DriverError) as error:
                    if trouble is None:
                        trouble = str(error) or "no answer"
                        logger.info('box "%s" cannot poll the service, and keeps trying: %s', box.name, trouble)
                    await client.reset()
                # News is acknowledged at once, but not twice running, which bounds the rate whatever the service does.
                hurried = news and not hurried
                await asyncio.sleep(0 if hurried else max(0.0, sent + POLL_S - monotonic()))
        finally:
            await client.reset()
