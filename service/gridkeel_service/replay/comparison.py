"""Stored beside recomputed, and when the two count as the same."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime

from pydantic import BaseModel, computed_field

from gridkeel.result import Check, Result

EXACT = 1e-6  # relative, and absolute below the quantity's scale: the same arithmetic on another machine
SOLVED = 1e-3  # of the cost: a solve from cold ends elsewhere than one that had a warm start
Value = float | str | None


class Row(BaseModel):
    what: str
    stored: Value
    recomputed: Value
    agrees: bool | None  # None if it is only shown


class Stage(BaseModel):
    note: str | None = None
    rows: list[Row] = []

    @computed_field  # type: ignore[prop-decorator]
    @property
    def agrees(self) -> bool | None:
        """None if nothing could be compared."""
        compared = [row.agrees for row in self.rows if row.agrees is not None]
        return all(compared) if compared else None

    def show(self, what: str, stored: Value, recomputed: Value) -> None:
        """Add a row that is only shown, unless both values are None."""
        if stored is not None or recomputed is not None:
            self.rows.append(Row(what=what, stored=stored, recomputed=recomputed, agrees=None))

    def compare(
        self, what: str, stored: Value, recomputed: Value, scale: float = 1.0, part: float = EXACT, quiet: bool = False
    ) -> None:
        """Add a row that agrees if the values differ by at most `part` of their size, or of `scale` if that is more.

        With `quiet` it gets a row only if it differs.
        """
        agrees = _near(stored, recomputed, scale, part)
        if not (agrees and (quiet or stored is None)):
            self.rows.append(Row(what=what, stored=stored, recomputed=recomputed, agrees=agrees))

    def compare_all(
        self, stored: Mapping[str, Value], recomputed: Mapping[str, Value], scale: float = 1.0, quiet: bool = False
    ) -> None:
        """Compare the values under every name that either mapping has."""
        for what in {**stored, **recomputed}:
            self.compare(what, stored.get(what), recomputed.get(what), scale, quiet=quiet)

    def compare_results(self, stored: Result, again: Result, kva: float, unknown: Collection[str] = ()) -> None:
        """Compare two results' verdicts, costs, checks, powers and voltages. `kva` is the scale for powers.

        `unknown` names the checks, and "cost", that the record lacks the inputs for.
        """
        self.compare("verdict", stored.status, again.status)
        if stored.status != "accepted" or again.status != "accepted":
            self.show("reason", stored.reason, again.reason)
        (self.show if "cost" in unknown else self.compare)("cost_per_h", stored.cost_per_h, again.cost_per_h)
        self.compare("objective", stored.objective, again.objective)
        self.compare("v_max_pu", stored.v_max_pu, again.v_max_pu)
        were, are = _named(stored.checks), _named(again.checks)
        for name, check in (were | are).items():
            if check.name in unknown:
                self.show(name, _word(were.get(name)), None)
            else:
                self._compare_checks(name, were.get(name), are.get(name), kva)
        self.compare_all(_powers(stored), _powers(again), kva, quiet=True)
        self.compare_all(_voltages(stored), _voltages(again), quiet=True)

    def _compare_checks(self, name: str, was: Check | None, now: Check | None, kva: float) -> None:
        self.compare(name, _word(was), _word(now))
        if not (was and now):
            return
        scale = kva if now.unit in ("kW", "kvar", "kVA") else 1.0
        if (was.element, was.event) != (now.element, now.event) and None not in (was.value, now.value):
            # Where two elements are equally near their limits, the last digit decides which one a check shows.
            self.compare(f"{name} room", _room(was), _room(now), scale)
        else:
            self.compare(f"{name} value", was.value, now.value, scale)
            self.compare(f"{name} limit", was.limit, now.limit, scale, quiet=True)


class Replay(BaseModel):
    id: int
    site: str
    time: datetime | None = None
    mode: str | None = None
    notes: list[str] = []
    record: Stage = Stage()  # whether its parts fit together
    estimate: Stage = Stage()
    gate: Stage = Stage()
    solve: Stage = Stage()

    @property
    def stages(self) -> dict[str, Stage]:
        """The four stages by name, in the order in which they are printed."""
        return {"record": self.record, "estimate": self.estimate, "gate": self.gate, "solve": self.solve}

    @computed_field  # type: ignore[prop-decorator]
    @property
    def agrees(self) -> bool:
        """Whether no stage disagrees with the record."""
        return all(stage.agrees is not False for stage in self.stages.values())


def _near(stored: Value, recomputed: Value, scale: float, part: float) -> bool:
    if isinstance(stored, float | int) and isinstance(recomputed, float | int):
        return stored == recomputed or abs(stored - recomputed) <= part * max(scale, min(abs(stored), abs(recomputed)))
    return stored == recomputed


def _named(checks: Sequence[Check]) -> dict[str, Check]:
    seen, named = Counter[str](), {}
    for check in checks:
        seen[name := f"{check.island}: {check.name}" if check.island else check.name] += 1
        named[name if seen[name] == 1 else f"{name} {seen[name]}"] = check
    return named


def _word(check: Check | None) -> str | None:
    return None if check is None else "pass" if check.passed else "fail"


def _room(check: Check) -> float:
    return abs((check.value or 0.0) - (check.limit or 0.0))


def _powers(result: Result) -> dict[str, Value]:
    outputs = {f"{name}.{key}": getattr(unit, key) for name, unit in result.units.items() for key in ("p_kw", "q_kvar")}
    return outputs | {"losses_kw": result.losses_kw}


def _voltages(result: Result) -> dict[str, Value]:
    voltages: dict[str, Value] = {f"bus {name} v_pu": bus.v_pu for name, bus in result.buses.items()}
    return voltages | {"frequency_hz": result.frequency_hz}
