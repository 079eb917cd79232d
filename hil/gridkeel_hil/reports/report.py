"""A scenario's outcome as one HTML page that needs no network."""

import json
import math
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from importlib.metadata import version

from gridkeel.errors import GridkeelError
from gridkeel.files.html import banner, heading, number, page, table, tag, text
from gridkeel.files.text import read_text
from gridkeel.files.toml import MAX_BYTES
from gridkeel_hil.reports import plots
from gridkeel_hil.reports.wording import describe_event, describe_expectation, seconds, service_failure
from gridkeel_hil.scenarios.loading import Scenario
from gridkeel_hil.scenarios.outcome import Outcome, Summary, Verdict

MOST_ROWS = 100
STYLE = """
#verdicts { margin-top: 1em } #verdicts td:nth-child(-n+2), #timeline td:first-child { white-space: nowrap }
#totals td:not(:first-child), #totals th:not(:first-child) { text-align: right }
section { margin-top: 1.8em; break-inside: avoid } td { vertical-align: top }
"""
LEGEND = (
    "Shaded: the window that is judged. Dashed: the limits. Under each plot: ▲ an event, | random load, "
    "✖ a blackout, ● a dispatch applied, ○ a cycle held. Point at one to read it; drag to zoom."
)


def render(outcome: Outcome) -> str:
    """The whole HTML page: verdicts, totals, plots, the timeline and the scenario's text."""
    summary = outcome.summary
    parts = [
        *_verdicts(outcome),
        *_totals(summary),
        *_expectations(outcome),
        heading("The whole run", "" if summary.verdicts else LEGEND),
        plots.overview("overview", outcome),
        *_timeline(outcome),
        heading(
            "Scenario",
            f"{outcome.scenario.path.name}. Its clock starts at {outcome.scenario.start:%Y-%m-%d %H:%M:%S %Z}.",
        ),
        tag("pre", _source(outcome.scenario)),
    ]
    return page(f"{summary.scenario}: {_result(summary).lower()}", parts, STYLE)


def _result(summary: Summary) -> str:
    return "Failed" if not summary.passed else "Passed" if summary.verdicts else "Not judged"


def _verdicts(outcome: Outcome) -> Iterator[str]:
    summary, file = outcome.summary, outcome.scenario.file
    failed, count = sum(not verdict.passed for verdict in summary.verdicts), len(summary.verdicts)
    meaning = f"Verdicts: {failed} failed, {count - failed} passed." if count else "Nothing is expected of this run."
    meaning = f"The service itself failed. {meaning}" if summary.service_failures else meaning
    left_out = [name for name in file.controllers if name not in outcome.runs]
    more = f"Not run, and so not judged: {', '.join(left_out)}." if left_out else ""
    yield banner(f"{_result(summary)}.", meaning, not summary.passed, more)
    yield from (tag("p", service_failure(own), alarm=True) for own in summary.service_failures[:MOST_ROWS])
    now = datetime.now().astimezone()
    facts = (
        f"Site {summary.site}, {seconds(summary.duration_s)} in {summary.clock}, sampled every {file.sample_s:g} s, "
        f"seed {summary.seed}. Written by gridkeel {version('gridkeel')} on {now:%Y-%m-%d %H:%M %Z}."
    )
    yield f'<p class="note">{text(facts)}</p>'
    if count:
        head = "".join(tag("th", title) for title in ("Result", "Controller", "Expectation", "Found"))
        rows = "".join(map(_verdict_row, sorted(summary.verdicts, key=lambda verdict: verdict.passed)))
        yield f'<div class="wide"><table id="verdicts"><tr>{head}</tr>{rows}</table></div>'


def _verdict_row(own: Verdict) -> str:
    link = f'<td><a href="#expectation-{own.expectation + 1}">{own.expectation + 1}. {text(own.name)}</a></td>'
    result = tag("td", "pass" if own.passed else "FAIL", not own.passed)
    return f"<tr>{result}{tag('td', own.controller)}{link}{tag('td', own.message, not own.passed)}</tr>"


def _alike(values: Sequence[float | None]) -> list[str]:
    """Four figures of the largest, and as many decimals for the rest."""
    largest = max(abs(value or 0) for value in values) or 1
    return [number(value, min(9, max(0, 3 - math.floor(math.log10(largest))))) or "no value" for value in values]


def _totals(summary: Summary) -> Iterator[str]:
    totals = summary.controllers.values()
    columns = {
        "Controller": list[str](summary.controllers),
        "Cost": _alike([own.cost for own in totals]),
        "Served (kWh)": _alike([own.served_kwh for own in totals]),
        "Worst frequency error (Hz)": [number(own.worst_frequency_error_hz, 3) for own in totals],
        "RMS error (Hz)": [number(own.rms_frequency_error_hz, 3) for own in totals],
        "Cycles": [str(own.cycles) for own in totals],
        "Held": [str(own.held) for own in totals],
        "Blackouts": [str(len(own.trips)) for own in totals],
        "Took (s)": [number(own.seconds, 1) for own in totals],
    }
    yield heading("Totals")
    yield table("totals", list(columns), zip(*columns.values(), strict=True))
    for name, own in summary.controllers.items():
        if own.saving:
            whole, less = own.saving.saving_pct, own.saving.from_lower_demand_pct
            yield tag(
                "p",
                f"{name} saves {whole:z.1f}% over droop: {less:z.1f} points are energy that the loads did not draw, "
                f"and {round(whole, 1) - round(less, 1):z.1f} points come from the dispatch itself.",
            )
    for name, own in summary.controllers.items():
        if warned := own.first_warned:
            yield tag("p", f"Under {name} the first warning came at {warned.at_s:g} s. {' '.join(warned.warnings)}")
    for left in summary.unjudged:
        yield tag("p", f"Not judged under {left.controller}, because {left.reason}: {left.name}.")
    if any(own.trips for own in totals):
        yield '<p class="note">A dark plant costs nothing, so totals with a blackout cannot be compared.</p>'


def _expectations(outcome: Outcome) -> Iterator[str]:
    groups: dict[int, list[Verdict]] = {}
    for verdict in outcome.summary.verdicts:
        groups.setdefault(verdict.expectation + 1, []).append(verdict)
    if groups:
        yield heading("Expectations", LEGEND)
    for place, verdicts in sorted(groups.items(), key=lambda group: all(own.passed for own in group[1])):
        own = outcome.scenario.file.expect[place - 1]
        asked = describe_expectation(own, outcome.scenario)
        if own.saving_over:
            asked += f" Grey: {own.saving_over}."
        elif own.signal and "*" in own.signal:
            asked += " Dark: the signal that did worst." + " Grey: the range of all." * (own.kind != "damping")
        yield f'<section id="expectation-{place}">'
        yield tag("h3", f"{place}. {verdicts[0].name}", not all(each.passed for each in verdicts))
        yield f'<p class="note">{text(asked)}</p>'
        yield from (tag("p", f"{each.controller}: {each.message}", not each.passed) for each in verdicts)
        yield plots.evidence(f"plot-{place}", outcome, verdicts)
        yield "</section>"


def _timeline(outcome: Outcome) -> Iterator[str]:
    timeline = outcome.scenario.timeline
    rows = [(own.at_s, "all", describe_event(own.disturbance), False) for own in timeline if not own.random]
    for name, run in outcome.runs.items():
        rows += [(trip.at_s, name, f"blackout: {trip.reason}", True) for trip in run.trips]
        held: dict[str | None, list[float]] = {}
        for cycle in run.cycles:
            if not cycle.applied:
                held.setdefault(cycle.reason, []).append(cycle.at_s)
        for reason, times in held.items():
            count = f"{len(times)} cycles held, the last at {seconds(times[-1])}" if times[1:] else "cycle held"
            rows.append((times[0], name, f"{count}. {reason or ''}", False))
    random = sum(own.random for own in timeline)
    if rows:
        notes = [f"{random} steps of random load are not listed."] * bool(random)
        notes += [f"Only {MOST_ROWS} of {len(rows)} rows are shown."] * (len(rows) > MOST_ROWS)
        yield heading("Timeline", " ".join(notes))
    if shown := sorted(sorted(rows, key=lambda row: (not row[3], row[0]))[:MOST_ROWS]):  # blackouts are kept first
        cells = [(seconds(at_s), name, words) for at_s, name, words, _ in shown]
        yield table("timeline", ("At", "Controller", "What"), cells, {k for k, row in enumerate(shown) if row[3]})
    for name, run in outcome.runs.items():
        if skipped := run.skipped:
            rest = f", and {len(skipped) - 5} more" * (len(skipped) > 5)
            yield tag("p", f"Under {name} a blackout left no plant for: {', '.join(skipped[:5])}{rest}.")


def _source(scenario: Scenario) -> str:
    """The file with its comments, unless it no longer says what was run."""
    with suppress(GridkeelError, ValueError, RecursionError):
        if tomllib.loads(source := read_text(scenario.path, MAX_BYTES)) == scenario.document:
            return source
    keys = json.dumps(scenario.document, indent=2, ensure_ascii=False, default=str)
    return f"The file is not what was run, which was:\n{keys}"
