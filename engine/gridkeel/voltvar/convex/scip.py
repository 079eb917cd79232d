"""The process that runs SCIP: `python scip.py MODEL.npz ANSWER.npz SECONDS`. It imports nothing of gridkeel."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

GAP = 1e-4


def search(conic: Mapping[str, Any], seconds: float) -> dict[str, Any]:
    """Solve a saved conic model for at most this long. Returns SCIP's status, its best x if any, and its two bounds."""
    from pyscipopt import Model, quicksum

    model, binary, start = Model(), set(conic["binary"].tolist()), conic["start"].tolist()
    model.hideOutput()
    # Its NLP heuristics can hold the root node for minutes, and corrupt the heap.
    model.setParams({"limits/time": seconds, "limits/gap": GAP, "nlp/disable": True})
    x = [
        model.addVar(vtype="B", obj=cost) if k in binary else model.addVar(lb=None, obj=cost)
        for k, cost in enumerate(conic["c"].tolist())
    ]
    values, columns, rows, b, cones = (conic[key].tolist() for key in ("values", "columns", "rows", "b", "cones"))
    known = list(zip(x, start, strict=True)) if start else []

    def slack(row: int, point: list[Any], total: Any = quicksum) -> Any:
        return b[row] - total(values[k] * point[columns[k]] for k in range(rows[row], rows[row + 1]))

    first = cones[0] + cones[1]
    for row in range(first):
        model.addCons(slack(row, x) == 0 if row < cones[0] else slack(row, x) >= 0)
    for length in cones[2:]:
        # SCIP knows a cone when it is written in plain variables.
        entries = [model.addVar(lb=None if k else 0) for k in range(length)]
        for row, entry in enumerate(entries, first):
            model.addCons(entry == slack(row, x))
            if start:
                known.append((entry, slack(row, start, sum)))
        model.addCons(quicksum(entry * entry for entry in entries[1:]) ** 0.5 <= entries[0])
        first += length
    if known:
        solution = model.createSol()
        for variable, value in known:
            model.setSolVal(solution, variable, value)
        model.addSol(solution)
    model.optimize()
    return {
        "status": model.getStatus(),
        "x": [model.getVal(variable) for variable in x] if model.getNSols() else [],
        "bounds": [model.getPrimalbound(), model.getDualbound()],
    }


if __name__ == "__main__":
    with np.load(sys.argv[1]) as given:
        np.savez(sys.argv[2], **search(given, float(sys.argv[3])))
