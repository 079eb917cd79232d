"""Replaying a cycle of a site that takes setpoints."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from gridkeel.gate.emergency_limits import weakest_basis
from gridkeel.gate.planner import on_ramp
from gridkeel.gate.verify import verify
from gridkeel.margins.transient import CertificateCache, Transient, transient_in, untimed
from gridkeel.network.model import Market, Network
from gridkeel.opf.plan_step import highest_price
from gridkeel.powerflow.results import merged
from gridkeel.powerflow.setpoints import Settings, signals
from gridkeel.result import Result
from gridkeel.site import Site
from gridkeel.transient.certificate import Candidate, Region
from gridkeel.transient.swing import sources
from gridkeel_service.cycle.estimate import apply_overrides, estimate_islands
from gridkeel_service.cycle.inputs import loads_of
from gridkeel_service.cycle.setpoints import decide, review_settings, verify_proposal
from gridkeel_service.cycle.stage_types import StateEstimate
from gridkeel_service.replay.archive import StoredCycle
from gridkeel_service.replay.base import NO_SETTINGS, NOT_KEPT, Replayer
from gridkeel_service.replay.comparison import SOLVED
from gridkeel_service.replay.inputs import scan_of
from gridkeel_service.runtime import write_rules
from gridkeel_service.store.inputs import StoredFunction, StoredIsland
from gridkeel_service.workers.battery_schedule import apply_plan_step
from gridkeel_service.workers.jobs import DispatchJob, DispatchRequest, Island, Proposal

LEAST_COST = 0.1  # of the load at the dearest price: the scale of a cost that happens to be near zero
_SIGNALS = {"p_kw": "p_set_kw", "q_kvar": "q_set_kvar", "v_pu": "v_set_pu"}


@dataclass(frozen=True)
class _Island:
    where: str  # to put before the name of a row
    live: Island  # as the cycle had it
    kept: StoredIsland
    shown: Settings | None  # in the dispatch
    proposed: Settings | None


def _shown(result: Result) -> dict[str, float]:
    return {
        f"{name}.{_SIGNALS.get(key, key)}": value
        for name, unit in result.units.items()
        for key, value in (*(unit.setpoint or ()), *(unit.droop or ()))
        if value is not None
    }


def _candidates(network: Network, functions: Sequence[StoredFunction] | None) -> list[Candidate]:
    def region(fields: dict[str, Any]) -> Region:
        return Region(**{key: np.array(own) if isinstance(own, list) else own for key, own in fields.items()})  # type: ignore[arg-type]

    return [
        Candidate(sources(network).topology, region(f.region), *map(np.array, (f.p, f.weights, f.multipliers)))
        for f in functions or ()
    ]


class SetpointReplay(Replayer):
    def run(self) -> None:
        """Repeat the estimate, the gate and the solve with the live cycle's code, and fill in the report."""
        dispatch, inputs = self.stored.dispatch, self.stored.inputs
        state = estimate_islands(self.site, self.scan, inputs.available)
        self.compare_outage(state)
        if self.first_release and dispatch.status == "failed" and state.networks and not inputs.loads:
            self.report.gate.note = self.report.solve.note = f"{NOT_KEPT} what made this cycle wait."
            return
        were, are = (
            {f"{name}.{key}": s[k] for name, s in loads.items() for k, key in enumerate(("p_kw", "q_kvar"))}
            for loads in (inputs.loads, loads_of(state.networks))
        )
        self.report.estimate.compare_all(were, are, self.site.network.base_kva)
        if state.refusal:
            self.stop(state.refusal.reason)
        elif inputs.islands and len(inputs.islands) != len(state.networks):
            self.report.estimate.compare("islands", len(inputs.islands), len(state.networks))
        elif dispatch.mode == "hold":
            self._review(*self._islands(state))
        else:
            islands, state = self._islands(state)
            self._gate(islands, state)
            if dispatch.approves is None:
                self._solve(islands)
            elif advice := self.advice():
                approved = {name: value for own in islands for name, value in (own.proposed or {}).items()}
                self.compare_advice(approved, self._advised_settings(advice))

    def _advised_settings(self, advice: StoredCycle) -> Settings:
        differing = {name: value for own in advice.inputs.islands for name, value in (own.settings or {}).items()}
        return {**scan_of(advice, self.rounding).devices.present, **differing}

    def _islands(self, state: StateEstimate) -> tuple[list[_Island], StateEstimate]:
        """Under the plan's step and the overrides of that cycle."""
        inputs, values, planned = self.stored.inputs, self.scan.readings.values, []
        kept = inputs.islands or [self._infer_island(network, len(state.islands)) for network in state.networks]
        for live, own in zip(state.islands, kept, strict=True):
            market = own.market and Market(**dict(own.market))
            planned.append(apply_plan_step(live.network, market, own.daylight, values, own.hours) if market else live)
        state = apply_overrides(self.site, replace(state, islands=tuple(planned)), inputs.overrides)
        shown, left, islands = _shown(self.stored.dispatch), {**self.scan.devices.present, **self.written}, []
        for live, own in zip(state.islands, kept, strict=True):
            where, names = f"{live.name}: " if len(kept) > 1 else "", signals(live.network)
            settings = {name: shown[name] for name in names if name in shown}
            proposed = None if own.settings is None else {name: (left | own.settings)[name] for name in names}
            islands.append(_Island(where, live, own, settings or None, proposed))
        return islands, state

    def _infer_island(self, network: Network, count: int) -> StoredIsland:
        """What the dispatch itself says of an island that has no record of its own."""
        dispatch = self.stored.dispatch
        if not self.first_release or dispatch.status == "failed":
            return StoredIsland()
        there = any(unit.name in dispatch.units for unit in network.units)
        status = "accepted" if there and (self.no_transition or dispatch.status == "accepted") else "rejected"
        whole = count == 1 and dispatch.ramp_part == 1 and not self.site.writes.deadband
        cost = dispatch.cost_per_h if whole else None
        return StoredIsland(status=status, cost_per_h=cost, solver_functions=None)

    def _functions(self, island: _Island) -> list[StoredFunction] | None:
        """Those that the stored verdict was reached with. The solver's refusals never come before the gate."""
        kept, gated = island.kept, island.proposed is not None or self.stored.dispatch.mode == "hold"
        return kept.gate_functions if gated and kept.gate_functions != [] else kept.solver_functions

    def _prepared(self, islands: list[_Island]) -> tuple[Site, set[str]]:
        """The site with its Lyapunov functions, and what cannot be recomputed."""
        margins, unknown, notes = self.site.margins, set[str](), []
        if transient := transient_in(margins):
            for island in islands:
                transient.certificates.put(_candidates(island.live.network, self._functions(island)))
            if transient.certified and any(self._functions(island) is None for island in islands):
                margins = tuple(replace(m, certified=False) if isinstance(m, Transient) else m for m in margins)
                unknown.add("transient")
                notes.append("The Lyapunov functions were not kept: the faults are simulated, and not certified.")
        if self.first_release and self.site.schedule:
            unknown |= {"cost", "state-of-charge"}
            notes.append(f"{NOT_KEPT} the prices or the limits of charge.")
        if self.first_release and self.no_transition:
            unknown.add("transition")
            notes.append(f"{NOT_KEPT} what the way to the settings was judged on.")
        self.report.gate.note = " ".join(notes) or None
        return replace(self.site, margins=margins), unknown

    def _compare(self, again: Result, unknown: set[str]) -> None:
        dispatch = self.stored.dispatch
        if again.status == "accepted" and any(c.name in unknown and not c.passed for c in dispatch.checks):
            again = again.model_copy(update={"status": "rejected"})  # by a check that has to be taken on trust
        self.report.gate.compare_results(dispatch, again, self.site.network.base_kva, unknown)

    def _review(self, islands: list[_Island], state: StateEstimate) -> None:
        self.report.solve.note = "In hold nothing is solved."
        site, unknown = self._prepared(islands)
        again = review_settings(site, state)
        if self.stored.dispatch.status == "failed" and not self.stored.dispatch.checks:
            self.report.gate.note = NO_SETTINGS
            return
        self._compare(again, unknown)
        self.report.gate.compare_all(_shown(self.stored.dispatch), _shown(again), quiet=True)

    def _proposal(self, island: _Island, site: Site) -> tuple[Site, Proposal]:
        """The island's stored proposal, and the site with the margins that it was judged by."""
        floor = island.kept.floor
        if island.proposed is None:  # only the dispatch's own check has it
            own = (c for c in self.stored.dispatch.checks if c.island in (None, island.live.name))
            floor = next((c.limit or 0.0 for c in own if c.name == "voltage-stability"), 0.0)
            if self.stored.dispatch.status != "accepted" and not self.no_transition:
                site = replace(site, margins=untimed(site.margins))  # as the solver has them
        return site, Proposal(island.proposed or {}, floor, nearest=island.kept.nearest)

    def _is_on_ramp(self, island: _Island) -> bool:
        """A ramp that was only advised shows where it ends."""
        dispatch = self.stored.dispatch
        taken = dispatch.ramp_part < 1 and bool(self.first_release or self.written or dispatch.applied)
        return taken and island.kept.ramp_part != 1

    def _gate(self, islands: list[_Island], state: StateEstimate) -> None:
        """The live cycle's own `decide` on the stored proposals, and then the gate on the settings that it showed."""
        dispatch, stage, (prepared, unknown) = self.stored.dispatch, self.report.gate, self._prepared(islands)
        rules = replace(write_rules(prepared, 0.0), ramp=self.stored.inputs.ramp)
        self.compare_write(_shown(dispatch))
        posed, unsolved = [self._proposal(island, prepared) for island in islands], Result(status="failed")
        decision = decide(
            prepared, rules, state, [proposal if proposal.settings else unsolved for _, proposal in posed]
        )
        results, bases = [], []
        for island, (site, proposal), own in zip(islands, posed, decision.islands, strict=True):
            kept, verdict, same = island.kept, own.result if own.proposal else None, island.proposed == island.shown
            if verdict:
                if not (unknown and kept.status == "rejected"):
                    stage.compare(f"{island.where}proposal", kept.status, verdict.status, quiet=same)
                stage.compare(f"{island.where}proposal cost_per_h", kept.cost_per_h, verdict.cost_per_h, quiet=same)
            if island.shown and self._is_on_ramp(island):
                target = verdict or Result(status="accepted")
                result, basis = on_ramp(island.live.network, target, island.shown, self.scan.devices, rules)
                results.append(result)
                bases.append(basis)
            elif island.shown and (dispatch.status != "infeasible" or verdict):
                shown = replace(proposal, settings=island.shown)
                results.append(verdict if verdict and same else verify_proposal(site, island.live, shown).result)
        if dispatch.ramp_basis and bases:
            stage.compare("ramp_basis", dispatch.ramp_basis, weakest_basis(bases))
        if self.no_transition and decision.target:
            self._compare(decision.result, unknown)
        elif results:
            self._compare(next((r for r in results if r.status == "rejected"), None) or merged(results), unknown)
        else:
            stage.note = stage.note if stage.rows else NO_SETTINGS
            expected = next((own.status for own in self.stored.inputs.islands if own.status), "failed")
            refused = self.first_release and dispatch.status != "accepted"
            stage.compare("verdict", dispatch.status, dispatch.status if refused else expected, quiet=True)
            if dispatch.status == "accepted":
                stage.compare("settings", "none", "some")

    def _solve(self, islands: list[_Island]) -> None:
        stage, transient = self.report.solve, transient_in(self.site.margins)
        if self.site.schedule and not all(island.kept.market for island in islands):
            stage.note = "The record has no prices or plan to solve under."
            return
        if transient and transient.certified and any(island.kept.solver_functions is None for island in islands):
            stage.note = "The Lyapunov functions were not kept, and the solve depends on them."
            return
        posed = []
        for island in islands:
            functions = tuple(_candidates(island.live.network, island.kept.solver_functions))
            stretches = tuple((island.kept.stretches or {}).items())
            posed.append(replace(island.live, certificates=functions, stretches=stretches))
        request = DispatchRequest(posed, self.scan.rounding, room=self.stored.dispatch.mode == "advise")
        # With a cache of its own, as in the solver's process.
        cache = CertificateCache()
        fresh = (replace(m, certificates=cache) if isinstance(m, Transient) else m for m in self.site.margins)
        answers = cast(
            "dict[str, Proposal | Result]", DispatchJob(replace(self.site, margins=tuple(fresh))).start()(request)
        )
        for island, answer in zip(islands, answers.values(), strict=True):
            kept, where, network = island.kept, island.where, island.live.network
            refusal = answer if isinstance(answer, Result) else Result(status="infeasible") if answer.nearest else None
            self.compare_outcome(where, kept.status, refusal)
            if isinstance(answer, Result):
                continue
            cost = verify(network, (), answer.settings).result.cost_per_h
            if kept.status == "accepted" and kept.cost_per_h is not None:
                least = LEAST_COST * highest_price(network) * float(np.abs(network.loads.s.real).sum())
                stage.compare(f"{where}cost_per_h", kept.cost_per_h, cost, least, SOLVED)
            else:
                stage.show(f"{where}cost_per_h", None, cost)
            if island.proposed and answer.floor:
                stage.compare(f"{where}voltage-stability floor", kept.floor, answer.floor, 0.0, SOLVED)
            for name, value in answer.settings.items():
                stage.show(name, (island.proposed or island.shown or {}).get(name), value)
        unkept = any(island.proposed is not None and island.kept.stretches is None for island in islands)
        if transient and stage.agrees is False and (unkept or self.first_release):
            stage.rows = [row.model_copy(update={"agrees": None}) for row in stage.rows]
            stage.note = "It differs, as it may: this older record lacks what the solver had learnt of the faults."
