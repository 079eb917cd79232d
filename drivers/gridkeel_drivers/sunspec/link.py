"""The SunSpec link: one element's signals, carried by a device's standard models."""

import math
from collections.abc import Mapping

from gridkeel_drivers.errors import DriverError, LinkError
from gridkeel_drivers.link import Inspection, Link, LinkContext, Poll, Rounder, mismatch
from gridkeel_drivers.modbus.transport.connection import Connection
from gridkeel_drivers.modbus.transport.pdu import BadReplyError
from gridkeel_drivers.signals import Role, quantity_of
from gridkeel_drivers.sunspec import adoption, curves, inspection, models, setpoints
from gridkeel_drivers.sunspec.chain import Chain, MissingModelError
from gridkeel_drivers.sunspec.codec import Block, Scale
from gridkeel_drivers.sunspec.config import SunSpecDevice
from gridkeel_drivers.sunspec.measurements import measured

_FUNCTIONS = {function.model: function for function in curves.CURVES}
_SETTINGS_IN = {Role.FOLLOWING: (models.CONTROLS,), Role.CURVES: tuple(_FUNCTIONS)}


class SunSpecLink(Link):
    """Inside it, values go by quantity; the element's name is added on the way out."""

    def __init__(self, device: SunSpecDevice, context: LinkContext) -> None:
        element = context.owners[f"{device.element}.p_kw"]
        self._device, self._element = device, element
        self._chain = Chain(Connection(device.modbus, context))
        self._quantities = device.quantities(element)
        self._setting_models = _SETTINGS_IN.get(element.role, ())
        self._scales: dict[int, dict[str, Scale]] = {}  # by model, as last read
        self._promised: dict[int, dict[str, Scale]] = {}  # as last given out by `rounders`
        self._staged: dict[int, int] = {}  # the spare curve of each model

    async def start(self) -> None:
        """There is nothing to open: the link connects when it is first used."""

    async def close(self) -> None:
        self._chain.close()

    def rounders(self) -> dict[str, Rounder]:
        """Empty until the device has been read, and `prepare` refuses until then."""
        self._promised = dict(self._scales)
        return {
            scale.signal: scale.stored
            for scales in self._promised.values()
            for quantity, scale in scales.items()
            if quantity in self._quantities
        }

    async def read(self) -> Poll:
        blocks, faults = await self._read_models((models.AC, *self._setting_models), ())
        if models.CONTROLS in blocks and (why := setpoints.lacking(blocks[models.CONTROLS], self._device.watchdog)):
            faults.append(why)
        return Poll(self._named(self._values(blocks)), faults[0] if faults else None)

    async def read_states(self) -> Poll:
        blocks, faults = await self._read_models((models.AC,), ())
        return Poll(self._named(self._values(blocks)), faults[0] if faults else None)

    async def read_settings(self) -> dict[str, float]:
        return self._named(self._values({model: await self._read(model) for model in self._setting_models}))

    async def prepare(self, settings: Mapping[str, float]) -> None:
        self._staged = {}
        for model in self._setting_models:
            block = await self._read(model)
            self._check_writable(block)
            if function := _FUNCTIONS.get(model):
                wanted = _part(settings, function)
                # Leaving an unchanged curve alone spares the device's flash, and makes the other's change one step.
                if mismatch(wanted, function.in_force(block)):
                    self._staged[model] = await adoption.stage(self._chain, function, block, wanted)

    async def activate(self, settings: Mapping[str, float]) -> None:
        if self._element.role is Role.CURVES:
            staged, self._staged = self._staged, {}
            for model, spare in staged.items():
                function = _FUNCTIONS[model]
                await adoption.adopt(self._chain, function, spare, _part(settings, function), self._device.timeout_s)
            return
        # Earlier waves may have taken a while since `prepare`, and a new scale factor would multiply the setpoint.
        block = await self._chain.reread(models.CONTROLS)
        self._check_writable(block)
        by_quantity = {quantity_of(signal): value for signal, value in settings.items()}
        await self._chain.write(block, *setpoints.order(block, by_quantity))

    async def heartbeat(self) -> None:
        if "valid_s" not in self._quantities:
            return
        block = await self._read(models.CONTROLS)
        # Two requests: one across both timers would rewrite VarSet, perhaps just after the device had reverted it.
        await self._chain.write_points(block, setpoints.timers_to_restart(block))

    async def adopt_droop(self, settings: Mapping[str, float]) -> dict[str, float]:
        """Put frequency-droop settings in force, and return them as stored. The gate knows nothing of them.

        The keys are those of `curves.DROOP.settings`. Raises DriverError.
        """
        function = curves.DROOP
        if settings.keys() != function.settings.keys():
            raise DriverError(f"frequency droop takes exactly these settings: {', '.join(function.settings)}")
        block = await self._chain.read(function.model)
        if why := function.lacking(block):
            raise LinkError(why)
        scales = function.scales(block, self._element.name)
        stored = {quantity: scales[quantity].stored(value) for quantity, value in settings.items()}
        spare = await adoption.stage(self._chain, function, block, stored)
        await adoption.adopt(self._chain, function, spare, stored, self._device.timeout_s)
        if wrong := mismatch(stored, function.in_force(await self._chain.reread(function.model))):
            raise LinkError(f"frequency droop is not in force: {wrong}")
        return stored

    async def inspect(self) -> Inspection:
        needed = (models.AC, *self._setting_models)
        blocks, faults = await self._read_models(needed, tuple(m for m in models.MODELS if m not in needed))
        values = dict.fromkeys(self._quantities, math.nan) | self._values(blocks)
        return Inspection(
            list(inspection.points(dict(sorted(blocks.items())), self._element, values)),
            [*faults, *inspection.findings(blocks, self._element, self._device.watchdog)],
        )

    async def _read(self, model: int) -> Block:
        block = await self._chain.read(model)
        if model in self._setting_models:
            self._scales[model] = self._scales_of(block)
        return block

    async def _read_models(
        self, needed: tuple[int, ...], optional: tuple[int, ...]
    ) -> tuple[dict[int, Block], list[str]]:
        blocks, faults, incomplete = {}, [], False
        for model in needed + optional:
            try:
                blocks[model] = await self._read(model)
            except MissingModelError as error:
                if model in needed:
                    faults.append(str(error))
                    incomplete = True
            except BadReplyError as error:
                faults.append(str(error))
            except LinkError as error:
                faults.append(str(error))
                break
        if incomplete:
            self._chain.doubt()  # A device that was still booting may have shown only the start of its chain.
        return blocks, faults

    def _values(self, blocks: Mapping[int, Block]) -> dict[str, float]:
        values = measured(blocks[models.AC], self._element) if models.AC in blocks else {}
        for model in self._setting_models:
            if block := blocks.get(model):
                function = _FUNCTIONS.get(model)
                values |= function.in_force(block) if function else setpoints.in_force(block, self._device.watchdog)
        return values

    def _scales_of(self, block: Block) -> dict[str, Scale]:
        function = _FUNCTIONS.get(block.model)
        return (function.scales if function else setpoints.scales)(block, self._element.name)

    def _check_writable(self, block: Block) -> None:
        function = _FUNCTIONS.get(block.model)
        if why := function.lacking(block) if function else setpoints.lacking(block, self._device.watchdog):
            raise LinkError(why)
        if block.model not in self._promised:
            raise LinkError("its scale factors were not known when the settings were rounded (read it, then round)")
        if self._scales_of(block) != self._promised[block.model]:
            raise LinkError(
                f"a scale factor of model {block.model} changed after the settings were rounded (round them again)"
            )

    def _named(self, values: Mapping[str, float]) -> dict[str, float]:
        return {f"{self._element.name}.{quantity}": value for quantity, value in values.items()}


def _part(settings: Mapping[str, float], function: curves.Function) -> dict[str, float]:
    return {
        quantity_of(signal): value for signal, value in settings.items() if quantity_of(signal) in function.settings
    }
