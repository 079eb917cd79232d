"""From measurements to the network as it is now: which units are there, how it is split, and what the loads draw."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import median

import numpy as np

from gridkeel.dynamics.circuit import forms_of
from gridkeel.errors import EstimationError
from gridkeel.estimation.availability import available, suspected_short, unmetered
from gridkeel.estimation.observations import Observations, ratings
from gridkeel.estimation.wls import Fit, fit, rows
from gridkeel.network.model import Control, Network, Unit, Weather, per_structure
from gridkeel.network.topology import Outage
from gridkeel.numerics.arrays import Complexes
from gridkeel.powerflow.setpoints import M, P, Setpoints, Settings, from_settings
from gridkeel.schema.site import Estimation

BAD_DATA = 5.0  # standard deviations
MOST_IGNORED = 0.2  # of the readings: past this it is likelier that the model is wrong than that the meters are
GRID_VOLTAGE_STEP = 0.002  # a connection's voltage is part of the compiled models, so it moves in steps
SURPLUS = 0.05  # of its rating: a cloud does not explain a unit that gives this much more than its setpoint
APART_HZ = 0.05
DEAD_PU = 0.05
IDLE_LOAD = 1e-4
NO_POWER_FACTOR = 0.03


@dataclass(frozen=True)
class Estimate:
    network: Network
    ignored: Mapping[str, str]  # readings that were not used, each with the reason


def frequency_hz(measurements: Mapping[str, float]) -> float | None:
    """The median of the measured frequencies that are not zero. It is zero if all are, and None if there are none.

    A unit that has stopped on a dead bus counts as zero, whatever its meter says.
    """

    def dead(unit: str) -> bool:
        return measurements.get(f"{unit}.running") == 0 and measurements.get(f"{unit}.v_pu", 1.0) < DEAD_PU

    units = [signal.removesuffix(".frequency_hz") for signal in measurements if signal.endswith(".frequency_hz")]
    readings = [0.0 if dead(unit) else measurements[f"{unit}.frequency_hz"] for unit in units]
    return median([value for value in readings if value] or readings) if readings else None


def cost_per_h(network: Network, measurements: Mapping[str, float]) -> float | None:
    """What the measured outputs cost per hour, or None unless every unit's is measured."""
    if any(f"{unit.name}.p_kw" not in measurements for unit in network.units):
        return None
    outputs = (measurements[f"{unit.name}.p_kw"] / network.base_kva for unit in network.units)
    return sum(cost.at(p) for cost, p in zip(network.costs, outputs, strict=True))


def outage_of(network: Network, states: Mapping[str, float]) -> Outage:
    """The units and lines whose "running" or "closed" signal reads zero. One with no signal counts as in service."""
    signals = {
        unit.name: f"{unit.name}.{'closed' if unit.control is Control.STIFF else 'running'}" for unit in network.units
    }
    return Outage(
        units=frozenset(name for name, signal in signals.items() if states.get(signal) == 0),
        lines=frozenset(name for name in network.line_names if states.get(f"{name}.closed") == 0),
    )


def estimate(
    island: Network,
    measurements: Mapping[str, float],
    settings: Settings,
    errors: Estimation,
    known: Mapping[str, float] | None = None,
) -> Estimate:
    """The island with the loads, grid voltages and available powers that best explain the measurements.

    `measurements` and the `settings` in force are in engineering units. `known` is the power, in per unit, that earlier
    estimates found available to some units. Raises `EstimationError` if the model does not explain the readings.
    """
    setpoints, known = from_settings(island, settings), known or {}
    found, ignored, short = _likeliest(island, measurements, settings, errors, setpoints, known)
    stiff = (island.units[k] for k in island.units_with(Control.STIFF))
    steps = tuple(round((found.vm[unit.node] - unit.v_set) / GRID_VOLTAGE_STEP) for unit in stiff)
    network = _with_grid_voltages(island, steps).with_loads(_tidied(found.loads, ratings(island)))
    return Estimate(network.in_weather(Weather(available(island, found.p, setpoints, short, known, errors))), ignored)


def _likeliest(
    island: Network,
    measurements: Mapping[str, float],
    settings: Settings,
    errors: Estimation,
    setpoints: Setpoints,
    known: Mapping[str, float],
) -> tuple[Fit, dict[str, str], list[int]]:
    """The fit that leaves out the fewest readings, those readings, and the units that it takes to be short.

    If the readings do not agree, a unit's own meter may be reading low, or a unit with no reading may be under a cloud.
    """
    short = suspected_short(island, measurements, setpoints, known, errors)
    unseen = [k for k in unmetered(island, measurements, setpoints) if k not in short]
    fits, failure = list[tuple[Fit, dict[str, str], list[int]]](), None
    for own in dict.fromkeys(map(tuple, (short, [k for k in short if island.units[k].name in known], short + unseen))):
        try:
            found, ignored = _fitted(island, measurements, settings, errors, own)
        except EstimationError as error:
            failure = failure or error
            continue
        if all(found.p[k] < setpoints[P, k] + SURPLUS * island.units[k].p_max for k in own if k in unseen):
            fits.append((found, ignored, list(own)))
        if fits and not fits[-1][1]:
            break
    if not fits:
        raise failure or _unexplained("no state of the network comes near them")
    return min(fits, key=lambda fit: (len(fit[1]), len(fit[2])))


def _fitted(
    island: Network, measurements: Mapping[str, float], settings: Settings, errors: Estimation, short: Sequence[int]
) -> tuple[Fit, dict[str, str]]:
    """With the readings that were left out. The units that are `short` need not give their setpoints."""
    seen, rated = Observations(island, measurements, errors), ratings(island)
    setpoints = from_settings(island, settings)
    readings = rows(island).w.start
    for k in short:
        seen.distrust_power_law(k)
    for k in island.units_with(Control.FORMING):
        if setpoints[M, k] < 0.01 * island.units[k].m:  # with no droop, its frequency says nothing about its power
            setpoints[M, k] = island.units[k].m
            seen.distrust_power_law(k)
    _check_in_one_piece(island, measurements, settings)
    while True:
        if len(seen.ignored) > max(2, MOST_IGNORED * seen.offered):
            raise _unexplained(f"too many would have to be wrong ({', '.join(list(seen.ignored)[:4])}, ...)")
        if (found := fit(island, rated, setpoints, seen.seen, seen.sigma, BAD_DATA)) is None:
            raise _unexplained("no state of the network comes near them")
        worst = int(np.argmax(found.residuals))
        if found.residuals[worst] <= BAD_DATA:
            return found, seen.ignored
        # A reading and a prior that stand or fall together are equally suspect, and then the reading is blamed.
        if found.residuals[:readings].max() < 0.99 * found.residuals[worst]:
            raise _unexplained(seen.describe(worst))
        seen.discard(int(np.argmax(found.residuals[:readings])))


def _droop_hz(island: Network, unit: Unit, measurements: Mapping[str, float], settings: Settings) -> float:
    """How far under nominal a grid-forming unit's law puts the frequency, at its measured output."""
    m = settings[f"{unit.name}.hz_per_kw"] * island.base_kva / island.frequency_hz
    p_set, v_set = settings[f"{unit.name}.p_set_kw"] / island.base_kva, settings[f"{unit.name}.v_set_pu"]
    s = complex(measurements[f"{unit.name}.p_kw"], measurements.get(f"{unit.name}.q_kvar", 0.0)) / island.base_kva
    vm = max(measurements.get(f"{unit.name}.v_pu", v_set), DEAD_PU)
    terminal = max(abs(vm + unit.coupling * s.conjugate() / vm), DEAD_PU)
    surplus = unit.forming.power_reference(s.real, terminal) - unit.forming.power_reference(p_set, max(v_set, DEAD_PU))
    return float(island.frequency_hz * surplus / (unit.forming.frequency_response(m or 1e-12) or np.inf))


def _check_in_one_piece(island: Network, measurements: Mapping[str, float], settings: Settings) -> None:
    """Units that each sit still on their own droop line, at different frequencies, are not joined."""
    found, unrest = {}, 0.0
    for unit in island.units:
        hz, p_kw = (measurements.get(f"{unit.name}.{quantity}") for quantity in ("frequency_hz", "p_kw"))
        if hz is not None and unit.control is Control.STIFF:
            found[unit.name] = hz
        elif hz is not None and p_kw is not None and unit.control is Control.FORMING:
            droop = _droop_hz(island, unit, measurements, settings)
            found[unit.name], unrest = hz, max(unrest, abs(hz - island.frequency_hz + droop))
    slow, *_, fast = sorted(found, key=found.__getitem__) if len(found) > 1 else ("", "")
    if slow and found[fast] - found[slow] > max(APART_HZ, 4 * unrest):
        raise _unexplained(
            f"{slow} runs at {found[slow]:.3f} Hz and {fast} at {found[fast]:.3f} Hz, so they are swinging against "
            "each other or a line between them is open"
        )


def _unexplained(why: str) -> EstimationError:
    return EstimationError(f"the model does not explain the readings: {why}")


@per_structure
def _with_grid_voltages(network: Network, steps: tuple[int, ...]) -> Network:
    units = list(network.units)
    for k, count in zip(network.units_with(Control.STIFF), steps, strict=True):
        units[k] = replace(units[k], v_set=units[k].v_set + count * GRID_VOLTAGE_STEP)
    return replace(network, units=tuple(units))


def _tidied(s: Complexes, rated: Complexes) -> Complexes:
    """Noise must not turn an idle load into a generator, nor a heater into an inductor and back every cycle."""
    s = np.where(rated.real >= 0, np.maximum(s.real, 0), s.real) + 1j * s.imag
    like_rated = rated * np.maximum((s / rated).real, IDLE_LOAD)
    changed_form = np.array(forms_of(s.conj())) != np.array(forms_of(rated.conj()))
    noise = changed_form & (np.abs(s - like_rated) < NO_POWER_FACTOR * np.abs(rated))
    return np.asarray(np.where(noise, like_rated, s), dtype=np.complex128)
