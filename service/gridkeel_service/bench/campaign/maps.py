"""The runs laid out over the first two parameters."""

import math
from collections import defaultdict
from collections.abc import Sequence

from pydantic import Field

from gridkeel.result import Record
from gridkeel_hil.scenarios.schema import Controller
from gridkeel_service.bench.campaign.parameters import Parameter, Value, format_value
from gridkeel_service.bench.campaign.plan import Plan
from gridkeel_service.bench.campaign.records import STATES, RunRecord, State

MOST_STEPS = 40
MOST_BINS = 16


class Cell(Record):
    state: State = Field(description="The worst among its runs.")
    run: int = Field(description="One that is in that state.")
    runs: int


class Axis(Record):
    parameter: str
    ticks: list[str]
    binned: bool = Field(description="Whether a tick is only the first of the values in its row or column.")


class Map(Record):
    controller: Controller
    x: Axis
    y: Axis | None
    cells: list[list[Cell | None]] = Field(description="A row for each tick of y, or one row.")


def _axis(parameter: Parameter, values: Sequence[Value], bins: int) -> tuple[Axis, list[int]]:
    """With each run's place along it. Bins hold equally many values, which suits any spacing."""
    distinct = list({repr(value): value for value in values}.values())
    if not any(isinstance(value, str) for value in distinct):
        distinct.sort()
    count = min(len(distinct), bins if parameter.sampled else MOST_STEPS)
    places = {repr(value): k * count // len(distinct) for k, value in enumerate(distinct)}
    first_at = {places[repr(value)]: value for value in reversed(distinct)}
    firsts = [first_at[place] for place in range(count)]
    for digits in range(3, 18):
        ticks = [f"{own:.{digits}g}" if isinstance(own, float) else format_value(own) for own in firsts]
        if len(set(ticks)) == count:
            break
    axis = Axis(parameter=parameter.label, ticks=ticks, binned=count < len(distinct))
    return axis, [places[repr(value)] for value in values]


def _cell(records: Sequence[RunRecord], controller: Controller) -> Cell | None:
    if not records:
        return None
    worst = max(records, key=lambda own: [*STATES].index(own.state(controller)))
    return Cell(state=worst.state(controller), run=worst.run, runs=len(records))


def maps_of(plan: Plan, records: Sequence[RunRecord]) -> list[Map]:
    """The stability map under each controller. `records` are in the order of the runs."""
    parameters, samples = plan.campaign.parameter[:2], plan.campaign.samples or 1
    # About two samples to a cell leaves few of them empty.
    both = sum(own.sampled for own in parameters) == 2
    bins = min(MOST_BINS, max(2, math.isqrt(samples // 2)) if both else samples)
    (x, columns), *second = (_axis(own, [point[own.label] for point in plan.points], bins) for own in parameters)
    y, rows = second[0] if second else (None, [0] * len(records))
    inside = defaultdict(list)
    for row, column, record in zip(rows, columns, records, strict=True):
        inside[row, column].append(record)
    places = [[(row, column) for column in range(len(x.ticks))] for row in range(max(rows) + 1)]
    return [
        Map(controller=name, x=x, y=y, cells=[[_cell(inside[place], name) for place in row] for row in places])
        for name in plan.scenario.file.controllers
    ]
