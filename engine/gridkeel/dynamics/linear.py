"""The state matrix at an operating point, its modes, and their exact sensitivities."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np
from scipy.linalg import lapack

from gridkeel.dynamics import Detail
from gridkeel.dynamics.model import assemble, load_forms
from gridkeel.errors import ModelError
from gridkeel.network.model import Network, per_structure
from gridkeel.numerics.arrays import Complexes, Floats, dense, factor
from gridkeel.numerics.symbolic import Entries, stack
from gridkeel.powerflow.equations import steady
from gridkeel.powerflow.operating_point import OperatingPoint, load_parameters

MOST_SQUARINGS, LARGEST_POWER = 16, 1e3  # these keep the rounding error far under any rate that is asked for


class _Jacobian:
    """The Jacobian of (rates, balance) in (states, unknowns), as a function of the operating point."""

    def __init__(self, network: Network, detail: Detail, forms: tuple[int, ...]) -> None:
        self.model = model = assemble(network, detail, forms, True)
        jacobian = ca.jacobian(stack([model.rates, model.balance]), stack([model.states, model.unknowns]))
        jacobian = ca.Function("jacobian", [model.states, model.unknowns, model.inputs], [jacobian])(*model.at_rest)
        self.entries = Entries(jacobian, [steady(network).x, steady(network).loads])
        self.owners = np.array([len(network.units) if owner is None else owner for owner in model.owners], dtype=int)


_jacobian = per_structure(_Jacobian)


def damping_ratios(values: Complexes) -> Floats:
    """Minus each eigenvalue's real part, over its size."""
    return np.asarray(-values.real / np.maximum(np.abs(values), 1e-300))


def surely_decays(matrix: Floats, rate: float) -> bool:
    """True only if every mode decays faster than `rate` per second. False proves nothing: ask the eigenvalues.

    The Cayley transform maps such modes into the unit circle, and no eigenvalue is larger than a norm. So it is enough
    that some power of the transform is small, and a few squarings find one in half the time that eigenvalues take.
    """
    identity = np.eye(len(matrix))
    shifted = lapack.dgebal(matrix, scale=1, permute=0)[0] + rate * identity
    centre = np.sqrt(np.linalg.norm(shifted)) * identity
    *_, power, singular = lapack.dgesv(centre - shifted, centre + shifted)
    for _ in range(0 if singular else MOST_SQUARINGS):
        if not 0.5 <= (size := np.linalg.norm(power)) < LARGEST_POWER:
            return bool(size < 0.5)
        power = power @ power
    return False


@dataclass(frozen=True)
class Modes:
    """Eigenvalues, worst first and one of each conjugate pair, with columns such that left' right = 1."""

    values: Complexes
    left: Complexes
    right: Complexes
    linear: "Linearisation"

    def participation(self, k: int) -> dict[str, float]:
        """Each unit's share in mode `k`, from the participation factors of its controller's states."""
        units = self.linear.point.network.units
        factors = np.abs(self.left[:, k] * self.right[:, k])
        shares = np.bincount(self.linear.jacobian.owners, factors, len(units) + 1)[:-1]
        total = shares.sum() or 1.0
        return {unit.name: share for unit, share in zip(units, (shares / total).tolist(), strict=True)}


class Linearisation:
    """A = Fx - Fv inv(Gv) Gx, for states' = F(states, v) and 0 = G(states, v)."""

    def __init__(self, point: OperatingPoint, jacobian: _Jacobian) -> None:
        self.point, self.jacobian, self.states = point, jacobian, jacobian.model.names
        self._loads = load_parameters(point.network)
        whole, order = jacobian.entries.at(point.x, self._loads), len(self.states)
        try:
            self._solve = factor(whole[order:, order:])
        except np.linalg.LinAlgError as error:
            raise ModelError("the network's voltages are not determined by its states at this point") from error
        self.whole, self._fv = whole, whole[:order, order:]
        self._follow = -self._solve(dense(whole[order:, :order]))
        self.matrix: Floats = dense(whole[:order, :order]) + self._fv @ self._follow
        if not np.isfinite(self.matrix).all():
            raise ModelError("the state matrix is not finite at this point")

    def rightmost(self, count: int) -> Modes:
        """Up to `count` modes, from the one that decays most slowly. Raises `ModelError`."""
        return self._modes(count, lambda values: -values.real)

    def least_damped(self, count: int) -> Modes:
        """Up to `count` modes, from the one with the lowest damping ratio. Raises `ModelError`."""
        return self._modes(count, damping_ratios)

    def _modes(self, count: int, rank: Callable[[Complexes], Floats]) -> Modes:
        if not (order := len(self.matrix)):
            raise ModelError("nothing on this part of the network has a state, so it has no modes")
        real, imag, left, right, info = lapack.dgeev(self.matrix, lwork=max(1, 130 * order))
        if info != 0:
            raise ModelError("the eigenvalues did not converge")
        upper = np.flatnonzero(imag >= 0)
        chosen = upper[np.argsort(rank((real + 1j * imag)[upper]))[: min(count, (order + 1) // 2)]]
        # LAPACK keeps the imaginary part of a complex eigenvector in the next column.
        beside, paired = np.minimum(chosen + 1, order - 1), 1j * (imag[chosen] > 0)
        right, left = right[:, chosen] + paired * right[:, beside], left[:, chosen] - paired * left[:, beside]
        overlap = (left * right).sum(axis=0)
        overlap[overlap == 0] = np.inf  # an exactly defective eigenvalue has no derivative
        return Modes(real[chosen] + 1j * imag[chosen], left / overlap, right, self)

    def sensitivities(self, modes: Modes) -> Floats:
        """The gradient of each eigenvalue's real part with respect to the operating point: left' dJ right."""
        count = len(modes.values)
        pushed = self._fv.T @ np.hstack([modes.left.real, modes.left.imag])
        adjoint = -self._solve(pushed, transposed=True)
        left = np.vstack([modes.left, adjoint[:, :count] + 1j * adjoint[:, count:]])
        right = np.vstack([modes.right, self._follow @ modes.right])
        return self.jacobian.entries.gradients(left, right, self.point.x, self._loads)


def linearise(point: OperatingPoint, detail: Detail) -> Linearisation:
    """The model of this `detail` about an equilibrium, with time in seconds. Raises `ModelError`."""
    return Linearisation(point, _jacobian(point.network, detail, load_forms(point.network, detail)))
