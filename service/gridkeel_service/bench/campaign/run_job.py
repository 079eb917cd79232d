"""One run, in its own process: from a scenario's tables to its record."""

import asyncio
import itertools
import math
import os
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridkeel.errors import GridkeelError
from gridkeel_drivers.errors import DriverError
from gridkeel_hil.reports.wording import service_failure
from gridkeel_hil.scenarios import measures
from gridkeel_hil.scenarios.loading import Scenario, build_scenario
from gridkeel_hil.scenarios.outcome import Outcome, Run, Verdict
from gridkeel_hil.scenarios.schema import Expectation
from gridkeel_service.bench.campaign.records import Behaviour, Margin, RunRecord

QUIET_S = 1.0
LEAST_DECAY_PER_S = 0.05  # a swing that keeps its size measures a little to either side of zero
LEAST_SWING_PU = 1e-5
Request = tuple[int, Mapping[str, Any]]


@dataclass(frozen=True)
class RunJob:
    """A worker's `Job` that answers a run's number and tables with its `RunRecord`."""

    home: Path  # the scenario's folder, in a copy of its files
    scratch: Path

    def start(self) -> Callable[[Request], RunRecord]:
        from gridkeel_service.bench.runner import run_scenario

        os.chdir(self.home)  # so that no message names the copy
        os.environ.update(OPENBLAS_NUM_THREADS="1", RAYON_NUM_THREADS="1")  # for its solvers: runs are side by side
        tempfile.tempdir = str(self.scratch)  # a run that is killed cannot clear up

        def judge(request: Request) -> RunRecord:
            run, document = request
            try:
                return _record(run, asyncio.run(run_scenario(build_scenario(Path(f"run {run}"), document))))
            except (GridkeelError, DriverError) as error:
                return RunRecord(run=run, error=str(error).removeprefix(f"run {run}: "))
            except Exception as error:  # noqa: BLE001 - it is recorded, and the other runs go on
                return RunRecord(run=run, error=f"{type(error).__name__}: {error}")

        return judge


def _record(run: int, outcome: Outcome) -> RunRecord:
    summary, expected, controllers = outcome.summary, outcome.scenario.file.expect, {}
    for name, totals in summary.controllers.items():
        trip = next(iter(totals.trips), None)
        decay = None if trip else _last_decay(outcome.scenario, outcome.runs[name])
        controllers[name] = Behaviour(
            stable=not trip and (decay is None or decay > LEAST_DECAY_PER_S),
            decay_per_s=decay,
            trip=trip,
            cost=totals.cost,
            worst_frequency_error_hz=totals.worst_frequency_error_hz,
        )
    verdicts = [Margin(**own.model_dump(), room=_room(expected[own.expectation], own)) for own in summary.verdicts]
    error = " ".join(map(service_failure, summary.service_failures)) or None
    return RunRecord(run=run, passed=summary.passed, error=error, verdicts=verdicts, controllers=controllers)


def _room(expected: Expectation, verdict: Verdict) -> float | None:
    low, high = expected.min, expected.within_s if expected.kind == "settling" else expected.max
    if (value := verdict.value) is None:
        return None
    return min(math.inf if low is None else value - low, math.inf if high is None else high - value)


def _last_decay(scenario: Scenario, run: Run) -> float | None:
    """Of the units' power, over the last stretch of QUIET_S with no event or dispatch, or else over the longest."""
    file, network = scenario.file, scenario.wiring.site.network
    kicks = {*(event.at_s for event in scenario.timeline), *(cycle.at_s for cycle in run.cycles if cycle.applied)}
    stretches = itertools.pairwise(sorted({0.0, file.duration_s, *kicks}))
    start, end = max(stretches, key=lambda own: (min(round(own[1] - own[0], 6), QUIET_S), own[0]))
    # Faster modes fill the first part, and the last sample already shows the next event.
    trace = run.trace.between(start + (end - start) / 4, end - file.sample_s)
    powers = {f"{unit.name}.{key}" for unit in network.units for key in ("p_kw", "q_kvar")}
    signals = [trace[name] for name in trace.signals if name in powers and np.isfinite(trace[name]).all()]
    floor, half = LEAST_SWING_PU * network.base_kva, len(trace.time_s) // 2 - 1
    if half < 3 or not any(measures.oscillation(trace.time_s, values, floor) for values in signals):
        return None
    # Modes that beat pass a swing from unit to unit, so it takes the energy of them all. Differences drop any drift.
    energy = (np.diff(signals, 2) ** 2).sum(axis=0)
    early, late = (max(float(part @ np.hanning(half)), 1e-30) for part in (energy[:half], energy[half : 2 * half]))
    return math.log(early / late) / (2 * half * file.sample_s)
