"""What a commissioning engineer wants to see of a SunSpec device, and what looks wrong in it."""

import math
from collections.abc import Iterator, Mapping

from gridkeel_drivers.link import Inspected
from gridkeel_drivers.modbus.pointmap import Span
from gridkeel_drivers.signals import Element, Role
from gridkeel_drivers.sunspec import curves, measurements, models, setpoints
from gridkeel_drivers.sunspec.codec import Block

# The model and point behind each quantity.
PLACE_OF = {
    **{quantity: (models.AC, point) for quantity, point in measurements.POINT_OF.items()},
    **{quantity: (models.CONTROLS, point) for quantity, point in setpoints.POINT_OF.items()},
    **{
        quantity: (function.model, function.point(curves.ACTIVE, point))
        for function in curves.CURVES
        for quantity, (point, _) in function.settings.items()
    },
}
_ALSO_SHOWN = {
    models.COMMON: "Mn Md Vr SN",
    models.AC: "InvSt ConnSt Alrm",
    models.CAPACITY: "WMaxRtg VAMaxRtg VarMaxInjRtg VarMaxAbsRtg VNomRtg WMax VAMax VNom",
    models.CONTROLS: "WSetEna WSetMod WSetRvrtRem VarSetEna VarSetMod VarSetRvrtTms VarSetRvrtRem",
    models.VOLT_VAR: "Ena",
    models.VOLT_WATT: "Ena",
    models.DROOP: "Ena Ctl1.DbOf Ctl1.DbUf Ctl1.KOf Ctl1.KUf Ctl1.RspTms Ctl1.PMin",
    models.STORAGE: "WHRtg WHAvail SoC SoH",
}
# Functions that can pull a unit away from what gridkeel sets.
_RIVALS = {
    (models.CONTROLS, "PFWInjEna"): "a fixed power factor",
    (models.CONTROLS, "PFWAbsEna"): "a fixed power factor",
    (models.CONTROLS, "WMaxLimPctEna"): "a power limit",
    (models.DROOP, "Ena"): "frequency droop",
}
_RIVALS_OF = {
    Role.FOLLOWING: _RIVALS | {(function.model, "Ena"): function.title for function in curves.CURVES},
    Role.CURVES: _RIVALS | {(models.CONTROLS, f"{axis.point}Ena"): "a fixed setpoint" for axis in setpoints.AXES},
}
_NOMINAL_TOLERANCE = 0.005


def points(blocks: Mapping[int, Block], element: Element, values: Mapping[str, float]) -> Iterator[Inspected]:
    """The signals, from `values` by quantity; then other points under SunSpec's names and in its units."""
    for quantity, value in values.items():
        model, name = PLACE_OF[quantity]
        yield _shown(f"{element.name}.{quantity}", blocks.get(model), name, value)
    for model, block in blocks.items():
        for name in filter(block.words, _ALSO_SHOWN[model].split()):
            yield _shown(f"{model}.{name}", block, name, block.value(name))


def _shown(label: str, block: Block | None, name: str, value: float) -> Inspected:
    if block is None or not block.words(name):
        return Inspected(label, "", "", None)
    point = block.points[name]
    span = Span("holding", block.address + point.offset, block.address + point.stop)
    if point.type.startswith("text"):
        raw = block.text(name)
    else:
        raw = " ".join(f"{word:04X}" for word in block.words(name))
        if block.raw(name) is None:
            raw += " (not implemented)"
        elif point.sf:
            raw += f" ({point.sf} {'not implemented' if (sf := block.raw(point.sf)) is None else sf})"
    return Inspected(label, f"{span} ({block.model}.{name})", raw, None if math.isnan(value) else value)


def findings(blocks: Mapping[int, Block], element: Element, watchdog: bool) -> Iterator[str]:
    """A sentence for each thing in the device's models, given by number, that would keep it from obeying."""
    for (model, name), what in _RIVALS_OF.get(element.role, {}).items():
        if model in blocks and blocks[model].raw(name) == 1:
            yield f"{model}.{name} is on: the unit also follows {what}, which the gate does not model (switch it off)"
    if element.role is Role.FOLLOWING and (controls := blocks.get(models.CONTROLS)):
        yield from filter(None, [setpoints.lacking(controls, watchdog)])
    if element.role is Role.CURVES:
        yield from _curve_findings(blocks, element)
    if models.AC in blocks:
        values = measurements.measured(blocks[models.AC], element)
        for quantity in (quantity for quantity, value in values.items() if math.isnan(value)):
            yield f"701.{PLACE_OF[quantity][1]} gives no usable value, so {quantity} will always be invalid"
        if values["v_pu"] > 0 and not 0.8 <= values["v_pu"] <= 1.2:
            yield f"its voltage is {values['v_pu']:.2f} pu of the bus's {element.nominal_v:g} V (check `element`)"


def _curve_findings(blocks: Mapping[int, Block], element: Element) -> Iterator[str]:
    for function in curves.CURVES:
        if block := blocks.get(function.model):
            yield from filter(None, [function.lacking(block)])
            if block.raw("RvrtTms"):
                yield f"{block.model}.RvrtTms is set: the {function.title} curve will revert by itself (set it to 0)"
    if capacity := blocks.get(models.CAPACITY):
        volts = capacity.value("VNom" if capacity.raw("VNom") else "VNomRtg")
        # Devices state it either line to line or line to neutral.
        if all(abs(volts * factor / element.nominal_v - 1) > _NOMINAL_TOLERANCE for factor in (1, math.sqrt(3))):
            yield (
                f"its nominal voltage is {volts:g} V and the bus's is {element.nominal_v:g} V,"
                " so the curves' corners would shift (correct 702.VNom or the site)"
            )
