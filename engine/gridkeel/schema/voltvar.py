"""The tables of a site whose inverters follow curves. docs/droop-design.md gives each key's meaning."""

from datetime import time
from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, Field

from gridkeel.files.keys import PAIR, FileName, Name, NonNegative, Number, PhaseList, Positive, Section, Voltage
from gridkeel.schema.start_time import Moment, moment

MAX_STEPS = 400


def _zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError('must be a time zone\'s name, such as "Europe/Zurich" or "UTC"') from None
    return name


Part = Annotated[float, Field(ge=0, le=1)]
Factors = Annotated[list[Annotated[float, Field(ge=0, le=100)]], *PAIR]
Widths = Annotated[list[Annotated[float, Field(ge=0.001, le=0.5)]], *PAIR]


class Ranges(Section):
    """What a device will take. The defaults only keep the curves in sight."""

    volt_var_centre_pu: Annotated[list[Voltage], *PAIR] = Field([0.8, 1.2])
    volt_var_half_width_pu: Widths = Field([0.002, 0.3])
    volt_watt_start_pu: Annotated[list[Voltage], *PAIR] = Field([0.7, 1.15])
    volt_watt_width_pu: Widths = Field([0.002, 0.35])
    volt_watt_end_pu: Voltage = 1.5


IEEE_1547 = Ranges(
    volt_var_centre_pu=[0.95, 1.05],
    volt_var_half_width_pu=[0.02, 0.18],
    volt_watt_start_pu=[1.05, 1.09],
    volt_watt_width_pu=[0.01, 0.05],
    volt_watt_end_pu=1.10,
)


class Errors(Section):
    load: Part = 0.05
    pv: Part = 0.05


class Weights(Section):
    curtailment: NonNegative = 0.6
    losses: NonNegative = 0.3
    voltage: NonNegative = 0.1


class Envelope(Section):
    load: Factors = Field([0.2, 1.0])
    pv: Factors = Field([0.0, 1.0])


class Timeline(Section):
    timezone: Annotated[str, AfterValidator(_zone)] = "UTC"
    start: Moment | None = None
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] = 20
    step_min: Annotated[float, Field(ge=5, le=1440)] = 15.0

    @property
    def zone(self) -> ZoneInfo:
        """The time zone that its local times are in."""
        return ZoneInfo(self.timezone)


class Horizon(Timeline):
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS)] = 24
    step_min: Annotated[float, Field(ge=1, le=1440)] = 60.0


class Design(Timeline):
    times: list[Annotated[time, BeforeValidator(moment)]] = Field(
        [time(7), time(12), time(21)], min_length=1, max_length=96
    )
    forecast_error: Errors = Errors()
    without_forecast: Envelope = Envelope()
    weights: Weights = Weights()
    band_pu: Annotated[list[Voltage], *PAIR] = Field([0.95, 1.05])
    slope_epsilon: NonNegative = 0.0
    ranges: Literal["any", "ieee1547"] = "any"


class Daily(Section):
    """One day from midnight, in equal steps."""

    load: list[NonNegative] = Field(min_length=1, max_length=1440)
    pv: list[NonNegative] | None = None
    price: list[Number] | None = None
    export_price: list[Number] | None = None

    def problems(self) -> list[str]:
        lengths = {len(series) for series in (self.load, self.pv, self.price, self.export_price) if series is not None}
        return ["the series must be equally long"] if len(lengths) > 1 else []


class Forecast(Section):
    file: FileName | None = None
    date_order: Literal["dmy", "mdy"] | None = None
    daily: Daily | None = None

    def problems(self) -> list[str]:
        return self._one_of(("file", "daily"), required=False)


class Pv(Section):
    name: Name
    bus: Name
    control: Literal["curves", "fixed"] = "curves"
    phases: PhaseList | None = None
    p_kw: Positive
    s_kva: Positive | None = None
    q_max_kvar: NonNegative | None = None
    kvar_per_pu: Positive | None = None
    kw_per_pu: Positive | None = None
    volt_var_response_s: Annotated[float, Field(ge=0, le=600)] = 5.0
    volt_watt_response_s: Annotated[float, Field(ge=0, le=600)] = 10.0
    update_s: Annotated[float, Field(ge=0.001, le=600)] = 1.0
    ranges: Ranges | None = None

    def problems(self) -> list[str]:
        if self.control == "fixed":
            extra = sorted(self.model_fields_set - {"name", "bus", "control", "p_kw", "phases"})
            return [f"fixed PV has no {key}: remove it" for key in extra]
        too_much = (self.q_max_kvar or 0) > (self.s_kva or self.p_kw)
        return ["q_max_kvar is above its rating in kVA"] if too_much else []
