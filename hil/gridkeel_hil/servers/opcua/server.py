"""The simulated plant's side of OPC UA: node maps served as devices."""

import asyncio
import errno
import os
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Any

from asyncua import ua

from gridkeel_drivers.errors import LinkError
from gridkeel_drivers.opcua.config import OpcUaDevice
from gridkeel_drivers.opcua.logs import silence_asyncua
from gridkeel_drivers.opcua.session import node_id
from gridkeel_drivers.signals import Element, is_setting, owners
from gridkeel_hil.servers.base import PlantSide
from gridkeel_hil.servers.opcua.nodes import Published, Unit, Variable
from gridkeel_hil.servers.opcua.stack import new_server

NOTIFY_S = 0.1  # how often subscribed nodes are sampled


class OpcUaServer:
    """Serves `devices` over OPC UA. Use it from the event loop's thread only."""

    def __init__(self, devices: Sequence[OpcUaDevice], elements: Sequence[Element], side: PlantSide) -> None:
        silence_asyncua()
        self._devices, self._known, self._side = devices, owners(elements), side
        self._published = Published()
        self._listeners: list[_Listener] = []

    async def start(self) -> list[int]:
        """Listen on each distinct port of the devices, and return the bound ports in the devices' order."""
        if self._listeners:
            raise RuntimeError("the OPC UA server is already running")
        ports: dict[int, list[Unit]] = {}
        for device in self._devices:
            ports.setdefault(device.port, []).append(Unit(device, self._known, self._side, self._published))
        bound = []
        try:
            for port, units in ports.items():
                listener = _Listener()
                bound.append(await listener.open(self._side.host, port, units))
                self._listeners.append(listener)
        except BaseException:
            await self.stop()
            raise
        return bound

    def publish(self, values: Mapping[str, float]) -> None:
        """Show measurements and settings in force. Signals with no point are ignored."""
        self._published.update(values)
        for listener in self._listeners:
            listener.follow_cuts()

    async def stop(self) -> None:
        """Stop listening and close the clients' connections."""
        listeners, self._listeners = self._listeners, []
        for listener in listeners:
            await listener.close()


class _Listener:
    """One asyncua server, whose reads and writes go straight to the units."""

    def __init__(self) -> None:
        self._server: Any = None
        self._variables: dict[Any, tuple[Unit, Variable]] = {}
        self._notifying: asyncio.Task[None] | None = None
        self._units: Sequence[Unit] = ()
        self._max_connections = 0

    async def open(self, host: str, port: int, units: Sequence[Unit]) -> int:
        first = units[0].device
        for other in (unit.device for unit in units):
            if (other.security, other.login) != (first.security, first.login):
                raise ValueError(
                    f'devices "{first.name}" and "{other.name}" are both on port {port}, so the simulated plant needs'
                    " the same security and login for both (make them equal, or change a port)"
                )
        try:
            self._server = await new_server(first)
        except LinkError as error:
            raise ValueError(f'device "{first.name}": {error}') from None
        for unit in units:
            await self._add(unit)
        self._show(ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime), _clock)
        self._server.set_endpoint(first.model_copy(update={"host": host}).url)
        internal = self._server.iserver
        try:
            await self._server.start()
        except OSError as error:
            why = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            if error.errno == errno.EADDRINUSE:
                why = "the port is in use (stop the other program, or choose another port)"
            raise OSError(error.errno, f"cannot serve OPC UA on {host}:{port}: {why}") from error
        # Only now, because starting writes nodes of its own. asyncua's hooks cannot refuse a single item.
        internal.attribute_service.write = self._write
        self._notifying = asyncio.create_task(self._notify())
        self._units, self._max_connections = units, internal.max_connections
        return int(self._server.bserver.port)

    def follow_cuts(self) -> None:
        """Devices share their client's session, so the server hangs up only when all of them are cut."""
        internal, dead = self._server.iserver, all(unit.cut for unit in self._units)
        internal.max_connections = 0 if dead else self._max_connections
        for transport in list(internal.asyncio_transports) if dead else ():
            transport.abort()

    async def close(self) -> None:
        if self._notifying:
            self._notifying.cancel()
        await self._server.stop()
        await asyncio.sleep(0)  # The listening socket is released on the loop's next turn.

    async def _add(self, unit: Unit) -> None:
        device = unit.device
        namespace = await self._server.register_namespace(device.namespace)
        # Its id lies in the server's own namespace, where it cannot clash with one from the site file.
        folder = await self._server.nodes.objects.add_folder(
            ua.NodeId(f"device {device.name}", 1), ua.QualifiedName(device.name, namespace)
        )
        for node, variable in unit.variables().items():
            place = node_id(node, namespace)
            if place in self._variables:
                raise ValueError(
                    f'devices "{self._variables[place][0].device.name}" and "{device.name}" both have {node} on port'
                    f" {device.port}, so one host cannot serve both (change a port or a namespace)"
                )
            name, kind = variable.codec.signal, ua.VariantType[variable.codec.type]
            label = f"{name} (write)" if variable.writable and is_setting(name) else name
            added = await folder.add_variable(
                place, ua.QualifiedName(label, namespace), ua.Variant(variable.codec.encode(0), kind)
            )
            await added.set_writable(variable.writable)
            self._show(place, variable.show)
            self._variables[place] = (unit, variable)

    def _show(self, node: Any, value: Any) -> None:
        self._server.set_attribute_value_callback(node, lambda *_: value())

    async def _write(self, params: Any, user: Any = None) -> list[Any]:
        statuses: list[int] = []
        taken: dict[Unit, list[int]] = {}
        for item in params.NodesToWrite or []:
            unit, variable = self._variables.get(item.NodeId, (None, None))
            if item.NodeId not in self._server.iserver.aspace:
                statuses.append(ua.StatusCodes.BadNodeIdUnknown)
            elif not (unit and variable and variable.writable and item.AttributeId == ua.AttributeIds.Value):
                statuses.append(ua.StatusCodes.BadNotWritable)
            else:
                taken.setdefault(unit, []).append(len(statuses))
                statuses.append(unit.write(variable.codec.signal, item.Value))
        for unit, places in taken.items():
            refusal = unit.finish()
            for place in places:
                statuses[place] = statuses[place] or refusal
        return [ua.StatusCode(status) for status in statuses]

    async def _notify(self) -> None:
        """asyncua tells subscribers only of values that are stored in it, and these are not."""
        space = self._server.iserver.aspace
        watched = [
            (space[node].attributes[ua.AttributeIds.Value].datachange_callbacks, variable)
            for node, (_, variable) in self._variables.items()
        ]
        while True:
            await asyncio.sleep(NOTIFY_S)
            for subscribers, variable in watched:
                for handle, tell in list(subscribers.items()) if subscribers else ():
                    await tell(handle, variable.show())


def _clock() -> Any:
    return ua.DataValue(ua.Variant(datetime.now(UTC), ua.VariantType.DateTime))
