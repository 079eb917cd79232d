"""The frame of a report: one HTML file with plots, which needs no network."""

from collections.abc import Collection, Iterable, Sequence
from html import escape
from typing import Any, TypeAlias

Spec: TypeAlias = dict[str, Any]  # a part of a plotly figure

INK, GREY, PALE, ALARM, PALE_ALARM = "#27313a", "#7d8892", "#e3e7ea", "#c22a1e", "#f6d5d1"
STYLE = f"""
body {{ font: 15px/1.45 system-ui, sans-serif; color: {INK}; background: white; max-width: 1240px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: anywhere }}
h1 {{ font-size: 1.5em }} h2 {{ font-size: 1.15em; margin: 2em 0 .2em }} h3 {{ font-size: 1em; margin: 0 }}
p {{ margin: .3em 0 }} .note, dt, th {{ color: #59646e; font-weight: normal }} a {{ color: inherit }}
.verdict {{ border-left: 4px solid {GREY}; background: #f4f6f7; padding: .6em 1em }}
.verdict.alarm {{ border-color: {ALARM} }} .alarm {{ color: {ALARM} }}
dl {{ display: flex; flex-wrap: wrap; gap: 1em 2.6em }} dd {{ margin: 0; font-size: 1.25em }}
.wide {{ overflow-x: auto }} pre {{ background: #f4f6f7; padding: 1em; font-size: 13px; white-space: pre-wrap }}
table {{ border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }}
th, td {{ text-align: left; padding: .25em 1.4em .25em 0; border-bottom: 1px solid {PALE} }}
th {{ white-space: nowrap }}
"""


def page(title: str, parts: Iterable[str], style: str = "", plots: bool = True) -> str:
    """A whole HTML page, from a plain `title` and `parts` in HTML. Save it as UTF-8; with `plots` it is over 5 MB."""
    from plotly.offline import get_plotlyjs

    return "\n".join(
        [
            '<!doctype html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">',
            f"{tag('title', title)}<style>{STYLE}{style}</style>",
            f"<script>{get_plotlyjs()}</script>" if plots else "",
            f"</head><body>{tag('h1', title)}",
            *parts,
            "</body></html>\n",
        ]
    )


def text(words: str) -> str:
    """Plain text escaped for HTML content and plotly's labels, but not attributes: plotly does not know `&quot;`."""
    return escape(words, quote=False)


def number(value: float | None, digits: int) -> str:
    """A value as text with so many decimals and no negative zero. None gives an empty text."""
    return "" if value is None else f"{value:z.{digits}f}"


def tag(name: str, words: str, alarm: bool = False) -> str:
    """An HTML element of this name around plain text, in the colour of an alarm if asked."""
    return f'<{name} class="alarm">{text(words)}</{name}>' if alarm else f"<{name}>{text(words)}</{name}>"


def heading(title: str, note: str = "") -> str:
    """The HTML of a section's heading and the note below it, both from plain text."""
    return tag("h2", title) + (f'<p class="note">{text(note)}</p>' if note else "")


def banner(outcome: str, meaning: str, alarm: bool, more: str = "") -> str:
    """The HTML of the verdict at the top of a page, from plain text."""
    lines = f"<p>{tag('strong', outcome)} {text(meaning)}</p>{tag('p', more) if more else ''}"
    return f'<div class="verdict{" alarm" * alarm}">{lines}</div>'


def table(key: str, headings: Sequence[str], rows: Iterable[Sequence[str]], alarms: Collection[int] = ()) -> str:
    """The HTML of a table of plain text, with the id `key`. `alarms` are the rows to colour, from 0."""
    head = "".join(tag("th", title) for title in headings)
    body = "".join(f"<tr>{''.join(tag('td', cell, k in alarms) for cell in row)}</tr>" for k, row in enumerate(rows))
    return f'<div class="wide"><table id="{escape(key)}"><tr>{head}</tr>{body}</table></div>'


def axis(title: str, **more: object) -> Spec:
    """A plotly axis in the reports' style, with a title of plain text and any `more` of plotly's keys."""
    rules = {"gridcolor": "#eef0f2", "zerolinecolor": "#c5cbd0"}
    return {"title": {"text": text(title)}, "automargin": True, "ticklabelstandoff": 4, **rules, **more}


def plot(key: str, height: int, traces: list[Spec], **layout: object) -> str:
    """The HTML of a plotly figure with the id `key` and a `height` in pixels.

    Plotly reads tags, so users' words in `traces` and `layout` must have been through `text`.
    """
    import plotly.io

    common = {
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "margin": {"l": 60, "r": 12, "t": 30, "b": 40},
        "legend": {"orientation": "h", "y": 1, "yanchor": "bottom", "traceorder": "normal"},
        "hoverlabel": {"bgcolor": "white", "font": {"color": INK}},
    }
    # The buttons are listed so that none of them sends the data to a web service.
    config = {"displaylogo": False, "modeBarButtons": [["toImage", "zoom2d", "pan2d", "resetScale2d"]]}
    return str(
        plotly.io.to_html(
            {"data": traces, "layout": common | layout},
            config,
            include_plotlyjs=False,
            full_html=False,
            default_height=f"{height}px",
            validate=False,
            div_id=key,
        )
    )
