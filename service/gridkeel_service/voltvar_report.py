"""A curve design as one HTML page that needs no network."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from gridkeel.files import html
from gridkeel.files.html import ALARM, GREY, INK, PALE, PALE_ALARM, Spec, heading, number, plot, tag, text
from gridkeel.powerflow.limits import TOLERANCE
from gridkeel.result import Check, CurveSet, DesignDetail, DesignStep, Result
from gridkeel.site import Site

Pair = tuple[float, float]

MOST_BUS_LABELS, MOST_TIME_LABELS = 100, 10
STYLE = """
.units { display: grid; grid-template-columns: repeat(auto-fill, minmax(280px, 1fr)); gap: 2em 1.5em;
  margin-top: 1em }
.units section { min-width: 0; break-inside: avoid; font-size: 13px }
#checks td:not(:last-child) { white-space: nowrap }
.units table { width: 100%; margin-top: .8em; font-size: 12px }
.units th, .units td { padding: .1em .3em; text-align: right } .units th { text-align: left }
.units tr:nth-child(odd) > * { border: 0 } .units tr:nth-child(3) > * { padding-top: .5em }
"""


@dataclass(frozen=True)
class Band:
    """The lowest and highest voltage that a bus sees, beside its limits, all in per unit."""

    bus: str
    low: float
    high: float
    v_min: float
    v_max: float

    @property
    def under(self) -> bool:
        """Whether its lowest voltage is below the limit by more than the gate's tolerance."""
        return self.low < self.v_min - TOLERANCE

    @property
    def over(self) -> bool:
        """Whether its highest voltage is above the limit by more than the gate's tolerance."""
        return self.high > self.v_max + TOLERANCE

    @property
    def outside(self) -> bool:
        """Whether it passes either limit."""
        return self.under or self.over

    def describe(self) -> str:
        """The bus and its range of voltages in words, with "too high" or "too low" if it is."""
        ending = ", too high" if self.over else ", too low" if self.under else ""
        return f"Bus {self.bus}: {self.low:.4f} to {self.high:.4f} pu{ending}"


def render(site: Site, result: Result) -> str:
    """The page for any result of `site`, accepted or not. Save it as UTF-8; with plots it takes about 5 MB."""
    title, design = f"{site.name}: volt-var and volt-watt curves", result.design
    if design:
        nodes = site.network.nodes
        bands = [
            Band(name, *design.voltage_bands[name], v_min, v_max)
            for name, v_min, v_max in zip(nodes.names, nodes.v_min.tolist(), nodes.v_max.tolist(), strict=True)
        ]
        parts = [
            *_summary(site, result, design, bands),
            *_checks(result.checks),
            *_buses(bands),
            *_window(design.steps, bands),
            *_inverters(site, result, bands),
        ]
    else:
        parts = ["<p>This result has no curves, so there is nothing to draw.</p>", *_checks(result.checks)]
    return html.page(title, [_verdict(result), *parts], STYLE, plots=bool(design))


def _clock(steps: Sequence[DesignStep]) -> list[str]:
    """Times of day, since the date of a daily profile means nothing. Later days are counted from the first."""
    days = [(step.time.date() - steps[0].time.date()).days for step in steps]
    return [f"{step.time:%H:%M}" + (f" +{day} d" if day else "") for step, day in zip(steps, days, strict=True)]


def _verdict(result: Result) -> str:
    meaning = {
        "accepted": "Every check passed.",
        "rejected": "These settings must not be used.",
        "infeasible": "Nothing was found that passes the gate." + (" Do not use these curves." * bool(result.design)),
        "failed": "The method gave no answer.",
    }[result.status]
    reason = result.reason[0].upper() + result.reason[1:] if result.reason else ""
    return html.banner(f"{result.status.capitalize()}.", meaning, result.status != "accepted", reason)


def _summary(site: Site, result: Result, design: DesignDetail, bands: Sequence[Band]) -> Iterator[str]:
    highest, lowest = max(bands, key=lambda band: band.high), min(bands, key=lambda band: band.low)
    outside = sum(band.outside for band in bands)
    figures = [
        (f"Highest voltage, bus {highest.bus}", f"{highest.high:.4f} pu", highest.over),
        (f"Lowest voltage, bus {lowest.bus}", f"{lowest.low:.4f} pu", lowest.under),
        ("Buses outside limits", f"{outside} of {len(bands)}", outside > 0),
        ("Curtailed", f"{number(design.curtailed_kwh, 1)} kWh", False),
        ("Losses", f"{number(design.losses_kwh, 1)} kWh", False),
        ("Objective", number(result.objective, 3), False),
        ("Method", result.method or "", False),
    ]
    shown = (f"<div>{tag('dt', label)}{tag('dd', value, alarm)}</div>" for label, value, alarm in figures if value)
    yield f"<dl>{''.join(shown)}</dl>"
    if site.study:
        rules, clock = site.study.rules, _clock(design.steps)
        load, pv = 100 * rules.forecast_error.load, 100 * rules.forecast_error.pv
        error = f"Checked for a forecast error of ±{load:g}% in load and ±{pv:g}% in PV."
        yield tag(
            "p",
            f"Window: {len(clock)} step{'s' * (len(clock) > 1)} of {rules.step_min:g} min, the first at {clock[0]} and "
            f"the last at {clock[-1]} ({rules.timezone}). "
            + (error if load or pv else "No allowance is made for forecast error."),
        )
    if guessed := design.steps_without_forecast:
        rule = "There the checks cover the load and PV of design.without_forecast, and the plots show their middle."
        yield tag("p", f"No forecast for {guessed} of {len(design.steps)} steps. {rule}", alarm=True)


def _check_row(check: Check) -> Sequence[str]:
    digits = 1 if check.unit in ("kW", "kvar", "kVA", "A") else 4
    value, limit = (
        "" if amount is None else f"{number(amount, digits)} {check.unit or ''}".strip()
        for amount in (check.value, check.limit)
    )
    where = " ".join(part for part in (check.element, check.when) if part)
    return check.name, "pass" if check.passed else "FAIL", value, limit, check.reason or where


def _checks(checks: Sequence[Check]) -> Iterator[str]:
    if not checks:
        return
    note = "Each where it has the least room."
    if any(check.name == "convergence" for check in checks):
        note += " Convergence is the factor by which one update of the inverters' controls multiplies an error."
    yield heading("Checks", note)
    rows = map(_check_row, sorted(checks, key=lambda check: check.passed))
    failed = range(sum(not check.passed for check in checks))
    yield html.table("checks", ("Check", "Result", "Value", "Limit", "Where and when"), rows, failed)


def _labelled(title: str, labels: Sequence[str], most: int, **more: object) -> Spec:
    """Places are numbered, so that plotly neither takes names for numbers or dates nor joins a repeated hour."""
    places = list(range(0, len(labels), -(-len(labels) // most)))
    ticks = [text(labels[k] if len(labels[k]) <= 24 else f"{labels[k][:23]}…") for k in places]
    return html.axis(title, tickvals=places, ticktext=ticks, zeroline=False, range=[-0.5, len(labels) - 0.5], **more)


def _line(name: str, xs: Iterable[float], ys: Iterable[float], colour: str = INK, **more: object) -> Spec:
    style = {"mode": "lines", "line": {"color": colour, "width": 2}, "cliponaxis": False}
    return {"type": "scatter", "name": name, "x": list(xs), "y": list(ys), **style, **more}


def _limit(name: str, xs: Iterable[float], ys: Iterable[float], **more: object) -> Spec:
    return _line(name, xs, ys, line={"color": GREY, "width": 1, "dash": "dash"}, hoverinfo="skip") | more


def _buses(bands: Sequence[Band]) -> Iterator[str]:
    yield heading("Voltage at each bus", "From its lowest to its highest in the window, forecast error included.")
    traces = []
    for name, colour, outside in (("Within limits", GREY, False), ("Outside limits", ALARM, True)):
        if chosen := {k: band for k, band in enumerate(bands) if band.outside == outside}:
            traces.append(
                {
                    "type": "bar",
                    "name": name,
                    "x": list(chosen),
                    "base": [band.low for band in chosen.values()],
                    "y": [band.high - band.low for band in chosen.values()],
                    "width": 0.55,
                    "marker": {"color": colour, "line": {"color": colour, "width": 1}},  # shows a band of no height
                    "hovertext": [text(band.describe()) for band in chosen.values()],
                    "hoverinfo": "text",
                }
            )
    edges = [k + side for k in range(len(bands)) for side in (-0.5, 0.5)]
    traces.append(_limit("Limits", edges, (band.v_max for band in bands for _ in range(2))))
    traces.append(_limit("Limits", edges, (band.v_min for band in bands for _ in range(2)), showlegend=False))
    across = _labelled("Bus", [band.bus for band in bands], MOST_BUS_LABELS, showgrid=False, tickfont={"size": 10})
    yield plot("buses", 380, traces, xaxis=across, yaxis=html.axis("Voltage (pu)"), barmode="overlay")


def _window(steps: Sequence[DesignStep], bands: Sequence[Band]) -> Iterator[str]:
    yield heading("Over the window", "The whole feeder as forecast, without the forecast's error.")
    clock, ends = _clock(steps), [-0.5, len(steps) - 0.5]

    def series(name: str, values: list[float], unit: str, colour: str, alarms: Sequence[bool] = ()) -> Spec:
        digits = 4 if unit == "pu" else 1
        hover = [f"{name} at {at}: {number(value, digits)} {unit}" for at, value in zip(clock, values, strict=True)]
        marker = {"size": 5, "color": colour}
        if any(alarms):
            marker = {"size": [9 if alarm else 5 for alarm in alarms], "opacity": 1}
            marker["color"] = [ALARM if alarm else colour for alarm in alarms]
        style = {"mode": "lines+markers", "marker": marker, "hovertext": hover, "hoverinfo": "text"}
        return _line(name, range(len(steps)), values, colour, **style)

    # Where buses differ in their limits, only the widest ones say anything about the feeder's extremes.
    v_min, v_max = min(band.v_min for band in bands), max(band.v_max for band in bands)
    limits = "Limits" if len({(band.v_min, band.v_max) for band in bands}) == 1 else "Widest limits of any bus"
    highs, lows = [step.v_max_pu for step in steps], [step.v_min_pu for step in steps]
    voltages = [
        series("Highest", highs, "pu", INK, [high > v_max + TOLERANCE for high in highs]),
        series("Lowest", lows, "pu", GREY, [low < v_min - TOLERANCE for low in lows]),
        _limit(limits, ends, [v_max] * 2),
        _limit(limits, ends, [v_min] * 2, showlegend=False),
    ]
    powers = [
        series("Curtailed", [round(step.curtailed_kw, 3) for step in steps], "kW", INK),
        series("Losses", [step.losses_kw for step in steps], "kW", GREY),
    ]
    across = _labelled("Time of day", clock, MOST_TIME_LABELS)
    yield plot("voltages", 300, voltages, xaxis=across, yaxis=html.axis("Voltage (pu)"))
    yield plot("powers", 260, powers, xaxis=across, yaxis=html.axis("Power (kW)", rangemode="tozero"))


def _inverters(site: Site, result: Result, bands: Sequence[Band]) -> Iterator[str]:
    seen = {unit.name: bands[unit.node] for unit in site.network.units}
    curves = {name: unit.curves for name, unit in result.units.items() if unit.curves}
    span = _span(curves, seen)
    yield heading(
        "Curves of each inverter",
        "Shaded: the voltages that its bus sees. Dashed: the limits of that bus. Negative kvar is absorbed. "
        "Volt-watt is a ceiling: the inverter gives less when the sun does.",
    )
    yield '<div class="units">'
    for k, (name, own) in enumerate(curves.items()):
        band = seen[name]
        yield f"<section>{tag('h3', name)}{tag('p', band.describe(), band.outside)}"
        yield _curve_plot(f"curves-{k}", own, band, span)
        yield f"{_corner_table(own)}</section>"
    yield "</div>"


def _span(curves: Mapping[str, CurveSet], seen: Mapping[str, Band]) -> Pair:
    """One voltage axis for all inverters, so that they can be compared by eye."""
    voltages = [v for own in curves.values() for v, _ in (*own.volt_var, *own.volt_watt)]
    voltages += [v for name in curves for v in (seen[name].low, seen[name].high)]
    return min(voltages) - 0.015, max(voltages) + 0.015


def _curve_plot(key: str, curves: CurveSet, band: Band, span: Pair) -> str:
    def curve(name: str, corners: list[Pair], unit: str, axis: str) -> Spec:
        xs, ys = zip((span[0], corners[0][1]), *corners, (span[1], corners[-1][1]), strict=True)
        marker = {"size": [0, *[6] * len(corners), 0], "opacity": 1}
        hover = f"%{{x:.4f}} pu, %{{y:.1f}} {unit}<extra></extra>"
        return _line(name, xs, ys, mode="lines+markers", marker=marker, hovertemplate=hover, yaxis=axis)

    upright = {"yref": "paper", "y0": 0, "y1": 1}
    shade = PALE_ALARM if band.outside else PALE
    seen = {"x0": band.low, "x1": band.high, "fillcolor": shade, "line": {"color": shade}}
    shapes = [{"type": "rect", "layer": "below", **seen}]
    shapes += [
        {"type": "line", "x0": limit, "x1": limit, "line": {"color": GREY, "width": 1, "dash": "dash"}}
        for limit in (band.v_min, band.v_max)
        if span[0] <= limit <= span[1]
    ]
    return plot(
        key,
        320,
        [curve("Volt-var", curves.volt_var, "kvar", "y2"), curve("Volt-watt", curves.volt_watt, "kW", "y")],
        xaxis=html.axis("Voltage (pu)", range=span),
        yaxis=html.axis("Volt-watt (kW)", domain=[0, 0.46], rangemode="tozero"),
        yaxis2=html.axis("Volt-var (kvar)", domain=[0.54, 1]),
        shapes=[shape | upright for shape in shapes],
        showlegend=False,
        margin={"l": 60, "r": 12, "t": 12, "b": 40},
    )


def _corner_table(curves: CurveSet) -> str:
    """The numbers to compare with an inverter's own display."""
    rows = [
        f"<tr><th>{label}</th>{''.join(tag('td', number(corner[axis], digits)) for corner in corners)}</tr>"
        for corners, quantity in ((curves.volt_var, "Q, kvar"), (curves.volt_watt, "P, kW"))
        for label, axis, digits in (("V, pu", 0, 4), (quantity, 1, 1))
    ]
    response = f"Response: volt-var {curves.volt_var_response_s:g} s, volt-watt {curves.volt_watt_response_s:g} s"
    return f'<table>{"".join(rows)}</table><p class="note">{response}</p>'
