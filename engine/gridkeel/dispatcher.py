"""One verified dispatch after another, each starting from the last."""

import math
from collections.abc import Callable
from time import perf_counter

import numpy as np

from gridkeel.errors import GridkeelError, ModelError, NoEquilibriumError, quoted, suggestion
from gridkeel.gate import verify
from gridkeel.limits import TOLERANCE, limits
from gridkeel.methods import Backoff, Method
from gridkeel.methods.nlp import Nlp
from gridkeel.network import Network
from gridkeel.point import OperatingPoint
from gridkeel.powerflow import settle
from gridkeel.report import flow_fields
from gridkeel.result import PowerFlow, Result
from gridkeel.setpoints import Settings, from_settings, holding, standing, to_settings
from gridkeel.site import Site
from gridkeel.threads import one_blas_thread

METHODS: dict[str, Callable[[Site], Method]] = {
    "nlp": lambda site: Nlp(site.margins),
    "opf": lambda site: Nlp(()),  # blind to the margins, to show what the gate makes of a plain OPF
}
ROUNDING_ATTEMPTS = 8


def _scaled(network: Network, load_scale: float) -> Network:
    if not (math.isfinite(load_scale) and 0 <= load_scale <= 1000):
        raise GridkeelError(f"the load scale must be between 0 and 1000, not {load_scale}")
    return network.with_loads(network.loads.s * load_scale)


def power_flow(site: Site, *, load_scale: float = 1.0) -> PowerFlow:
    """The network as it stands, under the site file's own setpoints. Raises `GridkeelError` if it has no solution."""
    network = _scaled(site.network, load_scale)
    setpoints = standing(network)
    with one_blas_thread():
        return PowerFlow(**flow_fields(settle(network, setpoints), to_settings(network, setpoints)))


class Proposer:
    """A method, and the back-off that lets its answers survive being rounded into registers."""

    def __init__(self, site: Site, method: str = "nlp") -> None:
        if method not in METHODS:
            hint = suggestion(method, METHODS) or f" (choose from {', '.join(METHODS)})"
            raise GridkeelError(f"there is no method {quoted(method)}{hint}")
        self._site, self._method = site, METHODS[method](site)
        self._structure, self._backoff = site.network.structure, Backoff.least(site.network)

    def propose(self, network: Network, as_stored: Callable[[Settings], Settings] | None = None) -> Settings | Result:
        """Settings for the gate to judge, or a result that says why there are none."""
        if network.structure != self._structure:
            self._structure, self._backoff = network.structure, Backoff.least(network)
        for _ in range(ROUNDING_ATTEMPTS):
            point = self._method.propose(network, self._backoff)
            if isinstance(point, Result):
                self._backoff = Backoff.least(network)
                return point
            settings: Settings = to_settings(network, holding(point))
            if as_stored is None:
                break
            settings = as_stored(settings)
            if not self._back_off(point, settings):
                break
        return settings

    def _back_off(self, aimed_at: OperatingPoint, stored: Settings) -> bool:
        """Aim further inside whatever the rounding broke. False if it broke nothing that this can mend."""
        network, table, backoff = aimed_at.network, limits(aimed_at.network), self._backoff
        try:
            reached = settle(network, from_settings(network, stored))
            missed = [margin for margin in self._site.margins if margin.headroom(reached) < backoff.margins / 10]
            lost = [
                margin.headroom(aimed_at) - margin.headroom(reached)
                for margin in missed
                if margin.headroom(aimed_at) > 0
            ]
        except (NoEquilibriumError, ModelError):
            return False
        room = table.room(table.values(reached))
        broken = room < -TOLERANCE
        backoff.limits[broken] = 1.5 * (backoff.limits[broken] - room[broken])
        if lost:
            backoff.margins = 1.5 * max(*lost, backoff.margins)
        return bool(lost or np.any(broken))


class Dispatcher:
    """Solves and verifies. It keeps its compiled model and warm start between calls; use one for each thread."""

    def __init__(self, site: Site, *, method: str = "nlp") -> None:
        self._site, self._method, self._proposer = site, method, Proposer(site, method)

    def solve(self, *, load_scale: float = 1.0) -> Result:
        """The cheapest dispatch that passes the gate, with every load `load_scale` times that of the site file."""
        started, network = perf_counter(), _scaled(self._site.network, load_scale)
        with one_blas_thread():
            proposal = self._proposer.propose(network)
            result = proposal if isinstance(proposal, Result) else verify(network, self._site.margins, proposal).result
        return result.model_copy(update={"method": self._method, "seconds": perf_counter() - started})
