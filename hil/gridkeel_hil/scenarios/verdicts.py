"""Expectations, held against the runs."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from gridkeel.numerics.arrays import Floats
from gridkeel_hil.scenarios import measures
from gridkeel_hil.scenarios.loading import Scenario
from gridkeel_hil.scenarios.outcome import Outcome, Run, Saving, Summary, Totals, Unjudged, Verdict
from gridkeel_hil.scenarios.schema import Controller, Expectation
from gridkeel_hil.scenarios.trace import NEAR_S, matching

FIRST_S = 1.0
FEWEST_SAMPLES = 4  # in a period of a swing; white noise turns as if it had three
Runs = Mapping[Controller, Run]


@dataclass(frozen=True)
class _Finding:
    room: float  # negative if it fails, and lower the worse it is
    message: str
    value: float | None = None
    signal: str | None = None
    at_s: float | None = None


def _against(own: Expectation, value: float) -> tuple[float, str]:
    low, high = own.limits
    if value < low or value > high:
        return -max(low - value, value - high), f", {f'under {low:g}' if value < low else f'over {high:g}'}"
    return min(value - low, high - value) if math.isfinite(value) else math.inf, ""


def _band(own: Expectation, signal: str, time_s: Floats, values: Floats) -> _Finding:
    low, high = own.limits
    room = np.minimum(values - low, high - values)
    worst = int(room.argmin())
    if room[worst] >= 0:
        return _Finding(
            room[worst], f"{signal} stays in {values.min():.6g} to {values.max():.6g}", values[worst], signal
        )
    first = float(time_s[np.argmax(room < 0)])
    message = f"{signal} leaves the band at {first:g} s, and reaches {values[worst]:.6g} at {time_s[worst]:g} s"
    return _Finding(room[worst], message + _against(own, values[worst])[1], values[worst], signal, first)


def _settling(own: Expectation, signal: str, time_s: Floats, values: Floats) -> _Finding:
    assert own.tolerance and own.within_s is not None  # noqa: PT018
    took, due = measures.settled_at(time_s, values, own.tolerance) - own.from_s, own.from_s + own.within_s
    message = f"{signal} settles at {own.from_s + took:.5g} s" if math.isfinite(took) else f"{signal} does not settle"
    if took <= own.within_s:
        return _Finding(own.within_s - took, message, took, signal)
    return _Finding(own.within_s - took, f"{message}, and should by {due:g} s", took, signal, due)


def _damping(own: Expectation, signal: str, time_s: Floats, values: Floats) -> _Finding:
    value, message = math.inf, f"{signal} does not oscillate"
    found, span = measures.oscillation(time_s, values, own.floor), f"{signal} ranges over {np.ptp(values):.3g}"
    if not (found or measures.comes_to_rest(values, own.floor)):
        why = "has not come to rest, with too few swings to judge: lengthen the window, shorten sample_s or raise floor"
        return _Finding(-math.inf, f"{span} and {why}", None, signal, own.from_s)
    if found and math.tau / found[1] < FEWEST_SAMPLES * (time_s[1] - time_s[0]):
        why = "turns too often to judge: shorten sample_s, or raise floor if that is noise"
        return _Finding(-math.inf, f"{span} and {why}", None, signal, own.from_s)
    if found:
        decay, ratio = found[0], found[0] / math.hypot(*found)
        trend = f"decays at {decay:.3g}/s" if decay >= 0 else f"grows at {-decay:.3g}/s"
        message = f"a {found[1] / math.tau:.3g} Hz swing of {signal} {trend} (damping ratio {ratio:.2g})"
        value = decay if own.measure == "decay" else ratio
    room, miss = _against(own, value)
    miss = miss and f"; the {own.measure} should be {'at least' if 'under' in miss else 'at most'} {miss.split()[-1]}"
    return _Finding(room, message + miss, value, signal, own.from_s if room < 0 else None)


_OF_SIGNALS: dict[str, Callable[[Expectation, str, Floats, Floats], _Finding]] = {
    "band": _band,
    "settling": _settling,
    "damping": _damping,
}


def _window(own: Expectation, run: Run, signal: str) -> tuple[Floats, Floats] | _Finding:
    """A blackout or a gap fails it, since a dead plant is perfectly still and costs nothing."""
    trace = run.trace.between(own.from_s, own.end_s)
    if signal not in trace.signals or len(trace.time_s) < 2:
        return _Finding(-math.inf, f"{signal} was not recorded then", signal=signal, at_s=own.from_s)
    dark = trace["frequency_hz"] == 0
    if (lacking := np.isnan(trace[signal]) | dark).any():
        at_s = float(trace.time_s[lacking.argmax()])
        why = "the plant is dark" if dark.any() else f"{signal} has no value"
        return _Finding(-math.inf, f"{why} at {at_s:g} s", signal=signal, at_s=at_s)
    return trace.time_s, trace[signal]


def _cost(own: Expectation, run: Run, runs: Runs) -> _Finding:
    totals = []
    for each in filter(None, [run, own.saving_over and runs[own.saving_over]]):
        if isinstance(found := _window(own, each, "cost_per_h"), _Finding):
            return _Finding(found.room, f"under {each.controller}, {found.message}", None, found.signal, found.at_s)
        totals.append(measures.per_hour_total(*found))
    value, message = totals[0], f"it costs {totals[0]:.6g}"
    if own.saving_over:
        value = 100 * (totals[1] - totals[0]) / (abs(totals[1]) or math.inf)
        message += f" against {totals[1]:.6g} under {own.saving_over}, and saves {value:.3g}%"
    room, miss = _against(own, value)
    return _Finding(room, message + miss, value, "cost_per_h")


def _trip(own: Expectation, run: Run) -> _Finding:
    trip = next((trip for trip in run.trips if own.from_s <= trip.at_s <= own.end_s), None)
    if own.kind == "no-trip" and not trip and isinstance(dark := _window(own, run, "frequency_hz"), _Finding):
        return dark
    message = f"it trips at {trip.at_s:g} s: {trip.reason}" if trip else "it does not trip"
    passed = bool(trip) == (own.kind == "trip")
    return _Finding(0 if passed else -1, message, at_s=trip.at_s if trip and not passed else None)


def _dispatched(own: Expectation, run: Run) -> _Finding:
    if not (cycles := [cycle for cycle in run.cycles if own.from_s - NEAR_S <= cycle.at_s <= own.end_s + NEAR_S]):
        return _Finding(-math.inf, "no cycle ran then", at_s=own.from_s)
    if not (held := [cycle for cycle in cycles if not cycle.applied]):
        return _Finding(0, f"all {len(cycles)} cycles apply a dispatch")
    message = f"{len(held)} of {len(cycles)} cycles hold, the first at {held[0].at_s:g} s: {held[0].reason}"
    return _Finding(-1, message, at_s=held[0].at_s)


def _finding(own: Expectation, run: Run, runs: Runs) -> _Finding:
    if own.kind == "dispatched":
        return _dispatched(own, run)
    if own.signal is None:
        return _cost(own, run, runs) if own.kind == "cost" else _trip(own, run)
    findings = []
    for signal in matching(own.signal, run.trace.signals) or [own.signal]:
        found = _window(own, run, signal)
        findings.append(found if isinstance(found, _Finding) else _OF_SIGNALS[own.kind](own, signal, *found))
    return min(findings, key=lambda finding: finding.room)


def _asked(scenario: Scenario, runs: Runs) -> Iterator[tuple[int, Expectation, Controller]]:
    """An expectation is left out for a controller that was not run."""
    for number, own in enumerate(scenario.file.expect):
        for controller in own.controllers or scenario.file.controllers:
            dispatches = own.kind != "dispatched" or controller != "droop"
            if controller in runs and controller != own.saving_over and dispatches:
                yield number, own, controller


def _name(own: Expectation) -> str:
    return own.name or " of ".join(filter(None, [own.kind, own.signal]))


def _verdicts(scenario: Scenario, runs: Runs) -> Iterator[Verdict]:
    for number, own, controller in _asked(scenario, runs):
        if (own.saving_over or controller) in runs:
            found = _finding(own, runs[controller], runs)
            yield Verdict(
                name=_name(own),
                kind=own.kind,
                controller=controller,
                passed=bool(found.room >= 0),
                message=found.message,
                value=found.value if found.value is not None and math.isfinite(found.value) else None,
                signal=found.signal,
                at_s=found.at_s,
                expectation=number,
            )


def _unjudged(scenario: Scenario, runs: Runs) -> Iterator[Unjudged]:
    for _, own, controller in _asked(scenario, runs):
        if own.saving_over and own.saving_over not in runs:
            yield Unjudged(name=_name(own), controller=controller, reason=f"{own.saving_over} was not run")


def _total(run: Run, signal: str) -> float | None:
    total = measures.per_hour_total(run.trace.time_s, run.trace[signal])
    return total if math.isfinite(total) else None


def _saving(run: Run, droop: Run) -> Saving | None:
    """Lower demand is valued at the dispatches' median marginal price, since a scarce moment's has no bound."""
    costs, served = ([_total(each, signal) for each in (droop, run)] for signal in ("cost_per_h", "load_kw"))
    prices = [cycle.price_per_kwh for cycle in run.cycles if cycle.price_per_kwh is not None]
    if run.trips or droop.trips or not (prices and costs[0] and costs[1] and served[0] and served[1]):
        return None
    less = (served[0] - served[1]) * median_low(prices)
    return Saving(
        saving_pct=100 * (costs[0] - costs[1]) / abs(costs[0]), from_lower_demand_pct=100 * less / abs(costs[0])
    )


def _totals(run: Run, runs: Runs, nominal_hz: float) -> Totals:
    # The first second is the same for all: the plant starts undispatched.
    hz = run.trace.between(min(FIRST_S, run.trace.time_s[-1] / 2))["frequency_hz"]
    error = np.abs(hz[hz > 0] - nominal_hz)
    return Totals(
        cost=_total(run, "cost_per_h"),
        served_kwh=_total(run, "load_kw"),
        worst_frequency_error_hz=error.max() if len(error) else None,
        rms_frequency_error_hz=np.sqrt(np.mean(error**2)) if len(error) else None,
        cycles=len(run.cycles),
        held=sum(not cycle.applied for cycle in run.cycles),
        first_held=next((cycle for cycle in run.cycles if not cycle.applied), None),
        first_warned=next((cycle for cycle in run.cycles if cycle.warnings), None),
        trips=run.trips,
        saving=_saving(run, runs["droop"]) if "droop" in runs and run.controller != "droop" else None,
        seconds=run.seconds,
    )


def judged(scenario: Scenario, runs: Runs, clock: str) -> Outcome:
    """The runs with their verdicts and totals. `clock` says in words how time ran, for the summary."""
    file, site, verdicts = scenario.file, scenario.wiring.site, list(_verdicts(scenario, runs))
    failures = [failure for run in runs.values() for failure in run.service_failures]
    summary = Summary(
        scenario=file.name,
        site=site.name,
        seed=file.seed,
        clock=clock,
        duration_s=file.duration_s,
        passed=not failures and all(verdict.passed for verdict in verdicts),
        verdicts=verdicts,
        unjudged=list(_unjudged(scenario, runs)),
        controllers={name: _totals(run, runs, site.network.frequency_hz) for name, run in runs.items()},
        service_failures=failures,
    )
    return Outcome(scenario, dict(runs), summary)
