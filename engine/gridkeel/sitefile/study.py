"""The design study that a site file describes."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gridkeel.design.curves import curve_units
from gridkeel.design.window import Study
from gridkeel.forecast import DAY_S, Forecast
from gridkeel.forecast.sheet import MAX_BYTES, parse_forecast
from gridkeel.network import Control, Network
from gridkeel.sitefile import design_schema, schema
from gridkeel.textfile import read_bytes


def study_problems(file: schema.SiteFile, network: Network) -> Iterator[str]:
    if not curve_units(network):
        if file.pv or file.model_fields_set & {"design", "forecast"}:
            yield '[design], [forecast] and [[pv]] need at least one [[pv]] with control = "curves"'
        return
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


def _forecast(file: schema.SiteFile, network: Network, folder: Path) -> Forecast | None:
    given, zone = file.forecast, file.design.zone
    if given.daily:
        series = {key: np.array(values) for key, values in given.daily if values is not None}
        return Forecast(np.arange(len(given.daily.load)) * DAY_S / len(given.daily.load), series, zone)
    if given.file and (path := folder / given.file).exists():
        return parse_forecast(read_bytes(path, MAX_BYTES), str(path), zone, ratings_kw(network), given.date_order)
    return None


def study_of(file: schema.SiteFile, network: Network, folder: Path) -> Study | None:
    if not (following := [pv for pv in file.pv if pv.control == "curves"]):
        return None
    common = design_schema.IEEE_1547 if file.design.ranges == "ieee1547" else design_schema.Ranges()
    own = (pv.ranges.model_dump(exclude_unset=True) if pv.ranges else {} for pv in following)
    kva = network.base_kva
    return Study(
        rules=file.design,
        fixed_pv=tuple(pv.name for pv in file.pv if pv.control == "fixed"),
        forecast=_forecast(file, network, folder),
        ranges=tuple(common.model_copy(update=changes) for changes in own),
        slopes=tuple(
            (pv.kvar_per_pu and pv.kvar_per_pu / kva, pv.kw_per_pu and pv.kw_per_pu / kva) for pv in following
        ),
        source=file.forecast,
    )
