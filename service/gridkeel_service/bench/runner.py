"""Running a scenario under each of its controllers."""

from collections.abc import Callable, Sequence
from time import perf_counter

from gridkeel.errors import GridkeelError
from gridkeel_hil.plant.metering import Conditions
from gridkeel_hil.scenarios.loading import Scenario
from gridkeel_hil.scenarios.outcome import Outcome, Run
from gridkeel_hil.scenarios.schema import Controller
from gridkeel_hil.scenarios.verdicts import judged
from gridkeel_service.bench.session import Options, open_session
from gridkeel_service.bench.target import BenchTarget, Clock, SimulatedTarget

PROGRESS_STEPS = 200
Progress = Callable[[Controller, float], None]  # how far its run has got, in seconds


async def run_scenario(
    scenario: Scenario,
    controllers: Sequence[Controller] | None = None,
    *,
    lockstep: bool = True,
    progress: Progress = lambda controller, time_s: None,
) -> Outcome:
    """Run and judge a scenario on the simulated plant, which starts afresh for each controller.

    In lockstep the plant's time waits for the service. Otherwise it follows the clock.
    """
    runs, file = {}, scenario.file
    for controller in controllers or file.controllers:
        clock = Clock(scenario.start, lockstep)
        target = SimulatedTarget(scenario.wiring, Conditions(file.noise, 0.0, file.seed), clock)
        # Droop alone needs no service, and starting one is most of the time that a short run takes.
        runs[controller] = await run_timeline(scenario, controller, target, progress, served=controller != "droop")
    return judged(scenario, runs, "lockstep" if lockstep else "real time")


async def run_timeline(
    scenario: Scenario, controller: Controller, target: BenchTarget, progress: Progress, served: bool = True
) -> Run:
    """Apply the scenario's events to the target under one controller. Unless `served`, no service is started."""
    file, started, skipped = scenario.file, perf_counter(), []
    samples = int(file.duration_s / file.sample_s) + 2
    options = Options(controller if served else None, file.sample_s, file.period_s, samples)
    # On samples, so that telling the progress does not change the steps.
    stride = file.sample_s * max(1, round(file.duration_s / file.sample_s / PROGRESS_STEPS))
    async with open_session(target, options) as running:

        async def run_until(time_s: float) -> None:
            while (stop := (round(running.time_s / stride) + 1) * stride) < time_s:
                await running.run_until(stop)
                progress(controller, stop)
            await running.run_until(time_s)

        progress(controller, 0.0)
        for event in scenario.timeline:
            await run_until(event.at_s)
            try:
                await target.disturb(event.disturbance)
            except GridkeelError as error:
                if not target.tripped:
                    raise GridkeelError(f"{scenario.path}: the event at {event.at_s:g} s failed: {error}") from error
                skipped.append(f"{event.disturbance.kind} at {event.at_s:g} s")
        await run_until(file.duration_s)
        await running.catch_up()
        progress(controller, file.duration_s)
        took_s, failures = perf_counter() - started, [*running.failures.found.values()] if running.failures else []
        return Run(controller, running.recorder.trace, took_s, running.cycles, running.trips, skipped, failures)
