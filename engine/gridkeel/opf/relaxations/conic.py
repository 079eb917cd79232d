"""A problem as Clarabel sees it, b - Ax in a product of cones, and its multipliers however the solve ended."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridkeel.numerics.arrays import Floats

# The blocks are cliques already, and the other cores belong to the control cycle.
SETTINGS = {"chordal_decomposition_enable": False, "max_threads": 1}


@dataclass(frozen=True)
class Unsolved:
    """A solve that gave no point, with Clarabel's status."""

    status: str

    @property
    def infeasible(self) -> bool:
        """Whether Clarabel found the problem or its dual infeasible, and did not merely fail."""
        return "Infeasible" in self.status

    @property
    def primal_infeasible(self) -> bool:
        """Whether no point meets the constraints."""
        return "PrimalInfeasible" in self.status

    def describe(self, number: int) -> str:
        """The sentence that tells the user that the round with this number failed."""
        return f"Clarabel could not solve round {number} ({self.status}): use method nlp."


class Conic:
    """A copy of the problem's data under the present values of its parameters."""

    def __init__(self, problem: Any) -> None:
        self._problem = problem
        self._data, self._chain, _ = problem.get_problem_data(cp.CLARABEL)
        self.a, self.b, self._cones = sparse.csr_array(self._data["A"]), np.array(self._data["b"]), self._data["dims"]
        self.inequalities = slice(self._cones.zero, self._cones.zero + self._cones.nonneg)

    def columns(self, variable: Any) -> slice:
        """Where a cvxpy variable lies in x."""
        first = self._data[cp.settings.PARAM_PROB].var_id_to_col[variable.id]
        return slice(first, first + variable.size)

    def solve(self, settings: Mapping[str, object]) -> tuple[str, Floats, Floats]:
        """Clarabel's status, with its last x and multipliers. cvxpy would drop both if the solve fell short."""
        found = self._chain.solve_via_data(self._problem, self._data, solver_opts={**SETTINGS, **settings})
        return str(found.status), np.array(found.x), np.array(found.z)

    def optimum(self, settings: Mapping[str, object]) -> tuple[Floats, Floats] | Unsolved:
        """Clarabel's last x and multipliers, unless the problem is infeasible or x is not finite."""
        status, x, multipliers = self.solve(settings)
        return Unsolved(status) if "Infeasible" in status or not np.isfinite(x).all() else (x, multipliers)

    def in_dual_cone(self, multipliers: Floats) -> Floats:
        """Multipliers z near these such that z'(b - Ax) >= 0 for every feasible x."""
        z, at = multipliers.copy(), self.inequalities.stop
        z[self.inequalities] = z[self.inequalities].clip(min=0)
        for size in self._cones.soc:
            z[at] = max(z[at], float(np.linalg.norm(z[at + 1 : at + size])))
            at += size
        for size in self._cones.psd:
            # Clarabel stores a triangle, with the entries off the diagonal times the root of two.
            rows, columns = np.tril_indices(size)
            part, matrix = z[at : at + len(rows)], np.zeros((size, size))
            matrix[rows, columns] = part / np.where(rows == columns, 1, np.sqrt(2))
            part[rows == columns] -= min(np.linalg.eigvalsh(matrix)[0], 0)
            at += len(rows)
        return z
