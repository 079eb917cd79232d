"""The tables and keys of a site file. docs/site-file.md gives each one's meaning."""

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from gridkeel.dynamics import Detail
from gridkeel.files.keys import LARGEST, FileName, Name, NonNegative, Number, PhaseList, Positive, Section, Voltage
from gridkeel.schema import voltvar as voltvar_schema
from gridkeel.units.keys import Impedance
from gridkeel.units.registry import UnitKeys

FORMATS = (1, 2)
MAX_BUSES = 2000
MAX_ELEMENTS = 4000
MAX_UNITS = 250
MAX_CONTINGENCIES = 200
MAX_FAULTS = 50
LoadModel = Literal["impedance", "power"]


def _triangular(rows: list[list[float]]) -> list[list[float]]:
    lower = all(len(row) == k + 1 for k, row in enumerate(rows))
    if not (lower or (all(len(row) == len(rows) for row in rows) and rows == [*map(list, zip(*rows, strict=True))])):
        raise ValueError("must be a symmetric matrix or its lower triangle, as [[1], [0.3, 1]]")
    return rows


Triangle = Annotated[list[list[Number]], Field(min_length=1, max_length=3), AfterValidator(_triangular)]
Percent = Annotated[float, Field(ge=0, le=100)]


class Grid(Section):
    file: FileName | None = None
    dyr: FileName | None = None
    dyr_ignore: list[Name] = Field([], max_length=MAX_ELEMENTS)
    frequency_hz: Annotated[float, Field(ge=1, le=1000)] | None = None
    base_kva: Annotated[float, Field(ge=1e-3, le=LARGEST)] | None = None
    frequency_tolerance_hz: Positive = 0.5
    load_model: LoadModel | None = None
    v_min_pu: Voltage | None = None
    v_max_pu: Voltage | None = None
    unbalance_max_pct: Annotated[float, Field(gt=0, le=100)] | None = None
    source_bus: Name | None = None
    simplify: bool = False

    def problems(self) -> list[str]:
        if self.file:
            found = ["base_kva is the network file's: remove it"] if self.base_kva else []
            return found + self.misordered(("v_min_pu", "v_max_pu"))
        found = [] if self.frequency_hz else ["frequency_hz is missing"]
        for_files = ("dyr", "dyr_ignore", "load_model", "source_bus", "simplify", "v_min_pu", "v_max_pu")
        return found + [
            f"{key} applies to a network file: give `file`, or remove it" for key in for_files if getattr(self, key)
        ]


class Stability(Section):
    decay_rate_per_s: NonNegative = 0.0
    damping_ratio_min: Annotated[float, Field(ge=1e-4, le=0.9)] | None = None
    model: Detail | None = None
    singular_value_min: NonNegative | None = None
    singular_value_gain_pct: Annotated[float, Field(ge=0, le=1000)] | None = None
    singular_value_base_kva: Positive = 1000.0


class Service(Section):
    period_s: Annotated[float, Field(ge=0.01, le=86_400)] = 2.0
    solve_deadline_s: Annotated[float, Field(ge=0.01, le=86_400)] = 10.0
    bound: Literal["sdp", "parabolic", "none"] = "sdp"
    keep_days: Annotated[float, Field(ge=0.01, le=1e5)] | None = None
    emergency_alarm_s: Annotated[float, Field(ge=0, le=86_400)] = 30.0


class Reserve(Section):
    rule: Literal["none", "largest-loss"] | None = None  # by default, as the format has it
    required: bool = False
    load_step_pct: Percent = 30.0
    frequency_tolerance_hz: Positive | None = None


class Estimation(Section):
    power_error: Annotated[float, Field(ge=1e-4, le=1)] = 0.01
    voltage_error: Annotated[float, Field(ge=1e-5, le=1)] = 0.005
    load_error: Annotated[float, Field(ge=1e-3, le=100)] = 0.5


class Ramp(Section):
    p_kw: Positive | None = None
    q_kvar: Positive | None = None
    v_pu: Positive | None = None

    def by_quantity(self, seconds: float) -> dict[str, float]:
        """The most that each limited setpoint may change in `seconds`, in the unit of its signal."""
        given = {"p_set_kw": self.p_kw, "q_set_kvar": self.q_kvar, "v_set_pu": self.v_pu}
        return {quantity: value * seconds for quantity, value in given.items() if value}


class Deadband(Section):
    p_kw: Positive
    q_kvar: Positive | None = None
    v_pu: Positive = 0.002

    def by_quantity(self) -> dict[str, float]:
        """The least change of each setpoint that is written, in the unit of its signal."""
        return {"p_set_kw": self.p_kw, "q_set_kvar": self.q_kvar or self.p_kw, "v_set_pu": self.v_pu}


class Writes(Section):
    validity_s: Annotated[float, Field(ge=0, le=1e6)] | None = None
    deadband: Deadband | None = None
    ramp_per_s: Ramp = Ramp()
    voltage_leeway_pu: Annotated[float, Field(ge=0, le=0.3)] = 0.05
    power_leeway: Annotated[float, Field(ge=0, le=1)] = 0.2
    waves: Annotated[int, Field(ge=1, le=MAX_UNITS)] = 8
    nearest: bool = True


class Bus(Section):
    name: Name
    kv: Annotated[float, Field(ge=0.01, le=2000)]
    phases: PhaseList | None = None
    v_min_pu: Voltage = 0.95
    v_max_pu: Voltage = 1.05

    def problems(self) -> list[str]:
        return self.misordered(("v_min_pu", "v_max_pu"))


class Line(Impedance):
    name: Name
    start: Name = Field(alias="from")
    end: Name = Field(alias="to")
    c_uf: NonNegative = 0.0
    breaker: bool = False
    phases: PhaseList | None = None
    r_matrix_ohm: Triangle | None = None
    x_matrix_ohm: Triangle | None = None
    c_matrix_uf: Triangle | None = None
    tap: list[Annotated[float, Field(ge=0.5, le=1.5)]] | None = None
    s_max_kva: Positive | None = None
    i_max_a: Positive | None = None

    def problems(self) -> list[str]:
        found = ["from and to are the same bus"] if self.start == self.end else []
        if self.r_matrix_ohm or self.x_matrix_ohm:
            return found + self._one_of(("r_matrix_ohm", "r_ohm", "r_pu"), ("x_matrix_ohm", "l_mh", "x_ohm", "x_pu"))
        return found + super().problems()


class Load(Section):
    name: Name
    bus: Name
    phases: PhaseList | None = None
    connection: Literal["wye", "delta"] = "wye"
    model: Literal["impedance", "power", "current"] = "power"
    p_kw: Number
    q_kvar: Number = 0.0

    def problems(self) -> list[str]:
        return ["p_kw is negative: describe generation as a grid-following [[inverter]]"] if self.p_kw < 0 else []


class Capacitor(Section):
    name: Name
    bus: Name
    kvar: Positive
    phases: PhaseList | None = None


class Battery(Section):
    capacity_kwh: Positive
    soc_pct: Percent = 50.0
    soc_min_pct: Percent = 10.0
    soc_max_pct: Percent = 90.0
    reserve_pct: Percent = 0.0
    terminal_pct: Percent | None = None
    charge_efficiency: Annotated[float, Field(ge=0.1, le=1)] = 0.95
    discharge_efficiency: Annotated[float, Field(ge=0.1, le=1)] = 0.95
    self_discharge_pct_per_h: Annotated[float, Field(ge=0, le=50)] = 0.0
    wear_per_kwh: NonNegative = 0.0

    def problems(self) -> list[str]:
        if self.soc_max_pct <= 1:
            return ["soc_max_pct and the other charges are in percent: write 90, not 0.9"]
        return self.misordered(*((key, "soc_max_pct") for key in ("soc_min_pct", "reserve_pct", "terminal_pct")))


class Generator(UnitKeys):
    name: Name


class Inverter(UnitKeys):
    name: Name
    bus: Name
    control: Literal["grid-forming", "grid-following"]
    p_min_kw: Number = 0.0
    p_max_kw: Number
    q_min_kvar: Number
    q_max_kvar: Number
    phases: PhaseList | None = None
    battery: Battery | None = None

    def problems(self) -> list[str]:
        idle = not self.battery or self.p_min_kw < 0 < self.p_max_kw
        return self.control_problems() + ([] if idle else ["a battery needs p_min_kw under zero and p_max_kw over it"])


class Machine(UnitKeys):
    name: Name
    bus: Name
    control: Literal["machine"] = "machine"
    p_min_kw: Number = 0.0

    def problems(self) -> list[str]:
        return self.control_problems()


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
        return self.misordered(*pairs)


class LoadStep(Section):
    load: Name
    p_kw: Number = 0.0
    q_kvar: Number = 0.0


class Contingency(Section):
    name: Name
    trip: list[Name] = Field([])
    open: list[Name] = Field([])
    load_scale: Annotated[float, Field(ge=0, le=1000)] = 1.0
    load_steps: list[LoadStep] = Field([])

    def problems(self) -> list[str]:
        changes = self.trip or self.open or self.load_steps or self.load_scale != 1
        return [] if changes else ["nothing happens: give trip, open, load_steps or load_scale"]


class Contingencies(Section):
    all_single_outages: bool = False
    decay_rate_per_s: NonNegative | None = None
    frequency_tolerance_hz: Positive | None = None


class Fault(Section):
    name: Name
    line: Name | None = None
    bus: Name | None = None
    clearing_s: Annotated[float, Field(ge=1e-3, le=5)]
    r_ohm: Positive | None = None
    r_pu: Positive | None = None

    def problems(self) -> list[str]:
        found = self._one_of(("line", "bus")) + self._one_of(("r_ohm", "r_pu"), required=False)
        if self.line and (self.r_ohm or self.r_pu):
            found.append("a line that opens has no fault resistance")
        return found


class Transient(Section):
    require: Literal["certificate", "simulation"] = "certificate"
    facets: Literal["exact", "inner"] = "exact"
    inverter_current_max_pu: Annotated[float, Field(ge=1, le=100)] | None = None
    horizon_s: Annotated[float, Field(ge=0.5, le=60)] = 5.0


class SiteFile(Section):
    format: int
    name: Name
    grid: Grid
    stability: Stability = Stability()
    reserve: Reserve = Reserve()
    service: Service = Service()
    estimation: Estimation = Estimation()
    writes: Writes = Writes()
    design: voltvar_schema.Design = voltvar_schema.Design()
    horizon: voltvar_schema.Horizon = voltvar_schema.Horizon()
    capacitor: list[Capacitor] = Field([], max_length=MAX_ELEMENTS)
    forecast: voltvar_schema.Forecast = voltvar_schema.Forecast()
    pv: list[voltvar_schema.Pv] = Field([], max_length=MAX_UNITS)
    generators: UnitKeys | None = None
    generator: list[Generator] = Field([], max_length=MAX_ELEMENTS)
    contingencies: Contingencies = Contingencies()
    contingency: list[Contingency] = Field([], max_length=MAX_CONTINGENCIES)
    bus: list[Bus] = Field([], max_length=MAX_BUSES)
    line: list[Line] = Field([], max_length=MAX_ELEMENTS)
    load: list[Load] = Field([], max_length=MAX_ELEMENTS)
    inverter: list[Inverter] = Field([], max_length=MAX_UNITS)
    machine: list[Machine] = Field([], max_length=MAX_UNITS)
    transient: Transient = Transient()
    fault: list[Fault] = Field([], max_length=MAX_FAULTS)
    connection: list[Connection] = Field([], max_length=MAX_UNITS)
    device: list[dict[str, Any]] = Field([], max_length=MAX_ELEMENTS)  # the drivers own this schema

    @property
    def keeps_reserve(self) -> bool:
        """Whether the dispatch must keep a reserve, by `reserve.rule` or else by the format."""
        return (self.reserve.rule or ("none" if self.format == 1 else "largest-loss")) != "none"

    def problems(self) -> list[str]:
        idle = self.reserve.required and not self.keeps_reserve
        found = ['reserve.required needs a reserve: give reserve.rule = "largest-loss"'] if idle else []
        if self.grid.file:
            return found
        found += [] if self.bus else ["there is no network: add [[bus]] tables, or name a network file in grid.file"]
        if self.generators or self.generator:
            found.append("[generators] and [[generator]] apply to a network file: give grid.file, or use [[inverter]]")
        return found
