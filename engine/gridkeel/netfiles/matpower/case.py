"""A MATPOWER case as its file has it, and the names of its columns."""

from dataclasses import dataclass, field
from typing import TypeAlias

from gridkeel.numerics.arrays import Floats

# A matrix, a text, or None for a cell array, which only ever holds labels.
Value: TypeAlias = Floats | str | None


@dataclass(frozen=True)
class Case:
    """The fields of the struct; those of inner structs have dots in their names. Only text files have lines."""

    fields: dict[str, Value]
    lines: dict[str, list[int]] = field(default_factory=dict)

    def place(self, name: str, row: int, element: str) -> str:
        """The element's description for a message, after the line of this row of the table `name` if that is known."""
        lines = self.lines.get(name)
        return f"line {lines[min(row, len(lines) - 1)]}: {element}" if lines else element


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: k for k, name in enumerate(names.split(), first)}


# Counted from one, and listed in the order in which MATPOWER's functions return them, which is not always theirs.
BUS = _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN LAM_P LAM_Q MU_VMAX MU_VMIN")
BRANCH = (
    _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20)
)
GEN = (
    _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11)
)
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE") | BUS,
    "idx_brch": BRANCH,
    "idx_gen": GEN,
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}
