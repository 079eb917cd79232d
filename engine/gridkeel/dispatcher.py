"""One verified dispatch after another, each starting from the last."""

import math
from time import perf_counter
from typing import get_args

import numpy as np

from gridkeel.errors import GridkeelError
from gridkeel.forecast.outlook import Schedule, expected_networks, periods
from gridkeel.forecast.start import first_start
from gridkeel.gate.verify import Verified
from gridkeel.network.model import Network
from gridkeel.numerics.threads import one_blas_thread
from gridkeel.opf.lower_bound import find_bound, with_bound
from gridkeel.opf.plan_step import Planned, idle_market, with_plan_step
from gridkeel.opf.proposer import Progress, Proposer, check_choice, silent
from gridkeel.opf.relaxations import Kind
from gridkeel.powerflow.newton import settle
from gridkeel.powerflow.results import flow_fields
from gridkeel.powerflow.setpoints import default_setpoints, to_settings
from gridkeel.result import PowerFlow, Result
from gridkeel.scheduling.lookahead import Lookahead
from gridkeel.site import Site
from gridkeel.voltvar import designer
from gridkeel.voltvar.curves import ieee1547
from gridkeel.voltvar.flow import flow
from gridkeel.voltvar.problem import build_problem
from gridkeel.voltvar.window import Study, window


def _scaled(site: Site, load_scale: float) -> Network:
    """Fixed PV is among the loads, and stays as it is."""
    if not (math.isfinite(load_scale) and 0 <= load_scale <= 1000):
        raise GridkeelError(f"the load scale must be between 0 and 1000, not {load_scale}")
    loads, scaled = site.network.loads, site.network.loads.s * load_scale
    if site.timed:
        scaled = np.where(np.isin(loads.names, site.timed.fixed_pv), loads.s, scaled)
    return site.network.with_loads(scaled)


def power_flow(site: Site, *, load_scale: float = 1.0) -> PowerFlow:
    """The network as it stands, under the site file's own setpoints. Raises `GridkeelError` if it has no solution."""
    network = _scaled(site, load_scale)
    setpoints = default_setpoints(network)
    with one_blas_thread():
        if schedule := site.schedule:
            start = first_start(schedule.rules, schedule.forecast)
            ((network, _),) = expected_networks(network, schedule, schedule.forecast, [start])
        if study := site.study:  # at the first step of the window, on the default curves
            case = window(network, study, study.forecast, first_start(study.rules, study.forecast), 1).cases[0]
            return PowerFlow(**flow_fields(flow(network).settle(network, case, ieee1547(network)), {}))
        return PowerFlow(**flow_fields(settle(network, setpoints), to_settings(network, setpoints)))


class Dispatcher:
    """Solves and verifies. It keeps its compiled model and warm start between calls; use one for each thread."""

    def __init__(
        self, site: Site, *, method: str = "nlp", bound: Kind | None = None, progress: Progress | None = None
    ) -> None:
        """`bound` adds a lower bound to each result. `progress` gets a line for each round of a slow method."""
        if bound is not None:
            check_choice("bound", bound, get_args(Kind))
        self._site, self._method, self._bound, self._progress = site, method, bound, progress or silent
        if site.study:
            check_choice("method for curves", method, designer.METHODS)
            if bound:
                raise GridkeelError("a curve design has no lower bound on cost: leave it out")
        if site.schedule and (bound or method in get_args(Kind)):
            raise GridkeelError(
                "the relaxations take one step, with no batteries or forecast: use method nlp, with no bound"
            )
        self._lookahead = Lookahead(site)
        self._proposer = Proposer(site, "nlp" if site.study else method, self._progress)

    def _design(self, network: Network, study: Study) -> Verified | Result:
        cases = window(network, study, study.forecast, first_start(study.rules, study.forecast), study.rules.steps)
        verdict = designer.design(build_problem(network, study, cases), designer.METHODS[self._method](self._progress))
        return designer.as_infeasible(verdict) if self._method == "nlp" and isinstance(verdict, Result) else verdict

    def _planned(self, network: Network, schedule: Schedule) -> Verified | Result:
        """The first step of the plan, from the site file's charges."""
        window = periods(network, schedule, schedule.forecast, first_start(schedule.rules, schedule.forecast))
        charges = {battery.name: battery.charge for battery in network.batteries}
        planned, first = self._lookahead.plan(window, charges), window[0]
        market = idle_market(first.network, first.market) if isinstance(planned, Result) else planned.markets[0]
        network, limits = with_plan_step(first.network, market, charges, first.hours)
        if isinstance(planned, Planned) and planned.plan.shortfall:
            planned = Result(status="infeasible", reason=planned.plan.shortfall, plan=planned.plan)
        if isinstance(planned, Result):
            return self._proposer.with_nearest(planned, network, limits)
        return self._proposer.explained_result(network, limits).model_copy(update={"plan": planned.plan})

    def solve(self, *, load_scale: float = 1.0) -> Result:
        """The cheapest dispatch that passes the gate, with every load `load_scale` times that of the site file.

        For a site whose inverters follow curves, it is the best design for the site's window. For one with batteries
        or a forecast, it is the first step of the best plan.
        """
        started, network = perf_counter(), _scaled(self._site, load_scale)
        with one_blas_thread():
            if self._site.study:
                verdict = self._design(network, self._site.study)
            elif self._site.schedule:
                verdict = self._planned(network, self._site.schedule)
            else:
                verdict = self._proposer.explained_result(network)
            result = verdict.result if isinstance(verdict, Verified) else verdict
            if self._bound:
                result = with_bound(result, find_bound(network, self._bound))
        how = {"method": self._method, "seconds": perf_counter() - started, "rank_ratio": self._proposer.rank_ratio}
        return result.model_copy(update=how | {"relaxation_errors": self._proposer.relaxation_errors})
