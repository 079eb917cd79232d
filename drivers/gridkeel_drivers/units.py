"""The engineering units in which a device may hold each quantity."""

from collections.abc import Mapping
from math import tau

from gridkeel_drivers.errors import DriverError
from gridkeel_drivers.signals import Element, quantity_of


def unit_factors(quantity: str, nominal_v: float) -> dict[str, float]:
    """What one of each allowed unit is worth in the quantity's own unit."""
    match quantity:
        case "p_kw" | "p_set_kw" | "fallback_p_kw":
            return {"kW": 1.0, "W": 1e-3, "MW": 1e3}
        case "q_kvar" | "q_set_kvar" | "fallback_q_kvar":
            return {"kvar": 1.0, "var": 1e-3, "Mvar": 1e3}
        case "v_pu" | "v_set_pu" | "fallback_v_pu":
            return {"pu": 1.0, "V": 1 / nominal_v, "kV": 1e3 / nominal_v}
        case "frequency_hz":
            return {"Hz": 1.0, "mHz": 1e-3, "rad/s": 1 / tau}
        case "hz_per_kw":
            return {"Hz/kW": 1.0, "Hz/W": 1e3, "Hz/MW": 1e-3, "mHz/kW": 1e-3, "rad/s/W": 1e3 / tau, "rad/s/kW": 1 / tau}
        case "v_per_kvar":
            return {"V/kvar": 1.0, "V/var": 1e3, "V/Mvar": 1e-3, "pu/kvar": nominal_v, "pu/Mvar": nominal_v / 1e3}
        case "soc_pct":
            return {"%": 1.0, "pu": 100.0}
        case "valid_s":
            return {"s": 1.0, "ms": 1e-3}
        case _:
            return {}


def unit_problem(unit: str | None, quantity: str) -> str | None:
    """Why `quantity` cannot be held in `unit`, with the way out. None if it can, or if no unit is given."""
    units = unit_factors(quantity, 1.0)
    if unit is None or unit in units:
        return None
    way_out = f"use one of {', '.join(units)}" if units else "leave unit out"
    return f'"{unit}" is not a unit of {quantity} ({way_out})'


def unit_factor(where: str, signal: str, unit: str | None, owners: Mapping[str, Element]) -> float:
    """What one `unit` is worth in the signal's own unit, or 1 without one. Raises DriverError, starting at `where`."""
    if signal not in owners:
        raise DriverError(f"{where}: the site has no such signal")
    factors = unit_factors(quantity_of(signal), owners[signal].nominal_v)
    if unit is not None and unit not in factors:
        raise DriverError(f'{where}: "{unit}" is not a unit of {quantity_of(signal)}')
    return 1.0 if unit is None else factors[unit]
