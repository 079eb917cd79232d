"""The registers of a simulated SunSpec device: as it boots, and as the plant's values show in them."""

import math
from collections.abc import Mapping
from contextlib import suppress

from gridkeel_drivers.errors import EncodingError
from gridkeel_drivers.signals import SETTINGS, Element, Role
from gridkeel_drivers.sunspec import curves, models
from gridkeel_drivers.sunspec.codec import MAX_SF, Block
from gridkeel_drivers.sunspec.config import SunSpecDevice
from gridkeel_drivers.sunspec.measurements import KILO, THREE_PHASE, power_sign
from gridkeel_drivers.sunspec.setpoints import AXES

BASE = models.BASES[0]
STORED_CURVES = 3
FUNCTIONS = {function.model: function for function in (*curves.CURVES, curves.DROOP)}
# Not signals, but shown if the plant publishes them: the model, the point, and the further power of ten.
NAMEPLATE = {
    "rated_kw": (models.CAPACITY, "WMaxRtg", KILO),
    "rated_kva": (models.CAPACITY, "VAMaxRtg", KILO),
    "capacity_kwh": (models.STORAGE, "WHRtg", KILO),
    "soc_pct": (models.STORAGE, "SoC", 0),
}

_AT_BOOT: dict[int, dict[str, int]] = {
    models.AC: {"ACType": THREE_PHASE, "Alrm": 0, "W_SF": 0, "Var_SF": 0, "V_SF": -2, "Hz_SF": -4},
    models.CAPACITY: {"W_SF": 0, "VA_SF": 0, "V_SF": -1},
    models.CONTROLS: {"VarSetPri": 0},
    models.VOLT_VAR: {"V_SF": -2, "DeptRef_SF": -2, "RspTms_SF": -2},
    models.VOLT_WATT: {"V_SF": -2, "DeptRef_SF": -2, "RspTms_SF": -2},
    models.DROOP: {"Db_SF": -3, "K_SF": -3, "RspTms_SF": -2},
    models.STORAGE: {"WH_SF": 0, "Pct_SF": -1},
}
# The defaults of IEEE 1547 category B, in the order of each function's settings.
_DEFAULTS = {
    models.VOLT_VAR: (0.92, 0.98, 1.02, 1.08, 0.44, 0.0, 0.0, -0.44, 5.0),
    models.VOLT_WATT: (1.06, 1.10, 1.0, 0.2, 10.0),
    models.DROOP: (0.036, 0.036, 0.05, 0.05, 5.0),
}


def boot(device: SunSpecDevice, element: Element) -> dict[int, Block]:
    """The models in the order of their chain. A meter has only the first two."""
    blocks, address = {}, BASE + len(models.MARKER)
    for model in models.MODELS if SETTINGS[element.role] else (models.COMMON, models.AC):
        function = FUNCTIONS.get(model)
        corners = function.required.get("ActPt", 0) if function else 0
        block = blocks[model] = Block.blank(model, address, STORED_CURVES if function else 0, corners)
        address += len(block.registers)
        for name, number in _AT_BOOT.get(model, {}).items():
            block.put(name, number)
        if function:
            _boot_curves(block, function, element.role is Role.CURVES and function in curves.CURVES)
    for name, text in {"Mn": "gridkeel", "Md": f"simulated {element.role}", "SN": element.name}.items():
        blocks[models.COMMON].put_text(name, text)
    if models.CONTROLS in blocks:
        _boot_controls(blocks[models.CONTROLS], element.role is Role.FOLLOWING, device.watchdog)
        show(blocks[models.CAPACITY], "VNomRtg", element.nominal_v)
    return blocks


def _boot_curves(block: Block, function: curves.Function, enabled: bool) -> None:
    for name, number in {"Ena": int(enabled), function.request: 0, function.result: curves.COMPLETED}.items():
        block.put(name, number)
    for curve in range(1, STORED_CURVES + 1):
        for name in (*function.neutral, *function.kept):
            block.put(function.point(curve, name), 0)
        block.put(function.point(curve, "ReadOnly"), int(curve == curves.ACTIVE))
        function.fill(block, curve, dict(zip(function.settings, _DEFAULTS[block.model], strict=True)))


def _boot_controls(block: Block, enabled: bool, watchdog: bool) -> None:
    for axis in AXES:
        numbers = {"Ena": int(enabled), "Mod": axis.mode, "": 0, "_SF": 0}
        if watchdog:
            numbers |= {"Rvrt": 0, "EnaRvrt": 1, "RvrtTms": 0, "RvrtRem": 0}
        for ending, number in numbers.items():
            block.put(axis.point + ending, number)


def show_measurements(block: Block, element: Element, values: Mapping[str, float]) -> None:
    """Put an element's measurements into model 701. `values` go by quantity, each in its own unit."""
    for name, quantity in (("W", "p_kw"), ("Var", "q_kvar")):
        show(block, name, power_sign(element) * values.get(quantity, math.nan), KILO)
    show(block, "LLV", values.get("v_pu", math.nan) * element.nominal_v)
    show(block, "Hz", values.get("frequency_hz", math.nan))
    state = values.get("running", values.get("closed", math.nan))
    for name in ("St", "ConnSt"):
        block.put(name, int(state != 0) if math.isfinite(state) else None)


def show(block: Block, name: str, value: float, shift: int = 0) -> None:
    """Show a value that has a scale factor to itself, or "not implemented" if none can hold it.

    The plant knows no ratings, so the factor rises when the value outgrows it. It never falls, because clients
    read it once.
    """
    factor = block.points[name].sf
    assert factor is not None
    before = block.raw(factor) or 0
    for exponent in range(before, MAX_SF + 1) if math.isfinite(value) else ():
        block.put(factor, exponent)
        with suppress(EncodingError):
            block.put_value(name, value, shift)
            return
    block.put(factor, before)
    block.put(name, None)
