"""What a site file says about time: its design study, or its horizon."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from gridkeel.errors import quoted
from gridkeel.files.text import read_bytes
from gridkeel.forecast import DAY_S, Forecast
from gridkeel.forecast.outlook import Schedule
from gridkeel.forecast.sheet import MAX_BYTES, parse_forecast
from gridkeel.network.model import Control, Network
from gridkeel.schema import site as schema
from gridkeel.schema import voltvar as voltvar_schema
from gridkeel.voltvar.curves import curve_units
from gridkeel.voltvar.window import Study


def _looks_ahead(file: schema.SiteFile, network: Network) -> bool:
    return bool(network.batteries or file.pv or file.model_fields_set & {"horizon", "forecast"})


def _fixed_pv(file: schema.SiteFile, network: Network) -> tuple[str, ...]:
    """Their names among the loads: one for each phase on an unbalanced network."""
    given = {pv.name for pv in file.pv if pv.control == "fixed"}
    return tuple(name for name in network.loads.names if (name.rpartition(".")[0] if network.phases else name) in given)


def schedule_of(file: schema.SiteFile, network: Network, folder: Path) -> Schedule | None:
    """The horizon and forecast of a site that plans ahead, or None. The forecast's file is in `folder`."""
    if curve_units(network) or not _looks_ahead(file, network):
        return None
    forecast = _forecast(file, network, folder, file.horizon.zone)
    return Schedule(file.horizon, _fixed_pv(file, network), forecast, file.forecast)


def study_problems(file: schema.SiteFile, network: Network) -> Iterator[str]:
    """A message for each conflict between the site's units and its design, horizon or forecast."""
    if file.pv and file.forecast.daily and file.forecast.daily.pv is None:
        yield "forecast.daily: the site has PV, so add the list `pv`"
    if not curve_units(network):
        if _looks_ahead(file, network) and (solar := [u.name.rpartition(".")[0] for u in network.units if u.solar]):
            yield (
                f"PVSystem {quoted(solar[0])} does not follow a forecast, so a plan would count on it at night: "
                'disable it in the network file, and add a [[pv]] with control = "fixed"'
            )
        if "design" in file.model_fields_set:
            yield '[design] needs at least one [[pv]] with control = "curves"'
        if _looks_ahead(file, network) and network.units_with(Control.SLACK, Control.VOLTAGE):
            yield "a horizon needs a grid connection or inverters: give [generators] a `control`"
        return
    if "horizon" in file.model_fields_set:
        yield "a site has either curves or a [horizon]: remove one"
    if others := [unit.name for unit in network.units if unit.control not in (Control.CURVES, Control.STIFF)]:
        yield f"curves are designed for a feeder whose only other sources are grid connections: remove {others[0]}"
    if file.contingency or file.contingencies.all_single_outages or file.stability.decay_rate_per_s:
        yield "a curve design checks neither contingencies nor decay_rate_per_s: remove them"


def ratings_kw(network: Network) -> dict[str, float]:
    """What a forecast's factor of one stands for."""
    loads = zip(network.loads.names, np.abs(network.loads.s.real).tolist(), strict=True)
    return {
        name: p * network.base_kva for name, p in (*loads, *((unit.name, unit.p_max) for unit in curve_units(network)))
    }


def _forecast(file: schema.SiteFile, network: Network, folder: Path, zone: ZoneInfo) -> Forecast | None:
    given = file.forecast
    if given.daily:
        series = {key: np.array(values) for key, values in given.daily if values is not None}
        return Forecast(np.arange(len(given.daily.load)) * DAY_S / len(given.daily.load), series, zone)
    if given.file and (path := folder / given.file).exists():
        data = read_bytes(path, MAX_BYTES)
        return parse_forecast(data, str(path), zone, ratings_kw(network), given.date_order, bool(file.pv))
    return None


def study_of(file: schema.SiteFile, network: Network, folder: Path) -> Study | None:
    """What a design of curves needs, or None if no unit follows curves. The forecast's file is in `folder`."""
    tables = {pv.name: pv for pv in file.pv}
    following = [tables[unit.name.rpartition(".")[0] if network.phases else unit.name] for unit in curve_units(network)]
    if not following:
        return None
    common = voltvar_schema.IEEE_1547 if file.design.ranges == "ieee1547" else voltvar_schema.Ranges()
    own = (pv.ranges.model_dump(exclude_unset=True) if pv.ranges else {} for pv in following)
    parts = Counter(pv.name for pv in following)
    bases = [(pv, network.base_kva * parts[pv.name]) for pv in following]
    return Study(
        rules=file.design,
        fixed_pv=_fixed_pv(file, network),
        forecast=_forecast(file, network, folder, file.design.zone),
        ranges=tuple(common.model_copy(update=changes) for changes in own),
        slopes=tuple(
            (pv.kvar_per_pu and pv.kvar_per_pu / kva, pv.kw_per_pu and pv.kw_per_pu / kva) for pv, kva in bases
        ),
        source=file.forecast,
    )
