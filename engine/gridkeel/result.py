"""Results as users see them. The Python objects, `--json` and the REST API all have this shape."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import SkipJsonSchema

Status = Literal["accepted", "rejected", "infeasible", "failed"]
_NumpyOnly = Annotated[SkipJsonSchema[Any], Field(default=None, exclude=True, repr=False)]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Setpoint(Record):
    """What a unit is told. For a grid-forming unit it applies at the terminal, behind the coupling."""

    p_kw: float | None = None
    q_kvar: float | None = None
    v_pu: float | None = None


class Droop(Record):
    hz_per_kw: float
    v_per_kvar: float


class CurveSet(Record):
    """The corners of a unit's curves: (pu, kvar) and (pu, kW). Volt-watt is a ceiling on what the sun gives."""

    volt_var: list[tuple[float, float]]
    volt_watt: list[tuple[float, float]]
    volt_var_response_s: float
    volt_watt_response_s: float


class UnitResult(Record):
    """A unit's output at its bus, and the settings that bring it about. A grid connection takes none."""

    p_kw: float
    q_kvar: float
    setpoint: Setpoint | None = None
    droop: Droop | None = None
    curves: CurveSet | None = None


class BusResult(Record):
    v_pu: float
    angle_deg: float


class LimitState(Record):
    """A quantity beside one of its limits. `excess` is how far past the limit it is, or zero."""

    check: str
    element: str
    key: str
    value: float
    limit: float
    excess: float
    unit: str

    def describe(self) -> str:
        """The excess as a clause for a message, such as "b3 would be 0.012 pu under v_min_pu"."""
        side = "under" if self.value < self.limit else "over"
        return f"{self.element} would be {self.excess:.3g} {self.unit} {side} {self.key}"


class BindingLimit(Record):
    check: str
    element: str
    key: str
    value: float
    limit: float
    unit: str
    saving_per_h: float = Field(description="To first order, for each `unit` that the limit gave way.")


class Explanation(Record):
    """Why the dispatch is what it is."""

    binding: list[BindingLimit] = Field(description="The limits that hold it back, dearest first.")
    binding_margins: list[str] = Field(description="The names of the margins' checks that do.")
    price_per_kwh: dict[str, float] = Field(description="What one more kWh would cost at each bus.")
    margin_cost_per_h: float | None = Field(description="What the site's margins cost over the plain OPF.")


class Mode(Record):
    """An eigenvalue of the linearised plant. `participation` is each unit's share in it, largest first."""

    real_per_s: float
    imag_rad_s: float
    frequency_hz: float
    damping_ratio: float
    participation: dict[str, float]


class Certificate(Record):
    """A matrix M > 0 with A'M + MA + 2 limit M < 0, where A is the state matrix.

    Both inequalities were checked with a bound on rounding error. The matrices are numpy arrays on the Python
    object, in balanced coordinates: state k is `states[k]` divided by `state_scale[k]`.

    With machines the voltages are kept, as `algebraic_order` more variables after the states. A is then the Jacobian
    of all equations, M is block lower triangular with a positive definite first block, and the inequality is
    A'M + M'A + 2 limit EM < 0, where E picks the states.
    """

    order: int
    algebraic_order: int = 0
    lyapunov_min_eigenvalue: float
    inequality_max_eigenvalue: float
    lyapunov_matrix: _NumpyOnly = None
    state_matrix: _NumpyOnly = None
    state_scale: _NumpyOnly = None
    states: _NumpyOnly = None


class FaultResult(Record):
    """A critical clearing time is None if it is over `searched_s`, and the certified one also with no `certificate`."""

    name: str
    clearing_s: float
    certified: bool = Field(description="A Lyapunov function proves that the classical model comes back to rest.")
    survives: bool = Field(description="The reduced model stays in step in simulation.")
    searched_s: float = 0.0
    certified_clearing_s: float | None = None
    simulated_clearing_s: float | None = None
    certificate: Literal["lure", "energy"] | None = None
    lyapunov_value: float | None = Field(None, description="At clearing. It must be under `lyapunov_limit`.")
    lyapunov_limit: float | None = None
    inverter_current_pu: float | None = Field(None, description="The highest in or after the fault, over its rating.")
    frequency_swing_hz: float = Field(0.0, description="The furthest that a source gets from nominal frequency.")
    lost_load_kw: float = Field(0.0, description="What has no source while the line is open.")
    reason: str | None = None
    spare: SkipJsonSchema[float | None] = Field(None, exclude=True)


class Check(Record):
    """One of the gate's checks. A check on limits shows the element that has the least room."""

    name: str
    passed: bool
    value: float | None = None
    limit: float | None = None
    unit: str | None = None
    element: str | None = None
    model: str | None = None
    reason: str | None = None
    mode: Mode | None = None
    eigenvalues: list[tuple[float, float]] | None = Field(None, description="The rightmost, as 1/s and rad/s.")
    certificate: Certificate | None = None
    spare: SkipJsonSchema[float | None] = Field(None, exclude=True)  # on the scale of cuts, to rank checks
    room: SkipJsonSchema[float | None] = Field(None, exclude=True)  # to the limit, in per unit
    when: str | None = Field(None, description="The step of a design's window at which it is tightest.")
    island: str | None = Field(None, description="The island's first bus, if there are several.")
    event: str | None = Field(None, description="The contingency that the check was made after.")
    lost_load_kw: float | None = Field(None, description="Load that the contingency cuts off from every source.")
    base_kva: float | None = Field(None, description="The base of a singular value; per phase if unbalanced.")
    weakest: dict[str, float] | None = Field(None, description="The nodes with the largest share in a collapse.")
    loading_margin: float | None = Field(None, description="How much all loads could grow, as a part of the present.")
    faults: list[FaultResult] | None = Field(None, description="Worst first.")
    assumptions: list[str] | None = None
    cases: list["Check"] | None = Field(None, description="The tightest check after each contingency, worst first.")


class PowerFlow(Record):
    """The steady state of a network. Losses are those of its lines and transformers."""

    frequency_hz: float | None = None
    cost_per_h: float | None = None
    losses_kw: float | None = None
    units: dict[str, UnitResult] = Field(default_factory=dict)
    buses: dict[str, BusResult] = Field(default_factory=dict)


class DesignStep(Record):
    time: datetime
    v_min_pu: float
    v_max_pu: float
    curtailed_kw: float
    losses_kw: float


class DesignDetail(Record):
    """Steps and energies are as forecast; the bands, lowest and highest for each bus, include the forecast's error."""

    steps: list[DesignStep]
    voltage_bands: dict[str, tuple[float, float]]
    curtailed_kwh: float
    losses_kwh: float
    steps_without_forecast: int


class BatteryStep(Record):
    p_kw: float = Field(description="Discharge is positive.")
    soc_start_pct: float
    soc_end_pct: float


class PlanStep(Record):
    time: datetime
    hours: float
    import_per_kwh: float
    export_per_kwh: float
    load_kw: float = Field(description="At rated voltage, less fixed PV.")
    cost_per_h: float
    forecast: bool = Field(description="False if there was none for this step.")
    batteries: dict[str, BatteryStep]
    margins: dict[str, float]


class Plan(Record):
    """A look-ahead window. Each step's dispatch passed the gate at the loads that are expected then."""

    cost: float
    steps: list[PlanStep]
    shortfall: str | None = Field(None, description="When a battery cannot do what the site needs of it.")


class RelaxationErrors(Record):
    """How far a relaxation's answer is from the equations that it relaxes. All are zero if it is exact."""

    voltage_trace_pct: float
    voltage_rank_ratio: float
    stator_trace_pct: float
    stator_rank_ratio: float
    park_mean_square: float
    park_max_relative: float
    circle_mean_square: float
    circle_max_relative: float


class NearestDispatch(PowerFlow):
    """The stable dispatch that is nearest to the limits, where none meets them all, as the gate verified it."""

    checks: list[Check]
    exceeded: list[LimitState] = Field(description="Each margin and limit that it exceeds, and by how much.")
    remedies: list[str] = Field(description="What an operator could do about them.")


class Verdict(Record):
    status: Status
    reason: str | None = None


class Result(PowerFlow, Verdict):
    """One dispatch. Only an `accepted` one may be used; a `rejected` one shows what the gate turned down."""

    method: str | None = None
    lower_bound_per_h: float | None = Field(None, description="No dispatch within the limits can cost less.")
    optimality_gap: float | None = Field(None, description="The cost less its lower bound, as a part of the cost.")
    bound_reason: str | None = Field(None, description="Why there is no lower bound, if one was asked for.")
    rank_ratio: float | None = Field(None, description="Of method sdp on an unbalanced feeder: zero is rank one.")
    relaxation_errors: RelaxationErrors | None = Field(None, description="Of sdp or parabolic, with machines.")
    seconds: float = 0.0
    objective: float | None = Field(None, description="Of a curve design, over its window.")
    v_max_pu: float | None = Field(None, description="The highest voltage in a curve design's window.")
    design: DesignDetail | None = None
    plan: Plan | None = None
    explanation: Explanation | None = None
    checks: list[Check] = Field(default_factory=list)
    violations: list[LimitState] = Field(default_factory=list, description="Limits that are broken, worst first.")
    blocking: list[LimitState] = Field(default_factory=list, description="Limits that keep them from being met.")
    best_decay_rate_per_s: float | None = Field(None, description="If infeasible: the best margin that was found.")
    nearest: NearestDispatch | None = Field(None, description="If infeasible: what the service would apply instead.")
    warnings: list[str] = Field(default_factory=list, description="What is no ground for refusal, but should be known.")
