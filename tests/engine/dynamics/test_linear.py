"""The quick test of decay, against matrices with planted modes and against the eigenvalues of real models."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from gridkeel.dynamics.linear import linearise, surely_decays
from tests.engine.dynamics.test_dynamics import DETAILS, at_rest
from tests.sites import random_site

RATE = 0.01


def planted(random, slowest):
    """Modes from 0.1 to 10,000 rad/s, of which one decays at `slowest`, in badly scaled and skewed coordinates."""
    turns = 10 ** random.uniform(-1, 4, random.integers(1, 30))
    decays = np.append(slowest, 1 + turns[1:] * random.uniform(0.01, 1, len(turns) - 1))
    modal = block_diag(*([[-decay, turn], [-turn, -decay]] for decay, turn in zip(decays, turns, strict=True)))
    basis = np.eye(len(modal)) + 10 ** random.uniform(-2, 0) * random.standard_normal(modal.shape)
    basis *= 10 ** random.uniform(-3, 3, (len(modal), 1))
    return basis @ modal @ np.linalg.inv(basis)


@pytest.mark.parametrize("slowest", [-1e3, -1.0, -1e-6, 0.0, 0.99 * RATE])
def test_a_mode_that_grows_or_decays_too_slowly_is_never_missed(slowest):
    random = np.random.default_rng(0)
    assert not any(surely_decays(planted(random, slowest), RATE) for _ in range(100))


def test_a_matrix_that_is_singular_under_the_transform_proves_nothing():
    assert not surely_decays(np.array([[1.0]]), 0.0)


@pytest.mark.parametrize("detail", DETAILS)
def test_it_agrees_with_the_eigenvalues_of_generated_sites_and_usually_spares_them(detail):
    matrices = [linearise(at_rest(random_site(seed, detail)), detail).matrix for seed in range(4)]
    decays = [(matrix, -np.linalg.eigvals(matrix).real.max()) for matrix in matrices]
    assert not any(surely_decays(matrix, max(1.001 * decay, RATE)) for matrix, decay in decays)
    assert {surely_decays(matrix, RATE) for matrix, decay in decays if decay > 0.5} == {True}
