"""A method behind the gate."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gridkeel.errors import GridkeelError, quoted, suggestion
from gridkeel.gate.nearest import Nearest, Verdict, broken_ratings, essential_margins, verify_nearest
from gridkeel.gate.verify import Rejected, Verified, verify
from gridkeel.margins import Margin
from gridkeel.margins.reserve import ALIKE
from gridkeel.margins.transient import Stretches, Transient, transient_in
from gridkeel.margins.voltage import VoltageStability
from gridkeel.network.model import Network
from gridkeel.opf.explanation import build_explanation
from gridkeel.opf.method import Method, OpfSpec
from gridkeel.opf.nlp.method import Nlp, PlainOpf
from gridkeel.opf.plan_step import idle_market
from gridkeel.opf.priorities import tiers_beyond_limits, tiers_within_limits
from gridkeel.opf.relaxations import Kind
from gridkeel.powerflow.limits import TOLERANCE, limits
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.powerflow.setpoints import Settings, default_setpoints, from_settings, settings_at, to_settings
from gridkeel.result import Check, Explanation, RelaxationErrors, Result
from gridkeel.site import Site

Progress = Callable[[str], None]


def _penalised(relaxation: Kind, progress: Progress) -> Method:
    from gridkeel.opf.relaxations.penalised import Penalised  # cvxpy takes a second to load

    return Penalised(relaxation, progress)


def silent(line: str) -> None:
    """A `Progress` that shows nothing."""


def check_choice(kind: str, given: str, valid: Collection[str]) -> None:
    """Raise `GridkeelError`, with a suggestion, unless `given` is valid. `kind` says what is chosen, as "method"."""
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
CERTIFYINGS = 2  # the first may show that a fault has to be stretched, and the second then allows for that
STRETCH_LASTS = 30  # decisions: a stretch costs money for as long as it is kept, and simulations to find again
TOO_COARSE = "The unrounded settings pass, so the registers are too coarse: use a finer scale, or widen that limit."
Inset = Mapping[str, float]
AsStored = Callable[[Settings], Settings]
Gate = Callable[[Network, Sequence[Margin], Settings], Verdict]


class Proposer:
    """A method that tries its answers on the gate, and aims further inside if they fail by a hair.

    That happens when coarse registers round a setting over a limit, or a margin is too tight to be certified.
    Contingencies join the optimisation in the same way, once the gate has found them wanting.
    """

    def __init__(
        self,
        site: Site,
        method: str = "nlp",
        progress: Progress = silent,
        inset: Inset | None = None,
        certifies: bool = True,
    ) -> None:
        """`inset` keeps further inside the limits of some checks, by so many of their units.

        Unless it `certifies`, it makes do with the Lyapunov functions that the transient margin already has.
        """
        self._site, self._certifies, self._nearest = site, certifies, Nlp()
        check_choice("method", method, METHODS)
        self._margins, self._method, self._inset = site.margins, METHODS[method](progress), inset or {}
        self._asked, self._cheapest, self._unstable = site.margins, PlainOpf(), Nlp()
        self._roomy, self._decisions = False, 0
        self.floor = 0.0  # of voltage stability, if the latest dispatch set one
        self._structure, self._spec = b"", OpfSpec(site.margins, np.zeros(0))

    @property
    def rank_ratio(self) -> float | None:
        """The rank ratio of the latest answer, if the method has one. Zero is rank one."""
        return getattr(self._method, "rank_ratio", None)

    @property
    def relaxation_errors(self) -> RelaxationErrors | None:
        """How far the latest answer is from the exact equations, if the method measures that."""
        return getattr(self._method, "errors", None)

    def _new_spec(self, network: Network, margins: tuple[Margin, ...]) -> OpfSpec:
        spec = OpfSpec.at_limits(network, margins)
        spec.limit_backoff += [self._inset.get(row.check, 0.0) / row.scale for row in limits(network).rows]
        return spec.with_room(network) if self._roomy else spec

    def propose(self, network: Network, as_stored: AsStored = dict) -> Settings | Result:
        """Settings that the gate should pass, or a result that says why there are none."""
        verdict = self.decide(network, as_stored)
        return dict(verdict.settings) if isinstance(verdict, Verified) else verdict

    def with_room(
        self, network: Network, as_stored: AsStored, extra: Sequence[Margin], room: bool
    ) -> Verified | Result:
        """As `decide`, but with `room` it keeps some distance from every limit if it can, so that the settings last."""
        for roomy in (True, False) if room else (False,):
            if roomy != self._roomy:
                self._roomy = roomy
                self._spec = self._new_spec(network, self._spec.margins)
            if isinstance(verdict := self.decide(network, as_stored, extra), Verified):
                break
        return verdict

    def explained_result(self, network: Network, extra: Sequence[Margin] = ()) -> Result:
        """The result of `decide` with its warnings, and its explanation or, if infeasible, the nearest dispatch."""
        if isinstance(verdict := self.decide(network, extra=extra), Result):
            return self.with_nearest(verdict, network, extra)
        warnings = self._site.reserve.warnings(verdict.point) if self._site.reserve else []
        return verdict.result.model_copy(update={"explanation": self.explain(network, verdict), "warnings": warnings})

    def with_nearest(self, refusal: Result, network: Network, extra: Sequence[Margin] = ()) -> Result:
        """The refusal with the nearest dispatch and its warnings added, if it is infeasible and there is one."""
        if refusal.status != "infeasible" or not isinstance(found := self.nearest(network, extra=extra), Nearest):
            return refusal
        warnings = self._site.reserve.warnings(found.point) if self._site.reserve else []
        return refusal.model_copy(update={"nearest": found.result.nearest, "warnings": warnings})

    def nearest(
        self, network: Network, as_stored: AsStored = dict, extra: Sequence[Margin] = ()
    ) -> Verified | Nearest | None:
        """The stable dispatch that is nearest to the limits, if there is one. Only method nlp looks for it."""
        if type(self._method) is not Nlp:
            return None
        self._prepare(network, as_stored, extra)
        spec = OpfSpec.at_limits(network, essential_margins(self._spec.margins))
        spec.present, spec.tiers = self._spec.present, tiers_beyond_limits(self._site, network, self._spec.margins)
        found = self._tried(self._nearest, network, spec, as_stored, verify_nearest)
        return None if isinstance(found, Result) else found

    def no_worse_than_droop(
        self, network: Network, as_stored: AsStored, extra: Sequence[Margin], verdict: Verified | Result
    ) -> Verified | Nearest | Result:
        """What to apply, given the verdict of `decide`.

        That is the nearest dispatch if none meets the limits, or if meeting them would let a single loss black out a
        plant that survives it on its droop alone.
        """
        if isinstance(verdict, Result):
            return self.nearest(network, as_stored, extra) or verdict
        floor = (reserve := self._site.kept_reserve) and reserve.on_droop_alone(network)
        if floor and (short := floor.shortfall(verdict.point)) > ALIKE:
            safer = self.nearest(network, as_stored, extra)
            return safer if safer and floor.shortfall(safer.point) < short - ALIKE / 2 else verdict
        return verdict

    def explain(self, network: Network, verdict: Verified) -> Explanation | None:
        """The binding limits, prices and cost of the margins of the latest dispatch. None unless the method is nlp."""
        method, own, spec, count = self._method, len(self._asked), self._spec, len(self._spec.margins)
        if not (isinstance(method, Nlp) and (multipliers := method.multipliers(count))):
            return None
        cost: float | None = 0.0
        point, names = verdict.point, [check.name for check in verdict.result.checks[:count]]
        if multipliers.margins[:own].any() or multipliers.margins[count:].any():
            plain = self._unstable.propose(network, replace(spec, margins=spec.margins[own:], tiers=()))
            without = None if isinstance(plain, Result) else self._unstable.multipliers(len(spec.margins))
            if without is None or isinstance(plain, Result):
                cost = None
            elif network.batteries:  # the cost per hour alone would count their energy as free
                cost = max(multipliers.objective - without.objective, 0.0)
            else:
                cost = max(point.cost_per_h - plain.cost_per_h, 0.0)
        names += [tier.name for tier in spec.tiers]
        return build_explanation(point, multipliers, names, cost and round(cost, 7))

    def _turn_to(self, network: Network) -> None:
        if network.structure != self._structure:
            self._structure, self._spec = network.structure, self._new_spec(network, self._margins)

    def _prepare(self, network: Network, as_stored: AsStored, extra: Sequence[Margin]) -> None:
        self._turn_to(network)
        own = len(self._asked)
        self._margins, self._spec.margins = (*self._margins[:own], *extra), (*self._spec.margins[:own], *extra)
        if any(unit.unreachable for unit in network.units):
            self._spec.present = from_settings(network, as_stored(to_settings(network, default_setpoints(network))))

    def decide(self, network: Network, as_stored: AsStored = dict, extra: Sequence[Margin] = ()) -> Verified | Result:
        """The cheapest settings that pass the gate as the devices store them, or a result that says why there are none.

        `as_stored` rounds settings as the registers do. For an unreachable unit it must give the present settings,
        whatever it is asked. `extra` are margins for this dispatch alone.
        """
        self._prepare(network, as_stored, extra)
        if isinstance(failure := self._set_floors(network), Result):
            return failure
        self._decisions += 1
        if self._decisions % STRETCH_LASTS == 0:
            self.stretch(network, ())
        inherited = bool(self.stretches)
        verdict = self._search(network, as_stored)
        if inherited and isinstance(verdict, Result):  # what earlier dispatches needed may be what stops this one
            self.stretch(network, ())
            verdict = self._search(network, as_stored)
        for _ in range(CERTIFYINGS if self._certifies else 0):
            transient = transient_in(self._spec.margins)
            wanting = isinstance(verdict, Result) and not isinstance(self._method, PlainOpf)
            if not (transient and transient.wants_candidates(network, wanting) and self.certify(network)):
                break
            verdict = self._search(network, as_stored)
        if isinstance(verdict, Result):  # watched contingencies stay, but a fault that was stretched in vain must not
            self.stretch(network, ())
        return verdict

    @property
    def stretches(self) -> Stretches:
        """What the search has learnt of the faults, which its later answers depend on."""
        return transient.stretches if (transient := transient_in(self._spec.margins)) else ()

    def stretch(self, network: Network, stretches: Stretches) -> None:
        """Take these `stretches` as learnt on this network, in place of the search's own."""
        self._turn_to(network)
        margins = self._spec.margins
        self._spec.margins = tuple(replace(m, stretches=stretches) if isinstance(m, Transient) else m for m in margins)

    def certify(self, network: Network) -> bool:
        """Search for Lyapunov functions that suit the network of the latest decision. False if none was found."""
        from gridkeel.opf.lyapunov_search import certify  # cvxpy takes a second to load

        transient = transient_in(self._spec.margins)
        return transient is not None and certify(network, self._spec, transient)

    def _search(self, network: Network, as_stored: AsStored) -> Verified | Result:
        """A reserve that is not required is never the reason that there is no dispatch."""
        self._spec.tiers = tiers_within_limits(self._site, network)
        found = self._tried(self._method, network, self._spec, as_stored, verify)
        if isinstance(found, Result):
            tiers = self._spec.tiers
            self._spec = replace(self._new_spec(network, self._spec.margins), present=self._spec.present)
            if tiers and not isinstance(self._method, PlainOpf) and not found.violations:
                found = self._tried(self._method, network, self._spec, as_stored, verify)
        assert not isinstance(found, Nearest)
        return found

    def _tried(
        self, method: Method, network: Network, spec: OpfSpec, as_stored: AsStored, gate: Gate
    ) -> Verified | Nearest | Result:
        """`spec` keeps what is learnt."""
        attempts, fault = 0, None
        while not isinstance(point := method.propose(network, spec), Result):
            exact = settings_at(network, point)
            stored = as_stored(exact)
            verdict = gate(network, self._margins, stored)
            if not isinstance(verdict, Rejected):
                return verdict
            if _widen(spec, verdict):
                fault = next((own.reason for own in _failed(spec, verdict).values() if own.faults), fault)
                continue
            attempts += 1
            if attempts == ATTEMPTS or not _back_off(spec, point, verdict, gate is verify_nearest):
                coarse = stored != exact and isinstance(verify(network, self._margins, exact), Verified)
                hint = {"reason": f"{verdict.result.reason} {TOO_COARSE}"} if coarse else {}
                point = verdict.result.model_copy(update=hint)
                break
        if fault and point.status == "infeasible" and fault not in (point.reason or ""):
            point = point.model_copy(update={"reason": f"{point.reason} The search was held back because {fault}."})
        return point

    def _set_floors(self, network: Network) -> Result | None:
        """A margin that is a gain over the cheapest dispatch needs that dispatch first.

        Batteries are idle in it, so that the floor does not move with the plan.
        """
        if network.market and network.batteries:
            network = network.in_market(idle_market(network, network.market))
        for k, margin in enumerate(self._asked):
            if isinstance(margin, VoltageStability) and margin.gain is not None:
                if isinstance(cheapest := self._cheapest.propose(network, self._spec), Result):
                    return cheapest
                raised = margin.above(cheapest)
                self._margins = (*self._margins[:k], raised, *self._margins[k + 1 :])
                self._spec.margins = (*self._spec.margins[:k], raised, *self._spec.margins[k + 1 :])
                self.floor = raised.floor
        return None


def _failed(spec: OpfSpec, verdict: Rejected) -> dict[int, Check]:
    """The failed checks of the margins, which the gate lists first."""
    checks = verdict.result.checks[: len(spec.margins)] if verdict.point else []
    return {k: check for k, check in enumerate(checks) if not check.passed}


def _widen(spec: OpfSpec, verdict: Rejected) -> bool:
    """Bring in what the gate found and the method was not yet asked to keep. False if there is nothing."""
    wider = {k: margin for k, check in _failed(spec, verdict).items() if (margin := spec.margins[k].widened(check))}
    spec.margins = tuple(wider.get(k, margin) for k, margin in enumerate(spec.margins))
    return bool(wider)


def _back_off(spec: OpfSpec, aimed_at: OperatingPoint, verdict: Rejected, ratings_only: bool) -> bool:
    """False if the gate found nothing that aiming further inside could mend."""
    if (reached := verdict.point) is None:
        return False
    table, failed = limits(reached.network), _failed(spec, verdict)
    for k, check in failed.items():
        aimed = spec.margins[k].assess(aimed_at).spare
        if aimed is None or check.spare is None or aimed < 0:
            return False
        spec.margin_backoff = max(4 * spec.margin_backoff, 1.5 * (aimed - check.spare))
    room = table.room(table.values(reached))
    broken = broken_ratings(reached) if ratings_only else room < -TOLERANCE
    spec.limit_backoff[broken] = 1.5 * (spec.limit_backoff[broken] - room[broken])
    if ratings_only and not (failed or broken.any()):  # a limit of charge, which the tiers aim at
        spec.margin_backoff *= 4
    return True
