"""The tables of synchronous machines and of faults. docs/machines.md and docs/faults.md give each key's meaning."""

from typing import Annotated, Literal

from pydantic import Field

from gridkeel.files.keys import Name, NonNegative, Number, Positive, Section

MAX_FAULTS = 50
Seconds = Annotated[float, Field(ge=0, le=1000)]
Lag = Annotated[float, Field(ge=1e-4, le=1000)]
Reactance = Annotated[float, Field(ge=1e-5, le=100)]


class Rotor(Section):
    """Every key may be left out here, since a machine's tables are merged before they have to be complete."""

    base_kva: Annotated[float, Field(ge=1e-3, le=1e9)] | None = None
    inertia_s: Annotated[float, Field(ge=1e-3, le=1e6)] | None = None
    damping_pu: NonNegative = 0.0
    r_pu: Annotated[float, Field(ge=0, le=1)] = 0.0
    xd1_pu: Reactance | None = None
    xd_pu: Reactance | None = None
    xq_pu: Reactance | None = None
    xq1_pu: Reactance | None = None
    td1_s: Lag | None = None
    tq1_s: Lag | None = None


class Exciter(Section):
    ka: Annotated[float, Field(ge=1e-2, le=1e5)] | None = None
    ta_s: Lag | None = None
    ke: Annotated[float, Field(ge=-10, le=10)] = 1.0
    te_s: Lag | None = None
    kf: Annotated[float, Field(ge=0, le=100)] = 0.0
    tf_s: Lag = 1.0
    tr_s: Seconds = 0.0
    vr_min_pu: Number | None = None
    vr_max_pu: Number | None = None
    saturation: Literal["exponential", "quadratic"] = "exponential"
    saturation_a: Annotated[float, Field(ge=-100, le=100)] = 0.0
    saturation_b: Annotated[float, Field(ge=0, le=100)] = 0.0
    droop_pct: Annotated[float, Field(ge=0, le=100)] = 0.0


class Governor(Section):
    droop_pct: Annotated[float, Field(ge=1e-3, le=100)] | None = None
    valve_s: Lag | None = None
    lead_s: Seconds = 0.0
    lag_s: Seconds = 0.0
    valve_min_pu: Number | None = None
    valve_max_pu: Number | None = None


class Fault(Section):
    name: Name
    line: Name | None = None
    bus: Name | None = None
    clearing_s: Annotated[float, Field(ge=1e-3, le=5)]
    r_ohm: Positive | None = None
    r_pu: Positive | None = None

    def problems(self) -> list[str]:
        found = self._one_of(("line", "bus")) + self._one_of(("r_ohm", "r_pu"), required=False)
        return found + (
            ["a line that opens has no fault resistance"] if self.line and (self.r_ohm or self.r_pu) else []
        )


class Transient(Section):
    require: Literal["certificate", "simulation"] = "certificate"
    facets: Literal["exact", "inner"] = "exact"
    inverter_current_max_pu: Annotated[float, Field(ge=1, le=100)] | None = None
    horizon_s: Annotated[float, Field(ge=0.5, le=60)] = 5.0
