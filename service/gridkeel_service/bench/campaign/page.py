"""A campaign's summary as one HTML file."""

from collections.abc import Iterator
from html import escape

from gridkeel.files import html
from gridkeel_service.bench.campaign.maps import Cell, Map
from gridkeel_service.bench.campaign.parameters import format_point, format_value
from gridkeel_service.bench.campaign.records import STATES, State
from gridkeel_service.bench.campaign.summary import WORST_SHOWN, CampaignSummary

# Each state has a mark as well as a colour.
_MARKS: dict[State, str] = {"holds": "", "expected": "~", "fails": "&times;", "unstable": "!", "error": "?"}
_STYLE = f"""
.map {{ margin: .4em 0 }} .map th, .map td {{ border: 0; padding: 0 .3em; text-align: center; font-size: 12px }}
.map td {{ padding: 0; border: 2px solid white }} .map th[scope=row] {{ text-align: right }}
.map th.axis {{ font-size: 14px; color: {html.INK}; padding: .3em }}
.cell {{ display: block; min-width: 44px; line-height: 28px; height: 28px; text-decoration: none; font-size: 14px }}
a.cell:hover, a.cell:focus {{ outline: 2px solid {html.INK} }}
.key {{ display: flex; flex-wrap: wrap; gap: .3em 2em }} .key > span {{ display: flex; align-items: center; gap: .5em }}
.key .cell {{ min-width: 28px; text-align: center }}
.holds {{ background: #c9dbe6 }} .expected {{ background: #b9a6d3 }} .fails {{ background: #f0bd63 }}
.unstable {{ background: {html.ALARM}; color: white }} .error {{ background: {html.INK}; color: white }}
"""


def _cell(summary: CampaignSummary, cell: Cell | None) -> str:
    if cell is None:
        return "<td></td>"
    row = summary.runs[cell.run - 1]
    among = f", the worst of {cell.runs}" if cell.runs > 1 else ""
    tip = escape(f"Run {row.run}{among}: {STATES[cell.state][1]}\n{format_point(row.parameters)}\n{row.finding}")
    return f'<td><a class="cell {cell.state}" href="{row.file}" title="{tip}">{_MARKS[cell.state]}</a></td>'


def _map(summary: CampaignSummary, own: Map) -> Iterator[str]:
    cells = [cell for row in own.cells for cell in row if cell]
    note = "Point at a cell to see its run."
    note += " A cell shows the worst of its runs." if any(cell.runs > 1 for cell in cells) else ""
    note += " A label gives where its range begins." if own.x.binned or (own.y and own.y.binned) else ""
    yield html.heading(f"Where the site is stable, under {own.controller}", note)
    yield '<div class="wide"><table class="map">'
    if own.y:
        yield f'<tr><th class="axis">{html.text(own.y.parameter)}</th></tr>'
    for tick, row in reversed(list(zip(own.y.ticks if own.y else [""], own.cells, strict=True))):
        yield f'<tr><th scope="row">{html.text(tick)}</th>{"".join(_cell(summary, cell) for cell in row)}</tr>'
    yield f"<tr><th></th>{''.join(html.tag('th', tick) for tick in own.x.ticks)}</tr>"
    yield f'<tr><th></th><th class="axis" colspan="{len(own.x.ticks)}">{html.text(own.x.parameter)}</th></tr>'
    yield '</table></div><p class="key">'
    for state, (_, meaning) in STATES.items():
        if any(cell.state == state for cell in cells):
            yield f'<span><span class="cell {state}">{_MARKS[state]}</span>{meaning}</span>'
    yield "</p>"


def _parts(summary: CampaignSummary) -> Iterator[str]:
    yield html.banner("Passed." if summary.passed else "Failed.", f"{summary.headline}.", not summary.passed)
    for own in summary.maps:
        yield from _map(summary, own)
    if tallies := summary.expectations:
        yield html.heading("Expectations", "Each with the run that missed it by most, or came nearest to missing it.")
        rows = ([own.name, own.controller, str(own.failed), str(own.worst_run), own.worst] for own in tallies)
        headings = ["Expectation", "Controller", "Runs that fail", "Worst run", "Found there"]
        yield html.table("expectations", headings, rows, [k for k, own in enumerate(tallies) if own.failed])
    for key, title, listed in (
        ("worst", "Worst cases", [summary.runs[run - 1] for run in summary.worst]),
        ("errors", "First errors", [row for row in summary.runs if row.error][:WORST_SHOWN]),
    ):
        if listed:
            yield html.heading(title)
            rows = ([str(row.run), *map(format_value, row.parameters.values()), row.finding] for row in listed)
            yield html.table(key, ["Run", *listed[0].parameters, "Found"], rows)
    yield html.heading("To run one again", "In this page's folder. summary.csv and summary.json have every run.")
    yield html.tag("pre", f"gridkeel bench {summary.runs[next(iter(summary.worst), 1) - 1].file}")


def summary_page(summary: CampaignSummary) -> str:
    """The HTML page, with the maps, the expectations and the worst runs. It links to the files in `runs/`."""
    return html.page(f"Campaign: {summary.scenario}", _parts(summary), _STYLE, plots=False)
