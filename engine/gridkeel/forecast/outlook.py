"""The network as it is expected to be at each step of the window."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from gridkeel.forecast import Forecast
from gridkeel.network.model import Control, Market, Network, Weather
from gridkeel.schema import voltvar as voltvar_schema

CLEAR_SKY = 2.0  # times the forecast: what PV may give when the clouds part


@dataclass(frozen=True, eq=False)
class Schedule:
    """What a site says about its horizon. Fixed PV is among the network's loads, as negative ones."""

    rules: voltvar_schema.Horizon
    fixed_pv: tuple[str, ...]
    forecast: Forecast | None
    source: voltvar_schema.Forecast


@dataclass(frozen=True, eq=False)
class Period:
    time: datetime
    hours: float
    network: Network  # with its loads, and its prices in `market`
    guessed: bool  # there was no forecast, so loads are as rated, fixed PV is dark, and prices are the site file's

    @property
    def market(self) -> Market:
        """The step's prices, which are the site file's if its network has no market."""
        return self.network.market or unplanned_market(self.network, *own_prices(self.network))


def own_prices(network: Network) -> tuple[float, float]:
    """The site file's import and export prices at the first grid connection, per hour for each per unit of power."""
    cost = next((unit.cost for unit in network.units if unit.control is Control.STIFF), None)
    slopes = [cost.linear + slope for slope, _ in cost.pieces or [(0.0, 0.0)]] if cost else [0.0]
    return max(slopes), min(slopes)


def unplanned_market(network: Network, buy: float, sell: float) -> Market:
    """A market at these prices, per hour for each per unit of power, that asks nothing of the batteries."""
    zeros = (0.0,) * len(network.batteries)
    return Market(buy, sell, zeros, zeros, 0.0)


def expected_networks(
    rated: Network, schedule: Schedule, forecast: Forecast | None, times: Sequence[datetime]
) -> list[tuple[Network, bool]]:
    """At each time, the network with its forecast loads, daylight and prices, and whether it had no forecast."""
    sunny, (buy, sell) = np.isin(rated.loads.names, schedule.fixed_pv), own_prices(rated)
    factors, prices = np.tile(np.where(sunny, 0.0, 1.0), (len(times), 1)), np.tile([buy, sell], (len(times), 1))
    known = np.array(forecast.covers(times) if forecast else [False] * len(times))
    if forecast and known.any():
        covered, names = known.copy(), np.array(rated.loads.names, dtype=str)
        for common, which in (("load", ~sunny), ("pv", sunny)):
            if (found := forecast.factors(names[which].tolist(), common, times)) is None:
                known[:] = False
            else:
                factors[np.ix_(covered, which)] = found[covered]
        # With no export series, a site that sells at its import price goes on doing so.
        selling = "export_price" if "export_price" in forecast.series or sell < buy else "price"
        for column, key in enumerate(("price", selling)):
            if (found := forecast.factors([key], key, times)) is not None:
                prices[covered, column] = found[covered, 0] * rated.base_kva
    daylight = np.where(known, np.minimum(CLEAR_SKY * factors[:, sunny].max(axis=1, initial=0), 1), 1).tolist()
    networks = (
        rated.with_loads(rated.loads.s * factor).in_weather(Weather(rated.weather.available, light))
        for factor, light in zip(factors, daylight, strict=True)
    )
    return [
        (network.in_market(unplanned_market(rated, price[0], min(price))), not sure)
        for network, price, sure in zip(networks, prices.tolist(), known, strict=True)
    ]


def periods(rated: Network, schedule: Schedule, forecast: Forecast | None, now: datetime) -> list[Period]:
    """The steps of the look-ahead window from `now`, each with its expected network.

    Steps lie on whole multiples of their length in local time, so the first is what is left of the present one.
    """
    step_s, offset = 60 * schedule.rules.step_min, now.utcoffset()
    shift = offset.total_seconds() if offset else 0.0
    first = math.floor((now.timestamp() + shift) / step_s) * step_s - shift
    times = [datetime.fromtimestamp(first + k * step_s, now.tzinfo) for k in range(schedule.rules.steps)]
    hours = [(first + step_s - now.timestamp()) / 3600, *[step_s / 3600] * (len(times) - 1)]
    return [
        Period(t, h, *outlook)
        for t, h, outlook in zip(times, hours, expected_networks(rated, schedule, forecast, times), strict=True)
    ]
