"""From measurements to the network as it is now."""

from collections.abc import Mapping
from statistics import median

import numpy as np

from gridkeel.errors import EstimationError, quoted
from gridkeel.network import Network
from gridkeel.steady import nominal_admittance

PLAUSIBLE_VOLTAGE = (0.5, 1.5)
PLAUSIBLE_FREQUENCY = (0.92, 1.08)
IMBALANCE = 0.25  # of the larger side: room for losses and for meters that are read at different instants
METER_OFFSET = 0.01  # of a load's rating: how far below zero the meter of an idle load may read


def frequency_hz(measurements: Mapping[str, float]) -> float | None:
    readings = [value for signal, value in measurements.items() if signal.endswith(".frequency_hz")]
    return median(readings) if readings else None


def cost_per_h(network: Network, measurements: Mapping[str, float]) -> float | None:
    """What the measured outputs cost, if every unit's is measured."""
    if any(f"{unit.name}.p_kw" not in measurements for unit in network.units):
        return None
    return sum(unit.cost.at(measurements[f"{unit.name}.p_kw"] / network.base_kva) for unit in network.units)


def estimate(network: Network, measurements: Mapping[str, float]) -> Network:
    """The network with each metered load as measured. A load with no meter keeps the site file's value."""
    if stopped := [unit.name for unit in network.units if measurements.get(f"{unit.name}.running") == 0]:
        raise EstimationError(f"not running: {', '.join(map(quoted, stopped))}")
    measured_hz = frequency_hz(measurements)
    w = 1.0 if measured_hz is None else measured_hz / network.frequency_hz
    if not PLAUSIBLE_FREQUENCY[0] <= w <= PLAUSIBLE_FREQUENCY[1]:
        raise EstimationError(f"the frequency reads {measured_hz:.6g} Hz, which is not plausible")

    loads = network.loads
    s, vm, metered = loads.s.copy(), np.ones(len(loads.names)), np.zeros(len(loads.names), dtype=bool)
    for k, name in enumerate(loads.names):
        if f"{name}.p_kw" in measurements:
            p, q, vm[k] = (measurements[f"{name}.{quantity}"] for quantity in ("p_kw", "q_kvar", "v_pu"))
            if not PLAUSIBLE_VOLTAGE[0] <= vm[k] <= PLAUSIBLE_VOLTAGE[1]:
                raise EstimationError(f"load {quoted(name)} reads {vm[k]:.6g} pu, which is not a plausible voltage")
            if p < -METER_OFFSET * abs(loads.s[k]) * network.base_kva:
                raise EstimationError(f"load {quoted(name)} reads {p:.6g} kW, and a load's consumption is positive")
            s[k], metered[k] = complex(max(p, 0.0), q) / network.base_kva, True
    _check_balance(network, measurements)
    rated = nominal_admittance(s, vm, w if network.follows_frequency else 1.0).conj()
    return network.with_loads(np.where(metered & loads.impedance, rated, s))


def _check_balance(network: Network, measurements: Mapping[str, float]) -> None:
    """Where everything is metered, a wrong unit or sign on one meter shows as power that goes nowhere."""
    names = [*(unit.name for unit in network.units), *network.loads.names]
    if any(f"{name}.p_kw" not in measurements for name in names):
        return
    powers = np.array([measurements[f"{name}.p_kw"] for name in names])
    given, drawn = powers[: len(network.units)], powers[len(network.units) :]
    if abs(given.sum() - drawn.sum()) > IMBALANCE * max(np.abs(given).sum(), drawn.sum(), 0.1 * network.base_kva):
        raise EstimationError(
            f"the units deliver {given.sum():.4g} kW but the loads draw {drawn.sum():.4g} kW (check the meters' "
            "units and signs, and that the site file has every load)"
        )
