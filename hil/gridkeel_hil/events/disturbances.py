"""What can be done to a simulated plant. A disturbance says what, never when, and holds until another undoes it."""

from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError, model_validator

from gridkeel.errors import GridkeelError, quoted

MAX_SCALE = 100.0
MAX_OFFSET = 1e9

Name = Annotated[str, Field(min_length=1, max_length=200)]


class _Strict(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False)


class LoadStep(_Strict):
    """Set a load, or with no name every load, to `scale` times its undisturbed value. Steps do not multiply."""

    kind: Literal["load"] = "load"
    name: Name | None = None
    scale: Annotated[float, Field(ge=0, le=MAX_SCALE)]


class SunStep(_Strict):
    """Set the power available to a PV unit, or with no name to all, to `scale` times its undisturbed value.

    Steps do not multiply.
    """

    kind: Literal["sun"] = "sun"
    name: Name | None = None
    scale: Annotated[float, Field(ge=0, le=MAX_SCALE)]


class UnitSwitch(_Strict):
    """Trip or start a unit. Tripping the grid connection islands the site."""

    kind: Literal["trip", "start"]
    name: Name


class LineSwitch(_Strict):
    """Open or close a line."""

    kind: Literal["open", "close"]
    name: Name


class FaultStrike(_Strict):
    """Start one of the site's faults, which clears by itself."""

    kind: Literal["fault"] = "fault"
    name: Name


class LinkSwitch(_Strict):
    """Cut or mend a device's link. Its units run on."""

    kind: Literal["cut", "mend"]
    name: Name


class SensorFault(_Strict):
    """Falsify a measured signal, or make it healthy again. `offset` is in the signal's own unit."""

    kind: Literal["sensor"] = "sensor"
    name: Name
    mode: Literal["frozen", "offset", "nan", "healthy"]
    offset: Annotated[float, Field(ge=-MAX_OFFSET, le=MAX_OFFSET)] | None = None

    @model_validator(mode="after")
    def _offset_goes_with_its_mode(self) -> Self:
        if (self.mode == "offset") != (self.offset is not None):
            raise ValueError('give an offset with mode "offset", and with no other')
        return self


class Restore(_Strict):
    """Undo every disturbance, and start again after a blackout."""

    kind: Literal["restore"] = "restore"


Disturbance = Annotated[
    LoadStep | SunStep | UnitSwitch | LineSwitch | FaultStrike | LinkSwitch | SensorFault | Restore,
    Field(discriminator="kind"),
]
_ADAPTER: TypeAdapter[Disturbance] = TypeAdapter(Disturbance)


def from_json(text: str | bytes) -> Disturbance:
    """The disturbance that a JSON object describes. Raises GridkeelError."""
    try:
        return _ADAPTER.validate_json(text)
    except ValidationError as error:
        problems = (
            "".join(f"{quoted(key)}: " for key in problem["loc"][1:]) + problem["msg"][:300]
            for problem in error.errors()[:5]
        )
        raise GridkeelError(f"not a disturbance: {'; '.join(problems)}") from None
