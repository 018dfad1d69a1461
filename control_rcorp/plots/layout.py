"""Where the nodes of a graph go."""

import networkx as nx
import numpy as np

from control_rcorp.model.topology import LEADER
from control_rcorp.support.types import Array

MOST_FOR_SPRINGS = 150
LONGEST_ROW = 7  # nodes; a longer chain is folded
THIN = 0.3  # width over length; a graph under it is drawn as a chain
MOST_SHELLS = 25


def places_of(G: nx.DiGraph) -> dict[int, Array]:
    """Return a point in the plane for each node."""
    both_ways = G.to_undirected()
    if len(G) <= MOST_FOR_SPRINGS and nx.is_connected(both_ways):
        return _by_distance(both_ways)
    depths = nx.single_source_shortest_path_length(G, LEADER)
    unreached = [node for node in G if node not in depths]
    depths.update(dict.fromkeys(unreached, max(depths.values()) + 1))
    layers = list(nx.utils.groups(depths).values())
    if len(layers) > MOST_SHELLS:
        return _folded(list(depths))
    return dict(nx.shell_layout(G, [sorted(layer) for layer in layers]))


def _by_distance(G: nx.Graph) -> dict[int, Array]:
    """Keep the hops between nodes as distances: by classical scaling, then by springs."""
    nodes, centring = list(G), np.eye(len(G)) - 1 / len(G)
    hops = nx.floyd_warshall_numpy(G, weight=None)
    spreads, directions = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = (directions * np.sqrt(spreads.clip(0)))[:, :-3:-1]
    points[:, 0] *= -1 if points[nodes.index(LEADER), 0] > 0 else 1  # the leader on the left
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
