"""Method `mar-opf-mip`: the paper's mixed-integer model, in SCIP, starting from the iterated SOCP."""

import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from scipy import sparse

from gridkeel.errors import GridkeelError
from gridkeel.numerics.arrays import Bools, Floats, Ints
from gridkeel.result import Result
from gridkeel.voltvar.convex.feeder import Feeder
from gridkeel.voltvar.convex.iterated import Iterated
from gridkeel.voltvar.convex.model import Model
from gridkeel.voltvar.curves import Curves
from gridkeel.voltvar.problem import Problem

NAME = "mar-opf-mip"
TIME_LIMIT_S = 60.0
GRACE_S = 30.0  # for loading the model, and for SCIP to notice its limit
STARTS = 3
WORKER = Path(__file__).with_name("scip.py")
WAY_OUT = "Use fewer steps, or method mar-opf or nlp."


class _Conic:
    """The model as: least c'x with b - Ax in a product of cones. cvxpy's own link to SCIP takes no start."""

    def __init__(self, model: Model) -> None:
        data = model.problem.get_problem_data(cp.CLARABEL)[0]
        self._a, self._b, self._c, self._dims = sparse.csr_array(data["A"]), data["b"], data["c"], data["dims"]
        self._first = data[cp.settings.PARAM_PROB].var_id_to_col
        self.binary, self.position = self._columns(model.y), self._columns(model.position)

    def _columns(self, variable: Any) -> Ints:
        return np.asarray(self._first[variable.id] + np.arange(variable.size).reshape(variable.shape, order="F"))

    def cost(self, x: Floats) -> float:
        return float(self._c @ x)

    def completed(self, y: Bools) -> Floats | None:
        """The best point with these binaries, if there is one."""
        size, dims, settings = len(self._c), self._dims, clarabel.DefaultSettings()
        settings.verbose = False
        fixing = sparse.eye_array(size, format="csr")[self.binary.ravel()]
        cones = [clarabel.ZeroConeT(y.size + dims.zero), clarabel.NonnegativeConeT(dims.nonneg)]
        cones += [clarabel.SecondOrderConeT(length) for length in dims.soc]
        a, b = sparse.vstack([fixing, self._a], format="csc"), np.append(y.ravel(), self._b)
        found = clarabel.DefaultSolver(sparse.csc_array((size, size)), self._c, a, b, cones, settings).solve()
        if found.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
            return None
        x = np.array(found.x)
        x[self.binary] = y
        return x

    def save(self, path: Path, start: Floats | None) -> None:
        a, dims = self._a, self._dims
        np.savez(
            path,
            values=a.data,
            columns=a.indices,
            rows=a.indptr,
            b=self._b,
            c=self._c,
            cones=[dims.zero, dims.nonneg, *dims.soc],
            binary=self.binary.ravel(),
            start=np.zeros(0) if start is None else start,
        )


class MixedInteger:
    def __init__(self, progress: Callable[[str], None], time_limit_s: float = TIME_LIMIT_S) -> None:
        if find_spec("pyscipopt") is None:
            raise GridkeelError(f"method {NAME} needs an extra: pip install 'gridkeel[scip]'")
        self._progress, self._limit_s = progress, time_limit_s

    def propose(self, problem: Problem, backoff: float) -> Curves | Result:
        feeder = Feeder(problem, NAME)
        if not (iterates := Iterated(NAME, self._progress).iterates(feeder, backoff)):
            return Result(status="failed", reason=f"Clarabel found no solution of the {NAME} model: use method nlp.")
        # SCIP may go anywhere, so every case carries its bounds.
        choices = replace(iterates[0].next_choices, curtailing=None, bounded=np.ones(len(feeder.cases), dtype=bool))
        choices = replace(choices, w_sets=choices.w_sets & iterates[0].next_choices.bounded)
        conic = _Conic(Model(feeder, choices, backoff, augmented=True))
        # The last rounds have the y that fits its own voltages, and they need not be the best verified ones.
        latest = sorted(iterates, key=lambda iterate: -iterate.number)[:STARTS]
        tried = (conic.completed(np.asarray(iterate.next_choices.curtailing)) for iterate in latest)
        start = min((x for x in tried if x is not None), key=conic.cost, default=None)
        origin = "with no start, since no round fits (9.a)" if start is None else "from the iterated SOCP"
        self._progress(f"SCIP: {feeder.can_curtail.sum()} binaries, for {self._limit_s:g} s at most, {origin}")
        found = self._search(conic, start)
        return found if isinstance(found, Result) else feeder.curves(found[conic.position])

    def _search(self, conic: _Conic, start: Floats | None) -> Floats | Result:
        """In a process of its own, since SCIP has been seen to abort on this model."""
        with TemporaryDirectory(prefix="gridkeel-") as folder:
            question, answer = Path(folder, "model.npz"), Path(folder, "answer.npz")
            conic.save(question, start)
            command = [sys.executable, "-P", str(WORKER), str(question), str(answer), str(self._limit_s)]
            try:
                ended = subprocess.run(
                    command, stdin=subprocess.DEVNULL, capture_output=True, timeout=self._limit_s + GRACE_S, check=False
                )
            except subprocess.TimeoutExpired:
                reason = f"SCIP overran its limit of {self._limit_s:g} s and was stopped. {WAY_OUT}"
                return Result(status="failed", reason=reason)
            if ended.returncode:
                said = "".join(f": {line[:200]}" for line in ended.stderr.decode(errors="replace").splitlines()[-1:])
                return Result(status="failed", reason=f"SCIP aborted (exit code {ended.returncode}{said}). {WAY_OUT}")
            with np.load(answer) as saved:
                status, x, (cost, bound) = str(saved["status"]), np.array(saved["x"]), saved["bounds"]
        if status == "infeasible":
            reason = f"SCIP proved that no curves meet the limits of the {NAME} model. Method nlp is less conservative."
            return Result(status="infeasible", reason=reason)
        ending = f"reached its limit of {self._limit_s:g} s" if status == "timelimit" else f"ended ({status})"
        if not len(x):
            return Result(status="failed", reason=f"SCIP {ending} with no incumbent, so there is no design. {WAY_OUT}")
        self._progress(f"SCIP {ending}: incumbent {cost:.4f}, lower bound {max(bound, 0):.4f}")
        return x
