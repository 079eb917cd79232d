"""The cliques of a chordal graph around a network.

A matrix known only on such a graph has a semidefinite completion exactly if its block on each clique is semidefinite.
"""

import heapq
from collections.abc import Iterable


def cliques(size: int, edges: Iterable[tuple[int, int]]) -> list[list[int]]:
    """The maximal cliques that come from always eliminating the node with the fewest neighbours."""
    neighbours: dict[int, set[int]] = {node: set() for node in range(size)}
    for a, b in edges:
        neighbours[a].add(b)
        neighbours[b].add(a)
    queue = sorted((len(around), node) for node, around in neighbours.items())
    found: list[list[int]] = []
    containing: list[list[set[int]]] = [[] for _ in range(size)]
    while queue:
        degree, node = heapq.heappop(queue)
        if node not in neighbours or degree != len(neighbours[node]):
            continue
        around = neighbours.pop(node)
        clique = around | {node}
        for other in around:
            neighbours[other] = (neighbours[other] | around) - {node, other}
            heapq.heappush(queue, (len(neighbours[other]), other))
        if not any(clique <= earlier for earlier in containing[node]):
            found.append(sorted(clique))
            for other in around:
                containing[other].append(clique)
    return found
