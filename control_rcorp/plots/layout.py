"""Where the nodes of a graph go."""

from collections.abc import Mapping, Sequence

import networkx as nx
import numpy as np

from control_rcorp.errors import ModelError
from control_rcorp.model.topology import LEADER
from control_rcorp.support import arguments
from control_rcorp.support.display import agent_list
from control_rcorp.support.types import Array

MOST_FOR_SPRINGS = 150
LONGEST_ROW = 7  # nodes; a longer chain is folded
THIN = 0.3  # width over length; a graph under it is drawn as a chain
MOST_SHELLS = 25


def places_of(G: nx.DiGraph) -> dict[int, Array]:
    """Return a point in the plane for each node."""
    both_ways = G.to_undirected()
    if 1 < len(G) <= MOST_FOR_SPRINGS and nx.is_connected(both_ways):
        return _by_distance(both_ways)
    depths = nx.single_source_shortest_path_length(G, min(G))
    unreached = [node for node in G if node not in depths]
    depths.update(dict.fromkeys(unreached, max(depths.values()) + 1))
    layers = list(nx.utils.groups(depths).values())
    if len(layers) > MOST_SHELLS:
        return _folded(list(depths))
    return dict(nx.shell_layout(G, [sorted(layer) for layer in layers]))


def read_places(pos: object, G: nx.DiGraph, names: Sequence[str]) -> dict[int, Array]:
    """Return the user's points, and one for the leader if that has none."""
    if not isinstance(pos, Mapping):
        raise ModelError(f"pos is {pos!r:.60}. Give a mapping from each agent to its point (x, y).")
    nodes = {name: i for i, name in enumerate(names)} | {"leader": LEADER}
    places = {
        nodes.get(key, key): arguments.vector(X, "A point of pos", 2) for key, X in pos.items()
    }
    if missing := sorted(set(G) - {LEADER, *places}):
        raise ModelError(f"pos has no point for {agent_list(missing)}. Give one for each agent.")
    if LEADER in G and LEADER not in places:
        points = np.array(list(places.values()))
        left = points[:, 0].min() - (np.ptp(points, axis=0).max() or 1) / np.sqrt(len(points))
        places[LEADER] = np.array([left, np.mean([places[i][1] for i in G[LEADER]])])
    return {i: places[i] for i in G}


def _by_distance(G: nx.Graph) -> dict[int, Array]:
    """Keep the hops between nodes as distances: by classical scaling, then by springs."""
    nodes = list(G)
    centring = np.eye(len(G)) - 1 / len(G)
    hops = nx.floyd_warshall_numpy(G, weight=None)
    spreads, directions = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = (directions * np.sqrt(spreads.clip(0)))[:, :-3:-1]
    points[:, 0] *= -1 if points[nodes.index(min(G)), 0] > 0 else 1  # any leader on the left
    length, width = np.ptp(points, axis=0)
    is_path = G.number_of_edges() == hops.max()
    if is_path or (length > LONGEST_ROW and width < THIN * length):
        return _folded([nodes[k] for k in np.argsort(points[:, 0].round(6), kind="stable")])
    # Nodes with the same neighbours start on one spot, where no spring could part them.
    points += 0.1 * np.random.default_rng(0).normal(size=points.shape)
    return dict(nx.kamada_kawai_layout(G, pos=dict(zip(nodes, points, strict=True)), weight=None))


def _folded(order: list[int]) -> dict[int, Array]:
    """Lay a chain to and fro, row under row."""
    width = len(order) if len(order) <= LONGEST_ROW else int(np.ceil(np.sqrt(1.3 * len(order))))
    rows, columns = np.divmod(np.arange(len(order)), width)
    points = np.column_stack([np.where(rows % 2, width - 1 - columns, columns), -rows])
    return dict(zip(order, points.astype(float), strict=True))
