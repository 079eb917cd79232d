"""The machines' part of a round: Pareek and Nguyen's relaxations of the stator equations and of Park's transformation.

A machine's unknowns are y = (v_q, i_d, i_q). Its v_d and its field voltage are linear in those, so to lift y is to lift
the paper's (v_d, v_q) together with the field voltage, in coordinates that a tiny reactance does not spoil.
Like the voltages, all of it is written as moves from the round's centre.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridkeel.numerics.arrays import Complexes, Floats
from gridkeel.opf.problem import demand
from gridkeel.opf.relaxations import Kind
from gridkeel.opf.relaxations.lifting import MOVE, Affine, Constraint, Map, at_least_square, rank_ratio, within_parabola
from gridkeel.powerflow.operating_point import OperatingPoint
from gridkeel.units.synchronous_machine import Machine

WIDEST_BOX = 3.0  # holds every angle, and every voltage up to twice the centre's
NARROWEST_BOX = 0.01
BOX_GROWTH = 4.0  # the next box, over the last move
CURRENT_WEIGHT = 0.1  # in h3, beside the voltages. With none, nothing would close the gap in the field voltage
_UNFOLD = np.eye(6)[[0, 1, 2, 1, 3, 4, 2, 4, 5]]  # from a symmetric matrix's upper triangle to its nine entries
Values = Callable[[Affine], Floats]


class Stators:
    """`box` bounds each part of the moves of terminal voltages and rotors, as the McCormick envelopes need."""

    def __init__(self, centre: OperatingPoint, kind: Kind, box: float) -> None:
        network = centre.network
        machines = {k: unit.machine for k, unit in enumerate(network.units) if unit.machine}
        self._kind, self._box, self._units = kind, box, list(machines)
        self._nodes, count = [network.units[k].node for k in machines], len(machines)
        vm, s = centre.vm[self._nodes], centre.s[self._units]
        rotors = map(Machine.rotor_at, machines.values(), s.real.tolist(), s.imag.tolist(), vm.tolist())
        to_rotor = np.exp(-1j * np.array([float(rotor.load_angle) for rotor in rotors]))
        self._v0, current = vm * to_rotor, s.conj() / vm * to_rotor  # each is q - jd
        self._y0 = np.column_stack([self._v0.real, -current.imag, current.real])

        r, xq = np.array([(machine.r, machine.xq) for machine in machines.values()]).T
        self._vq, self._id, self._iq = (np.tile(axis, (count, 1)) for axis in np.eye(3))
        self._vd = xq[:, None] * self._iq - r[:, None] * self._id
        self._large_current = np.minimum(demand(network), 1 / xq)
        self._unit = MOVE * np.column_stack([np.ones(count), self._large_current, self._large_current])

        self._moves, self._squares = cp.Variable(3 * count), cp.Variable(6 * count)
        # The rotor's cosine and sine, measured from its angle at the centre, less (1, 0); and their lifted squares.
        self._turn, self._turn_squared = cp.Variable(2 * count), cp.Variable(2 * count)

    @property
    def penalty(self) -> Affine:
        """The machines' penalty, h3 + h4 + h5, as a cvxpy expression."""
        currents = (_outer(self._id, self._id) + _outer(self._iq, self._iq)) / self._large_current[:, None, None] ** 2
        h3 = cp.sum(self._by_squares(self._magnitude + CURRENT_WEIGHT * currents) @ self._squares)
        return h3 + MOVE**2 * cp.sum(self._turn_squared)

    def constraints(self, p: Affine, q: Affine, w: Affine, real: Affine, imag: Affine) -> list[Constraint]:
        """The relaxed stator and Park equations that tie the units' p and q to their terminal voltages.

        The nodes' voltages are the centre's times 1 + MOVE (real + j imag), and `w` is their lifted matrix.
        """
        count = len(self._units)
        return [
            p[self._units] == self._lifted(_outer(self._vd, self._id) + _outer(self._vq, self._iq)),  # (15a)
            q[self._units] == self._lifted(_outer(self._vq, self._id) - _outer(self._vd, self._iq)),  # (15b)
            *self._blocks(),  # (15c)
            *self._park(real[self._nodes], imag[self._nodes]),  # (37)
            2 * self._turn[:count] + MOVE * (self._turn_squared[:count] + self._turn_squared[count:]) == 0,  # (38a)
            within_parabola(self._turn_squared, cp.reshape(self._turn, (1, 2 * count), order="C")),  # (38b, c)
            w[self._nodes] == self._lifted(self._magnitude),  # (39)
        ]

    def _blocks(self) -> list[Constraint]:
        """Each machine's lifted squares are at least those of its moves."""
        count, every = len(self._units), cp.hstack([self._squares, self._moves, 1])
        squares = np.arange(6 * count).reshape(-1, 6)[:, _UNFOLD.argmax(axis=1).reshape(3, 3)]
        places = zip(squares, 6 * count + np.arange(3 * count).reshape(-1, 1, 3), strict=True)
        if self._kind == "sdp":  # in one piece, which cvxpy compiles much faster
            return [cp.PSD(every[np.block([[own, moves.T], [moves, 9 * count]])]) for own, moves in places]
        return [at_least_square(every[own], every[moves], self._kind) for own, moves in places]

    def _park(self, real: Affine, imag: Affine) -> list[Constraint]:
        """v_q - j v_d is the centre's, times 1 + d, times the conjugate of the rotor's turn."""
        cosine, sine = self._turn[: len(self._units)], self._turn[len(self._units) :]
        a, b = cp.vstack([real, imag, imag, real]), cp.vstack([cosine, sine, cosine, sine])
        part = cp.Variable(a.shape)  # each of the four products, over the largest in the box
        total, difference = MOVE / self._box * (a + b), MOVE / self._box * (a - b)
        envelopes = [total <= 1 + part, -total <= 1 + part, difference <= 1 - part, -difference <= 1 - part]
        products = self._box**2 / MOVE * part
        change = _rows((self._vq - 1j * self._vd) * self._unit / (MOVE * self._v0[:, None]))
        return [
            *envelopes,
            change.real @ self._moves == real + cosine + products[0] + products[1],
            change.imag @ self._moves == imag - sine + products[2] - products[3],
        ]

    def next_box(self, values: Values, d: Complexes) -> float:
        """The next round's box. It fits this round's moves, so that the envelopes tighten as the rounds settle."""
        terminal = 1 + d[self._nodes]
        rotor = np.angle(terminal * self._v0 / self._in_rotor_frame(values))
        largest = max(np.abs(terminal - 1).max(), np.abs(rotor).max())
        return float(np.clip(BOX_GROWTH * largest, NARROWEST_BOX, WIDEST_BOX))

    def errors(self, values: Values, d: Complexes) -> dict[str, float]:
        """The paper's measures of how inexact a solution is, under the names that they have in `RelaxationErrors`."""
        moves, squares = values(self._moves).reshape(-1, 3), (values(self._squares).reshape(-1, 6) @ _UNFOLD.T)
        excess = (squares.reshape(-1, 3, 3) - _outer(moves, moves)) * _outer(self._unit, self._unit)
        axes, v = np.stack([self._vd, self._vq], axis=1), self._in_rotor_frame(values)
        gap, dq = axes @ excess @ axes.transpose(0, 2, 1), np.column_stack([-v.imag, v.real])
        w_dq = _outer(dq, dq) + gap
        cosine, sine = MOVE * values(self._turn).reshape(2, -1)
        rotor = 1 + cosine + 1j * sine
        park, circle = np.abs(v - self._v0 * (1 + d[self._nodes]) * rotor.conj()), np.abs(np.abs(rotor) ** 2 - 1)
        return {
            "stator_trace_pct": 100 * abs(np.einsum("kii", gap).sum()) / np.einsum("kii", w_dq).sum(),
            "stator_rank_ratio": max(map(rank_ratio, w_dq)),
            "park_mean_square": float(np.mean(park**2) / 2),
            "park_max_relative": float(np.max(park / np.abs(v))),
            "circle_mean_square": float(np.mean(circle**2)),
            "circle_max_relative": float(circle.max()),
        }

    @property
    def _magnitude(self) -> Floats:
        return _outer(self._vd, self._vd) + _outer(self._vq, self._vq)

    def _in_rotor_frame(self, values: Values) -> Complexes:
        y = self._y0 + self._unit * values(self._moves).reshape(-1, 3)
        return np.asarray(((self._vq - 1j * self._vd) * y).sum(axis=1))

    def _lifted(self, forms: Floats) -> Affine:
        """Each machine's y' form y, with the products of its moves lifted."""
        slopes = np.einsum("kij,kj->ki", forms + forms.transpose(0, 2, 1), self._y0)
        at_centre = (slopes * self._y0).sum(axis=1) / 2
        return at_centre + _rows(slopes * self._unit) @ self._moves + self._by_squares(forms) @ self._squares

    def _by_squares(self, forms: Floats) -> Map:
        return _rows((forms * _outer(self._unit, self._unit)).reshape(-1, 9) @ _UNFOLD)


def _outer(a: Floats, b: Floats) -> Floats:
    return a[:, :, None] * b[:, None, :]


def _rows(each: Floats | Complexes) -> Map:
    """Takes each machine's row to that machine's part of a vector."""
    count, width = each.shape
    return sparse.csr_array((each.ravel(), np.arange(each.size), width * np.arange(count + 1)))
