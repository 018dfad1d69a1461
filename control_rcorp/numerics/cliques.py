"""Covers a sparse symmetric pattern with a tree of small dense blocks.

A matrix with such a pattern is semidefinite exactly if it is a sum of semidefinite matrices on
those blocks (Agler's theorem). Finding them here, not in the solver, gives the size of an LMI
before anything is allocated for it.
"""

import heapq
from collections.abc import Callable, Sequence
from typing import NamedTuple


class Clique(NamedTuple):
    """A block of the tree."""

    members: list[int]
    terms: list[int]  # the supports that it holds
    parent: int | None
    shared: list[int]  # the members that its parent has too


def clique_tree(
    supports: Sequence[Sequence[int]], check: Callable[[list[int]], None]
) -> dict[int, Clique]:
    """Eliminate by minimum degree. Each support ends up inside one clique.

    `check` gets the sizes of some cliques and may raise, which ends hopeless cases early.
    """
    check([max(map(len, supports), default=0)])
    neighbours: dict[int, set[int]] = {}
    for support in supports:
        for vertex in support:
            neighbours.setdefault(vertex, set()).update(support)
    heap = [(len(around), vertex) for vertex, around in neighbours.items()]
    heapq.heapify(heap)
    bags: dict[int, set[int]] = {}  # in the order of elimination
    largest = 0
    while heap:
        size, vertex = heapq.heappop(heap)
        if vertex in bags or size != len(neighbours[vertex]):
            continue
        if size > largest:
            largest = size
            check([size])
        bags[vertex] = neighbours[vertex]
        for other in bags[vertex] - {vertex}:
            neighbours[other] = (neighbours[other] | bags[vertex]) - {vertex}
            heapq.heappush(heap, (len(neighbours[other]), other))
    return _tree(bags, supports)


def _tree(bags: dict[int, set[int]], supports: Sequence[Sequence[int]]) -> dict[int, Clique]:
    turn = {vertex: k for k, vertex in enumerate(bags)}
    shared = {vertex: sorted(bag - {vertex}, key=turn.__getitem__) for vertex, bag in bags.items()}
    terms: dict[int, list[int]] = {vertex: [] for vertex in bags}
    for term, support in enumerate(supports):
        terms[min(support, key=turn.__getitem__)].append(term)

    absorbed = set()
    for vertex, bag in bags.items():
        for parent in shared[vertex][:1]:
            # A block costs the fourth power of its order; merge where that is no dearer.
            if len(bag | bags[parent]) ** 4 <= len(bag) ** 4 + len(bags[parent]) ** 4:
                bags[parent] |= bag
                terms[parent] += terms[vertex]
                absorbed.add(vertex)
    home: dict[int, int] = {}
    for vertex in reversed(bags):
        home[vertex] = home[shared[vertex][0]] if vertex in absorbed else vertex
    return {
        v: Clique(sorted(bags[v]), terms[v], home[shared[v][0]] if shared[v] else None, shared[v])
        for v in bags
        if v not in absorbed
    }
