"""The voltage-stability margin: the smallest singular value of the power-flow Jacobian stays above a floor.

The Jacobian is that of p and q in angle and ln |v|, at every node but the references (Lin et al.).
"""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from gridkeel.errors import ModelError, quoted
from gridkeel.margins import Margin
from gridkeel.network.model import Network, per_structure
from gridkeel.numerics.arrays import Floats, Matrix, factor
from gridkeel.numerics.symbolic import Entries, pick
from gridkeel.powerflow.equations import steady
from gridkeel.powerflow.loadability import loading_margin
from gridkeel.powerflow.operating_point import Cuts, OperatingPoint, layout, load_parameters
from gridkeel.result import Check

FOLLOWED = 3  # a nearly balanced feeder has a small singular value for each phase
WEAKEST_SHOWN = 5
DENSE_ORDER = 120
GROSS_MISS = 0.1  # of the floor


class Jacobian:
    def __init__(self, network: Network) -> None:
        equations, at, size = steady(network), layout(network), len(network.nodes.names)
        self.nodes = network.free_nodes
        angles, magnitudes = pick(equations.x[at.va], self.nodes), pick(equations.x[at.vm], self.nodes)
        injected = -pick(equations.mismatch, np.append(self.nodes, size + self.nodes))
        matrix = ca.horzcat(ca.jacobian(injected, angles), ca.jacobian(injected, magnitudes) @ ca.diag(magnitudes))
        self.entries = Entries(matrix, [equations.x, equations.loads])

    def at(self, point: OperatingPoint) -> Matrix:
        """The matrix at this point, in per unit on the network's base."""
        return self.entries.at(point.x, load_parameters(point.network))


jacobian = per_structure(Jacobian)


def _is_trivial(network: Network) -> bool:
    """An island of nothing but its reference bus has no voltage that could collapse."""
    return len(set(network.reference_nodes)) == len(network.nodes.names)


def smallest(matrix: Matrix, count: int) -> tuple[Floats, Floats, Floats]:
    """The smallest singular values, rising, with their left and right vectors as columns."""
    order = matrix.shape[0]
    try:
        if isinstance(matrix, np.ndarray) and order <= DENSE_ORDER:
            left, values, right = np.linalg.svd(matrix)
            return values[::-1][:count], left[:, ::-1][:, :count], right[::-1][:count].T
        solve = factor(matrix)
        inverse: Any = LinearOperator((order, order), lambda x: solve(solve(x, transposed=True)), dtype=float)
        # A fixed start makes it repeatable.
        squares, vectors = eigsh(inverse, count, v0=np.random.default_rng(0).standard_normal(order), tol=1e-10)
    except (np.linalg.LinAlgError, ArpackError) as error:
        raise ModelError("the power-flow Jacobian is singular") from error
    values, right = 1 / np.sqrt(squares[::-1]), vectors[:, ::-1]
    return values, solve(right, transposed=True) * values, right


@dataclass(frozen=True)
class VoltageStability(Margin):
    """`floor` is on `base_kva`. With `gain`, it is yet to be raised that part above the cheapest dispatch's value."""

    floor: float
    base_kva: float
    gain: float | None = None
    continuation: bool = True

    def value(self, point: OperatingPoint) -> float:
        """The smallest singular value at this point, on `base_kva`. Raises `ModelError`."""
        return float(self._smallest(point, 1)[0][0])

    def above(self, cheapest: OperatingPoint) -> "VoltageStability":
        """This margin with its floor raised to `gain` above the value at `cheapest`."""
        if _is_trivial(cheapest.network):
            return self.at_floor(self.floor)
        return self.at_floor(max(self.floor, (1 + (self.gain or 0)) * self.value(cheapest)))

    def at_floor(self, floor: float) -> "VoltageStability":
        """This margin with no `gain` left to apply, and a floor of at least `floor`."""
        return replace(self, floor=max(floor, self.floor), gain=None)

    def _smallest(self, point: OperatingPoint, count: int) -> tuple[Floats, Floats, Floats]:
        values, left, right = smallest(jacobian(point.network).at(point), count)
        return values * point.network.base_kva / self.base_kva, left, right

    def assess(self, point: OperatingPoint) -> Check:
        common: dict[str, Any] = {"name": "voltage-stability", "limit": self.floor, "base_kva": self.base_kva}
        if _is_trivial(point.network):
            return Check(passed=True, **common)
        try:
            (value,), _, right = self._smallest(point, 1)
        except ModelError as error:
            return Check(passed=False, reason=str(error), **common)
        nodes = jacobian(point.network).nodes
        shares = (right.reshape(2, -1) ** 2).sum(axis=0)
        weakest = {point.network.nodes.names[nodes[k]]: float(shares[k]) for k in np.argsort(-shares)[:WEAKEST_SHOWN]}
        reason = f"the Jacobian's smallest singular value is {value:.5g}, under {self.floor:.5g}"
        passed = bool(value >= self.floor)
        return Check(
            passed=passed,
            value=value,
            element=f"bus {next(iter(weakest))}",
            reason=None if passed else f"{reason}, with bus {quoted(next(iter(weakest)))} the weakest",
            spare=(value - self.floor) / self._scale,
            weakest=weakest,
            loading_margin=loading_margin(point) if self.continuation else None,
            **common,
        )

    def constrain(self, point: OperatingPoint) -> list[Cuts]:
        if _is_trivial(point.network):
            return []
        model, loads = jacobian(point.network), load_parameters(point.network)
        values, left, right = self._smallest(point, FOLLOWED)
        gradients = model.entries.gradients(left * point.network.base_kva / self.base_kva, right, point.x, loads)
        scale = self._scale
        return [Cuts((values - self.floor) / scale, gradients / scale)]

    @property
    def _scale(self) -> float:
        return GROSS_MISS * self.floor if self.floor else 1.0
