"""The tables and keys of a site file. docs/site-file.md gives each one's meaning."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from gridkeel.dynamics import Detail

FORMAT = 1
MAX_BUSES = 2000
MAX_ELEMENTS = 4000
MAX_UNITS = 250
LARGEST = 1e9
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")  # with those that reverse the text


def _plain_name(name: str) -> str:
    if _CONTROLS.search(name) or name != name.strip():
        raise ValueError("must have no control characters, and no space at either end")
    return name


def _rising(pair: list[float]) -> list[float]:
    if pair[0] > pair[1]:
        raise ValueError("must be [lowest, highest], in that order")
    return pair


Name = Annotated[str, Field(min_length=1, max_length=64), AfterValidator(_plain_name)]
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
NonNegative = Annotated[float, Field(ge=0, le=LARGEST)]
Positive = Annotated[float, Field(gt=0, le=LARGEST)]
Voltage = Annotated[float, Field(ge=0.5, le=1.5)]
_PAIR = (Field(min_length=2, max_length=2), AfterValidator(_rising))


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

    def _misordered(self, *pairs: tuple[str, str]) -> list[str]:
        values = [(low, getattr(self, low), high, getattr(self, high)) for low, high in pairs]
        return [f"{low} ({a:g}) is above {high} ({b:g})" for low, a, high, b in values if None not in (a, b) and a > b]


class Grid(Section):
    frequency_hz: Annotated[float, Field(ge=1, le=1000)]
    base_kva: Annotated[float, Field(ge=1e-3, le=LARGEST)] | None = None
    frequency_tolerance_hz: Positive = 0.5


class Stability(Section):
    decay_rate_per_s: NonNegative = 0.0
    model: Detail | None = None


class Service(Section):
    period_s: Annotated[float, Field(ge=0.01, le=86_400)] = 2.0
    solve_deadline_s: Annotated[float, Field(ge=0.01, le=86_400)] = 10.0


class Bus(Section):
    name: Name
    kv: Annotated[float, Field(ge=0.01, le=2000)]
    v_min_pu: Voltage = 0.95
    v_max_pu: Voltage = 1.05

    def problems(self) -> list[str]:
        return self._misordered(("v_min_pu", "v_max_pu"))


class Impedance(Section):
    r_ohm: NonNegative
    l_mh: NonNegative | None = None
    x_ohm: NonNegative | None = None

    def problems(self) -> list[str]:
        if (self.l_mh is None) == (self.x_ohm is None):
            return ["give either l_mh or x_ohm"]
        if max(self.r_ohm, self.l_mh or 0, self.x_ohm or 0) < 1e-9:
            return ["the impedance is zero: give it a resistance or an inductance"]
        return []


class Line(Impedance):
    name: Name
    start: Name = Field(alias="from")
    end: Name = Field(alias="to")
    c_uf: NonNegative = 0.0
    s_max_kva: Positive | None = None
    i_max_a: Positive | None = None

    def problems(self) -> list[str]:
        return super().problems() + (["from and to are the same bus"] if self.start == self.end else [])


class Load(Section):
    name: Name
    bus: Name
    model: Literal["impedance", "power"] = "power"
    p_kw: Number
    q_kvar: Number = 0.0

    def problems(self) -> list[str]:
        return ["p_kw is negative: describe generation as a grid-following [[inverter]]"] if self.p_kw < 0 else []


class Cost(Section):
    per_kw2_h: NonNegative = 0.0
    per_kwh: Number = 0.0
    per_h: Number = 0.0


class Droop(Section):
    hz_per_kw: Positive
    v_per_kvar: NonNegative


class DroopRange(Section):
    hz_per_kw: Annotated[list[Positive], *_PAIR] | None = None
    v_per_kvar: Annotated[list[NonNegative], *_PAIR] | None = None


class InnerLoops(Section):
    lf_mh: Positive
    rf_ohm: NonNegative
    cf_uf: Positive
    feedforward: Annotated[float, Field(ge=0, le=2)]
    kpv: NonNegative
    kiv: Positive
    kpc: NonNegative
    kic: Positive


class Setpoint(Section):
    p_kw: Number = 0.0
    q_kvar: Number = 0.0
    v_pu: Voltage = 1.0


class Inverter(Section):
    name: Name
    bus: Name
    control: Literal["grid-forming", "grid-following"]
    p_min_kw: Number = 0.0
    p_max_kw: Number
    q_min_kvar: Number
    q_max_kvar: Number
    s_max_kva: Positive | None = None
    cost: Cost = Cost()
    setpoint: Setpoint = Setpoint()
    coupling: Impedance | None = None
    power_filter_rad_s: Positive | None = None
    droop: Droop | None = None
    droop_range: DroopRange | None = None
    inner_loops: InnerLoops | None = None
    current_loop_ms: Positive = 10.0
    pll_hz: Positive = 5.0

    def problems(self) -> list[str]:
        found = self._misordered(("p_min_kw", "p_max_kw"), ("q_min_kvar", "q_max_kvar"))
        required = ("coupling", "power_filter_rad_s", "droop")
        if self.control == "grid-forming":
            found += [f"a grid-forming inverter needs {key}" for key in required if getattr(self, key) is None]
            foreign: tuple[str, ...] = ("current_loop_ms", "pll_hz")
        else:
            foreign = (*required, "droop_range", "inner_loops")
        found += [
            f"a {self.control} inverter has no {key}: remove it" for key in foreign if key in self.model_fields_set
        ]
        for key in ("hz_per_kw", "v_per_kvar") if self.droop and self.droop_range else ():
            gain, allowed = getattr(self.droop, key), getattr(self.droop_range, key)
            if allowed and not allowed[0] <= gain <= allowed[1]:
                found.append(f"droop.{key} ({gain:g}) is outside droop_range.{key} {allowed}")
        return found


class Connection(Section):
    name: Name
    bus: Name
    v_pu: Voltage = 1.0
    import_per_kwh: Number
    export_per_kwh: Number | None = None
    p_min_kw: Number | None = None
    p_max_kw: Number | None = None
    q_min_kvar: Number | None = None
    q_max_kvar: Number | None = None
    s_max_kva: Positive | None = None

    def problems(self) -> list[str]:
        pairs = ("p_min_kw", "p_max_kw"), ("q_min_kvar", "q_max_kvar"), ("export_per_kwh", "import_per_kwh")
        return self._misordered(*pairs)


class SiteFile(Section):
    format: int
    name: Name
    grid: Grid
    stability: Stability = Stability()
    service: Service = Service()
    bus: list[Bus] = Field(min_length=1, max_length=MAX_BUSES)
    line: list[Line] = Field([], max_length=MAX_ELEMENTS)
    load: list[Load] = Field([], max_length=MAX_ELEMENTS)
    inverter: list[Inverter] = Field([], max_length=MAX_UNITS)
    connection: list[Connection] = Field([], max_length=MAX_UNITS)
    device: list[dict[str, Any]] = Field([], max_length=MAX_ELEMENTS)  # the drivers own this schema
