"""One plan after another, each step starting from where it ended the last time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from gridkeel.forecast.outlook import Period
from gridkeel.margins.transient import untimed
from gridkeel.margins.voltage import VoltageStability
from gridkeel.opf.plan_step import Planned
from gridkeel.opf.proposer import Proposer
from gridkeel.result import Result
from gridkeel.scheduling.planner import plan
from gridkeel.site import Site


class Lookahead:
    def __init__(self, site: Site) -> None:
        # Loading margins and clearing times are for people, and nobody reads those of a step that is only planned.
        margins = (replace(m, continuation=False) if isinstance(m, VoltageStability) else m for m in site.margins)
        self._site = replace(site, margins=untimed(margins))
        self._proposers: dict[float, Proposer] = {}

    def plan(self, periods: Sequence[Period], charges: Mapping[str, float]) -> Planned | Result:
        """The cheapest plan over these periods, or why a step has no dispatch. `charges` are parts of each capacity."""
        times = [period.time.timestamp() for period in periods]
        self._proposers = {time: self._proposers.get(time) or Proposer(self._site) for time in times}
        return plan(periods, [self._proposers[time].decide for time in times], charges)
