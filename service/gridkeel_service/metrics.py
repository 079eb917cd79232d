"""The Prometheus metrics of cycles, measurements, alarms and the operating mode."""

import math
from functools import partial
from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest

from gridkeel_service.alarms.log import AlarmLog
from gridkeel_service.control_room.mode_and_overrides import Controls
from gridkeel_service.loop import ControlLoop
from gridkeel_service.records import Dispatch, Measurements, Mode

BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10)


class Metrics:
    def __init__(self, loop: ControlLoop, controls: Controls, alarms: AlarmLog) -> None:
        self._registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"gridkeel_{name}", meaning, labels, registry=registry)

        self._cycles = Counter("gridkeel_cycles", "Cycles by outcome.", ["status", "write"], registry=registry)
        self._stages = Histogram(
            "gridkeel_stage_seconds", "Time by stage.", ["stage"], registry=registry, buckets=BUCKETS_S
        )
        self._applied_at = gauge("last_applied_timestamp_seconds", "When a dispatch was last applied.")
        self._checks = gauge("check_value", "Each of the gate's checks, for the applied dispatch.", "check")
        self._frequency = gauge("frequency_hz", "Measured frequency.")
        self._cost = gauge("cost_per_hour", "Cost of the measured outputs.")
        self._power = gauge("unit_power_kw", "Measured active power.", "unit")
        self._alarms = gauge("alarms", "What the latest cycle found to be wrong.")
        self._faults = gauge("devices_faulted", "Devices that the latest cycle could not read.")
        self._margin_cost = gauge("margin_cost_per_hour", "What the margins cost over the plain OPF.")
        self._limits = gauge("check_limit", "The limit of each of those checks.", "check")
        replacements = gauge("solver_replacements", "Solver processes that hung or died.")
        replacements.set_function(lambda: loop.runtime.problem.solver.replacements)
        for name, meaning, value in (
            ("cycle_age_seconds", "Since the latest cycle ended.", lambda: loop.age_s),
            ("leading", "1 on the instance that may write.", lambda: loop.term is not None),
            ("store_failing", "1 while the history cannot be used.", lambda: bool(loop.latest and not loop.latest.id)),
            ("overrides", "Units under an operator's override.", lambda: len(controls.overrides)),
            ("alarms_unacknowledged", "Open alarms.", lambda: sum(not a.acknowledged for a in alarms.open.values())),
        ):
            gauge(name, meaning).set_function(value)
        modes = gauge("mode", "1 for the operating mode.", "mode")
        for mode in get_args(Mode):
            modes.labels(mode).set_function(partial(lambda own: controls.mode == own, mode))
        loop.observers.append(self.observe)

    def observe(self, dispatch: Dispatch, seen: Measurements | None) -> None:
        """Count one cycle and update the gauges. `seen` is None if it did not read the plant."""
        self._cycles.labels(dispatch.status, dispatch.write).inc()
        self._alarms.set(len(dispatch.alarms))
        for stage, seconds in dispatch.stage_seconds.items():
            self._stages.labels(stage).observe(seconds)
        if dispatch.applied:
            self._applied_at.set(dispatch.time.timestamp())
            self._checks.clear()  # a reload can take checks and units away
            self._limits.clear()
            for check in dispatch.checks:
                self._checks.labels(check.name).set(_number(check.value))
                self._limits.labels(check.name).set(_number(check.limit))
            self._margin_cost.set(_number(dispatch.explanation.margin_cost_per_h if dispatch.explanation else None))
        if seen:
            self._frequency.set(_number(seen.frequency_hz))
            self._cost.set(_number(seen.cost_per_h))
            self._faults.set(len(seen.faults))
            self._power.clear()
            for name, unit in seen.units.items():
                self._power.labels(name).set(_number(unit.p_kw))

    def exposition(self) -> bytes:
        """All metrics, in Prometheus's text format."""
        return generate_latest(self._registry)


def _number(value: float | None) -> float:
    return math.nan if value is None else value
