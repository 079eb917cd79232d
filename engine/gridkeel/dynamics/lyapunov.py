"""A checked proof that a linear system decays at a given rate, which does not rest on computed eigenvalues."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from gridkeel.numerics.arrays import Floats
from gridkeel.result import Certificate

EPSILON = float(np.finfo(float).eps)


def check(a: Floats, m: Floats, rate: float) -> tuple[float, float] | None:
    """The smallest eigenvalue of M and the largest of A'M + MA + 2 rate M, if they prove the decay.

    Each must clear zero by more than a bound on the rounding error in forming and decomposing its matrix.
    """
    if not (np.isfinite(m).all() and np.array_equal(m, m.T)):
        return None
    shifted = a + rate * np.eye(len(a))
    half = m @ shifted
    slack = (len(a) + 2) * EPSILON
    smallest, largest = np.linalg.eigvalsh(m)[0], np.linalg.eigvalsh(half + half.T)[-1]
    positive = smallest > slack * np.linalg.norm(m)
    negative = largest < -4 * slack * np.linalg.norm(np.abs(m) @ np.abs(shifted))
    return (float(smallest), float(largest)) if positive and negative else None


def certify(state_matrix: Floats, rate: float, states: Sequence[str]) -> Certificate | None:
    """Find and check M > 0 with A'M + MA + 2 rate M < 0 (Pullaguram et al., inequality 8)."""
    # Balancing scales by powers of two, so it is exact; without it the inner loops' gains swamp the check.
    a, _, _, scale, _ = linalg.lapack.dgebal(state_matrix, scale=1, permute=0)
    identity = np.eye(len(a))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a nearly singular equation shows in the check
        m = np.asarray(linalg.solve_continuous_lyapunov((a + rate * identity).T, -identity), dtype=float)
    m = (m + m.T) / 2
    if (extremes := check(a, m, rate)) is None:
        return None
    return Certificate(
        order=len(a),
        lyapunov_min_eigenvalue=extremes[0],
        inequality_max_eigenvalue=extremes[1],
        lyapunov_matrix=m,
        state_matrix=a,
        state_scale=scale,
        states=tuple(states),
    )


def certify_cone(state_matrix: Floats, ratio: float, states: Sequence[str]) -> Certificate | None:
    """The modes have this damping ratio if they are still stable when turned by its arcsine, either way."""
    cosine = np.sqrt(1 - ratio**2)
    turned = np.block([[cosine * state_matrix, ratio * state_matrix], [-ratio * state_matrix, cosine * state_matrix]])
    return certify(turned, 0.0, [*states, *states])


def with_network(reduced: Certificate, jacobian: Floats, rate: float) -> Certificate | None:
    """Pareek and Nguyen's Z = [[P, 0], [R, Q]] with J'Z + Z'J + 2 rate EZ < 0, for the model E z' = J z.

    P is the reduced system's. R and Q then cancel the coupling, in coordinates where the voltages are counted from
    what the states make them. The check is on J itself, so it does not rest on the elimination of the voltages.
    """
    order, p = reduced.order, reduced.lyapunov_matrix
    scale = np.append(reduced.state_scale, np.ones(len(jacobian) - order))
    j = jacobian * scale / scale[:, None]
    inverse = np.linalg.inv(j[order:, order:])
    follow = -inverse @ j[order:, :order]
    q = -inverse.T / (2 + 2 * np.linalg.norm(follow) ** 2)
    z = np.block([[p, np.zeros((order, len(q)))], [-inverse.T @ j[:order, order:].T @ p - q @ follow, q]])
    shifted = j + np.diag(rate * (np.arange(len(j)) < order))
    half = z.T @ shifted
    largest = float(np.linalg.eigvalsh(half + half.T)[-1])
    if not largest < -4 * (len(j) + 2) * EPSILON * np.linalg.norm(np.abs(z.T) @ np.abs(shifted)):
        return None
    changes = {"algebraic_order": len(q), "inequality_max_eigenvalue": largest, "state_scale": scale}
    return reduced.model_copy(update={**changes, "lyapunov_matrix": z, "state_matrix": j})
