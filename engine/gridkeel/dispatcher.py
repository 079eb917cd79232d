"""One verified dispatch after another, each starting from the last."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from time import perf_counter
from typing import get_args

import numpy as np

from gridkeel.bounds import bound_or_reason, with_bound
from gridkeel.design import designer
from gridkeel.design.curves import ieee1547
from gridkeel.design.flow import flow
from gridkeel.design.problem import pose
from gridkeel.design.window import Study, window
from gridkeel.errors import GridkeelError, quoted, suggestion
from gridkeel.gate import Rejected, Verified, verify
from gridkeel.limits import TOLERANCE, limits
from gridkeel.margins import Margin
from gridkeel.methods import Aim, Method
from gridkeel.methods.nlp import Nlp, PlainOpf
from gridkeel.network import Network
from gridkeel.point import OperatingPoint
from gridkeel.powerflow import settle
from gridkeel.relaxations import Kind
from gridkeel.report import flow_fields
from gridkeel.result import Check, PowerFlow, Result
from gridkeel.setpoints import Settings, from_settings, holding, standing, to_settings
from gridkeel.site import Site
from gridkeel.threads import one_blas_thread

Progress = Callable[[str], None]


def _penalised(relaxation: Kind, progress: Progress) -> Method:
    from gridkeel.relaxations.penalised import Penalised  # cvxpy takes a second to load

    return Penalised(relaxation, progress)


def _silent(line: str) -> None:
    pass


def _check_choice(kind: str, given: str, valid: Collection[str]) -> None:
    if given not in valid:
        hint = suggestion(given, valid) or f" (choose from {', '.join(valid)})"
        raise GridkeelError(f"there is no {kind} {quoted(given)}{hint}")


METHODS: dict[str, Callable[[Progress], Method]] = {
    "nlp": lambda _: Nlp(),
    "sdp": partial(_penalised, "sdp"),
    "parabolic": partial(_penalised, "parabolic"),
    "opf": lambda _: PlainOpf(),
}
ATTEMPTS = 8
TOO_COARSE = "The unrounded settings pass, so the registers are too coarse: use a finer scale, or widen that limit."
Inset = Mapping[str, float]
AsStored = Callable[[Settings], Settings]


def _scaled(network: Network, load_scale: float) -> Network:
    if not (math.isfinite(load_scale) and 0 <= load_scale <= 1000):
        raise GridkeelError(f"the load scale must be between 0 and 1000, not {load_scale}")
    return network.with_loads(network.loads.s * load_scale)


def _without_scaling_pv(scaled: Network, site: Site, study: Study) -> Network:
    return scaled.with_loads(
        np.where(np.isin(scaled.loads.names, study.fixed_pv), site.network.loads.s, scaled.loads.s)
    )


def power_flow(site: Site, *, load_scale: float = 1.0) -> PowerFlow:
    """The network as it stands, under the site file's own setpoints. Raises `GridkeelError` if it has no solution."""
    network = _scaled(site.network, load_scale)
    setpoints = standing(network)
    with one_blas_thread():
        if study := site.study:  # at the first step of the window, on the default curves
            network = _without_scaling_pv(network, site, study)
            case = window(network, study, study.forecast, designer.first_start(study), 1).cases[0]
            return PowerFlow(**flow_fields(flow(network).settle(network, case, ieee1547(network)), {}))
        return PowerFlow(**flow_fields(settle(network, setpoints), to_settings(network, setpoints)))


class Proposer:
    """A method that tries its answers on the gate, and aims further inside if they fail by a hair.

    That happens when coarse registers round a setting over a limit, or a margin is too tight to be certified.
    Contingencies join the optimisation in the same way, once the gate has found them wanting.
    """

    def __init__(
        self, site: Site, method: str = "nlp", progress: Progress = _silent, inset: Inset | None = None
    ) -> None:
        """`inset` keeps further inside the limits of some checks, by so many of their units."""
        _check_choice("method", method, METHODS)
        self._margins, self._method, self._inset = site.margins, METHODS[method](progress), inset or {}
        self._structure, self._aim = b"", Aim(site.margins, np.zeros(0))

    def _closest(self, network: Network, margins: tuple[Margin, ...]) -> Aim:
        aim = Aim.closest(network, margins)
        aim.limit_backoff += [self._inset.get(row.check, 0.0) / row.scale for row in limits(network).rows]
        return aim

    def propose(self, network: Network, as_stored: AsStored = dict) -> Settings | Result:
        """Settings that the gate should pass, or a result that says why there are none."""
        verdict = self.decide(network, as_stored)
        return dict(verdict.settings) if isinstance(verdict, Verified) else verdict

    def decide(self, network: Network, as_stored: AsStored = dict) -> Verified | Result:
        """For a pinned unit, `as_stored` must give the settings that it holds, whatever it is told."""
        if network.structure != self._structure:
            self._structure, self._aim = network.structure, self._closest(network, self._margins)
        if any(unit.pinned for unit in network.units):
            self._aim.held = from_settings(network, as_stored(to_settings(network, standing(network))))
        attempts = 0
        while not isinstance(point := self._method.propose(network, self._aim), Result):
            exact = to_settings(network, holding(point))
            stored = as_stored(exact)
            verdict = verify(network, self._margins, stored)
            if isinstance(verdict, Verified):
                return verdict
            if self._widen(verdict):
                continue
            attempts += 1
            if attempts == ATTEMPTS or not self._back_off(point, verdict):
                coarse = stored != exact and isinstance(verify(network, self._margins, exact), Verified)
                point = verdict.result.model_copy(
                    update={"reason": f"{verdict.result.reason} {TOO_COARSE}"} if coarse else {}
                )
                break
        self._aim = self._closest(network, self._aim.margins)
        return point

    def _failed(self, verdict: Rejected) -> dict[int, Check]:
        """The failed checks of the margins, which the gate lists first."""
        checks = verdict.result.checks[: len(self._margins)] if verdict.point else []
        return {k: check for k, check in enumerate(checks) if not check.passed}

    def _widen(self, verdict: Rejected) -> bool:
        """Bring in what the gate found and the method was not yet asked to keep. False if there is nothing."""
        margins = self._aim.margins
        wider = {k: margin for k, check in self._failed(verdict).items() if (margin := margins[k].widened(check))}
        self._aim.margins = tuple(wider.get(k, margin) for k, margin in enumerate(margins))
        return bool(wider)

    def _back_off(self, aimed_at: OperatingPoint, verdict: Rejected) -> bool:
        """False if the gate found nothing that aiming further inside could mend."""
        if (reached := verdict.point) is None:
            return False
        table, aim = limits(reached.network), self._aim
        for k, check in self._failed(verdict).items():
            aimed = aim.margins[k].assess(aimed_at).spare
            if aimed is None or check.spare is None or aimed < 0:
                return False
            aim.margin_backoff = max(4 * aim.margin_backoff, 1.5 * (aimed - check.spare))
        room = table.room(table.values(reached))
        broken = room < -TOLERANCE
        aim.limit_backoff[broken] = 1.5 * (aim.limit_backoff[broken] - room[broken])
        return True


class Dispatcher:
    """Solves and verifies. It keeps its compiled model and warm start between calls; use one for each thread."""

    def __init__(
        self, site: Site, *, method: str = "nlp", bound: Kind | None = None, progress: Progress | None = None
    ) -> None:
        """`bound` adds a lower bound to each result. `progress` gets a line for each round of a slow method."""
        if bound is not None:
            _check_choice("bound", bound, get_args(Kind))
        self._site, self._method, self._bound, self._progress = site, method, bound, progress or _silent
        if site.study:
            _check_choice("method for curves", method, designer.METHODS)
            if bound:
                raise GridkeelError("a curve design has no lower bound on cost: leave it out")
        self._proposer = Proposer(site, "nlp" if site.study else method, self._progress)

    def _design(self, network: Network, study: Study) -> Verified | Result:
        network = _without_scaling_pv(network, self._site, study)
        cases = window(network, study, study.forecast, designer.first_start(study), study.rules.steps)
        verdict = designer.design(pose(network, study, cases), designer.METHODS[self._method](self._progress))
        return designer.explained(verdict) if self._method == "nlp" and isinstance(verdict, Result) else verdict

    def solve(self, *, load_scale: float = 1.0) -> Result:
        """The cheapest dispatch that passes the gate, with every load `load_scale` times that of the site file.

        For a site whose inverters follow curves, it is the best design for the site's window.
        """
        started, network = perf_counter(), _scaled(self._site.network, load_scale)
        with one_blas_thread():
            study = self._site.study
            verdict = self._design(network, study) if study else self._proposer.decide(network)
            result = verdict.result if isinstance(verdict, Verified) else verdict
            if self._bound:
                result = with_bound(result, bound_or_reason(network, self._bound))
        return result.model_copy(update={"method": self._method, "seconds": perf_counter() - started})
