"""The `[campaign]` table of a scenario file, and the values that it gives each run."""

import itertools
import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, Field

from gridkeel.errors import quoted
from gridkeel.files.keys import Name, Number, Section, plain_name
from gridkeel_hil.scenarios import paths

MAX_RUNS = 10_000
MAX_PARAMETERS = 20
OF_THE_SITE = "set."
Value = bool | int | float | str


def _value(given: Any) -> Any:
    if not isinstance(given, Value) or (isinstance(given, float) and not math.isfinite(given)):
        raise ValueError("must be a finite number, text, true or false")
    return plain_name(given) if isinstance(given, str) else given


class Parameter(Section):
    """One key to vary. It is swept if it has `values` or `steps`, and otherwise sampled."""

    path: Annotated[str, Field(min_length=1, max_length=200), AfterValidator(plain_name)]
    name: Name | None = None
    values: list[Annotated[Any, AfterValidator(_value)]] | None = Field(None, min_length=1, max_length=MAX_RUNS)
    min: Number | None = None
    max: Number | None = None
    steps: Annotated[int, Field(ge=2, le=MAX_RUNS)] | None = None
    log: bool = False
    whole: bool = False

    @property
    def label(self) -> str:
        """What the results call it: its name, or else its path."""
        return self.name or self.path

    @property
    def sampled(self) -> bool:
        """Whether its values are drawn at random from its range."""
        return self.values is None and self.steps is None

    @property
    def integral(self) -> bool:
        """Whether it takes only whole numbers."""
        return self.whole or self.path == "seed"

    def problems(self) -> list[str]:
        """What is wrong with this combination of keys, as messages for the user."""
        if self.path.partition(".")[0] in ("campaign", "format") or self.path == "set":
            return [f"{quoted(self.path)} cannot be varied"]
        if self.values is not None:
            foreign = sorted(self.model_fields_set - {"path", "name", "values"})
            return [f"{key} is for a range: remove it, or remove values" for key in foreign]
        if self.min is None or self.max is None:
            return ["give values, or min and max"]
        if self.min >= self.max:
            return ["min must be below max"]
        if self.log and self.min <= 0:
            return ["log needs a min above 0"]
        if self.integral and (self.min % 1 or self.max % 1):
            return ["min and max must be whole numbers"]
        return []

    def swept(self) -> list[Value]:
        """The values of its sweep, each once: steps may round to the same whole number."""
        values = self.values or [self.at(share) for share in np.linspace(0, 1, self.steps or 0).tolist()]
        return list({repr(value): value for value in values}.values())

    def at(self, share: float) -> float:
        """The value at `share`, from 0 to 1, of the range. It is rounded to a millionth, so that it can be typed."""
        assert self.min is not None and self.max is not None  # noqa: PT018
        # The whole numbers at the ends must be drawn as often as the others.
        half = 0.5 if self.integral and self.sampled else 0.0
        low, high = self.min - half, self.max + half
        value: float = low ** (1 - share) * high**share if self.log else low + share * (high - low)
        scale = min(value, high - low) if self.log else high - low
        value = min(max(round(value, 6 - math.floor(math.log10(scale))), self.min), self.max)
        return round(value) if self.integral else value + 0.0


class Campaign(Section):
    parameter: list[Parameter] = Field(min_length=1, max_length=MAX_PARAMETERS)
    samples: Annotated[int, Field(ge=1, le=MAX_RUNS)] | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    timeout_s: Annotated[float, Field(ge=0.1, le=604_800)] = 600.0

    def problems(self) -> list[str]:
        """What is wrong with the parameters taken together, as messages for the user."""
        found, sampled = [], [own.label for own in self.parameter if own.sampled]
        for names in ([own.path for own in self.parameter], [own.label for own in self.parameter]):
            found += [f"two parameters are called {quoted(name)}" for name in names if names.count(name) > 1]
        if sampled and not self.samples:
            found.append(f"give {quoted(sampled[0])} steps to sweep it, or give the campaign samples")
        if self.samples and not sampled:
            found.append("there is nothing to sample: remove samples, or give a parameter only min and max")
        runs = (self.samples or 1) * math.prod(len(own.swept()) for own in self.parameter if not own.sampled)
        if runs > MAX_RUNS:
            found.append(f"that is {runs} runs, and the limit is {MAX_RUNS}: take fewer steps, or sample")
        return list(dict.fromkeys(found))

    def points(self) -> list[dict[str, Value]]:
        """Every combination of the swept values, each with the same Latin hypercube of the sampled ones."""
        swept, sampled = ([own for own in self.parameter if own.sampled == kind] for kind in (False, True))
        shares: list[list[float]] = [[]]
        if self.samples:
            from scipy.stats import qmc

            shares = qmc.LatinHypercube(len(sampled), rng=self.seed).random(self.samples).tolist()
        draws = [[own.at(share) for own, share in zip(sampled, row, strict=True)] for row in shares]
        labels = [own.label for own in (*swept, *sampled)]
        rows = (
            dict(zip(labels, (*fixed, *draw), strict=True))
            for fixed in itertools.product(*(own.swept() for own in swept))
            for draw in draws
        )
        return [{own.label: row[own.label] for own in self.parameter} for row in rows]

    def applied(self, document: Mapping[str, Any], point: Mapping[str, Value]) -> dict[str, Any]:
        """The scenario's tables with one run's values put in. Raises `GridkeelError`."""
        changes = {own.path: point[own.label] for own in self.parameter}
        of_site = [path for path in changes if path.startswith(OF_THE_SITE)]
        site = {path.removeprefix(OF_THE_SITE): changes.pop(path) for path in of_site}
        result = paths.changed({key: value for key, value in document.items() if key != "campaign"}, changes)
        if site:  # last, so that they win over the scenario's own
            own = paths.flattened(result.get("set", {}))
            result["set"] = {path: value for path, value in own.items() if path not in site} | site
        return result


def format_value(value: Value) -> str:
    """A value as text, with `true` and `false` spelt as in TOML."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def format_point(point: Mapping[str, Value]) -> str:
    """One run's values, as `label = value, label = value`."""
    return ", ".join(f"{label} = {format_value(value)}" for label, value in point.items())
