"""Replaying a cycle of a site whose inverters follow curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import cast

import numpy as np

from gridkeel.forecast import Forecast
from gridkeel.gate.refusal import Refusal
from gridkeel.gate.verify import Verified
from gridkeel.network.model import Network
from gridkeel.numerics.arrays import Floats
from gridkeel.powerflow.setpoints import Settings
from gridkeel.result import Result
from gridkeel.voltvar import curves
from gridkeel.voltvar.problem import Problem
from gridkeel.voltvar.transition import plan_transition
from gridkeel.voltvar.verify import verify
from gridkeel.voltvar.window import Study, Window, window
from gridkeel_service.cycle.voltvar import curves_in_force, observe_feeder, pose_problem
from gridkeel_service.replay.base import NO_SETTINGS, NOT_KEPT, Replayer
from gridkeel_service.replay.comparison import SOLVED
from gridkeel_service.replay.inputs import scan_of
from gridkeel_service.scada.scan import Scan
from gridkeel_service.store.inputs import StoredLevels
from gridkeel_service.workers.jobs import VoltVarJob

LEAST_OBJECTIVE = 1e-3
SLIDING = (".vv_v2_pu", ".vw_v1_pu")  # a design moves each curve as a whole, so one corner shows where it is


@dataclass(frozen=True)
class _StoredForecast:
    """Answers for the forecast, at the times of one window."""

    levels: StoredLevels

    def factors(self, names: Sequence[str], kind: str, times: Sequence[datetime]) -> Floats:
        own = (step[kind == "pv"] if step else 0.0 for step in self.levels.steps)
        return np.array([np.broadcast_to(factors, len(names)) for factors in own])

    def covers(self, times: Sequence[datetime]) -> list[bool]:
        return [step is not None for step in self.levels.steps]


def _window(network: Network, study: Study, levels: StoredLevels) -> Window:
    start = datetime.fromtimestamp(levels.start, study.rules.zone)
    return window(network, study, cast("Forecast", _StoredForecast(levels)), start, len(levels.steps))


def _shown(network: Network, result: Result) -> Settings:
    columns = []
    for unit in curves.curve_units(network):
        if unit.name not in result.units or (own := result.units[unit.name].curves) is None:
            return {}
        (var_v, q), (watt_v, p) = np.transpose(own.volt_var), np.transpose(own.volt_watt)
        q, p = q / (unit.s_max * network.base_kva), p / (unit.p_max * network.base_kva)
        columns.append([*var_v, *q, own.volt_var_response_s, *watt_v, *p, own.volt_watt_response_s])
    return curves.to_settings(network, np.transpose(columns))


class VoltVarReplay(Replayer):
    def run(self, study: Study) -> None:
        """Repeat the gate and the design over the stored window, and fill in the report."""
        dispatch, report = self.stored.dispatch, self.report
        self.compare_outage(state := observe_feeder(self.site, self.scan, dispatch.time))
        report.estimate.note = "Curves are designed for the forecast, so no loads are estimated."
        if not state.feeder:
            if self.first_release and dispatch.status != "failed":
                report.gate.note = report.solve.note = f"{NOT_KEPT} which readings had only just gone bad."
            elif state.refusal:
                self.stop(state.refusal.reason)
            return
        self.scan, network = state.scan, state.feeder.network
        self.compare_write(shown := _shown(network, dispatch))
        if isinstance(found := self._problem(network, study), Refusal):
            report.gate.note = report.solve.note = found.reason
            return
        problem, scan = found
        if dispatch.mode == "hold":
            present = curves_in_force(network, scan)
            report.gate.compare_all(shown or present, present, quiet=True)
            shown = present
        if shown and dispatch.status != "infeasible":
            self._gate(problem, shown)
        else:
            report.gate.note = NO_SETTINGS
            if dispatch.status == "accepted":
                report.gate.compare("settings", "none", "some")
        if dispatch.mode == "hold":
            report.solve.note = "In hold nothing is solved."
        elif dispatch.approves is None:
            self._solve(problem, scan, shown)
        elif advice := self.advice():
            self.compare_advice(shown, _shown(network, advice.dispatch))

    def _problem(self, network: Network, study: Study) -> tuple[Problem, Scan] | Refusal:
        """As the cycle that posed it saw it, or why it cannot be had."""
        inputs, scan = self.stored.inputs, self.scan
        if self.first_release:
            return Refusal(f"{NOT_KEPT} a design's window.")
        if inputs.design and not inputs.window:
            if (first := self.archive.design_cycle(self.stored)) is None:
                return Refusal("The cycle that made this design is no longer in the history.")
            self.report.notes.append(f"The design and its window are those of cycle {first.dispatch.id}.")
            inputs = first.inputs
            scan = observe_feeder(self.site, scan_of(first, self.rounding), first.dispatch.time).scan
        if inputs.window is None:
            self.report.gate.compare("verdict", self.stored.dispatch.status, "failed", quiet=True)
            return Refusal("The cycle failed before it had a window.")
        return pose_problem(network, study, scan, _window(network, study, inputs.window)), scan

    def _gate(self, problem: Problem, settings: Settings) -> None:
        verdict, network = verify(problem, settings), problem.network
        again = verdict.result
        if isinstance(verdict, Verified) and (moment := self.stored.inputs.moment):
            case, site = _window(network, problem.study, moment).cases[0], self.site
            way = plan_transition(network, verdict, case, self.scan.devices, site.emergency, site.writes.waves)
            again = way if isinstance(way, Result) else again
        self.report.gate.compare_results(self.stored.dispatch, again, network.base_kva)

    def _solve(self, problem: Problem, scan: Scan, shown: Settings) -> None:
        dispatch, stage = self.stored.dispatch, self.report.solve
        answer = cast("Settings | Result", VoltVarJob().start()((problem, scan.rounding)))
        status = "accepted" if self.no_transition else dispatch.status
        unanswered = status == "failed" and not self.stored.inputs.design
        self.compare_outcome("", None if unanswered else status, answer if isinstance(answer, Result) else None)
        if isinstance(answer, Result):
            return
        objective = verify(problem, answer).result.objective
        if status == "accepted":
            stage.compare("objective", dispatch.objective, objective, LEAST_OBJECTIVE, SOLVED)
        for name, value in answer.items():
            if name.endswith(SLIDING):
                stage.show(name, shown.get(name), value)
