"""An unbalanced network as a tree of buses, which is what the branch-flow form needs."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from gridkeel.errors import quoted
from gridkeel.network.model import Control, Network
from gridkeel.network.phases import Element, Phases, Section
from gridkeel.numerics.arrays import Complexes, Floats, Ints
from gridkeel.opf.relaxations import RelaxationError

MAX_NODES = 600


@dataclass(frozen=True, eq=False)
class Link:
    """All the sections that feed one bus, side by side: up_tap v[up] - z i = down_tap v[down]."""

    name: str
    up: Ints
    down: Ints
    z: Complexes
    shunt: Complexes  # at each end of z
    up_tap: Floats
    down_tap: Floats
    i_max: Floats


def _link(sections: Sequence[tuple[Element, Section, bool]]) -> Link:
    """Each section comes with whether its start is upstream."""
    sides = []
    for element, section, outwards in sections:
        size = len(section.tap)
        start, end = (element.nodes[:size], section.tap), (element.nodes[size:], np.ones(size))
        sides.append(np.vstack([*(start + end if outwards else end + start), np.full(size, element.i_max)]))
    up, up_tap, down, down_tap, i_max = np.hstack(sides)
    z = np.asarray(block_diag(*(np.array(section.z) for _, section, _ in sections)), dtype=complex)
    shunt = np.asarray(block_diag(*(np.array(section.shunt) for _, section, _ in sections)), dtype=complex)
    return Link(sections[0][0].name, up.astype(np.int64), down.astype(np.int64), z, shunt, up_tap, down_tap, i_max)


class Radial:
    """`links` run outwards from the source. `shunts` are the elements that stay within one bus."""

    def __init__(self, network: Network, phases: Phases, who: str, way_out: str) -> None:
        """Raises `RelaxationError` for what the form does not cover, saying `who` needs what."""
        self.network, self.phases, self._who, self._way_out = network, phases, who, way_out
        if len(phases.bus) > MAX_NODES:
            raise self.refusal(f"a feeder of at most {MAX_NODES} nodes", f"this one has {len(phases.bus)}")
        self.buses: dict[str, list[int]] = defaultdict(list)
        for node, bus in enumerate(phases.bus):
            self.buses[bus].append(node)
        self.root, self.source = self._source()
        self.shunts = [e for e in phases.elements if len({phases.bus[node] for node in e.nodes}) == 1]
        self.links = self._outwards()

    def refusal(self, needed: str, found: str) -> RelaxationError:
        """The error to raise for a feeder that the form does not cover, from what is `needed` and what was `found`."""
        return RelaxationError(f"{self._who} needs {needed}, and {found}: {self._way_out}")

    def _source(self) -> tuple[str, Complexes]:
        """The bus of the grid connection, and its voltages."""
        fixed: dict[int, complex] = {}
        for unit in self.network.units:
            if unit.control is Control.STIFF and not unit.coupling:
                fixed[unit.node] = unit.v_set * np.exp(1j * unit.angle)
            elif unit.control is not Control.FOLLOWING:
                raise self.refusal("a stiff grid and grid-following units", f"{quoted(unit.name)} is neither")
        roots = sorted({self.phases.bus[node] for node in fixed})
        if len(roots) != 1:
            raise self.refusal("a grid connection at one bus", f"this feeder has one at {len(roots)}")
        if len(fixed) < len(nodes := self.buses[roots[0]]):
            raise self.refusal("a grid connection on every phase of its bus", f"bus {quoted(roots[0])} has more phases")
        return roots[0], np.array([fixed[node] for node in nodes])

    def _outwards(self) -> list[Link]:
        bus = self.phases.bus
        between: dict[str, dict[str, list[tuple[Element, Section, bool]]]] = {name: {} for name in self.buses}
        for element in self.phases.elements:
            if len(ends := {bus[node] for node in element.nodes}) == 1:
                continue
            if element.section is None or len(ends) > 2:
                raise self.refusal("lines and grounded-wye transformers", f"{quoted(element.name)} is neither")
            start, end = bus[element.nodes[0]], bus[element.nodes[-1]]
            between[start].setdefault(end, []).append((element, element.section, True))
            between[end].setdefault(start, []).append((element, element.section, False))
        reached, links = [self.root], []
        for near in reached:
            for far, sections in between[near].items():
                link = _link(sections)
                if far in reached or len(set(link.down.tolist())) < len(link.down):
                    raise self.refusal("a radial feeder", f"line {quoted(sections[-1][0].name)} closes a loop")
                if len(link.down) < len(self.buses[far]):
                    found = f"line {quoted(link.name)} brings only some of those of bus {quoted(far)}"
                    raise self.refusal("all phases of a bus to come from one other bus", found)
                del between[far][near]
                reached.append(far)
                links.append(link)
        if cut_off := [name for name in self.buses if name not in reached]:
            raise self.refusal("a connected feeder", f"bus {quoted(cut_off[0])} is cut off")
        return links
