"""What the tables of a site file are made of."""

import re
from typing import Annotated, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

LARGEST = 1e9
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")  # with those that reverse the text


def plain_name(name: str) -> str:
    """The name unchanged. Raises ValueError if it has control characters, or space at either end."""
    if _CONTROLS.search(name) or name != name.strip():
        raise ValueError("must have no control characters, and no space at either end")
    return name


def _path(text: str) -> str:
    if _CONTROLS.search(text):
        raise ValueError(r"must have no control characters, which \n and \t stand for: write the path with /")
    return text


def _rising(pair: list[float]) -> list[float]:
    if pair[0] > pair[1]:
        raise ValueError("must be [lowest, highest], in that order")
    return pair


Name = Annotated[str, Field(min_length=1, max_length=64), AfterValidator(plain_name)]
FileName = Annotated[str, Field(min_length=1, max_length=1000), AfterValidator(_path)]
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST)]
Positive = Annotated[float, Field(gt=0, le=LARGEST)]
Voltage = Annotated[float, Field(ge=0.5, le=1.5)]
PAIR = (Field(min_length=2, max_length=2), AfterValidator(_rising))


def _distinct(phases: list[int]) -> list[int]:
    if len(set(phases)) < len(phases):
        raise ValueError("must not name a phase twice")
    return phases


PhaseList = Annotated[
    list[Annotated[int, Field(ge=1, le=3)]], Field(min_length=1, max_length=3), AfterValidator(_distinct)
]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    def problems(self) -> list[str]:
        """Faults that take more than one key to see."""
        return []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if problems := self.problems():
            raise ValueError("\n".join(problems))
        return self

    def _one_of(self, *choices: tuple[str, ...], required: bool = True) -> list[str]:
        counts = [(keys, sum(getattr(self, key) is not None for key in keys)) for keys in choices]
        return [f"give one of {', '.join(keys)}" for keys, count in counts if count > 1 or (required and not count)]

    def misordered(self, *pairs: tuple[str, str]) -> list[str]:
        """A problem for each pair of keys, lowest and highest, whose values are both given and in the wrong order."""
        values = [(low, getattr(self, low), high, getattr(self, high)) for low, high in pairs]
        return [f"{low} ({a:g}) is above {high} ({b:g})" for low, a, high, b in values if None not in (a, b) and a > b]
