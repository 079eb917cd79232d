"""The tables and keys of a scenario file. docs/test-bench.md gives each one's meaning."""

import datetime
import math
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from gridkeel.files.keys import FileName, Name, NonNegative, Number, Positive, Section
from gridkeel.schema.start_time import moment

FORMAT = 1
MAX_EVENTS = 10_000
MAX_EXPECTATIONS = 200
LONGEST_S = 31 * 86_400
Controller = Literal["droop", "opf", "constrained"]
Time = Annotated[float, Field(ge=0, le=LONGEST_S)]
Pattern = Annotated[str, Field(min_length=1, max_length=200)]


class RandomLoad(Section):
    """Each load is set anew, to a Poisson count over its mean, which has a standard deviation of `spread`."""

    every_s: Annotated[float, Field(ge=0.02, le=LONGEST_S)]
    spread: Annotated[float, Field(ge=0.001, le=1)]
    loads: list[Name] | None = None
    from_s: Time = 0.0
    to_s: Time | None = None


class Expectation(Section):
    kind: Literal["band", "settling", "damping", "cost", "no-trip", "trip", "dispatched"]
    name: Name | None = None
    controllers: list[Controller] | None = Field(None, min_length=1)
    signal: Pattern | None = None
    from_s: Time = 0.0
    to_s: Time | None = None
    min: Number | None = None
    max: Number | None = None
    tolerance: Positive | None = None
    within_s: Time | None = None
    floor: NonNegative = 0.0
    measure: Literal["decay", "ratio"] = "decay"
    saving_over: Controller | None = None

    def problems(self) -> list[str]:
        """A phrase for each key that its kind needs and lacks or does not take, and for limits in the wrong order."""
        needed, optional = _KEYS[self.kind]
        foreign = self.model_fields_set - {*needed, *optional, "kind", "name", "controllers", "from_s", "to_s"}
        found = [f'kind "{self.kind}" needs {key}' for key in needed if getattr(self, key) is None]
        found += [f'kind "{self.kind}" has no {key}: remove it' for key in sorted(foreign)]
        if "min" in optional and self.min is None and self.max is None:
            found.append(f'kind "{self.kind}" needs min, max or both')
        return found + self.misordered(("min", "max"), ("from_s", "to_s"))

    @property
    def limits(self) -> tuple[float, float]:
        """`min` and `max`, each infinite where it is not given."""
        return -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max

    @property
    def end_s(self) -> float:
        """`to_s`, or infinity for a window that lasts until the end of the run."""
        return math.inf if self.to_s is None else self.to_s


_KEYS = {
    "band": (("signal",), ("min", "max")),
    "settling": (("signal", "tolerance", "within_s"), ()),
    "damping": (("signal",), ("min", "max", "floor", "measure")),
    "cost": ((), ("min", "max", "saving_over")),
    "no-trip": ((), ()),
    "trip": ((), ()),
    "dispatched": ((), ()),
}


class ScenarioFile(Section):
    format: int
    name: Name
    site: FileName
    duration_s: Annotated[float, Field(ge=0.02, le=LONGEST_S)]
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    controllers: list[Controller] = Field(["constrained"], min_length=1, max_length=3)
    period_s: Annotated[float, Field(ge=0.02, le=86_400)] | None = None
    sample_s: Annotated[float, Field(ge=0.001, le=3600)] = 0.02
    noise: Annotated[float, Field(ge=0, le=0.5)] = 0.002
    start: datetime.datetime | datetime.time | None = None
    set: dict[str, Any] = Field({}, max_length=200)
    random_load: RandomLoad | None = None
    event: list[dict[str, Any]] = Field([], max_length=MAX_EVENTS)  # `at_s`, and a disturbance
    expect: list[Expectation] = Field([], max_length=MAX_EXPECTATIONS)
    campaign: dict[str, Any] | None = None  # campaigns own this schema

    @model_validator(mode="before")
    @classmethod
    def _start_may_be_text(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("start") is not None:
            try:
                return keys | {"start": moment(keys["start"])}
            except ValueError as error:
                raise ValueError(f"start {error}") from None
        return keys

    def problems(self) -> list[str]:
        """A phrase if a controller is named twice."""
        return ["controllers must not name one twice"] if len(set(self.controllers)) < len(self.controllers) else []
