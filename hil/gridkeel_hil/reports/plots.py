"""What a report draws: the evidence for each expectation, and the whole run."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.integrate import cumulative_trapezoid

from gridkeel.files.html import ALARM, GREY, INK, text
from gridkeel.numerics.arrays import Floats
from gridkeel_drivers.signals import Role, element_of, quantity_of
from gridkeel_hil.reports.figure import STRETCHES, Column, Panel, Range, figure, padded
from gridkeel_hil.reports.wording import seconds, unit_of, window_of
from gridkeel_hil.scenarios.measures import FINAL_PART
from gridkeel_hil.scenarios.outcome import Outcome, Run, Verdict
from gridkeel_hil.scenarios.schema import Expectation
from gridkeel_hil.scenarios.trace import Trace, matching

WINDOW, FAILED_WINDOW, OTHERS = "rgba(125,136,146,0.13)", "rgba(194,42,30,0.09)", "#aab3bb"
TONES = (INK, "#4f86b0", "#9a9160", "#62a397", "#8e7bab", OTHERS)  # none near the colour of failure
CONTEXT = 0.05  # of the window, on each side of it
ALL_STRETCHES, FEWEST_STRETCHES = 40_000, 60  # the first is shared among the verdicts
TOLERANCES_SHOWN = 6


def _values(trace: Trace, signals: Sequence[str]) -> Floats:
    """A dark plant has no frequency or voltage, and its zeros would flatten the rest of the plot."""
    values = trace.values[:, [trace.signals.index(signal) for signal in signals]]
    levels = np.array([quantity_of(signal) in ("frequency_hz", "v_pu") for signal in signals], dtype=bool)
    return np.where((trace["frequency_hz"] == 0)[:, None] & levels, np.nan, values)


def _signals(panel: Panel, time_s: Floats, values: Floats, signals: Sequence[str], worst: str) -> Floats:
    if len(signals) > 1:
        panel.spread("all that match", time_s, values, OTHERS)
    panel.line(worst, time_s, own := values[:, signals.index(worst)])
    return own


def _outside(panel: Panel, time_s: Floats, values: Floats, wrong: NDArray[np.bool_]) -> None:
    """With markers, since a single sample makes no line."""
    if wrong.any():
        style = {"mode": "lines+markers", "marker": {"size": 3, "color": ALARM}}
        panel.line("outside", time_s, np.where(wrong, values, np.nan), ALARM, **style)


def _of_signal(panel: Panel, own: Expectation, verdict: Verdict, trace: Trace, window: Range) -> None:
    signals, time_s = matching(own.signal or "frequency_hz", trace.signals), trace.time_s
    inside = np.isin(time_s, trace.between(*window).time_s)
    if not signals or not inside.any():
        return
    values, worst = _values(trace, signals), verdict.signal if verdict.signal in signals else signals[0]
    if own.kind == "band":
        shown = _signals(panel, time_s, values, signals, worst)
        low, high = own.limits
        for limit in filter(np.isfinite, (low, high)):
            panel.limit(limit, window)
        _outside(panel, time_s, shown, inside & ((shown < low) | (shown > high)))
    elif own.kind == "settling" and own.tolerance and own.within_s is not None:
        first, last, due = time_s[inside][0], time_s[inside][-1], own.from_s + own.within_s
        values = values - values[inside & (time_s >= last - FINAL_PART * (last - first))].mean(axis=0)
        shown, late = _signals(panel, time_s, values, signals, worst), inside & (time_s >= due)
        for limit in (-own.tolerance, own.tolerance):
            panel.limit(limit, (due, window[1]))
        # The step itself may be a thousand tolerances high, so the scale is that of what is judged.
        panel.y_range = padded(np.append(shown[late], TOLERANCES_SHOWN * own.tolerance * np.array([-1, 1])))
        if verdict.passed:
            panel.mark(due, f"due at {seconds(due)}", GREY)
        else:
            _outside(panel, time_s, shown, late & (np.abs(shown) > own.tolerance))
    else:
        panel.line(worst, time_s, shown := values[:, signals.index(worst)])
        panel.y_range = padded(shown[inside]) if own.kind == "damping" else None


def _so_far(panel: Panel, run: Run, window: Range, colour: str) -> float:
    """Draws the cost as it adds up, and gives the total."""
    trace = run.trace.between(*window)
    if len(trace.time_s) < 2:
        return np.nan
    cost = cumulative_trapezoid(trace["cost_per_h"], trace.time_s, initial=0) / 3600
    panel.line(run.controller, trace.time_s, cost, colour)
    return float(cost[-1])


def _of_cost(panel: Panel, own: Expectation, verdict: Verdict, outcome: Outcome, window: Range) -> None:
    limits = [limit for limit in (own.min, own.max) if limit is not None]
    if own.saving_over:
        other = _so_far(panel, outcome.runs[own.saving_over], window, OTHERS)
        limits = [other - abs(other) * limit / 100 for limit in limits]
    total = _so_far(panel, outcome.runs[verdict.controller], window, INK)
    for limit in limits:
        panel.limit(limit, window)
    marker = {"size": 8, "color": INK if verdict.passed else ALARM}
    panel.line("total", np.array(window[1:]), np.array([total]), mode="markers", marker=marker, cliponaxis=False)


def _column(outcome: Outcome, own: Expectation, verdict: Verdict, window: Range, view: Range) -> Column:
    run, share = outcome.runs[verdict.controller], ALL_STRETCHES // len(outcome.summary.verdicts)
    panel = Panel(min(STRETCHES, max(FEWEST_STRETCHES, share)))
    # Some fail over the window as a whole, and at no one moment.
    as_whole = not verdict.passed and (verdict.at_s is None or (own.kind == "damping" and verdict.at_s == own.from_s))
    panel.shade(window, FAILED_WINDOW if as_whole else WINDOW)
    if own.kind == "cost":
        _of_cost(panel, own, verdict, outcome, window)
    else:
        _of_signal(panel, own, verdict, run.trace.between(*view), window)
    if as_whole:
        panel.mark(window[0], "fails over this window", ALARM)
    elif verdict.at_s is not None:
        panel.mark(verdict.at_s, f"fails at {seconds(verdict.at_s)}", ALARM)
    which = f" ({verdict.signal})" if own.signal and verdict.signal and own.signal != verdict.signal else ""
    return Column(
        f"{verdict.controller}: {'pass' if verdict.passed else 'FAIL'}{which}", run, [panel], not verdict.passed
    )


def evidence(key: str, outcome: Outcome, verdicts: Sequence[Verdict]) -> str:
    """The HTML of one expectation's figure, with a column for each of its verdicts. `key` is its id."""
    scenario = outcome.scenario
    own = scenario.file.expect[verdicts[0].expectation]
    start, end = window = window_of(own, scenario)
    # A window often opens just after the event that it is about.
    near = (event.at_s for event in scenario.timeline if not event.random and 0 < start - event.at_s < end - start)
    context = CONTEXT * (end - start)
    view = max(0.0, max(near, default=start) - context), min(scenario.file.duration_s, end + context)
    signal = own.signal or "frequency_hz"
    title = f"{signal} ({unit})" if (unit := unit_of(signal)) else signal
    title = {"cost": "Cost so far", "settling": f"From the final value ({unit or signal})"}.get(own.kind, title)
    columns = [_column(outcome, own, verdict, window, view) for verdict in verdicts]
    return figure(key, scenario, view, [title], columns, 230, same_scale=own.kind not in ("settling", "damping"))


def _unit_powers(outcome: Outcome) -> list[str]:
    units = (own for own in outcome.scenario.wiring.elements if own.role != Role.LOAD)
    recorded = set.intersection(*(set(run.trace.signals) for run in outcome.runs.values()))
    return [signal for signal in dict.fromkeys(f"{own.name}.p_kw" for own in units) if signal in recorded]


def _overview_panels(run: Run, powers: Sequence[str]) -> Iterator[Panel]:
    trace = run.trace
    frequency, voltage, power, load, cost = panels = [Panel() for _ in range(5)]
    for panel, signal in ((frequency, "frequency_hz"), (load, "load_kw"), (cost, "cost_per_h")):
        panel.line(signal, trace.time_s, _values(trace, [signal])[:, 0])
    if voltages := matching("*.v_pu", trace.signals):
        voltage.spread("all voltages", trace.time_s, _values(trace, voltages), INK)
    if len(powers) > len(TONES):
        power.spread("all units", trace.time_s, _values(trace, powers), INK)
    else:
        for signal, colour in zip(powers, TONES, strict=False):
            power.line(signal, trace.time_s, trace[signal], colour)
    for trip in run.trips[:1]:
        frequency.mark(trip.at_s, f"blackout at {seconds(trip.at_s)}", ALARM)
    yield from panels


def overview(key: str, outcome: Outcome) -> str:
    """The HTML of the whole run under each controller: frequency, voltage, power, load and cost. `key` is its id."""
    scenario = outcome.scenario
    powers = _unit_powers(outcome)
    rows = ["Frequency (Hz)", "Voltage range (pu)", "Units (kW)", "Load (kW)", "Cost per hour"]
    columns = [Column(name, run, list(_overview_panels(run, powers))) for name, run in outcome.runs.items()]
    keys = " &nbsp; ".join(
        f'<b style="color: {colour}">&#9473;</b>&nbsp;{text(element_of(signal))}'
        for signal, colour in zip(powers, TONES, strict=False)
    )
    legend = keys if len(powers) <= len(TONES) else f"the highest and the lowest of {len(powers)}"
    drawn = figure(key, scenario, (0, scenario.file.duration_s), rows, columns, 135, same_scale=True)
    return f'<p class="note">Units: {legend}</p>{drawn}'
