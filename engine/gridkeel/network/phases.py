"""What an unbalanced network has beyond a balanced one: coupled conductors, and loads between any two of them.

There a node is one phase of a bus, powers are per phase, and a node's base voltage is line to neutral.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from gridkeel.numerics.arrays import Complexes, Ints, Matrix

Square: TypeAlias = tuple[tuple[complex, ...], ...]
GROUND = -1
SOURCE_IMPEDANCE = "vsource."  # begins the name of the element between an OpenDSS source and its bus


def square(matrix: ArrayLike) -> Square:
    """A matrix as nested tuples, which can be hashed and cannot be changed."""
    return tuple(map(tuple, np.asarray(matrix, dtype=complex).tolist()))


@dataclass(frozen=True)
class Section:
    """A coupled pi section behind an ideal tap on each conductor: the inner voltage is `tap` times the start's."""

    z: Square
    shunt: Square  # at each end
    tap: tuple[float, ...]


@dataclass(frozen=True)
class Element:
    """A line, transformer or capacitor as the currents into it at `nodes`: y @ v."""

    name: str
    nodes: tuple[int, ...]
    y: Square
    i_max: float = np.inf  # on each conductor
    section: Section | None = None  # if it is one; `nodes` are then its start's and then its end's

    @staticmethod
    def of_section(
        name: str, start: Sequence[int], end: Sequence[int], section: Section, i_max: float = np.inf
    ) -> "Element":
        """The element that `section` makes between these nodes, with `i_max` in per unit."""
        series, shunt = np.linalg.inv(np.array(section.z)), np.array(section.shunt)
        tap = np.append(section.tap, np.ones(len(end)))
        y = np.block([[series + shunt, -series], [-series, series + shunt]]) * np.outer(tap, tap)
        return Element(name, (*start, *end), square(y), i_max, section)


@dataclass(frozen=True)
class LoadShape:
    """How a load's power follows the voltage across it, u, as a part of `rated`: p u^p_exponent and q u^q_exponent.

    Outside `low` to `high` it turns into an impedance, as OpenDSS's loads do.
    """

    other: int = GROUND  # the second node of a load between two phases
    rated: float = 1.0
    p_exponent: float = 0.0
    q_exponent: float = 0.0
    low: float = 0.0
    high: float = np.inf
    lowest: float | None = None  # if given, the current falls in a line from `low` to the rated impedance's here
    edge_exponent: float | None = None  # gives the power just outside `low` and `high`, if not the load's own


@dataclass(frozen=True)
class Phases:
    bus: tuple[str, ...]  # of each node
    phase: tuple[int, ...]  # of each node: 1, 2, 3, or more for a neutral
    elements: tuple[Element, ...]
    shapes: tuple[LoadShape, ...]  # of each load, in place of `Loads.impedance`
    unbalance_max: float = np.inf  # negative- over positive-sequence voltage

    @property
    def conductors(self) -> Ints:
        """The node of each element's conductors, in order."""
        return np.array([node for element in self.elements for node in element.nodes], dtype=np.int64)

    def primitive(self, size: int) -> Matrix:
        """The current into each of `conductors`, from the node voltages."""
        nodes = self.conductors
        if not len(nodes):
            return sparse.csc_array((0, size), dtype=complex)
        blocks: list[Complexes] = [np.array(element.y) for element in self.elements]
        at_nodes = sparse.csc_array((np.ones(len(nodes)), (np.arange(len(nodes)), nodes)), shape=(len(nodes), size))
        return sparse.csc_array(sparse.block_diag(blocks) @ at_nodes)

    def three_phase_buses(self) -> dict[str, list[int]]:
        """The nodes of phases 1, 2 and 3 of each bus that has them all."""
        node = {place: k for k, place in enumerate(zip(self.bus, self.phase, strict=True))}
        found = {bus: [node.get((bus, phase), GROUND) for phase in (1, 2, 3)] for bus in self.bus}
        return {bus: nodes for bus, nodes in found.items() if GROUND not in nodes}

    def links(self, open_lines: frozenset[str] = frozenset()) -> tuple[Ints, Ints]:
        """Pairs of nodes that belong to one island: those of an element, and those of a bus."""
        first = {bus: k for k, bus in reversed(list(enumerate(self.bus)))}
        pairs = [(k, first[bus]) for k, bus in enumerate(self.bus)]
        pairs += [(e.nodes[0], node) for e in self.elements if e.name not in open_lines for node in e.nodes[1:]]
        start, end = np.array(pairs, dtype=np.int64).T
        return start, end
