"""One plan after another, each step starting from where it ended the last time."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from gridkeel.horizon.outlook import Period
from gridkeel.horizon.planner import Decide, Planned, plan
from gridkeel.margins.voltage import VoltageStability
from gridkeel.proposer import AsStored, Proposer
from gridkeel.result import Result
from gridkeel.site import Site


class Lookahead:
    def __init__(self, site: Site) -> None:
        # The loading margin is for people to read, and nobody reads that of a step that is only planned.
        margins = (replace(m, continuation=False) if isinstance(m, VoltageStability) else m for m in site.margins)
        self._site = replace(site, margins=tuple(margins))
        self._proposers: dict[float, Proposer] = {}

    def plan(
        self, periods: Sequence[Period], charges: Mapping[str, float], as_stored: AsStored = dict
    ) -> Planned | Result:
        """`as_stored` gives what pinned units hold."""
        times = [period.time.timestamp() for period in periods]
        self._proposers = {time: self._proposers.get(time) or Proposer(self._site) for time in times}

        def decider(proposer: Proposer) -> Decide:
            return lambda network: proposer.decide(network, as_stored)

        return plan(periods, [decider(self._proposers[time]) for time in times], charges)
