"""The tables of faults. docs/faults.md gives each key's meaning."""

from typing import Annotated, Literal

from pydantic import Field

from gridkeel.files.keys import Name, Positive, Section

MAX_FAULTS = 50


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
