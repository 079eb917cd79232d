"""A window of time as the cases that a design must hold in."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np

from gridkeel.forecast import Forecast
from gridkeel.margins import Margin
from gridkeel.network.model import Network
from gridkeel.numerics.arrays import Complexes, Floats
from gridkeel.schema import voltvar as voltvar_schema
from gridkeel.voltvar.curves import curve_units


@dataclass(frozen=True, eq=False)
class Study:
    """What a site says about its design. Fixed PV is among the network's loads, as negative ones."""

    rules: voltvar_schema.Design
    fixed_pv: tuple[str, ...]
    forecast: Forecast | None
    ranges: tuple[voltvar_schema.Ranges, ...]  # for each curve unit
    slopes: tuple[tuple[float | None, float | None], ...]  # of q and of p, per unit, where the site gives them
    source: voltvar_schema.Forecast
    margins: tuple[Margin, ...] = ()


@dataclass(frozen=True, eq=False)
class Case:
    time: datetime
    loads: Complexes
    available: Floats  # for each curve unit
    label: str = ""  # how it departs from the forecast; only cases with none count in the objective


@dataclass(frozen=True, eq=False)
class Window:
    cases: tuple[Case, ...]
    step: timedelta
    guessed: tuple[datetime, ...]  # the times that had no forecast

    @property
    def times(self) -> list[datetime]:
        """The time of each step."""
        return [case.time for case in self.cases if not case.label]

    @cached_property
    def distinct(self) -> tuple[list[Case], Floats]:
        """The cases without those that repeat, as at night, and how often each counts in the objective."""
        alike: dict[bytes, list[Case]] = {}
        for case in self.cases:
            alike.setdefault(case.loads.tobytes() + case.available.tobytes(), []).append(case)
        counts = [sum(not case.label for case in same) for same in alike.values()]
        return [same[0] for same in alike.values()], np.array(counts, dtype=float)


def levels(
    network: Network, study: Study, forecast: Forecast | None, times: Sequence[datetime]
) -> list[tuple[Floats, Floats] | None]:
    """At each time, the factor on each real load and on each PV unit (fixed ones first), if the forecast has them."""
    loads = [name for name in network.loads.names if name not in study.fixed_pv]
    pv = [*study.fixed_pv, *(unit.name for unit in curve_units(network))]
    if forecast is None or (load := forecast.factors(loads, "load", times)) is None:
        return [None] * len(times)
    if (sun := forecast.factors(pv, "pv", times)) is None:
        return [None] * len(times)
    return [(load[k], sun[k]) if covered else None for k, covered in enumerate(forecast.covers(times))]


def case_at(
    network: Network, study: Study, time: datetime, load: Floats | float, sun: Floats | float, label: str = ""
) -> Case:
    """One case, from factors on the ratings of the loads and of the PV units (fixed ones first), or one for all."""
    fixed, units = np.isin(network.loads.names, study.fixed_pv), curve_units(network)
    factors, sun = np.empty(len(fixed)), np.broadcast_to(np.clip(sun, 0, 1), len(study.fixed_pv) + len(units))
    factors[~fixed], factors[fixed] = load, sun[: len(study.fixed_pv)]
    return Case(time, network.loads.s * factors, sun[len(study.fixed_pv) :] * [unit.p_max for unit in units], label)


def window(network: Network, study: Study, forecast: Forecast | None, start: datetime, steps: int) -> Window:
    """The forecast at each step, and the two corners of its error. A step with no forecast gets the site's envelope."""
    rules, error, step = study.rules, study.rules.forecast_error, timedelta(minutes=study.rules.step_min)
    times = [datetime.fromtimestamp(start.timestamp() + k * step.total_seconds(), start.tzinfo) for k in range(steps)]
    cases, guessed = [], []
    for time, level in zip(times, levels(network, study, forecast, times), strict=True):
        light: tuple[Floats | float, Floats | float]
        heavy: tuple[Floats | float, Floats | float]
        if level is None:
            (low, high), (dark, bright) = rules.without_forecast.load, rules.without_forecast.pv
            middle, light, heavy = ((low + high) / 2, (dark + bright) / 2), (low, bright), (high, dark)
            guessed.append(time)
        else:
            load, sun = level
            light = load * (1 - error.load), sun * (1 + error.pv)
            heavy = load * (1 + error.load), sun * (1 - error.pv)
        cases.append(case_at(network, study, time, *(level or middle)))
        if level is None or error.load or error.pv:
            cases.append(case_at(network, study, time, light[0], light[1], "with more PV and less load"))
            cases.append(case_at(network, study, time, heavy[0], heavy[1], "with less PV and more load"))
    return Window(tuple(cases), step, tuple(guessed))
