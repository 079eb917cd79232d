"""Results for people to read. Names are the user's text, so nothing here is taken as markup."""

from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from gridkeel.result import (
    Check,
    DesignDetail,
    Explanation,
    FaultResult,
    LimitState,
    Plan,
    PowerFlow,
    Result,
    UnitResult,
)

WIDEST = 160
WORST_SHOWN = 10


def _console() -> Console:
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=False)
    if not console.is_terminal:
        console.width = WIDEST  # a file or a pipe has no edge to fold at
    return console


def number(value: float | None, digits: int) -> str:
    """A value with this many decimals, or a dash for None."""
    return "-" if value is None else f"{value:z.{digits}f}"


def figure(value: float | None) -> str:
    """A value to six significant digits, or a dash for None."""
    return "-" if value is None else f"{round(value, 9):z.6g}"


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str | Text]], text_columns: Sequence[int] = (0,)
) -> None:
    """Print a table, unless it has no rows. `text_columns` are aligned left, and the others right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for k, heading in enumerate(headings):
        table.add_column(heading, justify="left" if k in text_columns else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell) if isinstance(cell, str) else cell for cell in row))
    if table.row_count:
        console = _console()
        with console.capture() as captured:
            console.print(table)
        print("", *(line.rstrip() for line in captured.get().splitlines()), sep="\n")


def _unit_row(name: str, unit: UnitResult) -> list[str]:
    told, droop = unit.setpoint, unit.droop
    setpoint = [number(told.p_kw, 2), number(told.q_kvar, 2), number(told.v_pu, 4)] if told else ["-"] * 3
    gains = [f"{droop.hz_per_kw:.5g}", f"{droop.v_per_kvar:.4g}"] if droop else ["-"] * 2
    return [name, number(unit.p_kw, 2), number(unit.q_kvar, 2), *setpoint, *gains]


def _check_row(check: Check) -> list[str | Text]:
    verdict = Text("pass") if check.passed else Text("FAIL", "bold red")
    where = f"{check.model} model" if check.model else check.element or ""
    where += f" after {check.event}" if check.event else ""
    where += f" {check.when}" if check.when else ""
    digits = 4 if check.unit in ("pu", "1/s", "s") or check.weakest or check.mode else 2
    value, limit = (figure(x) if check.name == "droop" else number(x, digits) for x in (check.value, check.limit))
    return [check.name, verdict, value, limit, check.unit or "", where]


def _print_flow_tables(flow: PowerFlow) -> None:
    headings = ["Unit", "kW", "kvar", "Set kW", "Set kvar", "Set pu", "Hz/kW", "V/kvar"]
    print_table(headings, (_unit_row(name, unit) for name, unit in flow.units.items()))
    buses = ([name, number(bus.v_pu, 4), number(bus.angle_deg, 3)] for name, bus in flow.buses.items())
    print_table(["Bus", "pu", "degrees"], buses)


def _summary(flow: PowerFlow) -> str:
    return f"cost {figure(flow.cost_per_h)} per hour, losses {number(flow.losses_kw, 2)} kW"


def print_power_flow(name: str, flow: PowerFlow) -> None:
    """Print the frequency, cost and losses of the site `name`, then its units and buses."""
    print(f"{name}: {number(flow.frequency_hz, 4)} Hz, {_summary(flow)}")
    _print_flow_tables(flow)


def _print_design(result: Result, design: DesignDetail) -> None:
    first, last = design.steps[0].time, design.steps[-1].time
    print(f"{len(design.steps)} steps, {first:%H:%M} to {last:%H:%M}; objective {figure(result.objective)}")
    wasted = f"{design.curtailed_kwh:z.0f} kWh curtailed, {design.losses_kwh:.0f} kWh lost"
    print(f"Highest voltage {number(result.v_max_pu, 4)} pu; {wasted}")
    for check in (check for check in result.checks if check.name == "active-power" and check.element):
        unit = result.units[check.element or ""]
        if not unit.curves and check.room is not None and check.room < 1e-3:
            print(f"{check.element} is at its limit of {figure(check.limit)} kW, which may be what curtails the PV.")
    if design.steps_without_forecast:
        print(f"{design.steps_without_forecast} steps have no forecast, and are designed for any load and sun.")
    curves = {name: (unit.curves.volt_var, unit.curves.volt_watt) for name, unit in result.units.items() if unit.curves}
    rows = (
        [name, *(" ".join(f"{v:.3f}:{y:z.0f}" for v, y in curve) for curve in pair)] for name, pair in curves.items()
    )
    print_table(["Unit", "Volt-var, pu:kvar", "Volt-watt, pu:kW"], rows, (0, 1, 2))


def _print_plan(plan: Plan) -> None:
    first = plan.steps[0]
    headings = [f"{name} {what}" for name in first.batteries for what in ("kW", "% after")]
    rows = (
        [
            f"{step.time:%H:%M}{'' if step.forecast else ' (no forecast)'}",
            *(figure(step.import_per_kwh), figure(step.export_per_kwh), number(step.load_kw, 1)),
            *(number(x, 1) for battery in step.batteries.values() for x in (battery.p_kw, battery.soc_end_pct)),
            number(step.cost_per_h, 2),
            *(number(step.margins.get(name), 4) for name in first.margins),
        ]
        for step in plan.steps
    )
    print_table(["Plan", "Import", "Export", "Load kW", *headings, "Cost/h", *first.margins], rows)
    print(f"The plan costs {figure(plan.cost)}.", plan.shortfall or "The dispatch above is its first step.")


def _print_weakest(check: Check) -> None:
    shares = ", ".join(f"{node} {share:.0%}" for node, share in (check.weakest or {}).items())
    print(f"\nVoltage stability, on {figure(check.base_kva)} kVA: weakest at {shares}")
    if check.loading_margin is not None:
        print(f"  The load can grow by {check.loading_margin:.0%} before the voltage collapses")


def _print_faults(faults: list[FaultResult], assumptions: list[str]) -> None:
    def critical(seconds: float | None, fault: FaultResult) -> str:
        return f"over {fault.searched_s:g}" if seconds is None and fault.searched_s else number(seconds, 3)

    rows = (
        [
            *(fault.name, number(fault.clearing_s, 3)),
            f"yes ({fault.certificate or 'one source'})" if fault.certified else "no",
            critical(fault.certified_clearing_s, fault) if fault.certificate else "-",
            *("yes" if fault.survives else "no", critical(fault.simulated_clearing_s, fault)),
            *(number(fault.inverter_current_pu, 2), number(fault.frequency_swing_hz, 2), number(fault.lost_load_kw, 0)),
        ]
        for fault in faults
    )
    clearing = ["Fault", "Cleared, s", "Certified", "up to, s", "Survives", "up to, s"]
    headings = [*clearing, "Inverter pu", "Swing, Hz", "Cut off, kW"]
    print_table(headings, rows, (0, 2, 4))
    print(*(f"  {assumption}" for assumption in assumptions), sep="\n")


def _print_explanation(why: Explanation) -> None:
    rows = ([b.element, b.key, figure(b.limit), b.unit, f"{b.saving_per_h:.3g}"] for b in why.binding[:WORST_SHOWN])
    print_table(["Binding", "", "Limit", "", "Saves per h for each"], rows, (0, 1, 3))
    prices = why.price_per_kwh.values()
    print(f"\nOne more kWh costs {min(prices):.4g} to {max(prices):.4g}, by bus.", end=" ")
    cost = f", at {why.margin_cost_per_h:.4g} per hour over the plain OPF" if why.margin_cost_per_h else ""
    print(f"Margins that bind: {', '.join(why.binding_margins)}{cost}." if why.binding_margins else "No margin binds.")


def _print_limits(heading: str, limits: Sequence[LimitState]) -> None:
    rows = ([s.element, s.key, figure(s.value), figure(s.limit), f"{round(s.excess, 9):.3g}", s.unit] for s in limits)
    print_table([heading, "", "Value", "Limit", "Past it by", ""], rows, (0, 1, 5))


def print_result(name: str, result: Result) -> None:
    """Print a dispatch or a design of the site `name`: its verdict, settings, checks and explanation."""
    totals = f", {_summary(result)}" if result.units and not result.design else ""
    print(f"{name}: {result.status}{totals} ({result.seconds:.3f} s)")
    if result.reason:
        print(result.reason)
    for warning in result.warnings:
        print(f"Warning: {warning}")
    if result.lower_bound_per_h is not None:
        gap = "" if result.optimality_gap is None else f", gap {result.optimality_gap:z.3%}"
        print(f"Lower bound {figure(result.lower_bound_per_h)} per hour{gap}")
    if result.rank_ratio is not None:
        print(f"Rank ratio {result.rank_ratio:.1g}")
    if errors := result.relaxation_errors:
        print(
            f"Relaxation errors: voltages {errors.voltage_trace_pct:.1g}%, stators {errors.stator_trace_pct:.1g}%, "
            f"Park {errors.park_max_relative:.1g}, unit circle {errors.circle_max_relative:.1g}"
        )
    if result.bound_reason:
        print(f"No lower bound: {result.bound_reason}")
    if result.design:
        _print_design(result, result.design)
    else:
        _print_flow_tables(result)
    print_table(["Check", "", "Value", "Limit", "", "Where"], map(_check_row, result.checks), (0, 1, 4, 5))
    for cases in filter(None, (check.cases for check in result.checks)):
        headings = [f"Worst of {len(cases)} contingencies", "", "Value", "Limit", "", "Where", "Cut off, kW"]
        worst = ([*_check_row(case), number(case.lost_load_kw, 1)] for case in cases[:WORST_SHOWN])
        print_table(headings, worst, (0, 1, 4, 5))
    _print_limits("In the way", [*result.violations, *result.blocking])
    if result.explanation:
        _print_explanation(result.explanation)
    for check in result.checks:
        if mode := check.mode:
            shares = ", ".join(f"{unit} {share:.0%}" for unit, share in list(mode.participation.items())[:5])
            which = "Least damped" if check.name == "damping-ratio" else "Critical"
            print(f"\n{which} mode, {check.model} model: {mode.real_per_s:+.3f} +/- {mode.imag_rad_s:.2f}j")
            print(f"  {mode.frequency_hz:.2f} Hz, damping ratio {mode.damping_ratio:.3f}; {shares}")
        if check.certificate:
            voltages = f" and {count} voltages" if (count := check.certificate.algebraic_order) else ""
            print(f"  Lyapunov inequality checked on {check.certificate.order} states{voltages}")
        if check.faults:
            _print_faults(check.faults, check.assumptions or [])
        if check.weakest:
            _print_weakest(check)
    if result.plan:
        _print_plan(result.plan)
    if nearest := result.nearest:
        print(f"\nThe nearest stable dispatch, which is not accepted: {_summary(nearest)}")
        _print_flow_tables(nearest)
        _print_limits("Exceeded", nearest.exceeded)
        print(*(f"Remedy: {remedy}." for remedy in nearest.remedies), sep="\n")
