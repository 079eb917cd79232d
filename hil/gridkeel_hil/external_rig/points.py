"""What the number in each kind of event point means, in both directions."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from gridkeel.errors import GridkeelError
from gridkeel_hil.events.disturbances import (
    Disturbance,
    FaultStrike,
    LineSwitch,
    LinkSwitch,
    LoadStep,
    Restore,
    SensorFault,
    SunStep,
    UnitSwitch,
)
from gridkeel_hil.events.targets import Targets

Kind = Literal["load", "sun", "unit", "line", "link", "fault", "sensor", "offset", "restore"]
TRIGGERS: tuple[Kind, ...] = ("fault", "restore")
SWITCHES: tuple[Kind, ...] = ("unit", "line", "link")
SCALES: tuple[Kind, ...] = ("load", "sun")
SENSOR_MODES: tuple[Literal["healthy", "frozen", "offset", "nan"], ...] = ("healthy", "frozen", "offset", "nan")

_LEVELS: dict[str, tuple[Kind, float]] = {
    "trip": ("unit", 0),
    "start": ("unit", 1),
    "open": ("line", 0),
    "close": ("line", 1),
    "cut": ("link", 0),
    "mend": ("link", 1),
    "fault": ("fault", 1),
    "restore": ("restore", 1),
}


def normal_level(kind: Kind) -> float:
    """The level of an undisturbed point: 1 for scales and switches, and 0 for the rest."""
    return 1.0 if kind in (*SCALES, *SWITCHES) else 0.0


def levels_of(disturbance: Disturbance) -> list[tuple[Kind, float]]:
    """The kinds of point that carry out a disturbance, each with its level, in the order of writing."""
    if isinstance(disturbance, LoadStep | SunStep):
        return [(disturbance.kind, disturbance.scale)]
    if isinstance(disturbance, SensorFault):
        mode: tuple[Kind, float] = "sensor", SENSOR_MODES.index(disturbance.mode)
        return [mode] if disturbance.offset is None else [("offset", disturbance.offset), mode]
    return [_LEVELS[disturbance.kind]]


def disturbance_of(kind: Kind, name: str | None, level: float, offset: float = 0.0) -> Disturbance:
    """The disturbance that writing `level` to a point asks for. Raises ValueError for a level that means nothing.

    `offset`, in the signal's own unit, goes with a sensor's offset mode. An offset point stands for its sensor.
    """
    if kind == "load":
        return LoadStep(name=name, scale=level)
    if kind == "sun":
        return SunStep(name=name, scale=level)
    if level not in range(len(SENSOR_MODES) if kind == "sensor" else 2):
        raise ValueError(f"a {kind} point does not take {level:g}")
    if kind == "restore":
        return Restore()
    assert name
    if kind == "unit":
        return UnitSwitch(kind="start" if level else "trip", name=name)
    if kind == "line":
        return LineSwitch(kind="close" if level else "open", name=name)
    if kind == "link":
        return LinkSwitch(kind="mend" if level else "cut", name=name)
    if kind == "fault":
        return FaultStrike(name=name)
    mode = SENSOR_MODES[int(level)]
    return SensorFault(name=name, mode=mode, offset=offset if mode == "offset" else None)


def reach_of(kind: Kind, name: str | None, targets: Targets) -> list[str]:
    """The plant's own names for all that a point acts on. Raises `GridkeelError`."""
    return targets.check(disturbance_of(kind, name, normal_level(kind)))


@dataclass(frozen=True)
class PlantPoint:
    """One of the simulated plant's: a float32 in holding registers."""

    kind: Kind
    name: str | None
    address: int


def plant_points(targets: Targets) -> list[PlantPoint]:
    """A point for everything that the plant offers, and one more for each phase of what has several."""
    offered = targets.offered
    wholes: dict[Kind, Iterable[str]] = {
        "load": offered.loads,
        "unit": offered.units,
        "line": offered.lines,
        "fault": offered.faults,
        "link": offered.devices,
        "sensor": offered.signals,
        "offset": offered.signals,
        "sun": offered.pv,
    }
    named: list[tuple[Kind, str | None]] = [("restore", None), ("load", None)]
    for kind, names in wholes.items():
        for name in names:
            phases = reach_of(kind, name, targets)
            named += [(kind, own) for own in (name, *(phases if len(phases) > 1 else ()))]
    named += [("sun", None)] if offered.pv else []
    if len(named) > (most := 2**15):
        raise GridkeelError(f"this site needs {len(named)} event points, and one Modbus unit holds {most}")
    return [PlantPoint(kind, name, 2 * number) for number, (kind, name) in enumerate(named)]
