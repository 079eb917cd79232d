"""Pareek and Nguyen's penalty h1 = |Z + J|, in the Frobenius norm, for Z = [[P, 0], [R, Q]] and J = [[A, B], [C, D]].

Z appears nowhere else in their problem, so it is minimised out: R and Q cancel C and D, and P >= 0 cancels the negative
part of A's symmetric part. What is left is a norm of entries of J, which says nothing about its eigenvalues.
"""

from dataclasses import dataclass

import numpy as np

from gridkeel.dynamics.linear import linearise
from gridkeel.errors import ModelError
from gridkeel.numerics.arrays import Floats, dense
from gridkeel.powerflow.operating_point import OperatingPoint, load_parameters


@dataclass(frozen=True)
class JacobianNorm:
    """The logarithm of h1, which makes one weight fit every site, and its gradient in the operating point."""

    log: float
    gradient: Floats


def jacobian_norm(point: OperatingPoint) -> JacobianNorm:
    """The penalty h1 at this point. It is flat where the model has no Jacobian or no state: the margins see to that."""
    flat = JacobianNorm(0.0, np.zeros(len(point.x)))
    try:
        linear = linearise(point, "reduced")
    except ModelError:
        return flat
    left, order = np.array(dense(linear.whole)), len(linear.states)
    values, vectors = np.linalg.eigh((left[:order, :order] + left[:order, :order].T) / 2)
    left[:order, :order] -= vectors * values.clip(max=0) @ vectors.T
    left[order:] = 0
    if not (size := float(np.linalg.norm(left))):
        return flat
    gradient = linear.jacobian.entries.gradient(left / size**2, point.x, load_parameters(point.network))
    return JacobianNorm(np.log(size), gradient)
