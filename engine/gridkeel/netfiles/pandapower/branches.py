"""The per-unit model of each passive element, from pandapower's own converter, so that its tap changers and
transformer models mean what they mean there. It is given checked, plain values and no switches.
"""

import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridkeel.errors import quoted
from gridkeel.netfiles.draft import UnreadableError, ratio_of
from gridkeel.netfiles.matpower.case import BRANCH, BUS
from gridkeel.netfiles.pandapower.tables import Element, Net

ENDS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
_WINDINGS = ("vn_{}_kv", "sn_{}_mva", "vk_{}_percent", "vkr_{}_percent")
_NEEDED = {
    "line": ("length_km", "r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km", "parallel"),
    "trafo": ("sn_mva", "vn_hv_kv", "vn_lv_kv", "vk_percent", "vkr_percent", "pfe_kw", "i0_percent", "parallel"),
    "trafo3w": (*(key.format(side) for key in _WINDINGS for side in ("hv", "mv", "lv")), "pfe_kw", "i0_percent"),
    "impedance": ("rft_pu", "xft_pu", "rtf_pu", "xtf_pu", "sn_mva"),
    "shunt": ("p_mw", "q_mvar", "step"),
}
_ABOVE_ZERO = re.compile(r"length_km|parallel|[sv]n_.*")
_OPTIONAL = re.compile(r"g_us_per_km|max_i_ka|df|max_loading_percent|shift_.*|tap2?_(pos|neutral|step_.*)|[gb][ft]_pu")
_CHOICES = {"tap_side": ("hv", "mv", "lv"), "tap_changer_type": ("Ratio", "Symmetrical", "Ideal", "Tabular")}
_TEXT = re.compile(r"tap2?_(side|changer_type)")
_FLAGS = re.compile(r"tap2?_(phase_shifter|at_star_point)|.*_dependency_table")
_OTHER_NUMBERS = re.compile(r"id_characteristic_table|leakage_.*_ratio_hv|vn_kv|max_step|tap2?_(min|max)")
# Options that change the model, with the values that are read.
_OPTIONS = {
    "trafo_model": ("t", "pi"),
    "trafo3w_losses": ("hv",),
    "calculate_voltage_angles": (True, "auto"),
    "switch_rx_ratio": (2,),
    "consider_line_temperature": (False,),
    "tdpf": (False,),
    "distributed_slack": (False,),
    "neglect_open_switch_branches": (False,),
}


@dataclass(frozen=True)
class Section:
    z: complex
    z_back: complex  # seen from the far end
    shunt_start: complex
    shunt_end: complex
    ratio: complex
    i_max: float


@dataclass(frozen=True)
class Model:
    sections: dict[tuple[str, int], list[Section]]  # by table and index; three for a three-winding transformer
    shunts: dict[int, complex]  # by the index of the bus


def model_of(net: Net) -> Model:
    """The per-unit sections and shunts of the passive elements in service.

    Raises `UnreadableError` with every problem that the file has shown so far.
    """
    position = {bus.index: bus.row for bus in net["bus"]}
    live = {table: list(net.in_service(table)) for table in _NEEDED}
    rows = {table: [_checked(element, position) for element in elements] for table, elements in live.items()}
    rows["bus"] = [{"vn_kv": bus.number("vn_kv", 1.0), "in_service": True} for bus in net["bus"]]
    for table in ("trafo_characteristic_table", "shunt_characteristic_table"):
        rows[table] = [{k: v for k, v in row.cells.items() if isinstance(v, float)} for row in net[table]]
    settings = _settings(net.settings)
    if net.settings.problems:
        raise UnreadableError(*dict.fromkeys(net.settings.problems))
    case, lookups = _convert(rows, *settings)
    every, sections = _sections(case), {}
    for table in ENDS:
        first, last = lookups["branch"].get(table, (0, 0))
        for k, element in enumerate(live[table]):
            sections[table, element.index] = every[first + k : last : len(live[table])]
    shunts = (case["bus"][:, BUS["GS"] - 1] + 1j * case["bus"][:, BUS["BS"] - 1]) / case["baseMVA"]
    return Model(sections, {index: complex(shunts[lookups["bus"][row]]) for index, row in position.items()})


def _sections(case: dict[str, Any]) -> list[Section]:
    """The table is MATPOWER's. What that has no column for comes beside it, unless it is all zero."""
    r, x, b, tap, shift, rating = (
        case["branch"][:, BRANCH[key] - 1].real for key in ("BR_R", "BR_X", "BR_B", "TAP", "SHIFT", "RATE_A")
    )
    g, r_more, x_more, g_more, b_more = (
        case.get(f"branch_{key}", 0.0) for key in ("g", "r_asym", "x_asym", "g_asym", "b_asym")
    )
    z, y = r + 1j * x, g + 1j * b
    # pandapower's OPF holds the current, at both ends, to what the rating carries at nominal voltage.
    i_max = np.where(np.isnan(rating) | (rating == 0), np.inf, rating / case["baseMVA"])
    columns = z, z + r_more + 1j * x_more, y / 2, (y + g_more + 1j * b_more) / 2
    ratios = map(ratio_of, tap.tolist(), shift.tolist())
    return list(map(Section, *(column.tolist() for column in columns), ratios, i_max.tolist()))


def _checked(element: Element, position: dict[int, int]) -> dict[str, Any]:
    row: dict[str, Any] = {"in_service": True, "max_loading_percent": math.nan}
    for column in ENDS.get(element.table, ("bus",)):
        if (bus := element.number(column)) not in position:
            element.refuse(f"bus {bus:.15g} does not exist")
        row[column] = position.get(int(bus)) if bus.is_integer() else None
    for column in _NEEDED[element.table]:
        row[column] = value = element.number(column)
        if not math.isfinite(value) or (value <= 0 and _ABOVE_ZERO.fullmatch(column)):
            element.refuse(f"{column} cannot be {value:g}")
    for column, value in element.cells.items():
        if _OPTIONAL.fullmatch(column) or _OTHER_NUMBERS.fullmatch(column):
            row[column] = element.number(column, math.nan)
        elif _FLAGS.fullmatch(column):
            row[column] = element.flag(column, False)
        elif _TEXT.fullmatch(column):
            row[column], choices = value, _CHOICES[column.replace("2", "")]
            if value not in (*choices, None, "", "nan", "None"):
                element.refuse(f"{column} must be one of {', '.join(choices)}")
    for column in row:
        if column.startswith("vkr_") and abs(row[column]) > abs(row[whole := column.replace("vkr", "vk")]):
            element.refuse(f"{column} is above {whole}")
    if element.flag("tap_dependent_impedance", False):
        element.refuse("tap_dependent_impedance is not read: use tap_dependency_table, as pandapower 3 does")
    return row


def _settings(settings: Element) -> tuple[dict[str, Any], str]:
    version = settings.cells.get("format_version", settings.cells.get("version"))
    found = re.match(r"([0-9]{1,3})\.[0-9]{1,3}(\.[0-9]{1,3})?", str(version))
    if not found or int(found[1]) not in (2, 3):
        settings.refuse(f"format {quoted(version)} is not read: load it in pandapower 3, and save it again")
    options = settings.cells.get("user_pf_options")
    options = options if isinstance(options, dict) else {}
    for key, allowed in _OPTIONS.items():
        if options.get(key, allowed[0]) not in allowed:
            settings.refuse(f"the option {key} = {quoted(options[key])} cannot be represented: remove it")
    values: dict[str, Any] = {"sn_mva": settings.number("sn_mva"), "f_hz": settings.number("f_hz")}
    return values | dict.fromkeys(("version", "format_version"), found and found[0]), options.get("trafo_model", "t")


def _convert(rows: dict[str, list[dict[str, Any]]], settings: dict[str, Any], trafo_model: str) -> tuple[Any, Any]:
    try:
        import pandapower
        import pandas
        from pandapower.converter.pypower import to_ppc
    except ImportError:
        raise UnreadableError("reading pandapower files needs an extra: pip install 'gridkeel[pandapower]'") from None
    try:
        with warnings.catch_warnings(action="ignore"):
            net = pandapower.create_empty_network(add_stdtypes=False)
            net.update(settings | {table: pandas.DataFrame(given) for table, given in rows.items() if given})
            pandapower.convert_format(net)
            # The converter leaves out what no reference reaches. These add no admittance.
            references = {"bus": net.bus.index, "vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0, "in_service": True}
            net.ext_grid = pandas.DataFrame(references)
            case = to_ppc(net, trafo_model=trafo_model, check_connectivity=False, init="flat", mode="pf")
    except Exception as error:  # noqa: BLE001 - pandapower has no error class of its own for bad data
        reason = f"{type(error).__name__}: {error}"
        raise UnreadableError(f"pandapower cannot model the lines and transformers: {quoted(reason)}") from None
    return case, net["_pd2ppc_lookups"]
