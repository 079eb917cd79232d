"""Plots over the time of a run: a column for each controller, with its events and cycles along the time axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gridkeel.files.html import ALARM, GREY, INK, Spec, axis, plot, text
from gridkeel.numerics.arrays import Floats
from gridkeel_hil.reports.wording import describe_event, seconds
from gridkeel_hil.scenarios.loading import Scenario
from gridkeel_hil.scenarios.outcome import Run

STRETCHES = 600  # about a panel's width in pixels
MOST_RULES = 12
LANE_PX, GAP_PX, TOP_PX, BOTTOM_PX = 44, 14, 34, 44
WIDTH_PX, LETTER_PX = 1100, 6.5  # roughly
VEIL = "rgba(255,255,255,0.7)"  # a label must not hide a line
COLUMN_GAP = 0.05
Range = tuple[float, float]


def extremes(values: Floats, stretches: int) -> NDArray[np.intp]:
    """The samples to draw: both ends, and the lowest, the highest and the first missing one of each stretch."""
    if len(values) <= 2 * stretches:
        return np.arange(len(values))
    width = -(-len(values) // stretches)
    blocks = np.pad(values, (0, -len(values) % width), mode="edge").reshape(-1, width)
    gaps, starts = ~np.isfinite(blocks), width * np.arange(len(blocks))
    lowest, highest = np.where(gaps, np.inf, blocks).argmin(1), np.where(gaps, -np.inf, blocks).argmax(1)
    missing = (starts + gaps.argmax(1))[gaps.any(1)]
    return np.unique(np.concatenate([[0, len(values) - 1], starts + lowest, starts + highest, missing]))


def padded(values: Floats) -> Range | None:
    """A range for an axis, with room around the finite values. None if there are none."""
    if not len(known := values[np.isfinite(values)]):
        return None
    room = max(0.1 * float(np.ptp(known)), 1e-4 * float(np.abs(known).max())) or 1.0
    return float(known.min()) - room, float(known.max()) + room


@dataclass
class Panel:
    """Its methods take plain text."""

    stretches: int = STRETCHES
    y_range: Range | None = None
    traces: list[Spec] = field(default_factory=list)
    shapes: list[Spec] = field(default_factory=list)
    notes: list[Spec] = field(default_factory=list)

    def line(self, name: str, time_s: Floats, values: Floats, colour: str = INK, **more: object) -> None:
        """Draw values against seconds, thinned to their extremes. `more` replaces keys of the plotly trace."""
        kept = extremes(values, self.stretches)
        ys = [float(f"{value:.7g}") if math.isfinite(value) else None for value in values[kept].tolist()]
        style = {"mode": "lines", "line": {"color": colour, "width": 1.3}, "showlegend": False}
        hover = {"hovertemplate": "%{fullData.name}<br>%{y:.6~g} at %{x:.10~g} s<extra></extra>"}
        points = {"x": time_s[kept].round(6).tolist(), "y": ys}
        self.traces.append({"type": "scatter", "name": text(name), **points, **style, **hover, **more})

    def spread(self, name: str, time_s: Floats, columns: Floats, colour: str, **more: object) -> None:
        """Many signals as two lines."""
        self.line(f"highest of {name}", time_s, np.fmax.reduce(columns, axis=1), colour, **more)
        self.line(f"lowest of {name}", time_s, np.fmin.reduce(columns, axis=1), colour, **more)

    def limit(self, value: float, over: Range) -> None:
        """Draw a dashed level line between two times, in seconds."""
        dashed = {"color": INK, "width": 1, "dash": "dash"}
        self.line("limit", np.array(over), np.full(2, value), line=dashed)

    def shade(self, over: Range, colour: str) -> None:
        """Colour the background between two times, in seconds."""
        style = {"type": "rect", "fillcolor": colour, "line": {"width": 0}, "layer": "below"}
        self.shapes.append({"x0": over[0], "x1": over[1], "y0": 0, "y1": 1, **style})

    def rule(self, at_s: float, colour: str, dash: str = "solid") -> None:
        """Draw a line across the panel's whole height, at a time in seconds."""
        line = {"color": colour, "width": 1, "dash": dash}
        self.shapes.append({"type": "line", "x0": at_s, "x1": at_s, "y0": 0, "y1": 1, "line": line})

    def mark(self, at_s: float, words: str, colour: str) -> None:
        """Draw a rule at a time in seconds, with a label at its top."""
        self.rule(at_s, colour)
        self.notes.append({"x": at_s, "y": 1, "text": text(words), "font": {"color": colour}, "bgcolor": VEIL})


@dataclass(frozen=True)
class Column:
    title: str
    run: Run
    panels: Sequence[Panel]  # from the top down
    alarm: bool = False


def _ticks(
    name: str, level: int, moments: Sequence[tuple[float, str]], view: Range, most: int, **marker: object
) -> Spec:
    """Those that would be drawn on top of each other become one."""
    groups: dict[int, list[tuple[float, str]]] = {}
    for at_s, words in moments:
        if view[0] <= at_s <= view[1]:
            groups.setdefault(int(most * (at_s - view[0]) / (view[1] - view[0])), []).append((at_s, words))
    hover = [
        text(f"{seconds(own[0][0])}: {own[0][1][:120]}" + (f", and {len(own) - 1} more" if own[1:] else ""))
        for own in groups.values()
    ]
    points = {"x": [own[0][0] for own in groups.values()], "y": [level] * len(groups), "hovertext": hover}
    style = {"mode": "markers", "marker": marker, "hoverinfo": "text", "showlegend": False, "cliponaxis": False}
    return {"type": "scatter", "name": name, **points, **style}


def _labels(events: Sequence[tuple[float, str]], view: Range, width_px: float) -> Spec:
    """For the events that have room for one before the next."""
    per_letter_s = LETTER_PX * (view[1] - view[0]) / width_px
    roomy = [
        (at_s, words)
        for (at_s, words), (next_s, _) in pairwise([*events, (view[1], "")])
        if at_s + (len(words) + 4) * per_letter_s < next_s
    ]
    points = {"x": [at_s for at_s, _ in roomy], "y": [1] * len(roomy)}
    labels = ["\N{NO-BREAK SPACE}" * 3 + text(words) for _, words in roomy]
    style = {"mode": "text", "textposition": "middle right", "textfont": {"size": 11}, "hoverinfo": "skip"}
    return {"type": "scatter", "name": "labels", "text": labels, **points, **style}


def _lane(scenario: Scenario, run: Run, view: Range, most: int, width_px: float) -> Panel:
    planned, random = (
        [(event.at_s, describe_event(event.disturbance)) for event in scenario.timeline if event.random == wanted]
        for wanted in (False, True)
    )
    applied = [(cycle.at_s, "dispatch applied") for cycle in run.cycles if cycle.applied]
    held = [(cycle.at_s, f"cycle held. {cycle.reason or ''}") for cycle in run.cycles if not cycle.applied]
    trips = [(trip.at_s, f"blackout: {trip.reason}") for trip in run.trips]
    traces = [
        _ticks("random load", 1, random, view, most, symbol="line-ns-open", size=5, color=GREY),
        _ticks("events", 1, planned, view, most, symbol="triangle-up", size=10, color=INK),
        _ticks("trips", 1, trips, view, most, symbol="x", size=9, color=ALARM),
        _ticks("applied", 0, applied, view, most, symbol="circle", size=6, color=GREY),
        _ticks("held", 0, held, view, most, symbol="circle-open", size=8, color=INK),
    ]
    traces.append(_labels([own for own in planned if view[0] <= own[0] <= view[1]], view, width_px))
    return Panel(y_range=(-0.7, 1.7), traces=traces)


def figure(
    key: str,
    scenario: Scenario,
    view: Range,
    rows: Sequence[str],
    columns: Sequence[Column],
    row_px: int,
    same_scale: bool,
) -> str:
    """The HTML of one figure over the seconds in `view`. `rows` are the titles of the vertical axes.

    All panels zoom together in time. With `same_scale`, those of one row have the same vertical range.
    """
    heights = [*[row_px] * len(rows), LANE_PX]
    total, width = sum(heights) + GAP_PX * len(rows), (1 + COLUMN_GAP) / len(columns)
    traces, shapes, notes, axes = list[Spec](), list[Spec](), list[Spec](), dict[str, Spec]()
    events = {own.at_s for own in scenario.timeline if not own.random and view[0] <= own.at_s <= view[1]}
    for c, column in enumerate(columns):
        x, left, first = _id("x", c), c * width, c * len(heights)
        across = {"domain": [left, min(1, left + width - COLUMN_GAP)], "anchor": _id("y", first + len(rows))}
        axes[_id("xaxis", c)] = axis("Time (s)", range=view, zeroline=False, **across) | ({"matches": "x"} if c else {})
        font = {"size": 14, "color": ALARM if column.alarm else INK}
        place = {"xref": "paper", "yref": "paper", "x": left, "y": 1, "xanchor": "left", "yanchor": "bottom"}
        notes.append({"text": text(column.title), "font": font, "showarrow": False, "yshift": 4, **place})
        lane = _lane(scenario, column.run, view, column.panels[0].stretches // 4, WIDTH_PX / len(columns))
        for r, panel in enumerate([*column.panels, lane]):
            y, top = _id("y", first + r), total - sum(heights[:r]) - GAP_PX * r
            own = axis(rows[r] if r < len(rows) and not c else "", anchor=x, zeroline=False, exponentformat="none")
            own["title"]["standoff"] = 10
            own |= {"domain": [(top - heights[r]) / total, top / total]}
            if r == len(rows):
                own |= {
                    "range": panel.y_range,
                    "tickvals": [0, 1],
                    "ticktext": ["cycles", "events"],
                    "fixedrange": True,
                    "showticklabels": not c,
                }
            else:
                peers = [each.panels[r] for each in columns] if same_scale else [panel]
                own["range"] = panel.y_range or _covering(peers)
                for at_s in sorted(events) if len(events) <= MOST_RULES else ():
                    panel.rule(at_s, GREY, "dot")
            axes[_id("yaxis", first + r)] = own
            traces += [trace | {"xaxis": x, "yaxis": y} for trace in panel.traces]
            shapes += [shape | {"xref": x, "yref": f"{y} domain"} for shape in panel.shapes]
            for note in panel.notes:
                room_px = (view[1] - note["x"]) / (view[1] - view[0]) * WIDTH_PX / len(columns)
                side = "left" if room_px > LETTER_PX * len(note["text"]) else "right"
                hung = {"xanchor": side, "yanchor": "top", "xshift": 3 if side == "left" else -3, "showarrow": False}
                notes.append(note | {"xref": x, "yref": f"{y} domain", **hung})
    margin = {"l": 85, "r": 12, "t": TOP_PX, "b": BOTTOM_PX}
    return plot(
        key,
        total + TOP_PX + BOTTOM_PX,
        traces,
        shapes=shapes,
        annotations=notes,
        margin=margin,
        showlegend=False,
        **axes,
    )


def _covering(panels: Sequence[Panel]) -> Range | None:
    """Worked out here, since plotly fails to scale vertical axes that are matched to each other in these figures."""
    return padded(np.array([y for panel in panels for trace in panel.traces for y in trace["y"]], dtype=float))


def _id(stem: str, index: int) -> str:
    return f"{stem}{index + 1}" if index else stem
