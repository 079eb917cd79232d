"""A scenario's two runs, as `gridkeel bench` makes them, but with no HTTP server and no worker processes."""

import asyncio
import pickle
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest.mock import patch

from benchmarks.paired.judge import Judge, Tally
from gridkeel.numerics.threads import one_blas_thread
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.scenarios.loading import Scenario, load_scenario
from gridkeel_service.bench.session import Options, open_session
from gridkeel_service.bench.target import SOON_S, Clock, SimulatedTarget
from gridkeel_service.workers.solver import Solver, SolverError


def _piped(message):
    return pickle.loads(pickle.dumps(message))


@contextmanager
def _solvers_in_this_process():
    """Starting a worker takes longer than a whole run. Jobs, requests and answers are still pickled."""
    workers = {}

    async def work(solver, task):
        try:
            answer = task()
        except Exception as error:  # it would have ended the worker
            workers.pop(solver, None)
            raise SolverError(f"the solver died ({error!r}) and is being replaced") from error
        await asyncio.sleep(0)  # a plan that is due is made now, and not while a device's reply is awaited
        return answer

    async def ready(solver):
        if solver not in workers:
            workers[solver] = await work(solver, _piped(solver._job).start)

    async def solve(solver, request):
        return await work(solver, lambda: _piped(workers[solver](_piped(request))))

    with patch.multiple(Solver, ready=ready, solve=solve):
        yield


async def _play(scenario: Scenario, controller: str | None) -> Tally:
    file, clock, events = scenario.file, Clock(scenario.start, lockstep=True), list(scenario.timeline)
    target = SimulatedTarget(scenario.wiring, Conditions(file.noise, 0.0, file.seed), clock)
    judge, count = Judge(scenario.wiring.site, target.plant), round(file.duration_s / file.sample_s)
    async with open_session(target, Options(controller, file.sample_s, file.period_s, count + 2)) as running:
        for number in range(1, count + 1):
            time_s = number * file.sample_s
            while events and events[0].at_s < time_s - SOON_S:
                judge.note((event := events.pop(0)).disturbance)
                if not target.tripped:
                    await running.run_until(event.at_s)
                if not target.tripped:
                    await target.disturb(event.disturbance)
            if not target.tripped:
                await running.run_until(time_s)
            judge.watch(time_s)
    return judge.tally


def run(path: Path, gridkeel: bool) -> Tally:
    """Under the service, or on droop alone."""
    no_http = patch("gridkeel_service.bench.session.serve_api", lambda *_, **__: nullcontext())
    with one_blas_thread(), _solvers_in_this_process(), no_http:
        return asyncio.run(_play(load_scenario(path), "constrained" if gridkeel else None))
